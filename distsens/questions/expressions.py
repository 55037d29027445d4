"""Arithmetic on a stored run's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted
from distsens.numerics.compiled import jax_settings
from distsens.posterior.derived import parse_expression
from distsens.questions.quantities import Quantities
from distsens.questions.spreads import spreads
from distsens.results.result import Run


@jax_settings()
def derive(run: Run, given: Any, against: float | None = None) -> Quantities:
    """`given` is an expression, a list of them, or a mapping from names to them.

    Unless `against` says otherwise, a ratio is set against one, and anything else against zero.
    """
    if isinstance(given, str):
        given = [given]
    if isinstance(given, Sequence):
        given = {str(text): text for text in given}
    if not (isinstance(given, Mapping) and given and all(isinstance(text, str) for text in given.values())):
        raise InputError('Give an expression in the parameters as text, such as "exp(coef[x])", or several of them.')
    known = {spread.name: spread.values for spread in spreads(run)}
    known |= {name: run.draws[name].to_numpy() for name in run.draws.column_names[2:]}
    columns, ratios = [], []
    for text in given.values():
        try:
            expression = parse_expression(text, list(known))
            columns.append(np.broadcast_to(np.asarray(expression(known), float), len(run.draws)))
        except InputError as error:
            raise InputError(f"In {quoted(text)}: {error}") from None
        if bad := np.count_nonzero(~np.isfinite(columns[-1])):
            raise InputError(
                f"{quoted(text)} is not a finite number in {bad:,} of the {len(run.draws):,} draws. Change it: log "
                "and sqrt, for two, need values above zero."
            )
        ratios.append(expression.is_ratio and np.all(columns[-1] > 0))
    neutral = np.array(ratios, float) if against is None else against
    return Quantities(run, list(map(str, given)), np.column_stack(columns), np.arange(len(run.draws)), against=neutral)
