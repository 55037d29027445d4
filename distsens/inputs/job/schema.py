"""The keys of a job, with their types and defaults."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_serializer, model_validator

from distsens.distributions import families
from distsens.distributions.families.names import in_our_words
from distsens.errors import quoted, suggestion
from distsens.inputs.formulas.left_side.several import responses_in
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


def _by_parameter(given: Any) -> dict[str, str]:
    """As in brms and nlme, the key "a + b" gives both the same formula, and "a + b ~ 1" may stand in a list."""
    if isinstance(given, list | tuple) and all(isinstance(text, str) for text in given):
        pairs = [(text.partition("~")[0].strip(" ="), "".join(text.partition("~")[1:])) for text in given]
    else:
        pairs = list(given.items()) if isinstance(given, Mapping) else []
    if not pairs:
        raise ValueError(
            'expected a formula for each parameter of the curve, as in { a = "~ 1 + (1 | g)", k = "~ 1" }.'
        )
    formulas: dict[str, str] = {}
    for key, text in pairs:
        if not isinstance(text, str) or "~" not in text or text.partition("~")[0].strip() not in ("", str(key).strip()):
            raise ValueError(f'{quoted(key)} is {quoted(text)}. Write a formula, such as "~ 1" or "~ 1 + (1 | unit)".')
        for name in map(str.strip, str(key).split("+")):
            if name in formulas or not re.fullmatch(r"[^\W\d][\w.]*", name):
                raise ValueError(f"{quoted(name)} cannot name a parameter. Give each one plain name, and one formula.")
            formulas[name] = "~" + text.partition("~")[2]
    return formulas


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
OF_SEVERAL = ("families", "rescor", "response")
SHARED_BY_SEVERAL = ("family", "link", "df")
FURTHER_KEYS = ("zero", "dispersion")  # which go to those of several responses that can have them
# The names of other parameters, which a curve's parameter or a response cannot have too.
RESERVED = {"coef", "cov", "sigma", "precision", "zero", "dispersion", "shared", "residual", "pi", "TRUE", "FALSE"}
# For each kind of model, the keys that it needs and those that it may have.
MODEL_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "regression": (
        ("formula", "family"),
        ("weights", "matrices", "ar1_steps", "area", "nonlinear", *MAP_KEYS, *OF_SEVERAL),
    ),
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
    nonlinear: Annotated[dict[str, str], BeforeValidator(_by_parameter)] | None = None
    families: tuple[str, ...] | None = None  # of several responses, which a job gives as a list under family
    rescor: bool | None = None  # whether the errors of several normal responses are correlated, as they are by default
    response: str | None = None  # of several, the one that questions are about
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
    def responses(self) -> dict[str, "ModelSpec"]:
        """If there are several, the model that each would have by itself, under the name that its parameters bear."""
        formulas = responses_in(self.formula or "").formulas if self.kind == "regression" else {}
        shared = {key: getattr(self, key) for key in SHARED_BY_SEVERAL}
        keys = [{"family": family} for family in self.families] if self.families else [shared] * len(formulas)
        specs = {}
        for (name, text), of_family in zip(formulas.items(), keys, strict=False):
            specs[name] = spec = ModelSpec(formula=text, weights=self.weights, **of_family)
            given = {key: getattr(self, key) for key in FURTHER_KEYS if getattr(self, key)}
            if suited := {key: value for key, value in given.items() if key in spec.response_family.keys}:
                specs[name] = ModelSpec(formula=text, weights=self.weights, **of_family, **suited)
        return specs

    @property
    def asked(self) -> str:
        """Of several responses, the one that questions are about."""
        return self.response or next(iter(self.responses))

    @property
    def family_name(self) -> str:
        if self.families:
            return self.responses[self.asked].family_name
        return self.family or families.OF_KIND.get(self.kind, families.DEFAULT)

    @property
    def response_family(self) -> "Family":
        """Its family, with the options that the job gives it."""
        asked_spec = self.responses[self.asked] if self.families else self
        return families.family_named(asked_spec.family_name, vars(asked_spec))

    @property
    def further_formulas(self) -> dict[str, str]:
        """Those of a curve's parameters and of the family's other ones, by their names."""
        formulas = dict(self.nonlinear or {})
        formulas |= {"zero": self.zero or "~ 1"} if "zero" in self.response_family.keys else {}
        return formulas | ({"dispersion": self.dispersion} if self.dispersion and "~" in self.dispersion else {})

    @model_validator(mode="before")
    @classmethod
    def _family_by_our_name(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and given.get("kind", "regression") == "regression":
            given = {"family": families.DEFAULT, **given}
            if isinstance(formulas := given.get("formula"), list | tuple):
                given["formula"] = " + ".join(f"bf({text})" for text in formulas) if formulas[1:] else "".join(formulas)
            if isinstance(names := given["family"], list | tuple) and names:
                if given.get("link") or given.get("df"):
                    raise ValueError('with a list of families, give each its own link, as in "bernoulli(probit)".')
                given |= {"family": families.DEFAULT, "families": names}
            if (
                isinstance(formula := given.get("formula"), str)
                and (rescor := responses_in(formula).rescor) is not None
            ):
                given["rescor"] = rescor
            return given if given["family"] is None else in_our_words(given)
        return given

    @model_validator(mode="after")
    def _keys_suit_the_responses(self) -> Self:
        count = len(responses_in(self.formula or "").formulas) if self.kind == "regression" else 0
        allowed = {"kind", "formula", "dropped", "weights", *FURTHER_KEYS, *SHARED_BY_SEVERAL, *OF_SEVERAL}
        for key in (key for key, value in vars(self).items() if value is not None):
            if count and key not in allowed:
                raise ValueError(f"{key} does not go with several responses. Remove it, or fit each by itself.")
            if not count and key in OF_SEVERAL:
                raise ValueError(
                    f"{key.replace('families', 'a list of families')} is for several responses: mvbind(y1, y2)."
                )
        if self.families and len(self.families) != count:
            raise ValueError(f"there are {count} responses and {len(self.families)} families. Give one for each.")
        for family in self.families or ():
            in_our_words({"family": family})
        if self.response and self.response not in self.responses:
            raise ValueError(
                f"there is no response {quoted(self.response)}. {suggestion(self.response, self.responses)}"
            )
        for spec in self.responses.values():
            if spec.response_family.has_categories or spec.response_family.has_baseline:
                raise ValueError(f'family = "{spec.family}" cannot be one of several responses. Fit that by itself.')
        for key in FURTHER_KEYS if count else ():
            if getattr(self, key) and not any(key in spec.further_formulas for spec in self.responses.values()):
                raise ValueError(f"no response's family takes {key} = {quoted(getattr(self, key))}. Remove it.")
        return self

    @model_validator(mode="after")
    def _names_are_free(self) -> Self:
        if self.nonlinear and self.response_family.has_categories:
            raise ValueError(f'a curve cannot have family = "{self.family}", whose response has categories.')
        if self.nonlinear and (self.area or self.dispersion == "unit"):
            raise ValueError('a curve cannot have area or dispersion = "unit". Give its parameters unit terms instead.')
        for name in self.nonlinear or self.responses:
            if name in RESERVED or name in [parameter.block.name for parameter in self.response_family.parameters]:
                raise ValueError(f"{quoted(name)} is the name of something else in a model. Choose another.")
        return self

    @model_validator(mode="after")
    def _keys_suit_the_kind(self) -> Self:
        needed, optional = MODEL_KEYS[self.kind]
        whose = f'kind = "{self.kind}"'
        if self.family and self.kind == "regression":
            family, whose = families.family_named(self.family), f'family = "{self.family}"'
            needed, optional = (*needed, *family.needs), (*optional, *family.keys, *family.options)
            optional += FURTHER_KEYS * bool(self.families)
            links = family.links + family.other_links
            if self.link not in (None, *links):
                raise ValueError(f'{whose} cannot have link = "{self.link}". Use {" or ".join(links)}.')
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
    emulate: bool | None = None

    @property
    def states_draws(self) -> bool:
        """Whether the job gave the number. If not, a sampler whose draws are cheap makes more."""
        return "draws" in self.model_fields_set

    @model_serializer(mode="wrap")
    def _leaving_draws_open(self, dump: Any) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if key != "draws" or self.states_draws}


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
    device: Literal["auto", "cpu", "gpu"] = "auto"
    data: DataSpec = DataSpec()
    model: ModelSpec
    priors: Priors = Field(default_factory=dict)
    sampler: SamplerSpec = SamplerSpec()
    sensitivity: SensitivitySpec = SensitivitySpec()
    derived: dict[str, Function] = Field(default_factory=dict)
