"""How a job states a prior."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from distsens.inputs.job.values import ByTerm, Matrix, Number, Positive, Section

Centring = dict[str, dict[str, Number]]  # by term, the multiples of other terms that are added to it


class NormalSpec(Section):
    dist: Literal["normal"]
    mean: ByTerm | None = None
    sd: ByTerm | None = None
    cov: Matrix | None = None
    centring: Centring | None = None
    at: dict[str, Number] | None = None  # for cutpoints, the values of the columns at which the prior holds

    @model_validator(mode="after")
    def _one_spread(self) -> Self:
        if self.sd is not None and self.cov is not None:
            raise ValueError("give sd or cov, not both.")
        if self.at is not None and (self.cov is not None or self.centring is not None):
            raise ValueError("at goes with mean and sd alone. Remove cov or centring.")
        return self


class StudentTSpec(Section):
    dist: Literal["student_t"]
    df: ByTerm
    mean: ByTerm | None = None
    scale: ByTerm | None = None
    centring: Centring | None = None


class CauchySpec(Section):
    dist: Literal["cauchy"]
    mean: ByTerm | None = None
    scale: ByTerm | None = None


class HalfSpec(Section):
    dist: Literal["half_normal", "half_cauchy"]
    scale: ByTerm


class HalfStudentTSpec(Section):
    dist: Literal["half_student_t"]
    df: ByTerm
    scale: ByTerm


class LogNormalSpec(Section):
    dist: Literal["log_normal"]
    meanlog: ByTerm = 0.0
    sdlog: ByTerm


class GammaSpec(Section):
    dist: Literal["gamma"]
    shape: ByTerm
    rate: ByTerm


class InverseGammaSpec(Section):
    dist: Literal["inverse_gamma"]
    shape: ByTerm
    scale: ByTerm


class InverseGaussianSpec(Section):
    dist: Literal["inverse_gaussian"]
    scale: ByTerm
    rate: ByTerm


class ExponentialSpec(Section):
    dist: Literal["exponential"]
    rate: ByTerm


class BetaSpec(Section):
    dist: Literal["beta"]
    a: ByTerm
    b: ByTerm


class DfAndScaleSpec(Section):
    dist: Literal["matrix_f", "lkj_t", "inverse_wishart", "wishart"]
    df: Positive
    scale: Matrix
    centring: Centring | None = None

    @model_validator(mode="after")
    def _centring_is_needed(self) -> Self:
        if self.centring is not None and self.dist != "lkj_t":
            raise ValueError(f"{self.dist} takes no centring. Remove it, and give the scale of the terms as written.")
        return self


_OnPositive = (
    HalfSpec | HalfStudentTSpec | LogNormalSpec | GammaSpec | InverseGammaSpec | InverseGaussianSpec | ExponentialSpec
)


class LKJSpec(Section):
    dist: Literal["lkj"]
    eta: Positive = 1.0
    sd: Annotated[_OnPositive, Field(discriminator="dist")] | None = None
    centring: Centring | None = None


class FlatSpec(Section):
    dist: Literal["flat"]


PriorSpec = Annotated[
    NormalSpec | StudentTSpec | CauchySpec | _OnPositive | BetaSpec | DfAndScaleSpec | LKJSpec | FlatSpec,
    Field(discriminator="dist"),
]
