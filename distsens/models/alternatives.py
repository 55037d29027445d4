"""The sets of priors that a regression's answers are held against: our defaults, a tighter and a wider set, and the
defaults of brms and of rstanarm, as nearly as a job can state them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distsens.distributions.families.base import Family
from distsens.distributions.families.ordinal import CUTPOINT
from distsens.distributions.parameters import Block, Covariance, Precision, sigma_name
from distsens.distributions.priors.alternatives import (
    BRMS,
    DEFAULT,
    RSTANARM,
    TIGHTER,
    WIDER,
    Priors,
    Spec,
    tighter_and_wider,
)
from distsens.distributions.priors.centred import centring_table
from distsens.distributions.priors.elementwise import by_term
from distsens.distributions.priors.on_sd import label
from distsens.inputs.job.stated import MOST_DF
from distsens.models.scales.working import RoughFit
from distsens.models.terms.series import SD as SERIES_SD

USUAL_SCALE = 2.5  # of both packages
FLAT = 100.0  # brms's coefficients are flat. So many times rstanarm's width stands for that, and keeps a posterior
MOST_ROWS = 100_000  # for a median


def alternative_priors(
    blocks: Sequence[Block], defaults: dict[str, Any], family: Family, fit: RoughFit, further: dict[str, RoughFit]
) -> dict[str, Priors]:
    """Each set has every prior of the model. Where it has no opinion, that is our default."""
    sets: dict[str, Priors] = {name: {} for name in (DEFAULT, BRMS, RSTANARM, TIGHTER, WIDER)}
    by_name = {block.name: block for block in blocks}
    for name, prior in defaults.items():
        block, key = by_name.get(name), label(name, prior)
        if block and not block.columns:
            continue
        ours = {key: prior.describe(block.terms if block else ())}
        by_set = [ours] * len(sets)
        if block:  # else each unit has a value of it
            tighter, wider = tighter_and_wider(block, key, prior)
            theirs = [
                _by_response(package, block, ours, family, further)
                if family.responses
                else package(block, ours, family, fit)
                for package in (_brms, _rstanarm)
            ]
            by_set = [ours, *theirs, tighter, wider]
        for priors, entry in zip(sets.values(), by_set, strict=True):
            priors |= entry
    return sets


def _by_response(
    package: Callable[..., Priors], block: Block, ours: Priors, family: Family, fits: dict[str, RoughFit]
) -> Priors:
    """Each of several responses has the priors that the package would give it alone."""

    def alone(response: str, own: Block) -> Priors:
        return package(own, {}, family.responses[response], fits[response])

    def owner_of(name: str) -> str:
        return max((key for key in family.responses if f"{name}_".startswith(f"{key}_")), key=len, default="")

    owner = owner_of(block.name)
    if isinstance(block, Covariance):
        owners = [owner or owner_of(term.partition("[")[0]) for term in block.terms]
        if block.name in family.matrices:
            sds = [alone(response, Precision())["sigma"] for response in block.terms]
        else:
            sds = [alone(response, block)[block.name]["sd"] for response in owners]
        tables = {key: by_term(np.array([sd[key] for sd in sds]), block.terms) for key in sds[0] if key != "dist"}
        return {block.name: {"dist": "lkj", "eta": 1.0, "sd": sds[0] | tables}}
    if not owner:  # a smooth's
        return ours
    if block.name == owner:
        return {owner: alone(owner, replace(block, name="coef"))["coef"]}
    priors = alone(owner, replace(block, name=block.name.removeprefix(f"{owner}_")))
    return {f"{owner}_{key}": spec for key, spec in priors.items()} or ours


def _brms(block: Block, ours: Priors, family: Family, fit: RoughFit) -> Priors:
    location, scale = 0.0, USUAL_SCALE
    if family.link in ("identity", "log"):
        step = 1 + len(fit.design.response) // MOST_ROWS
        response = fit.design.response[::step]
        location = np.median(response) - fit.design.offset[::step].mean()
        scale = max(scale, 1.4826 * float(np.median(np.abs(response - np.median(response)))))
    if block.name == "coef" and not fit.design.logs:
        is_intercept, widths, centring = _columns(fit)
        spec = {
            "df": np.where(is_intercept, 3.0, MOST_DF),
            "mean": np.where(is_intercept, location, 0.0),
            "scale": np.where(is_intercept, scale, FLAT * widths + abs(location)),
        }
        return {"coef": {"dist": "student_t"} | _by_term(spec, block) | centring}
    if block.name == CUTPOINT:  # a normal with the variance of its Student-t
        return {CUTPOINT: ours[CUTPOINT] | {"sd": 3**0.5 * scale}}
    half_t = {"dist": "half_student_t", "df": 3.0, "scale": scale}
    return _on_sds(block, half_t, half_t) or _of_family(block, BRMS, family) or ours


def _rstanarm(block: Block, ours: Priors, family: Family, fit: RoughFit) -> Priors:
    if block.name == "coef" and not fit.design.logs:
        is_intercept, widths, centring = _columns(fit)
        centre = 0.0 if fit.on_link else fit.scales.totals.means[-1]
        spec = {"mean": np.where(is_intercept, centre, 0.0), "sd": widths}
        return {"coef": {"dist": "normal"} | _by_term(spec, block) | centring}
    # Its sds are multiples of sigma, for which the rough fit's stands here.
    of_effects = {"dist": "exponential", "rate": 1.0 if fit.on_link else fit.error_variance**-0.5}
    of_errors = {"dist": "exponential", "rate": 1 / _spread(fit)}
    return _of_family(block, RSTANARM, family) or _on_sds(block, of_effects, of_errors) or ours


def _spread(fit: RoughFit) -> float:
    return 1.0 if fit.on_link else float(np.sqrt(fit.scales.totals.response_variance)) or 1.0


def _columns(fit: RoughFit) -> tuple[np.ndarray, np.ndarray, Spec]:
    """Which column is the intercept, rstanarm's sd for each, and the centring that both packages give the intercept."""
    terms, totals = fit.design.fixed.terms, fit.scales.totals
    is_intercept, means = np.array(terms) == "Intercept", totals.means[:-1]
    squares = np.sum(totals.pooled[:, :-1] ** 2, axis=0) / totals.rows
    variances = np.where(squares - means**2 > 1e-14 * squares, squares - means**2, 1.0)
    centring = np.eye(len(terms)) + np.outer(is_intercept, np.where(is_intercept, 0.0, means))
    widths = USUAL_SCALE * _spread(fit) / np.sqrt(np.where(is_intercept, 1.0, variances))
    return is_intercept, widths, centring_table(centring, terms)


def _by_term(spec: dict[str, np.ndarray], block: Block) -> Spec:
    return {key: by_term(values, block.terms) for key, values in spec.items()}


def _on_sds(block: Block, of_effects: Spec, of_errors: Spec) -> Priors | None:
    if isinstance(block, Covariance):
        return {block.name: {"dist": "lkj", "eta": 1.0, "sd": of_effects}}
    if isinstance(block, Precision) or block.name.startswith(SERIES_SD):
        return {block.columns[0]: of_errors if block.name == "precision" else of_effects}
    return None


def _of_family(block: Block, package: str, family: Family) -> Priors | None:
    specs = [parameter.elsewhere.get(package) for parameter in family.parameters if parameter.block == block]
    return {sigma_name(block.name): specs[0]} if specs and specs[0] else None
