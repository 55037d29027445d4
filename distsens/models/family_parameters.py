"""A family's parameters besides the mean: plain numbers, the coefficients of further predictors, and cutpoints."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.families.base import Family, Working
from distsens.distributions.families.ordinal import CUTPOINT, Ordinal
from distsens.distributions.parameters import Block, Ordered, Precision, Values, Vector
from distsens.distributions.priors.normal import Normal
from distsens.distributions.priors.on_sd import OnSd
from distsens.distributions.priors.ordering import log_chance_of_order
from distsens.inputs.design import Design
from distsens.inputs.job import stated
from distsens.inputs.job.reader import read_priors
from distsens.models.scales.defaults import default_coef
from distsens.models.scales.measure import check_columns, whitening
from distsens.models.scales.working import Rough, RoughFit, rough_fit_to, sample_of
from distsens.models.terms.base import default_sd, effect_scale
from distsens.numerics.checks.verdict import Check

# Halves the default sds, to 2.5. The data may not rule out a chance of zero or counts' endless shape, and this must.
FURTHER_SPREAD = 0.5
CUTPOINT_WIDTH = 10.0  # the outer ones lie as far out as the linear predictor reaches, and a narrower prior shrinks it


@dataclass
class Auxiliary:
    """What they add to a model."""

    blocks: list[Block] = field(default_factory=list)
    priors: dict[str, Any] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)
    guess: Values = field(default_factory=dict)
    bases: dict[str, np.ndarray] = field(default_factory=dict)
    log_constant: float = 0.0
    notes: list[str] = field(default_factory=list)

    def add(self, block: Block, prior: Any, guess: Any) -> None:
        self.blocks.append(block)
        self.priors[block.name] = prior
        self.guess[block.name] = np.asarray(guess, float)


class Predictor(NamedTuple):
    """What sets the priors and the coordinates of a named predictor."""

    fit: RoughFit
    default: Any  # the prior of its coefficients
    guess: np.ndarray | None = None  # of its coefficients, if there is a better one than the rough fit's


class Predictors(NamedTuple):
    main: RoughFit
    further: dict[str, Predictor]
    starts: Sequence[Values] = ()  # other values of their coefficients at which there may be a mode
    notes: Sequence[str] = ()
    checks: Sequence[Check] = ()


def distributional_predictor(
    design: Design, family: Family, key: str, error_variance: float, whole: Rough | None
) -> Predictor:
    """Returns that of zero or dispersion."""
    fit = rough_fit_to(design.further[key], further_working(design, family, key, error_variance), whole=whole)
    spread = FURTHER_SPREAD if family.discrete or key == "zero" else 1.0
    return Predictor(fit, default_coef(fit.design, fit.scales, spread, on_link=True))


def further_working(design: Design, family: Family, key: str, error_variance: float) -> Working:
    """For a further predictor, a rough response that is its typical value in every row."""
    typical, information = family.rough_predictor(key, sample_of(design), error_variance)
    offset = design.further[key].offset
    return Working(offset - offset.mean() + typical, information)


def other_parameters(
    family: Family,
    fit: RoughFit,
    further: dict[str, Predictor],
    of_units: set[str],
    given: stated.Stated,
    *,
    has_replicates: bool = True,
) -> Auxiliary:
    """`of_units` are the parameters that each unit has a value of. They get a prior, and no block."""
    auxiliary = Auxiliary()
    predicted = {name for key in further for name in family.predicted(key, 0.0)}
    for parameter in family.parameters:
        if (block := parameter.block).name in predicted:
            continue
        response_fit = further[parameter.response].fit if parameter.response else fit
        default_prior = parameter.unit_prior if block.name in of_units else parameter.default_prior
        default = read_priors({block.name: default_prior(response_fit.noise)}).priors
        auxiliary.defaults[block.name] = stated.prior_for(block, default)
        # Without replicates nothing says that the errors are not tiny. Under another link this scale is not theirs.
        if isinstance(block, Precision) and not has_replicates and family.link != "inverse":
            auxiliary.defaults[block.name] = OnSd(default_sd(effect_scale(response_fit)))
        prior = stated.prior_for(block, given, auxiliary.defaults[block.name])
        if block.name in of_units:
            auxiliary.priors[block.name] = prior
        else:
            auxiliary.add(block, prior, parameter.guess(response_fit.error_variance))
        if isinstance(block, Ordered) and prior.proper:
            auxiliary.log_constant -= log_chance_of_order(prior)
    for key, (rough, default, guess) in further.items():
        auxiliary.notes += check_columns(rough.design, rough.scales, given, key)
        coef = Vector(key, rough.design.fixed.terms)
        auxiliary.defaults[key] = default
        prior = stated.prior_for(coef, given, default)
        origin, auxiliary.bases[key] = whitening(rough.scales, prior)
        auxiliary.add(coef, prior, origin if guess is None else guess)
    return auxiliary


def add_cutpoints(
    auxiliary: Auxiliary, design: Design, family: Ordinal, fit: RoughFit, origin: np.ndarray, given: stated.Stated
) -> None:
    """Their default holds at the columns' means. A stated prior is of the cutpoints as they are
    written, unless it has `at`; if it has no width, it is as wide as the slopes could move them."""
    sample = sample_of(design)
    assert fit.rough.centres is not None
    means = fit.rough.centres[:-2]
    offset = fit.rough.centres[-1]
    rough = family.rough_cutpoints(sample)
    anchor = int(np.argmin(np.abs(rough)))
    block = Ordered(CUTPOINT, tuple(str(position + 1) for position in range(len(rough))), anchor=anchor)
    reach = np.linalg.norm(np.linalg.lstsq(fit.scales.pooled[:-1, :-1].T, means)[0]) * np.sqrt(fit.scales.totals.rows)
    column_means = dict(zip(design.fixed.terms, means, strict=True))
    default = Normal(np.full(len(rough), offset), np.full(len(rough), CUTPOINT_WIDTH))
    auxiliary.defaults[CUTPOINT] = stated.at_columns(default, column_means, design.fixed.terms)
    centring = getattr(given[CUTPOINT], "at", None) if CUTPOINT in given else column_means
    prior = stated.prior_for(
        block, given, default if centring else Normal(default.mean, default.sd * np.hypot(1, reach))
    )
    prior = stated.at_columns(prior, centring, design.fixed.terms)
    auxiliary.add(block, prior, rough + offset + means @ origin)
    if prior.proper:
        auxiliary.log_constant -= log_chance_of_order(prior)
