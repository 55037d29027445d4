"""A parsed formula as JSON, and back. Reading it builds only the listed kinds of node, and runs nothing.

The names of those classes and of their fields are part of the run folder's format.
"""

import ast
import json
from dataclasses import fields, is_dataclass
from typing import Any

from distsens.errors import InputError
from distsens.inputs.formulas.curves import Curve
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.formula import Additions, Formula
from distsens.inputs.formulas.structured import Structured
from distsens.inputs.formulas.terms import Terms, UnitTerm

_OURS = (Formula, Terms, UnitTerm, Additions, Curve, Variable, *Structured.__subclasses__())
_OF_SYNTAX = (ast.expr, ast.expr_context, ast.operator, ast.unaryop, ast.boolop, ast.cmpop)
KINDS: dict[str, Any] = {
    kind.__name__: kind for kind in (*_OURS, *(kind for base in _OF_SYNTAX for kind in base.__subclasses__()))
}


def formula_to_json(formula: Formula) -> str:
    return json.dumps(_encoded(formula), separators=(",", ":"))


def formula_from_json(text: str) -> Formula:
    try:
        return _decoded(json.loads(text))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError("The formula in this run's design.parquet is damaged. Restore it, or fit again.") from None


def _encoded(value: Any) -> Any:
    """Every object becomes a table with one key, which names its kind."""
    if is_dataclass(value):
        return {type(value).__name__: {field.name: _encoded(getattr(value, field.name)) for field in fields(value)}}
    if isinstance(value, ast.AST):
        return {type(value).__name__: {name: _encoded(part) for name, part in ast.iter_fields(value)}}
    if isinstance(value, dict):
        return {"dict": {key: _encoded(part) for key, part in value.items()}}
    if isinstance(value, tuple):
        return {"tuple": [_encoded(part) for part in value]}
    return [_encoded(part) for part in value] if isinstance(value, list) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(part) for part in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "tuple":
        return tuple(_decoded(content))
    parts = {key: _decoded(part) for key, part in content.items()}
    return parts if kind == "dict" else KINDS[kind](**parts)
