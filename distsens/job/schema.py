"""The keys of a job, with their types and defaults."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from distsens.errors import quoted, suggestion


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"expected a finite number, but found {quoted(value)}.")
    return float(value)


def _whole(value: Any) -> int:
    if not _number(value).is_integer():
        raise ValueError(f"expected a whole number, but found {value}.")
    return int(value)


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _by_term(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(term): _number(entry) for term, entry in value.items()}
    value = _plain(value)
    return [_number(entry) for entry in value] if isinstance(value, list | tuple) else _number(value)


def _matrix(value: Any) -> Any:
    value = _plain(value)
    if not isinstance(value, list | tuple):
        return _number(value)
    if not all(isinstance(row, list | tuple) for row in value):
        raise ValueError("expected a number, or a matrix as a list of rows such as [[1, 0], [0, 1]].")
    return [[_number(entry) for entry in row] for row in value]


def _workers(value: Any) -> Any:
    if value == "auto":
        return value
    if isinstance(value, bool) or not str(value).isdecimal():
        raise ValueError(f'expected "auto", 0 (in process) or a number of actors, but found {quoted(value)}.')
    return int(value)


Whole = Annotated[int, BeforeValidator(_whole)]
Positive = Annotated[float, BeforeValidator(_number), Field(gt=0)]
ByTerm = Annotated[float | list[float] | dict[str, float], BeforeValidator(_by_term)]
Matrix = Annotated[float | list[list[float]], BeforeValidator(_matrix)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {quoted(key)}. {suggestion(str(key), cls.model_fields)}")
        return given


class NormalSpec(Section):
    dist: Literal["normal"]
    mean: ByTerm | None = None
    sd: ByTerm | None = None
    cov: Matrix | None = None

    @model_validator(mode="after")
    def _one_spread(self) -> Self:
        if self.sd is not None and self.cov is not None:
            raise ValueError("give sd or cov, not both.")
        return self


class GammaSpec(Section):
    dist: Literal["gamma"]
    shape: Positive
    rate: Positive


class InverseWishartSpec(Section):
    dist: Literal["inverse_wishart"]
    df: Positive
    scale: Matrix


class FlatSpec(Section):
    dist: Literal["flat"]


PriorSpec = Annotated[NormalSpec | GammaSpec | InverseWishartSpec | FlatSpec, Field(discriminator="dist")]
SensitivityMethod = Literal["score", "hellinger", "pathwise", "bump", "bump_independent"]


class DataSpec(Section):
    path: str | None = None
    example: Literal["wagepan"] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.path is not None and self.example is not None:
            raise ValueError("give path or example, not both.")
        return self


class ModelSpec(Section):
    kind: Literal["regression"] = "regression"
    formula: str
    family: Literal["gaussian"] = "gaussian"


class SamplerSpec(Section):
    method: Literal["auto", "threshold", "gibbs"] = "auto"
    proposal: Literal["auto", "collapsed", "joint"] = "auto"
    draws: Annotated[Whole, Field(ge=20, le=1_000_000)] = 1000
    chains: Annotated[Whole, Field(ge=2, le=1000)] = 4
    warmup: Annotated[Whole, Field(ge=0, le=1_000_000)] | None = None
    keep_unit_draws: bool = False


class SensitivitySpec(Section):
    methods: tuple[SensitivityMethod, ...] = ("score", "hellinger")


class Job(Section):
    seed: Annotated[Whole, Field(ge=0)] = 1
    workers: Annotated[int | Literal["auto"], BeforeValidator(_workers)] = "auto"
    data: DataSpec = DataSpec()
    model: ModelSpec
    priors: dict[str, PriorSpec] = Field(default_factory=dict)
    sampler: SamplerSpec = SamplerSpec()
    sensitivity: SensitivitySpec = SensitivitySpec()
