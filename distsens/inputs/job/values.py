"""The kinds of value that a job's keys take, and what all its tables have in common."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from distsens.errors import quoted, suggestion


def _number(value: Any) -> float:
    if isinstance(value, str) and value.isidentifier():
        raise ValueError(f"expected a finite number, but found {quoted(value)}. Only fixed numbers can be varied.")
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"expected a finite number, but found {quoted(value)}.")
    return float(value)


def _whole(value: Any) -> int:
    if not _number(value).is_integer():
        raise ValueError(f"expected a whole number, but found {value}.")
    return int(value)


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _by_term(value: Any) -> Any:
    if hasattr(value, "items"):  # a pandas series too goes by its labels
        if any(isinstance(entry, Mapping) for _, entry in value.items()):
            raise ValueError('put a term with a dot in quotes, as in { "my.x" = 1 }.')
        return {str(term): _number(entry) for term, entry in value.items()}
    value = plain(value)
    return [_number(entry) for entry in value] if isinstance(value, list | tuple) else _number(value)


def _matrix(value: Any) -> Any:
    value = plain(value)
    if not isinstance(value, list | tuple):
        return _number(value)
    if not all(isinstance(row, list | tuple) for row in value):
        raise ValueError("expected a number, or a matrix as a list of rows such as [[1, 0], [0, 1]].")
    return [[_number(entry) for entry in row] for row in value]


Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Positive = Annotated[float, BeforeValidator(_number), Field(gt=0)]
ByTerm = Annotated[float | list[float] | dict[str, float], BeforeValidator(_by_term)]
Matrix = Annotated[float | list[list[float]], BeforeValidator(_matrix)]


BOUNDS, SHIFTS = ("lower", "upper", "low", "high", "min", "max", "lb", "ub"), ("mean", "mu", "loc")
MOVES_SUPPORT = (
    "{} would move the prior's support, and draws say nothing of what lies beyond that. Use a family whose support "
    "is fixed, such as half_normal or beta, or flat."
)
# What other programs call a prior's keys.
SYNONYMS = {"mu": ("mean", "meanlog"), "loc": ("mean",), "sigma": ("sd", "scale", "sdlog"), "sd": ("scale", "sdlog")}
SYNONYMS |= {"nu": ("df",), "alpha": ("shape", "a"), "beta": ("rate", "b", "scale"), "scale": ("sd",)}


class Section(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        for key in given if isinstance(given, Mapping) else ():
            if key not in cls.model_fields:
                advice = suggestion(str(key), cls.model_fields)
                if key in ("seed", "workers", "device"):
                    advice = "It belongs at the top of the job, above every [table]."
                elif "dist" in cls.model_fields and (
                    key in BOUNDS or (key in SHIFTS and "half" in str(given.get("dist")))
                ):
                    advice = MOVES_SUPPORT.format("It")
                elif key in SYNONYMS and (ours := [name for name in SYNONYMS[key] if name in cls.model_fields]):
                    advice = f"Did you mean {quoted(ours[0])}?"
                elif key == "scale" and "rate" in cls.model_fields:
                    advice = "Give the rate, which is 1/scale."
                raise ValueError(f"unknown key {quoted(key)}. {advice}")
        return given
