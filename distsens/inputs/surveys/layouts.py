"""Every layout of a choice study becomes a row for each alternative shown, beside its task's answers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Factor
from distsens.inputs.surveys.tables import Assembled, counted, first_rows, recoded, stacked
from distsens.inputs.surveys.versions import check_no_other_version, check_positions_used


@dataclass(frozen=True)
class Names:
    """The columns that a choice model and its job speak of."""

    answers: list[str]  # the response, and then the worst of a best-worst task
    household: list[str]
    task: str
    predictors: list[str]
    alternative: str | None

    @property
    def of_task(self) -> list[str]:
        return [*self.household, self.task]

    @property
    def every(self) -> list[str]:
        return list(dict.fromkeys([*self.of_task, *self.answers, *self.predictors, *filter(None, [self.alternative])]))


@dataclass(frozen=True)
class Shown:
    table: Assembled
    tasks: np.ndarray  # each row's, numbered from zero; the rows of one task stand together
    alternatives: Factor  # what an answer calls each row


def from_long(table: Assembled, names: Names) -> Shown:
    table = table.only(names.every).take(np.argsort(table.keys(names.of_task), kind="stable"))
    return _by_position_or_label(table, table.keys(names.of_task), names)


def from_wide(table: Assembled, names: Names) -> Shown:
    """One row a task, with columns such as price_1 and price_2."""
    stems = [name for name in names.predictors if not table.has(name) and name != names.alternative]
    suffixes, columns = _suffixed(table, stems)
    if len(suffixes) < 2:
        example = stems[0] if stems else "price"
        raise InputError(
            f"In the wide layout each attribute has a column for each alternative, such as {quoted(example + '_1')} "
            f"and {quoted(example + '_2')}, but {table.name} has none. Check the formula and the layout."
        )
    if not table.has(names.task):
        table = table.with_columns({names.task: np.arange(1, len(table) + 1)})
    _check_one_row_each(table, names.of_task)
    long, which = _melted(table, names, columns, len(suffixes))
    # An alternative with no attribute at all was not shown.
    is_shown = np.max([long.labels_in(stem).codes for stem in columns], axis=0) >= 0
    tasks = np.arange(len(table)).repeat(len(suffixes))
    is_shown |= np.bincount(tasks, is_shown)[tasks] == 0
    if names.alternative:
        long = long.with_columns({names.alternative: np.array(suffixes)[which]})
    kept = np.flatnonzero(is_shown)
    return Shown(long.take(kept), tasks[kept], Factor(which[kept], suffixes))


def from_design(answers: Assembled, design: Assembled, version: str | None, names: Names) -> Shown:
    """The answers have one row a task, or one row a household with columns such as choice_1 and choice_2."""
    versions = _version_columns(design, version, names)
    key = [*versions, names.task]
    check_no_other_version(design, answers, key, [*names.predictors, *names.answers])
    names = replace(names, predictors=[*names.predictors, *versions])
    if not answers.has(names.answers[0]):
        answers = _one_row_a_task(answers, names)
    _check_one_row_each(answers, names.of_task)
    of_design = design.keys(key)
    if not versions and len(again := np.flatnonzero(np.diff(of_design) < 0) + 1):
        raise InputError(
            f"In {design.place(again[0])}, {design.describe(again[0], key)} for a second time. If the design has "
            'versions, name their column with version = "COLUMN" under [data]; if not, sort it by task.'
        )
    first, is_answered = design.rows_for(answers, key), answers.labels_in(names.answers[0]).codes >= 0
    if len(unmatched := np.flatnonzero(is_answered & (first < 0))):
        row = unmatched[0]
        differing = versions if versions and design.rows_for(answers, versions)[row] < 0 else key
        raise InputError(
            f"In {answers.place(row)}, {answers.describe(row, differing)}, which matches no row of {design.name}. "
            "Correct it, or give the design that this household saw."
        )
    if not is_answered.any():
        raise InputError(f"No row of {answers.name} has an answer in {quoted(names.answers[0])}. Check the formula.")
    asked, sizes = np.flatnonzero(first >= 0), np.bincount(of_design)
    wanted = of_design[first[asked]]
    within = np.repeat((np.cumsum(sizes) - sizes)[wanted], sizes[wanted]) + counted(sizes[wanted])
    tasks = np.arange(len(asked)).repeat(sizes[wanted])
    attributes = design.only(name for name in names.every if name not in (*names.of_task, *names.answers, *key))
    table = answers.only(names.every).take(asked[tasks])
    shown = _by_position_or_label(
        table.beside(attributes.take(np.argsort(of_design, kind="stable")[within])), tasks, names
    )
    if not names.alternative:
        positions = recoded(answers.labels_in(names.answers[0]), shown.alternatives)[asked] + 1
        check_positions_used(design, key, sizes[wanted][positions > 0], positions[positions > 0])
    return shown


def _version_columns(design: Assembled, version: str | None, names: Names) -> list[str]:
    if version:
        return [version] if design.has(version) else version.split(":")
    return ["version"] if design.has("version") else list(filter(design.has, names.household))


def _by_position_or_label(table: Assembled, tasks: np.ndarray, names: Names) -> Shown:
    if names.alternative:
        return Shown(table, tasks, table.labels_in(names.alternative))
    sizes = np.bincount(tasks)
    return Shown(table, tasks, Factor(counted(sizes), tuple(str(position + 1) for position in range(sizes.max()))))


def _one_row_a_task(answers: Assembled, names: Names) -> Assembled:
    suffixes, columns = _suffixed(answers, names.answers)
    if names.answers[0] not in columns:
        response = names.answers[0]
        raise InputError(
            f"The answers need a column {quoted(response)}, or one for each task such as {quoted(response + '_1')}, "
            f"but {answers.name} has {listed(answers.columns)}. Check the left side of the formula."
        )
    long, which = _melted(answers, names, columns, len(suffixes))
    return long.with_columns({names.task: np.array(suffixes)[which]})


def _melted(table: Assembled, names: Names, columns: dict[str, list[str]], count: int) -> tuple[Assembled, np.ndarray]:
    """Each row `count` times, with one of each stem's columns in turn; and which turn each new row is."""
    rows, which = np.indices((len(table), count)).reshape(2, -1)
    joined = {stem: stacked([table.columns[name] for name in several]) for stem, several in columns.items()}
    melted = {stem: array.take(which * len(table) + rows) for stem, array in joined.items()}
    return table.only(names.every).take(rows).with_columns(melted), which


def _suffixed(table: Assembled, stems: Sequence[str]) -> tuple[tuple[str, ...], dict[str, list[str]]]:
    """The endings of columns like price_1, price.bus or price1; and each stem's columns, in the order of those."""
    by_key: dict[tuple[str, str], str] = {}
    for column in table.columns:
        for stem in sorted(stems, key=len, reverse=True):  # price_sale_1 belongs to price_sale, if that is used
            if match := re.fullmatch(rf"{re.escape(stem)}(?:[._ ](.+)|(\d+))", column, re.IGNORECASE):
                ending = match[1] or match[2]
                by_key[stem, str(int(ending)) if ending.isdecimal() else ending] = column
                break
    # Beside numbered columns, one such as price_paid is something else.
    by_key = {key: column for key, column in by_key.items() if key[1].isdecimal()} or by_key
    if not by_key:
        return (), {}
    used, suffixes = (tuple(dict.fromkeys(part)) for part in zip(*by_key, strict=True))
    suffixes = tuple(sorted(suffixes, key=int)) if suffixes[0].isdecimal() else suffixes
    for stem, ending in ((stem, ending) for stem in used for ending in suffixes):
        if (stem, ending) not in by_key:
            other = next(column for (_, its), column in by_key.items() if its == ending)
            raise InputError(
                f"There is a column {quoted(other)} in {table.name}, but none like {quoted(f'{stem}_{ending}')}. "
                "Add it, with zeros if it does not apply."
            )
    return suffixes, {stem: [by_key[stem, ending] for ending in suffixes] for stem in used}


def _check_one_row_each(table: Assembled, key: Sequence[str]) -> None:
    keys = table.keys(key)
    is_named = np.min([table.labels_in(name).codes for name in key], axis=0) >= 0
    if len(again := np.flatnonzero(is_named & (first_rows(keys)[keys] != np.arange(len(keys))))):
        raise InputError(
            f"In {table.place(again[0])}, {table.describe(again[0], key)}, as in an earlier row. In this layout a "
            "task has one row: remove the repeat, or number the tasks apart."
        )
