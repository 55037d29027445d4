"""A tighter and a wider prior than a given one, as a job would state them.

They differ from it where priors really differ: in scale, in the weight of the tail, in the power of an sd near zero,
and in the pull on correlations. A prior's own hyperparameters reach only some of those.
"""

from typing import Any

import numpy as np

from distsens.distributions.parameters import Block, Covariance, Precision, sigma_name
from distsens.distributions.priors.elementwise import by_term

Spec = dict[str, Any]
Priors = dict[str, Spec]

DEFAULT, TIGHTER, WIDER = "default", "tighter", "wider"
BRMS, RSTANARM = "brms", "rstanarm"
ON_AN_SD = ("half_normal", "half_student_t", "half_cauchy", "exponential")
FACTOR = 2.5  # by which a prior is narrowed or widened
GAMMA_2_MEDIAN = 1.678
MEDIAN_DRAWS = 501


def tighter_and_wider(block: Block, key: str, prior: Any) -> tuple[Priors, Priors]:
    """Each has one entry, whose key is that of the sd if the prior was on a precision."""
    spec = prior.describe(block.terms)
    if not prior.proper:
        return {key: spec}, {key: spec}
    if block.support == "real":
        pair = _stretched(spec, 1 / FACTOR), _stretched(spec, FACTOR)
    elif isinstance(block, Covariance):
        pair = _of_covariance(block, prior, spec)
    elif isinstance(block, Precision) or spec["dist"] in ON_AN_SD:
        draws = block.report(_draws(prior, *[len(block.terms)] * bool(block.terms)))
        pair, key = _of_sds(np.median(draws, axis=0), block.terms), sigma_name(key)
    else:
        pair = _of_other(spec)
    return {key: pair[0]}, {key: pair[1]}


def _draws(prior: Any, *shape: int) -> np.ndarray:
    return prior.draw((MEDIAN_DRAWS, *shape), np.random.default_rng(0))


def _stretched(spec: Spec, factor: float) -> Spec:
    powers = {"sd": 1, "scale": 1, "cov": 2}
    return spec | {key: _affine(spec[key], factor**power) for key, power in powers.items() if key in spec}


def _of_sds(medians: np.ndarray, terms: tuple[str, ...]) -> tuple[Spec, Spec]:
    """The tighter prior is highest at zero, and has half the median. The wider one vanishes there."""
    tighter = {"dist": "exponential", "rate": by_term(2 * np.log(2) / medians, terms)}
    return tighter, {"dist": "gamma", "shape": 2.0, "rate": by_term(GAMMA_2_MEDIAN / (FACTOR * medians), terms)}


def _of_covariance(block: Covariance, prior: Any, spec: Spec) -> tuple[Spec, Spec]:
    eta = spec.get("eta", 1.0)
    common = {"dist": "lkj"} | {key: spec[key] for key in ("centring",) if key in spec}
    tighter, wider = common | {"eta": 2 * eta}, common | {"eta": eta / 2}
    if spec["dist"] == "lkj" and "sd" not in spec:  # a matrix of correlations
        return tighter, wider
    size = len(block.terms)
    centring = prior.centring if "centring" in spec else np.eye(size)
    variances = np.einsum("ia,dab,ib->di", centring, _draws(prior, size, size), centring, optimize=True)
    of_tighter, of_wider = _of_sds(np.sqrt(np.median(variances, axis=0)), block.terms)
    return tighter | {"sd": of_tighter}, wider | {"sd": of_wider}


def _of_other(spec: Spec) -> tuple[Spec, Spec]:
    """The density of its log, or of its logit, is raised to the powers 2 and 1/2.

    That would leave a vague gamma prior as vague. It may be on a precision, so the tighter one gains a power of the sd.
    """
    match spec["dist"]:
        case "log_normal":
            return spec | {"sdlog": _affine(spec["sdlog"], 0.5)}, spec | {"sdlog": _affine(spec["sdlog"], 2)}
        case "inverse_gaussian":  # the wider one is level in the log between its two ends
            ends = np.log([_least(spec["scale"]), 1 / _least(spec["rate"])])
            wider = {"dist": "log_normal", "meanlog": float(ends.mean()), "sdlog": float(max(np.ptp(ends) / 3, 1))}
            return spec | {key: _affine(spec[key], 4) for key in ("scale", "rate")}, wider
    tighter, wider = ({key: _affine(spec[key], power) for key in spec if key != "dist"} for power in (2, 0.5))
    if "shape" in spec:
        tighter["shape"] = _affine(tighter["shape"], 1, 0.5)
    return spec | tighter, spec | wider


def _least(value: Any) -> float:
    return min(value.values()) if isinstance(value, dict) else value


def _affine(value: Any, factor: float, added: float = 0.0) -> Any:
    """A hyperparameter, which is a number, a table by term or a matrix, times `factor` and plus `added`."""
    if isinstance(value, dict):
        return {term: factor * entry + added for term, entry in value.items()}
    return (factor * np.array(value) + added).tolist()
