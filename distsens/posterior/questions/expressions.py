"""Arithmetic on a stored run's parameters, or on the rows of a table of quantities."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.expressions import parse_variable
from distsens.inputs.formulas.parsing.tokens import tokenize
from distsens.numerics.backend.compiled import jax_settings
from distsens.runs.derived import Expression, parse_expression
from distsens.runs.estimates.quantities import Quantities, from_table, names_in
from distsens.runs.estimates.spreads import spreads
from distsens.runs.results.result import Run


@jax_settings()
def derive(run: Run, given: Any, against: float | None = None, of: Any = None) -> Quantities:
    """`given` is an expression, a list of them, or a mapping from names to them. `of` is a table with draws.

    Unless `against` says otherwise, a ratio is set against one, and anything else against zero.
    """
    if isinstance(given, str):
        given = [given]
    if isinstance(given, Sequence):
        given = {str(text): text for text in given}
    if not (isinstance(given, Mapping) and given and all(isinstance(text, str) for text in given.values())):
        raise InputError('Give an expression as text, such as "exp(coef[x])" or "b2 - b1", or several of them.')
    operands = _parameters(run) if of is None else _rows(run, of)
    known = dict(zip(operands.names, operands.values.T, strict=True))
    no_effects = dict(zip(operands.names, np.broadcast_to(operands.against, len(known)), strict=True))
    columns, ratios = [], []
    for text in given.values():
        try:
            expression = parse_expression(text, list(known)) if of is None else _over_rows(text, names_in(of), known)
            column = np.broadcast_to(np.asarray(expression(known), float), len(operands.rows))
        except InputError as error:
            raise InputError(f"In {quoted(text)}: {error}") from None
        if bad := np.count_nonzero(~np.isfinite(column)):
            raise InputError(
                f"{quoted(text)} is not a finite number in {bad:,} of the {len(column):,} draws. Change it: log "
                "and sqrt, for two, need values above zero."
            )
        of_ratios = any(no_effects[name] for name in expression.parsed.columns) and expression(no_effects) == 1
        ratios.append(bool(expression.is_ratio or of_ratios) and np.all(column > 0))
        columns.append(column)
    return Quantities(
        run,
        list(map(str, given)),
        np.column_stack(columns),
        operands.rows,
        against=np.array(ratios, float) if against is None else against,
        averaged_over=operands.averaged_over,
    )


def _parameters(run: Run) -> Quantities:
    columns = {spread.name: spread.values for spread in spreads(run)}
    columns |= {name: run.draws[name].to_numpy() for name in run.draws.column_names[2:]}
    return Quantities(run, list(columns), np.column_stack(list(columns.values())), np.arange(len(run.draws)))


def _rows(run: Run, table: Any) -> Quantities:
    """The rows that have draws, named b1, b2 and so on by their places in the whole table."""
    if not isinstance(table, pa.Table):
        raise InputError("`of` is a table of this run, such as effects(result, 'x', draws=True).")
    rows = from_table(run, table)
    estimable = table["estimable"].to_numpy() if "estimable" in table.column_names else np.ones(len(table), bool)
    names = [f"b{position + 1}" for position in np.flatnonzero(estimable)]
    return Quantities(run, names, rows.values, rows.rows, against=rows.against, averaged_over=rows.averaged_over)


def _over_rows(text: str, names: list[str], known: Mapping[str, np.ndarray]) -> Expression:
    numbers = {name: f"b{position + 1}" for position, name in enumerate(names)}
    numbered = re.sub(r"`([^`]*)`", lambda match: numbers.get(match[1], match[0]), text)
    parsed = parse_variable(tokenize(numbered))
    for name in parsed.columns:
        if name not in numbers.values():
            raise InputError(
                f"{quoted(name)} is not a row of the table. Write b1 to b{len(names)}, or a row's whole name in "
                f"backticks, such as `{names[0]}`."
            )
        if name not in known:
            raise InputError(f"The row {name} is not estimable. Leave it out.")
    return Expression(text, parsed)
