"""Reads which areas are neighbours, from an edge list or an INLA graph file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from distsens.errors import InputError, quoted
from distsens.inputs.labels import find_labels
from distsens.inputs.readers.text_files import cells_of, numbered_lines

# INLA's binary form is its text form as 32-bit integers, after a first one of -1.
INLA_BINARY = b"\xff\xff\xff\xff"


def other_areas(path: Path, areas: Sequence[str]) -> tuple[str, ...]:
    """Those that the file has besides these."""
    lines = _lines(path, areas)
    if _is_inla(lines, len(areas)):
        named = [str(number) for number in sorted(_inla_neighbours(lines, path.name))]
    else:
        named = list(dict.fromkeys(area for _, *pair in _listed_pairs(lines, areas, path.name) for area in pair))
    others = [area for area, position in zip(named, find_labels(named, areas), strict=True) if position < 0]
    if len(others) == len(named) > 0:
        raise InputError(
            f"{path.name} has areas such as {quoted(named[0])}, and the data such as {quoted(areas[0])}, with none in "
            "common. Spell areas the same in both."
        )
    return tuple(others)


def _lines(path: Path, areas: Sequence[str]) -> list[tuple[int, str]]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the graph {path}: {error.strerror}. Check [model] graph.") from None
    raw = _from_binary(raw, path.name).encode() if raw.startswith(INLA_BINARY) else raw
    lines = [(number, line) for number, line in numbered_lines(raw, path.name) if not _is_comment(line, areas)]
    if not lines:
        raise InputError(f"{path.name} is empty. It needs a pair of neighbouring areas on each line.")
    return lines


def read_graph(path: Path, areas: Sequence[str]) -> sparse.csr_array:
    """The adjacency matrix, in the order of `areas`."""
    lines = _lines(path, areas)
    pairs = (_inla_pairs if _is_inla(lines, len(areas)) else _listed_pairs)(lines, areas, path.name)
    if not pairs:
        raise InputError(f'{path.name} gives no area a neighbour. Add some, or use effects = ["unstructured"].')
    ends = find_labels([area for _, *pair in pairs for area in pair], areas).reshape(-1, 2)
    for (number, *pair), (first, second) in zip(pairs, ends, strict=True):
        if min(first, second) < 0:
            raise InputError(
                f"{path.name}, line {number}, has the area {quoted(pair[int(first >= 0)])}, which the data do not. "
                "Spell areas the same in both, or give it a row with an empty count."
            )
        if first == second:
            raise InputError(f"{path.name}, line {number}, makes {quoted(pair[0])} its own neighbour. Remove that.")
    links = sparse.csr_array((np.ones(len(pairs)), tuple(ends.T)), shape=(len(areas),) * 2)
    return sparse.csr_array(links + links.T > 0, dtype=float)


def _from_binary(raw: bytes, name: str) -> str:
    """The text form of a binary INLA graph, which has the byte order of the machine that wrote it."""
    if len(raw) % 4 == 0 and len(raw) >= 8:
        for order in "<>":
            numbers = np.frombuffer(raw, f"{order}i4")[1:]
            if numbers.min() >= 0 and numbers.max() == numbers[0] < len(numbers):
                return f"{numbers[0]}\n" + " ".join(map(str, numbers[1:]))
    raise InputError(f'{name} is a damaged binary INLA graph. Write it again, with inla.write.graph(mode = "ascii").')


def _is_comment(line: str, areas: Sequence[str]) -> bool:
    """An area may be called #1, so a line that starts with an area is no comment."""
    line = line.strip()
    return line.startswith("#") and not any(line.startswith(area) for area in areas if area.startswith("#"))


def _is_inla(lines: list[tuple[int, str]], count: int) -> bool:
    """An INLA file starts with the number of areas, alone on its line or with the areas after it."""
    words = lines[0][1].partition("#")[0].split()
    if not (words and all(word.isdecimal() for word in words)):
        return False
    return len(words) == 1 or len(words) > 3 or (len(words) == 3 and int(words[0]) == count and words[2] == "0")


def _listed_pairs(lines: list[tuple[int, str]], areas: Sequence[str], name: str) -> list[tuple[int, str, str]]:
    rows = list(zip((number for number, _ in lines), cells_of([line for _, line in lines], 2), strict=True))
    first = rows[0][1]
    if first == ["", "0", "1"] or not (np.any(find_labels(first, areas) >= 0) or any(map(str.isdecimal, first))):
        header = rows.pop(0)[1]
        rows = [(number, row[1:]) for number, row in rows] if not header[0] else rows
    for number, row in rows:
        if len(row) < 2 or any(row[2:]):
            raise InputError(
                f"{name}, line {number}, has {len(row)} fields. An edge list has two areas a line, and no weights."
            )
    return [(number, row[0], row[1]) for number, row in rows]


def _inla_neighbours(lines: list[tuple[int, str]], name: str) -> dict[int, tuple[int, list[int]]]:
    """The number of areas; then for each, its number, how many neighbours it has, and theirs."""
    lines = [(number, line.partition("#")[0]) for number, line in lines]
    for number, line in lines:
        if not all(word.isdecimal() for word in line.split()):
            raise InputError(f"{name}, line {number}, is not all whole numbers, as in an INLA graph file. Correct it.")
    (_, count), *words = [(number, int(word)) for number, line in lines for word in line.split()]
    neighbours: dict[int, tuple[int, list[int]]] = {}
    start = 0
    while start + 1 < len(words) and words[start][1] not in neighbours:
        end = start + 2 + words[start + 1][1]
        neighbours[words[start][1]], start = (words[start][0], [word for _, word in words[start + 2 : end]]), end
    if start != len(words) or len(neighbours) != count:
        raise InputError(
            f"{name} does not list each of its {count} areas once, with its count of neighbours. Correct it."
        )
    return neighbours


def _inla_pairs(lines: list[tuple[int, str]], areas: Sequence[str], name: str) -> list[tuple[int, str, str]]:
    neighbours = _inla_neighbours(lines, name)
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
