"""Least squares on a rough response on the scale of the link: all that sets a regression's scales and defaults."""

from dataclasses import dataclass, replace

import numpy as np

from distsens.data.design import Design, Grouping
from distsens.families.base import Family, Observed, Sample, Working
from distsens.scales.measure import Scales, check_unit_columns, error_variance_given_all_groups, measure
from distsens.scales.summaries import UnitSummaries, summarise_units


@dataclass(frozen=True)
class Pooled:
    """The fit with free effects for the units of one grouping, or of none."""

    design: Design
    summaries: UnitSummaries
    scales: Scales


@dataclass(frozen=True)
class RoughFit:
    design: Design  # with the rough response
    by_grouping: list[Pooled]  # one without units if the formula has no grouping
    on_link: bool  # whether the family says how much a row tells, because its response has no units there
    least_spread: float  # of the rough response, for the default prior of the coefficients

    @property
    def scales(self) -> Scales:
        return self.by_grouping[0].scales

    @property
    def error_variance(self) -> float:
        return min(pooled.scales.error_variance for pooled in self.by_grouping)

    def given(self, grouping: Grouping) -> Pooled:
        """For a grouping of the formula, or one that joins several of them."""
        for pooled in self.by_grouping:
            if pooled.design.groupings[0] is grouping:
                return pooled
        pooled = _pooled(replace(self.design, groupings=(grouping,)))
        variances = {"error_variance": self.error_variance, "pooled_variance": self.scales.pooled_variance}
        return replace(pooled, scales=replace(pooled.scales, **variances))  # type: ignore[arg-type]


def sample_of(design: Design) -> Sample:
    added, weights = design.added, np.ones(len(design.response)) if design.weights is None else design.weights
    seen = Observed(design.response, design.trials, added.se, added.side, added.upper)
    return Sample(seen, design.fixed.values, design.offset, weights)


def rough_fit(design: Design, family: Family) -> RoughFit:
    working = family.working(sample_of(design))
    if family.has_cutpoints:  # they take up the means, as an intercept would
        columns, offset, response = (a - design.mean(a) for a in (design.fixed.values, design.offset, working.response))
        design = replace(design, fixed=replace(design.fixed, values=columns), offset=offset)
        working = working._replace(response=response)
    return rough_fit_to(design, working)


def rough_fit_to(design: Design, working: Working) -> RoughFit:
    design = replace(design, response=working.response)
    fits = [_pooled(replace(design, groupings=(grouping,))) for grouping in design.groupings] or [_pooled(design)]
    given_all = None if working.information or len(fits) == 1 else error_variance_given_all_groups(design)
    for at, pooled in enumerate(fits):
        check_unit_columns(pooled.design, pooled.summaries)
        error, overall = given_all or pooled.scales.error_variance, pooled.scales.pooled_variance
        if working.information:
            error = overall = 1 / working.information
        elif working.latent_variance:
            error, overall = error * working.latent_variance / overall, working.latent_variance
        if working.known_variance:
            error, overall = working.known_variance, max(overall, working.known_variance)
        fits[at] = replace(pooled, scales=replace(pooled.scales, error_variance=error, pooled_variance=overall))
    # On the scale of a link a coefficient of 1 is sizeable, whatever the data.
    least_spread = max(bool(working.information), (working.latent_variance or working.known_variance or 0.0) ** 0.5)
    return RoughFit(design, fits, bool(working.information), least_spread)


def _pooled(design: Design) -> Pooled:
    summaries = summarise_units(design)
    return Pooled(design, summaries, measure(summaries))
