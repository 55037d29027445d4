"""Unit terms, such as (1 + x | unit): normal effects that are independent from unit to unit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from distsens.distributions.parameters import Covariance, Values
from distsens.distributions.priors.normal import LOG_2PI
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design import Design, Grouping, joined_grouping
from distsens.inputs.formulas.columns.collinearity import describe_collinear
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.labels import find_labels
from distsens.models.scales.defaults import LINK_VARIANCE, default_cov
from distsens.models.scales.measure import is_well_observed, partly_collapsed
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import EffectPrior, Group, Term, TermSpec, block_diagonal
from distsens.models.terms.structures import INDEPENDENT
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.least_squares import triangle
from distsens.numerics.linalg import solve_lower


@pytree
class UnitTerm(Term):
    """The covariance of its effects is block diagonal: (1 + x || unit) has a block for each column."""

    group: Group = static()
    blocks: tuple[Covariance, ...] = static()
    sources: tuple[int, ...] = static()  # which of the design's groupings it is made of
    linked: tuple[str, ...] = static()

    @property
    def width(self) -> int:
        """The normal effects of a unit."""
        return len(self.group.terms) - len(self.linked)

    @property
    def moves_other_parameters(self) -> bool:
        """Whether its effects reach a parameter besides the mean. A unit's density may then have two modes."""
        return bool(self.linked)

    @property
    def spans(self) -> dict[str, slice]:
        """Where each block is among them."""
        ends = np.cumsum([len(block.terms) for block in self.blocks]).tolist()
        return {block.name: slice(end - len(block.terms), end) for block, end in zip(self.blocks, ends, strict=True)}

    def covariance(self, values: Values) -> Array:
        return block_diagonal([values[block.name] for block in self.blocks])

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        return (EffectPrior(INDEPENDENT, self.covariance(values)),)

    def values_of(self, covariance: np.ndarray) -> Values:
        return {name: covariance[span, span] for name, span in self.spans.items()}

    def grouping(self, design: Design) -> Grouping:
        return joined_grouping([design.groupings[source] for source in self.sources])

    def normal_components(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its effects as a mixture: weights, means and roots of covariances, each by draw and then by component."""
        roots = np.linalg.cholesky(self.covariance(values))[:, None]
        return np.ones(roots.shape[:2]), np.zeros(roots.shape[:3]), roots


def log_normal_effects(cov: Array, effects: Array) -> Array:
    """log N(effects; 0, cov) for each unit, given effects as (terms, units)."""
    root = jnp.linalg.cholesky(cov)
    standard = solve_lower(root, jnp.eye(len(cov))) @ effects
    return -jnp.sum(standard**2, axis=0) / 2 - jnp.sum(jnp.log(jnp.diag(root)) + LOG_2PI / 2)


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    runs = _runs(fit)
    linked: tuple[str, ...] = ()
    if spec.dispersion == "unit":
        if len(runs) != 1:
            raise InputError('dispersion = "unit" needs exactly one unit term. Change the formula, or remove that key.')
        linked = (spec.response_family.parameters[0].block.name,)
    return [_specified(fit, sources, linked, given) for sources in runs]


def of_further(key: str, fit: RoughFit, given: stated.Stated) -> list[TermSpec]:
    """Those in the formula under this key of [model]. Their covariances have the key before their names."""
    return [_specified(fit, sources, (), given, f"{key}_") for sources in _runs(fit)]


def among_all(spec: TermSpec, labels: Mapping[str, tuple[str, ...]]) -> TermSpec:
    """A shard's term, with the units of the whole table if its grouping is one of those that have `labels`."""
    term = cast(UnitTerm, spec.term)
    if term.group.name not in labels:
        return spec
    shard_units = spec.grouping.units
    levels = labels[term.group.name]
    positions = find_labels(shard_units.levels, levels)
    if positions.min() < 0:
        raise InputError(f"The labels of {quoted(term.group.name)} are spelled in several ways. Export them all alike.")
    grouping = replace(spec.grouping, units=Factor(positions[shard_units.codes], levels))
    return replace(spec, term=replace(term, group=term.group._replace(units=len(levels))), grouping=grouping)


def _specified(
    fit: RoughFit, sources: tuple[int, ...], linked: tuple[str, ...], given: stated.Stated, prefix: str = ""
) -> TermSpec:
    groupings = fit.design.groupings
    shared_key = f"{prefix}cov"
    names = [prefix + name for name in _covariance_names(groupings)]
    blocks, priors, defaults, guess, absorbed = [], {}, {}, {}, {}
    for source in sources:
        name = names[source]
        design = fit.by_grouping[source].design
        scales = fit.by_grouping[source].scales
        blocks.append(Covariance(name, design.varying.terms))
        defaults[name] = default_cov(design, scales, on_link=fit.on_link)
        # A labelled term's covariance will be a part of a larger one, which takes any stated prior.
        unlabelled = {} if groupings[source].label else given
        priors[name] = stated.prior_for(blocks[-1], unlabelled, defaults[name], name if name in given else shared_key)
        between = 2 * LINK_VARIANCE if fit.on_link else scales.pooled_variance / (len(groupings) + 1)
        guess[name] = between / len(design.varying.terms) * scales.effect_shape
        absorbed[name] = scales.absorbed
    grouping = joined_grouping([groupings[source] for source in sources])
    effects = (*grouping.varying.terms, *(f"log({name})" for name in linked))
    term = UnitTerm(Group(grouping.name, len(grouping.units.levels), effects), tuple(blocks), sources, linked)
    guesses = [guess]
    if all(prior.proper for prior in priors.values()):
        typical = term.covariance({name: np.asarray(prior.typical) for name, prior in priors.items()})
        guesses += map(term.values_of, [typical / 4, *partly_collapsed(term.covariance(guess), typical)])
    pooled = fit.by_grouping[sources[0]]
    well_observed = is_well_observed(pooled.design, pooled.scales, guess[names[sources[0]]])
    explaining = [{name: 30 * matrix for name, matrix in guess.items()}]
    return TermSpec(term, grouping, priors, defaults, guesses, well_observed, (shared_key,), explaining, absorbed)


def _runs(fit: RoughFit) -> list[tuple[int, ...]]:
    """Neighbours in the formula that have the same units are one term, unless their columns are collinear."""
    runs: list[tuple[int, ...]] = []
    groupings = fit.design.groupings
    joined = fit.rough.joined
    for source, grouping in enumerate(groupings):
        if source and grouping.name == groupings[source - 1].name:
            varying = joined_grouping([groupings[member] for member in (*runs[-1], source)]).varying
            start = sum(len(earlier.varying.terms) for earlier in groupings[: runs[-1][0]])
            root = joined.varying[:, start : start + len(varying.terms)] if joined else triangle(varying.values)
            if not describe_collinear(root, varying.terms):
                runs[-1] += (source,)
                continue
        runs.append((source,))
    return runs


def _covariance_names(groupings: Sequence[Grouping]) -> tuple[str, ...]:
    """`cov` for one group. For more, `cov_school`, and `cov_school_2` if a grouping comes again."""
    names = [grouping.name for grouping in groupings]
    repeats = [names[: position + 1].count(name) for position, name in enumerate(names)]
    covariances = (
        f"cov_{name}" + (f"_{repeat}" if repeat > 1 else "") for name, repeat in zip(names, repeats, strict=True)
    )
    return ("cov",) if len(names) == 1 else tuple(covariances)
