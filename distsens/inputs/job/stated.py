"""From the `[priors]` table of a job to priors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from distsens.distributions.parameters import Block, Covariance, Precision, Scalar, sigma_name
from distsens.distributions.priors.beta import Beta
from distsens.distributions.priors.centred import Centred, NormalAt, centred, unit_inverse
from distsens.distributions.priors.covariances.lkj import LKJ, Correlations
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.distributions.priors.covariances.matrix_f import MatrixF
from distsens.distributions.priors.covariances.wishart import InverseWishart, Wishart
from distsens.distributions.priors.elementwise import Elementwise
from distsens.distributions.priors.flat import FlatCovariance, FlatLogScale, FlatVector
from distsens.distributions.priors.gamma import Exponential, Gamma, InverseGamma
from distsens.distributions.priors.inverse_gaussian import InverseGaussian
from distsens.distributions.priors.multivariate_normal import MultivariateNormal
from distsens.distributions.priors.normal import HalfNormal, LogNormal, Normal
from distsens.distributions.priors.on_sd import OnSd
from distsens.distributions.priors.student_t import Cauchy, HalfCauchy, HalfStudentT, StudentT
from distsens.errors import InputError, listed, quoted, suggestion
from distsens.inputs.job.priors import NormalSpec, PriorSpec
from distsens.inputs.job.term_names import by_exact_term
from distsens.numerics import symmetric

Stated = Mapping[str, PriorSpec]
_POSITIVE = (Gamma, HalfNormal, HalfCauchy, HalfStudentT, LogNormal, InverseGamma, InverseGaussian, Exponential)
ELEMENTWISE: dict[str, type[Elementwise]] = {
    family.dist: family for family in (Normal, StudentT, Cauchy, *_POSITIVE, Beta)
}
MOST_DF = 1000
WITH_SCALE_MATRIX = {family.dist: family for family in (MatrixF, InverseWishart, Wishart)}
ON_MATRICES = (*WITH_SCALE_MATRIX, "lkj", "lkj_t")


def check_names(stated: Stated, known: Sequence[str]) -> None:
    """A prior on a precision may be stated on its sigma instead."""
    sigmas = {sigma_name(name): name for name in known if name.endswith("precision")}
    for name in stated:
        if name not in (*known, *sigmas):
            raise InputError(
                f"[priors] {quoted(name)} is not a prior of this model. {suggestion(name, [*known, *sigmas])}"
            )
        if name not in known and sigmas[name] in stated:
            raise InputError(f"[priors] {name} and {sigmas[name]} are the same parameter. Keep one of them.")


def left_out(names: Iterable[str], stated: Stated) -> tuple[str, ...]:
    """Returns the priors that the job states neither by their names nor on their sigmas."""
    return tuple(name for name in names if name not in stated and sigma_name(name) not in stated)


def refuse_flat(stated: Stated) -> None:
    """For the models in which only `coef` is known to be safe with a flat prior."""
    for name, spec in stated.items():
        if spec.dist == "flat" and name not in ("coef", "first_stage"):
            raise InputError(
                f"A flat prior on {name} may give this model no posterior. Give it a proper prior, or leave it out."
            )


def prior_for(block: Block, stated: Stated, default: Any = None, key: str | None = None) -> Any:
    """The prior under `key`, which is the block's name unless it shares another's; or else the default."""
    key = key or block.name
    if isinstance(block, Precision) and (sigma := block.columns[0]) in stated:
        prior = prior_for(Scalar(sigma, "positive"), stated)
        return OnSd(prior) if prior.proper else prior
    if (spec := stated.get(key)) is None:
        return default
    allowed = [dist for dist, family in ELEMENTWISE.items() if family.support == block.support] or list(ON_MATRICES)
    if spec.dist not in allowed + ["flat"] * (block.support != "unit_interval"):
        advice = ' For a prior on each sd, write { dist = "lkj", sd = { ... } }.' * isinstance(block, Covariance)
        raise InputError(f'[priors] {key} cannot have dist = "{spec.dist}". Use one of {listed(allowed)}.{advice}')
    if isinstance(block, Covariance):
        return _on_covariance(spec, key, block.terms)
    if spec.dist == "flat":
        return FlatVector((len(block.terms),) if block.terms else ()) if block.support == "real" else FlatLogScale()
    if isinstance(spec, NormalSpec):
        if spec.at is not None and key != "cutpoint":
            raise InputError(f"[priors] {key} cannot have the key at, which is for cutpoint. Use centring.")
        return _normal(spec, key, block.terms, default)
    prior = _elementwise(spec, key, block.terms, default.as_written() if isinstance(default, Centred) else default)
    return centred(prior, _centring(spec, key, block.terms))


def _normal(spec: NormalSpec, key: str, terms: Sequence[str], default: Any) -> Any:
    """What a job states is of the coefficients as they are written, unless it states their centring too."""
    centring = _centring(spec, key, terms)
    if spec.cov is not None:
        if not terms:
            raise InputError(f"[priors] {key} is one number, so give its sd in place of cov.")
        mean = np.nan_to_num(_by_term(spec.mean, terms, f"{key}.mean"))
        base: Any = MultivariateNormal(mean, _positive_definite(spec.cov, terms, f"{key}.cov"))
    else:
        if isinstance(default, Centred):  # a term that the job says nothing of keeps the whole of its default
            kept = np.isnan([_by_term(getattr(spec, name), terms, f"{key}.{name}") for name in ("mean", "sd")]).all(0)
            kept &= np.all(centring == np.eye(len(terms)), axis=1)
            centring, written = np.where(kept[:, None], default.centring, centring), default.as_written()
            default = Normal(
                np.where(kept, default.base.mean, written.mean), np.where(kept, default.base.sd, written.sd)
            )
        base = _elementwise(spec, key, terms, default)
    return centred(base, _not_circular(centring, key))


def at_columns(prior: Any, at: Mapping[str, float] | None, coef_terms: tuple[str, ...]) -> Any:
    """The normal prior of cutpoints, as it holds at these values of the columns. Any that is not named is at zero."""
    if not at:
        return prior
    return NormalAt(prior.mean, prior.sd, np.nan_to_num(_by_term(at, coef_terms, "cutpoint.at")), coef_terms)


def _centring(spec: Any, key: str, terms: Sequence[str]) -> np.ndarray:
    matrix, where = np.eye(len(terms)), f"[priors] {key}.centring"
    positions = {term: position for position, term in enumerate(terms)}
    for term, added in by_exact_term(getattr(spec, "centring", None) or {}, terms, where).items():
        for other, multiple in by_exact_term(added, terms, where).items():
            matrix[positions[term], positions[other]] += multiple
    return _not_circular(matrix, key)


def _not_circular(centring: np.ndarray, key: str) -> np.ndarray:
    try:
        unit_inverse(centring)
    except ValueError:
        raise InputError(
            f"[priors] {key}.centring is circular: a term is added to itself, directly or through others. Remove it."
        ) from None
    return centring


def _elementwise(spec: Any, key: str, terms: Sequence[str], default: Any = None) -> Elementwise:
    family = ELEMENTWISE[spec.dist]
    given = {name: _by_term(getattr(spec, name), terms or [key], f"{key}.{name}") for name in family.keys()}  # noqa: SIM118
    if family.support == "real":
        # A default spread is weak only about the default mean; a stated one is about zero unless told otherwise.
        spread, centre = family.keys()[-1], np.zeros(1)
        if isinstance(default, Normal):
            centre = np.where(np.isnan(given[spread]), default.mean, 0.0)
            given[spread] = np.where(np.isnan(given[spread]), default.sd, given[spread])
        given["mean"] = np.where(np.isnan(given["mean"]), centre, given["mean"])
    for name, values in given.items():
        if np.isnan(values).any():
            which = f" for {quoted(terms[int(np.argmax(np.isnan(values)))])}" if terms else ""
            raise InputError(f"[priors] {key} needs a value of {name}{which}: there is no default here. Add one.")
        if name != family.location and np.any(values <= 0):
            raise InputError(f"[priors] {key}.{name} must be above zero, but it is {values.min():g}.")
    if np.any(given.get("df", 0) > MOST_DF):
        raise InputError(f"[priors] {key}.df is above {MOST_DF:,}, where the prior is normal. Use the normal.")
    return family(**{name: values if terms else values[0] for name, values in given.items()})


def _on_covariance(spec: Any, key: str, terms: Sequence[str]) -> Any:
    size = len(terms)
    if spec.dist == "flat":
        return FlatCovariance(size)
    if spec.dist == "lkj":
        if spec.sd is None:
            raise InputError(
                f'[priors] {key} needs a prior for its sds. Add sd = {{ dist = "half_normal", scale = 1 }}.'
            )
        sds = _elementwise(spec.sd, f"{key}.sd", terms)
        return LKJ(Correlations(spec.eta, size) if size > 1 else None, sds, _centring(spec, key, terms))
    if spec.dist == "lkj_t":
        scale = _positive_definite(spec.scale, terms, f"{key}.scale")
        if np.any(np.triu(scale, 1)):
            raise InputError(
                f"[priors] {key}.scale has an entry off its diagonal, but lkj_t favours no correlation. Set only its "
                'diagonal, or state a prior with dist = "matrix_f".'
            )
        if size == 1:  # the two are then the same
            return MatrixF(spec.df, scale)
        return LKJT(spec.df, np.diag(scale), _centring(spec, key, terms))
    if spec.df <= size - 1:
        raise InputError(
            f"[priors] {key}.df is {spec.df:g}, but a {size} × {size} covariance needs more than {size - 1}. "
            f"Try {size + 1}."
        )
    return WITH_SCALE_MATRIX[spec.dist](spec.df, _positive_definite(spec.scale, terms, f"{key}.scale"))


def _by_term(given: Any, terms: Sequence[str], key: str) -> np.ndarray:
    """One number a term, NaN where none is given."""
    values = np.full(len(terms), np.nan)
    if isinstance(given, Mapping):
        by_term = by_exact_term(given, terms, f"[priors] {key}")
        values[:] = [by_term.get(term, np.nan) for term in terms]
    elif isinstance(given, list) and len(given) != len(terms):
        raise InputError(f"[priors] {key} has {len(given)} numbers. Give one for each of {listed(terms)}.")
    elif given is not None:
        values[:] = given
    return values


def _positive_definite(given: Any, terms: Sequence[str], key: str) -> np.ndarray:
    size = len(terms)
    if isinstance(given, list) and [len(row) for row in given] != [size] * size:
        raise InputError(f"[priors] {key} must be {size} × {size}: a row and a column for {listed(terms)}.")
    matrix = np.array(given, dtype=float) if isinstance(given, list) else given * np.eye(size)
    variances = np.diag(matrix)
    if np.all(variances > 0):
        correlation = matrix / np.outer(np.sqrt(variances), np.sqrt(variances))
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
            raise InputError(f"[priors] {key} is not symmetric. Make entry (i, j) equal to entry (j, i).")
        if np.linalg.eigvalsh(correlation)[0] > 1e-14:
            return symmetric.unpack(symmetric.pack(matrix))
    raise InputError(
        f"[priors] {key} is not positive definite. Its diagonal must be above zero, and large enough "
        "beside the other entries that no combination of the terms has a variance of zero or less."
    )
