"""Least squares on a rough response on the scale of the link: all that sets a regression's scales and defaults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsens.distributions.families.base import Family, Noise, Observed, Sample, Working
from distsens.inputs.design import Design, Grouping, joined_grouping
from distsens.models.scales.measure import Scales, check_unit_columns, error_variance_given_all_groups, measure
from distsens.models.scales.summaries import Totals, UnitSummaries, summarise_units
from distsens.numerics.least_squares import triangle


@dataclass(frozen=True)
class Pooled:
    """The fit with free effects for the units of one grouping, or of none."""

    design: Design
    summaries: UnitSummaries
    scales: Scales


@dataclass(frozen=True)
class Rough:
    """All that a rough fit takes from the rows. That of sharded data is merged from those of the shards."""

    by_grouping: tuple[Totals, ...]  # one without units if the formula has no grouping
    joined: Totals | None  # of a shard's groupings side by side, on the units of the first
    error_variance: float | None  # given the effects of several groupings
    information: float | None  # this and the next three are those of `Working`
    latent_variance: float | None
    known_variance: float | None
    shape_range: Sequence[float] | None = None
    centres: np.ndarray | None = None  # of the fixed columns, the response and the offset, if they were centred

    @classmethod
    def merged(cls, parts: Sequence["Rough"]) -> "Rough":
        """The totals are exact. The other numbers are averages over the shards, by their rows."""
        parts = [part for part in parts if part.by_grouping[0].rows]

        def average(name: str) -> Any:
            pairs = [(vars(part)[name], part.by_grouping[0].rows) for part in parts if vars(part)[name] is not None]
            return np.average([value for value, _ in pairs], 0, [rows for _, rows in pairs]) if pairs else None

        parts = [part.centred_on(average("centres")) for part in parts] if parts[0].centres is not None else parts
        by_grouping = tuple(map(Totals.merged, zip(*(part.by_grouping for part in parts), strict=True)))
        joined = Totals.merged([part.joined for part in parts if part.joined]) if parts[0].joined else None
        names = "error_variance", "information", "latent_variance", "known_variance", "shape_range", "centres"
        return cls(by_grouping, joined, *map(average, names))

    def centred_on(self, centres: np.ndarray) -> "Rough":
        """A shard's totals about the centres of the whole table, from which its own centres differ."""
        assert self.centres is not None
        *of_columns, of_response, of_offset = self.centres - centres
        gaps = np.append(of_columns, of_response - of_offset)

        def moved(totals: Totals) -> Totals:
            pooled = triangle(np.vstack([totals.pooled, np.sqrt(totals.rows) * gaps]))
            ranges = totals.ranges + np.outer([1, 1, 0], np.pad(of_columns, (0, len(totals.varying))))
            return replace(totals, pooled=pooled, means=gaps, ranges=ranges)

        joined = moved(self.joined) if self.joined else None
        return replace(self, by_grouping=tuple(map(moved, self.by_grouping)), joined=joined, centres=centres)


@dataclass(frozen=True)
class RoughFit:
    design: Design  # with the rough response
    by_grouping: list[Pooled]
    rough: Rough

    @property
    def on_link(self) -> bool:
        """Whether the family says how much a row tells, because its response has no units there."""
        return bool(self.rough.information)

    @property
    def least_spread(self) -> float:
        """Of the rough response, for the default prior of the coefficients. On the scale of a link a coefficient of 1
        is sizeable, whatever the data."""
        return max(self.on_link, (self.rough.latent_variance or self.rough.known_variance or 0.0) ** 0.5)

    @property
    def scales(self) -> Scales:
        return self.by_grouping[0].scales

    @property
    def error_variance(self) -> float:
        return min(pooled.scales.error_variance for pooled in self.by_grouping)

    @property
    def noise(self) -> Noise:
        least, most = (0.0, np.inf) if self.rough.shape_range is None else self.rough.shape_range
        measured = min(measure(totals).error_variance for totals in self.rough.by_grouping)
        return Noise(self.error_variance, measured, least, most * np.sqrt(self.scales.totals.rows))

    def given(self, grouping: Grouping) -> Pooled:
        """For a grouping of the formula, or one that joins several of them."""
        for pooled in self.by_grouping:
            if pooled.design.groupings[0] is grouping:
                return pooled
        summaries = summarise_units(design := replace(self.design, groupings=(grouping,)))
        scales = measure(self.rough.joined or summaries.totals)
        scales = replace(scales, error_variance=self.error_variance, pooled_variance=self.scales.pooled_variance)
        return Pooled(design, summaries, scales)


def sample_of(design: Design) -> Sample:
    """That of a shard has the borrowed rows too, after its own, so that it lacks no kind of response."""
    design = design.with_borrowed or design
    added, weights = design.added, np.ones(len(design.response)) if design.weights is None else design.weights
    seen = Observed(design.response, design.trials, added.se, added.side, added.upper)
    return Sample(seen, design.fixed.values, design.offset, weights)


def rough_fit(design: Design, family: Family, whole: Rough | None = None) -> RoughFit:
    """If the design is that of one shard, the scales are those of the `whole`."""
    return rough_fit_to(*working_design(design, family), whole=whole)


def working_design(design: Design, family: Family) -> tuple[Design, Working, np.ndarray | None]:
    """Cutpoints take up the means, as an intercept would. The columns are then centred, and their means come last."""
    working = family.working(sample_of(design))
    working = working._replace(response=working.response[: len(design.response)])
    if not family.has_cutpoints:
        return design, working, None
    means = [design.mean(values) for values in (design.fixed.values, working.response, design.offset)]
    fixed = replace(design.fixed, values=design.fixed.values - means[0])
    centred = replace(design, fixed=fixed, offset=design.offset - means[2])
    return centred, working._replace(response=working.response - means[1]), np.hstack(means)


def rough_fit_to(
    design: Design, working: Working, centres: np.ndarray | None = None, *, whole: Rough | None = None
) -> RoughFit:
    design = replace(design, response=working.response)
    designs = _for_each_grouping(design)
    summaries = list(map(summarise_units, designs))
    rough, fits = whole or _rough(design, summaries, working, centres), []
    for of_grouping, of_units, totals in zip(designs, summaries, rough.by_grouping, strict=True):
        check_unit_columns(of_grouping, totals)
        scales = measure(totals)
        error, overall = rough.error_variance or scales.error_variance, scales.pooled_variance
        if rough.information:
            error = overall = 1 / rough.information
        elif rough.latent_variance:
            error, overall = error * rough.latent_variance / overall, rough.latent_variance
        if rough.known_variance:
            error, overall = rough.known_variance, max(overall, rough.known_variance)
        fits.append(Pooled(of_grouping, of_units, replace(scales, error_variance=error, pooled_variance=overall)))
    return RoughFit(design, fits, rough)


def rough_of_shard(design: Design, working: Working, centres: np.ndarray | None = None) -> tuple[Rough, np.ndarray]:
    """And the rank of each unit's varying columns. Nothing is checked, since one shard may lack what the whole has."""
    design = replace(design, response=working.response)
    summaries = list(map(summarise_units, _for_each_grouping(design)))
    rough = _rough(design, summaries, working, centres)
    if len(summaries) == 1:
        return rough, summaries[0].ranks
    joined = summarise_units(replace(design, groupings=(joined_grouping(design.groupings),)))
    return replace(rough, joined=joined.totals), joined.ranks


def _for_each_grouping(design: Design) -> list[Design]:
    return [replace(design, groupings=(grouping,)) for grouping in design.groupings] or [design]


def _rough(design: Design, summaries: list[UnitSummaries], working: Working, centres: np.ndarray | None) -> Rough:
    given_all = None if working.information or len(summaries) == 1 else error_variance_given_all_groups(design)
    return Rough(tuple(summary.totals for summary in summaries), None, given_all, *working[1:], centres)
