"""Reads which areas are neighbours, from an edge list or an INLA graph file."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from distsens.data.readers.text_files import DELIMITERS, as_utf8
from distsens.errors import InputError, quoted


def read_graph(path: Path, areas: Sequence[str]) -> sparse.csr_array:
    """The adjacency matrix, in the order of `areas`."""
    try:
        text = as_utf8(path.read_bytes(), path.name).decode()
    except OSError as error:
        raise InputError(f"Cannot read the graph {path}: {error.strerror}. Check [model] graph.") from None
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip(DELIMITERS + " \x1a")]
    if not lines:
        raise InputError(f"{path.name} is empty. It needs a pair of neighbouring areas on each line.")
    position = {area: at for at, area in enumerate(areas)}
    pairs = (
        _inla_pairs(lines, areas, path.name)
        if lines[0][1].strip().isdecimal()
        else _listed_pairs(lines, position, path.name)
    )
    for number, one, other in pairs:
        pair = one, other
        for area in pair:
            if area not in position:
                raise InputError(
                    f"{path.name}, line {number}, has the area {quoted(area)}, which the data do not. Spell areas "
                    "the same in both, or give it a row with an empty count."
                )
        if pair[0] == pair[1]:
            raise InputError(f"{path.name}, line {number}, makes {quoted(pair[0])} its own neighbour. Remove that.")
    if not pairs:
        raise InputError(f'{path.name} gives no area a neighbour. Add some, or use effects = ["unstructured"].')
    first, second = zip(*((position[one], position[other]) for _, one, other in pairs), strict=True)
    links = sparse.csr_array((np.ones(len(pairs)), (first, second)), shape=(len(areas),) * 2)
    return sparse.csr_array(links + links.T > 0, dtype=float)


def _listed_pairs(lines: list[tuple[int, str]], known: dict[str, int], name: str) -> list[tuple[int, str, str]]:
    delimiter = next((own for own in DELIMITERS if own in lines[-1][1]), " ")
    rows = [
        (number, next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)))
        for number, line in lines
    ]
    first = [field.strip() for field in rows[0][1]]
    if first == ["", "0", "1"] or not any(field in known or field.isdecimal() for field in first):  # a header
        header = rows.pop(0)[1]
        rows = [(number, row[1:]) for number, row in rows] if not header[0].strip() else rows
    for number, row in rows:
        if len(row) < 2 or any(field.strip() for field in row[2:]):
            raise InputError(
                f"{name}, line {number}, has {len(row)} fields. An edge list has two areas a line, and no weights."
            )
    return [(number, row[0].strip(), row[1].strip()) for number, row in rows]


def _inla_pairs(lines: list[tuple[int, str]], areas: Sequence[str], name: str) -> list[tuple[int, str, str]]:
    """The number of areas; then for each, its number, how many neighbours it has, and theirs."""
    for number, line in lines:
        if not all(word.isdecimal() for word in line.split()):
            raise InputError(f"{name}, line {number}, is not all whole numbers, as in an INLA graph file. Correct it.")
    (_, count), *words = [(number, int(word)) for number, line in lines for word in line.split()]
    neighbours: dict[int, tuple[int, list[int]]] = {}
    at = 0
    while at + 1 < len(words) and words[at][1] not in neighbours:
        end = at + 2 + words[at + 1][1]
        neighbours[words[at][1]], at = (words[at][0], [word for _, word in words[at + 2 : end]]), end
    if at != len(words) or len(neighbours) != count:
        raise InputError(
            f"{name} does not list each of its {count} areas once, with its count of neighbours. Correct it."
        )
    labels = {int(area): area for area in areas if area.isdecimal()}
    if len(labels) != len(areas) or labels.keys() != neighbours.keys():
        raise InputError(
            f"{name} numbers its areas from {min(neighbours, default=0)} to {max(neighbours, default=0)}, but the "
            f"data have {len(areas)}, from {quoted(areas[0])} to {quoted(areas[-1])}. Number them alike, and give "
            "an area with no count a row of its own."
        )
    for area, (number, others) in neighbours.items():
        for other in others:
            if area not in neighbours.get(other, (0, []))[1]:
                raise InputError(
                    f"{name}, line {number}, gives {area} the neighbour {other}, but not the reverse. Correct it."
                )
    return [(number, labels[area], labels[other]) for area, (number, others) in neighbours.items() for other in others]
