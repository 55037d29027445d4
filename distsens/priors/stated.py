"""From the `[priors]` table of a job to priors. Each function takes the default to fall back on."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distsens.errors import InputError, listed, quoted, suggestion
from distsens.job import schema
from distsens.numerics import symmetric
from distsens.priors.flat import FlatCovariance, FlatLogScale, FlatVector
from distsens.priors.gamma import Gamma
from distsens.priors.half_cauchy import HalfCauchy
from distsens.priors.inverse_wishart import InverseWishart
from distsens.priors.normal import MultivariateNormal, Normal

Stated = Mapping[str, schema.PriorSpec]
VectorPrior = Normal | MultivariateNormal | FlatVector
CovariancePrior = InverseWishart | FlatCovariance
PrecisionPrior = Gamma | FlatLogScale


def check_names(stated: Stated, known: Sequence[str]) -> None:
    for name in stated:
        if name not in known:
            raise InputError(f"[priors] {quoted(name)} is not a prior of this model. {suggestion(name, known)}")


def vector_prior(stated: Stated, name: str, terms: Sequence[str], default: Normal) -> VectorPrior:
    spec = stated.get(name)
    if spec is None:
        return default
    if isinstance(spec, schema.FlatSpec):
        return FlatVector(len(terms))
    if not isinstance(spec, schema.NormalSpec):
        raise _wrong_family(name, spec, "normal")
    mean = _by_term(spec.mean, terms, f"{name}.mean")
    if spec.cov is not None:
        return MultivariateNormal(np.nan_to_num(mean), _positive_definite(spec.cov, terms, f"{name}.cov"))
    sd = _by_term(spec.sd, terms, f"{name}.sd")
    if np.any(sd <= 0):
        raise InputError(f"[priors] {name}.sd must be above zero, but it is {np.nanmin(sd):g}.")
    # A default sd is weak only about the default mean; a stated sd is about zero unless told otherwise.
    mean = np.where(np.isnan(mean), np.where(np.isnan(sd), default.mean, 0.0), mean)
    return Normal(mean, np.where(np.isnan(sd), default.sd, sd))


def covariance_prior(stated: Stated, name: str, terms: Sequence[str], default: InverseWishart) -> CovariancePrior:
    spec = stated.get(name)
    if spec is None:
        return default
    if isinstance(spec, schema.FlatSpec):
        return FlatCovariance(len(terms))
    if not isinstance(spec, schema.InverseWishartSpec):
        raise _wrong_family(name, spec, "inverse_wishart")
    if spec.df <= len(terms) - 1:
        raise InputError(
            f"[priors] {name}.df is {spec.df:g}, but a {len(terms)} × {len(terms)} covariance needs more "
            f"than {len(terms) - 1}. Try {len(terms) + 1}."
        )
    return InverseWishart(spec.df, _positive_definite(spec.scale, terms, f"{name}.scale"))


def precision_prior(stated: Stated, name: str, default: Gamma) -> PrecisionPrior:
    spec = stated.get(name)
    if spec is None:
        return default
    if isinstance(spec, schema.FlatSpec):
        return FlatLogScale()
    if not isinstance(spec, schema.GammaSpec):
        raise _wrong_family(name, spec, "gamma")
    return Gamma(spec.shape, spec.rate)


def positive_prior(stated: Stated, name: str, default: Gamma) -> Gamma | HalfCauchy:
    spec = stated.get(name)
    if spec is None:
        return default
    if isinstance(spec, schema.HalfCauchySpec):
        return HalfCauchy(spec.scale)
    if not isinstance(spec, schema.GammaSpec):
        raise InputError(f'[priors] {name} cannot have dist = "{spec.dist}". Use "gamma" or "half_cauchy".')
    return Gamma(spec.shape, spec.rate)


def _wrong_family(name: str, spec: schema.PriorSpec, family: str) -> InputError:
    return InputError(f'[priors] {name} cannot have dist = "{spec.dist}". Use "{family}" or "flat".')


def _by_term(given: Any, terms: Sequence[str], key: str) -> np.ndarray:
    """One number a term, NaN where none is given."""
    values = np.full(len(terms), np.nan)
    if isinstance(given, Mapping):
        positions = {"".join(term.split()): position for position, term in enumerate(terms)}
        for term, value in given.items():
            position = terms.index(term) if term in terms else positions.get("".join(term.split()))
            if position is None:
                raise InputError(
                    f"[priors] {key} names {quoted(term)}, which is not a term of the formula. "
                    f"{suggestion(term, terms)}"
                )
            values[position] = value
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
