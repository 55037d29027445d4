"""The keys of a job, with their types and defaults."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer, model_validator

from distsens.errors import listed, quoted, suggestion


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
    if hasattr(value, "items"):  # a pandas series too goes by its labels
        if any(isinstance(entry, Mapping) for _, entry in value.items()):
            raise ValueError('put a term with a dot in quotes, as in { "my.x" = 1 }.')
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


def _rows(value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, list) and value and all(isinstance(v, Mapping) for v in value)):
        return value
    raise ValueError("expected the name of a file, or a list of rows such as [{ x = 1 }, { x = 2 }].")


def _function(value: Any) -> Any:
    if isinstance(value, str) or callable(value):
        return value
    raise ValueError(f'expected an expression in quotes, such as "exp(coef[x])", but found {quoted(value)}.')


def _workers(value: Any) -> Any:
    if value == "auto":
        return value
    if isinstance(value, bool) or not str(value).isdecimal():
        raise ValueError(f'expected "auto", 0 (in process) or a number of actors, but found {quoted(value)}.')
    return int(value)


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Positive = Annotated[float, BeforeValidator(_number), Field(gt=0)]
ByTerm = Annotated[float | list[float] | dict[str, float], BeforeValidator(_by_term)]
Matrix = Annotated[float | list[list[float]], BeforeValidator(_matrix)]
PYTHON_FUNCTION = "a Python function"  # all that a stored job keeps of one
Function = Annotated[
    Any, BeforeValidator(_function), PlainSerializer(lambda f: PYTHON_FUNCTION if callable(f) else f, when_used="json")
]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                advice = suggestion(str(key), cls.model_fields)
                if key in ("seed", "workers"):
                    advice = "It belongs at the top of the job, above every [table]."
                elif key == "scale" and "rate" in cls.model_fields:
                    advice = "Give the rate, which is 1/scale."
                raise ValueError(f"unknown key {quoted(key)}. {advice}")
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


class HalfCauchySpec(Section):
    dist: Literal["half_cauchy"]
    scale: Positive


class HalfNormalSpec(Section):
    dist: Literal["half_normal"]
    scale: Positive


class FlatSpec(Section):
    dist: Literal["flat"]


PriorSpec = Annotated[
    NormalSpec | GammaSpec | InverseWishartSpec | HalfCauchySpec | HalfNormalSpec | FlatSpec,
    Field(discriminator="dist"),
]
SensitivityMethod = Literal["score", "hellinger", "pathwise", "bump", "bump_independent"]


# For each kind of model, the keys that it needs and those that it may have.
MODEL_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "regression": (("formula", "family"), ("link",)),
    "choice": (("formula", "task"), ()),
    "iv": (("formula", "first_stage"), ()),
    "state_space": (("formula",), ("states", "time")),
    "python": (("file",), ("unit",)),
}
# For each family, its links and its own keys.
FAMILY_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "gaussian": (("identity",), ()),
    "student_t": (("identity",), ("df",)),
    "tobit": (("identity",), ("lower", "upper")),
    "bernoulli": (("logit", "probit"), ()),
    "binomial": (("logit", "probit"), ("trials",)),
    "poisson": (("log",), ()),
    "negbinomial": (("log",), ("dispersion",)),
    "gamma": (("log",), ("dispersion",)),
}


class DataSpec(Section):
    path: str | None = None
    example: Literal["wagepan", "card", "mroz"] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.path is not None and self.example is not None:
            raise ValueError("give path or example, not both.")
        return self


class ModelSpec(Section):
    kind: Literal["regression", "choice", "iv", "state_space", "python"] = "regression"
    formula: str | None = None
    family: (
        Literal["gaussian", "student_t", "tobit", "bernoulli", "binomial", "poisson", "negbinomial", "gamma"] | None
    ) = None
    link: Literal["logit", "probit", "log", "identity"] | None = None
    trials: str | None = None
    dispersion: Literal["shared", "unit"] | None = None
    df: Positive | None = None
    lower: Number | None = None
    upper: Number | None = None
    task: str | None = None
    first_stage: str | None = None
    states: Literal["local_level", "local_trend", "autoregressive"] | None = None
    time: str | None = None
    file: str | None = None
    unit: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _gaussian_by_default(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("kind", "regression") == "regression":
            return {"family": "gaussian", **given}
        return given

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        needed, optional = MODEL_KEYS[self.kind]
        whose = f'kind = "{self.kind}"'
        if self.family and self.kind == "regression":
            links, more = FAMILY_KEYS[self.family]
            optional, whose = (*optional, *more), f'family = "{self.family}"'
            if self.link not in (None, *links):
                raise ValueError(f'{whose} cannot have link = "{self.link}". Use {" or ".join(links)}.')
        for key in type(self).model_fields:
            if key in needed and getattr(self, key) is None:
                raise ValueError(f"{key} is missing. Add it.")
            if key not in ("kind", *needed, *optional) and getattr(self, key) is not None:
                raise ValueError(f"{key} does not go with {whose}. Remove it.")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower is {self.lower:g} and upper is {self.upper:g}. Put lower below upper.")
        return self


METROPOLIS_PROPOSALS = ("random_walk", "independence", "within_gibbs")


class SamplerSpec(Section):
    method: Literal["auto", "threshold", "gibbs", "nuts", "hmc", "metropolis"] = "auto"
    proposal: Literal["auto", "collapsed", "joint", "random_walk", "independence", "within_gibbs"] = "auto"
    draws: Annotated[Whole, Field(ge=20, le=1_000_000)] = 1000
    chains: Annotated[Whole, Field(ge=2, le=1000)] = 4
    warmup: Annotated[Whole, Field(ge=0, le=1_000_000)] | None = None
    start: dict[str, Annotated[Any, BeforeValidator(_plain)]] | None = None
    step_size: Positive | None = None
    trajectory_time: Positive | None = None
    keep_unit_draws: bool = False

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        if self.proposal in METROPOLIS_PROPOSALS and self.method != "metropolis":
            raise ValueError(f'proposal = "{self.proposal}" goes with method = "metropolis". Add that.')
        if self.method == "metropolis" and self.proposal not in ("auto", *METROPOLIS_PROPOSALS):
            raise ValueError(
                f'Metropolis cannot have proposal = "{self.proposal}". Use {listed(METROPOLIS_PROPOSALS)}.'
            )
        if (self.step_size or self.trajectory_time) and self.method != "hmc":
            raise ValueError('step_size and trajectory_time go with method = "hmc". Add that, or remove them.')
        return self


class SensitivitySpec(Section):
    methods: tuple[SensitivityMethod, ...] = ("score", "hellinger")
    predict: Annotated[str | list[dict[str, str | float | int]], BeforeValidator(_rows)] | None = None
    draw_jacobians: Annotated[Whole, Field(ge=0, le=10_000)] = 0

    @model_validator(mode="after")
    def _jacobians_have_a_method(self) -> Self:
        if self.draw_jacobians and "pathwise" not in self.methods:
            raise ValueError('draw_jacobians needs "pathwise" among the methods. Add it.')
        return self


class ParameterSpec(Section):
    """A population parameter of a Python model."""

    kind: Literal["real", "positive", "unit_interval", "covariance"] = "real"
    terms: list[str] | None = None
    size: Annotated[Whole, Field(ge=1)] | None = None
    prior: Any
    start: Any = None


class Declarations(Section):
    """What a Python model's file declares, besides its functions."""

    columns: list[str] = Field(default_factory=list)
    effects: list[str] = Field(default_factory=list)
    parameters: dict[str, ParameterSpec] = Field(default_factory=dict)
    priors: dict[str, PriorSpec] = Field(default_factory=dict)


class Job(Section):
    seed: Annotated[Whole, Field(ge=0)] = 1
    workers: Annotated[int | Literal["auto"], BeforeValidator(_workers)] = "auto"
    data: DataSpec = DataSpec()
    model: ModelSpec
    priors: dict[str, PriorSpec] = Field(default_factory=dict)
    sampler: SamplerSpec = SamplerSpec()
    sensitivity: SensitivitySpec = SensitivitySpec()
    derived: dict[str, Function] = Field(default_factory=dict)
