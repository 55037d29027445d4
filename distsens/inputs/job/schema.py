"""The keys of a job, with their types and defaults."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from distsens.distributions import families
from distsens.distributions.families.names import in_our_words
from distsens.errors import quoted
from distsens.inputs.job.priors import PriorSpec
from distsens.inputs.job.survey import Survey
from distsens.inputs.job.values import Number, Positive, Section, Whole, plain

if TYPE_CHECKING:
    from distsens.distributions.families.base import Family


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


def _no_set_of_defaults(priors: Any) -> Any:
    if isinstance(priors, Mapping) and isinstance(priors.get("defaults"), str):
        raise ValueError(
            "the key defaults is gone. Remove it. To keep the priors of an earlier run, paste what "
            "`distsens summary DIR --priors` prints."
        )
    return priors


Priors = Annotated[dict[str, PriorSpec], BeforeValidator(_no_set_of_defaults)]
PYTHON_FUNCTION = "a Python function"  # all that a stored job keeps of one
Function = Annotated[
    Any, BeforeValidator(_function), PlainSerializer(lambda f: PYTHON_FUNCTION if callable(f) else f, when_used="json")
]
Workers = Annotated[int | Literal["auto"], BeforeValidator(_workers)]
Names = Annotated[tuple[str, ...], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
MOST_DRAWS, MOST_COMPONENTS = 1_000_000, 10
EPSILON = 0.00354  # the Hellinger distance of a unit normal shifted by 0.01
SensitivityMethod = Literal["score", "hellinger", "pathwise", "bump", "bump_independent"]


MAP_KEYS = ("graph", "effects", "islands")
# For each kind of model, the keys that it needs and those that it may have.
MODEL_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "regression": (("formula", "family"), ("weights", "matrices", "ar1_steps", "area", *MAP_KEYS)),
    "choice": (("formula", "task"), ("weights", *families.TASTE_KEYS)),
    "iv": (("formula", "first_stage"), ()),
    "state_space": (("formula",), ("states", "time")),
    "disease_map": (("formula", "area"), MAP_KEYS),
    "python": (("file",), ("unit",)),
}


def _encoding(name: str) -> str:
    try:
        b"a".decode(name, "ignore")
    except (LookupError, ValueError):
        raise ValueError(f'there is no encoding {quoted(name)}. Use a name such as "cp1250" or "shift_jis".') from None
    return name


class Reading(Section):
    """How to read a file. What is left out is found from the file, or asked for."""

    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    delimiter: Literal[",", ";", "\t", "|", " ", ":"] | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    sheet: str | None = None
    missing: list[str | Number] | None = None
    shards: Annotated[Whole, Field(ge=0, le=100_000)] | None = None  # of a folder of Parquet files; 0 reads it whole
    scratch: str | None = None  # where the shards are kept while they are needed


class DataSpec(Survey, Reading):
    path: str | None = None
    example: Literal["wagepan", "card", "mroz"] | None = None
    simulate: str | None = None
    units: Annotated[Whole, Field(ge=2, le=100_000_000)] | None = None
    rows: Annotated[Whole, Field(ge=1)] | None = None
    seed: Annotated[Whole, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if len(sources := [key for key in ("path", "example", "simulate") if getattr(self, key) is not None]) > 1:
            raise ValueError(f"give {sources[0]} or {sources[1]}, not both.")
        if bool(self.simulate) != bool(self.units) or (self.seed is not None and not self.simulate):
            raise ValueError("simulate needs units, and units and seed need simulate. For part of a file, give rows.")
        return self


class ModelSpec(Section):
    kind: Literal["regression", "choice", "iv", "state_space", "disease_map", "python"] = "regression"
    formula: str | None = None
    family: str | None = None
    link: str | None = None
    trials: str | None = None
    weights: str | None = None
    se: str | None = None
    censored: str | None = None
    censored_upper: str | None = None
    zero: str | None = None
    dispersion: str | None = None
    df: Positive | None = None
    lower: Number | None = None
    upper: Number | None = None
    task: str | None = None
    negative: Names | None = None
    positive: Names | None = None
    ordered: dict[str, Annotated[tuple[str | int | float, ...], Field(min_length=2)]] | None = None
    components: Annotated[Whole, Field(ge=1, le=MOST_COMPONENTS)] | None = None
    first_stage: str | None = None
    states: Literal["local_level", "local_trend", "autoregressive"] | None = None
    time: str | None = None
    area: str | None = None
    graph: str | None = None
    effects: Annotated[tuple[Literal["unstructured", "spatial"], ...], Field(min_length=1)] | None = None
    islands: Literal["independent", "zero"] | None = None
    ar1_steps: Literal["distance", "equal"] | None = None  # "equal" puts each time one step after the one before
    matrices: dict[str, str] | None = None  # the file of each known covariance that the formula names
    dropped: Names | None = None  # the coefficients of redundant columns, which then go whatever their prior
    file: str | None = None
    unit: str | None = None

    @property
    def family_name(self) -> str:
        return self.family or families.OF_KIND.get(self.kind, families.DEFAULT)

    @property
    def response_family(self) -> "Family":
        """Its family, with the options that the job gives it."""
        return families.family_named(self.family_name, vars(self))

    @property
    def further_formulas(self) -> dict[str, str]:
        """Those of the family's other parameters, by their keys."""
        formulas = {"zero": self.zero or "~ 1"} if "zero" in self.response_family.keys else {}
        return formulas | ({"dispersion": self.dispersion} if self.dispersion and "~" in self.dispersion else {})

    @model_validator(mode="before")
    @classmethod
    def _family_by_our_name(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("kind", "regression") == "regression":
            given = {"family": families.DEFAULT, **given}
            return given if given["family"] is None else in_our_words(given)
        return given

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        needed, optional = MODEL_KEYS[self.kind]
        whose = f'kind = "{self.kind}"'
        if self.family and self.kind == "regression":
            family, whose = families.family_named(self.family), f'family = "{self.family}"'
            needed, optional = (*needed, *family.needs), (*optional, *family.keys, *family.options)
            if self.link not in (None, *family.links):
                raise ValueError(f'{whose} cannot have link = "{self.link}". Use {" or ".join(family.links)}.')
        for key in type(self).model_fields:
            if key in needed and getattr(self, key) is None:
                raise ValueError(f"{key} is missing. Add it.")
            if key not in ("kind", "dropped", *needed, *optional) and getattr(self, key) is not None:
                raise ValueError(f"{key} does not go with {whose}. Remove it.")
        if not self.area and (of_map := [key for key in MAP_KEYS if getattr(self, key)]):
            raise ValueError(f'{of_map[0]} needs the column that names each row\'s area. Add area = "COLUMN".')
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"lower is {self.lower:g} and upper is {self.upper:g}. Put lower below upper.")
        return self

    @model_validator(mode="after")
    def _formulas_are_formulas(self) -> Self:
        if self.zero is not None and "~" not in self.zero:
            raise ValueError(f'zero is {quoted(self.zero)}. Write a formula, such as "~ 1" or "~ x".')
        if self.dispersion not in (None, "shared", "unit") and "dispersion" not in self.further_formulas:
            raise ValueError(f'dispersion is {quoted(self.dispersion)}. Write "shared", "unit" or a formula: "~ x".')
        if self.dispersion == "unit" and self.response_family.parameters[0].block.columns != ["shape"]:
            raise ValueError('dispersion = "unit" is for a shape. For a sigma a unit, write "~ 1 + (1 | unit)".')
        return self


class SamplerSpec(Section):
    """The samplers themselves say which methods, proposals and keys go together."""

    method: str = "auto"
    proposal: str = "auto"
    draws: Annotated[Whole, Field(ge=20, le=MOST_DRAWS)] = 1000
    chains: Annotated[Whole, Field(ge=2, le=1000)] = 4
    warmup: Annotated[Whole, Field(ge=0, le=1_000_000)] | None = None
    start: dict[str, Annotated[Any, BeforeValidator(plain)]] | None = None
    step_size: Positive | None = None
    trajectory_time: Positive | None = None
    keep_unit_draws: bool = False


class SensitivitySpec(Section):
    methods: tuple[SensitivityMethod, ...] = ("score", "hellinger")
    epsilon: Annotated[Number, Field(ge=1e-5, le=0.3)] = EPSILON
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


class PriorsFile(Section):
    """For draws that were made elsewhere."""

    priors: Annotated[Priors, Field(min_length=1)]
    sensitivity: SensitivitySpec = SensitivitySpec()


class WorkersSpec(Section):
    """Of a whole sweep."""

    workers: Workers


class Job(Section):
    seed: Annotated[Whole, Field(ge=0)] = 1
    workers: Workers = "auto"
    data: DataSpec = DataSpec()
    model: ModelSpec
    priors: Priors = Field(default_factory=dict)
    sampler: SamplerSpec = SamplerSpec()
    sensitivity: SensitivitySpec = SensitivitySpec()
    derived: dict[str, Function] = Field(default_factory=dict)
