"""Checks that the versions of a design are told apart. If they are not, their tasks merge into larger ones."""

import json
from collections.abc import Sequence

import numpy as np

from distsens.errors import InputError, quoted
from distsens.inputs.readers.names import folded
from distsens.inputs.surveys.tables import Assembled

# If every position could be chosen, this many answers all fall in the first half once in a billion studies.
TELLING_ANSWERS = 30


def check_no_other_version(
    design: Assembled, answers: Assembled, key: Sequence[str], attributes: Sequence[str]
) -> None:
    """A column of both tables that splits tasks into smaller ones says which version was seen."""
    tasks = design.keys(key).max() + 1
    for name in _others(design, [*key, *attributes]):
        if not answers.has(name):
            continue
        splits = tasks < design.keys([*key, name]).max() + 1 <= len(design) / 2
        if splits and np.any(design.rows_for(answers, [name]) >= 0):
            raise InputError(
                f"Both {design.name} and {answers.name} have a column {quoted(name)}, which splits the design's tasks "
                f"into smaller ones. If it names versions of the design, {_advice(key, name)}; if not, remove it "
                "from one of them."
            )


def check_positions_used(design: Assembled, key: Sequence[str], sizes: np.ndarray, positions: np.ndarray) -> None:
    """Given the size of each answered task and its answer, from 1. Merged versions leave the later rows unchosen."""
    if len(positions) < TELLING_ANSWERS or not 2 <= (last := positions.max()) <= np.median(sizes) / 2:
        return
    columns = [name for name in _others(design, key) if np.bincount(design.keys([*key, name])).max() == last]
    advice = (
        f"If {quoted(columns[0])} names its versions, give both tables that column and {_advice(key, columns[0])}"
        if columns
        else 'If it has versions, give both tables a column "version"'
    )
    raise InputError(
        f"The tasks of {design.name} have {np.median(sizes):.0f} rows, but no answer is above {last}. {advice}. "
        'If the tasks are that large, number their rows in a column, and set alternative = "COLUMN".'
    )


def _others(design: Assembled, names: Sequence[str]) -> list[str]:
    taken = {folded(name) for name in names}
    return [name for name in design.columns if folded(name) not in taken]


def _advice(key: Sequence[str], name: str) -> str:
    """The key ends with the task's column, after any that name versions already."""
    return f"set version = {json.dumps(':'.join([*key[:-1], name]), ensure_ascii=False)} under [data]"
