"""Finds the coefficients that a prior means by a term: `b:a` is `a:b`, and a factor's name is all its levels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from distsens.errors import InputError, quoted, suggestion

# One variable of an interaction, and its level. A level may itself hold colons and brackets.
_PART = re.compile(r'((?:"[^"]*"|::|[^:\[])+)(\[.*?\](?=:|$))?')


def positions_of(name: str, terms: Sequence[str]) -> list[int]:
    """Of the terms that a name stands for; none if it is unknown."""
    if name in terms:
        return [terms.index(name)]
    wanted = levels_by_variable(name)
    positions = []
    for position, term in enumerate(terms):
        levels = levels_by_variable(term)
        if levels.keys() == wanted.keys() and all(level in ("", levels[key]) for key, level in wanted.items()):
            positions.append(position)
    return positions if wanted else []


def by_exact_term(given: Mapping[str, Any], terms: Sequence[str], key: str) -> dict[str, Any]:
    """A table by term, with the terms spelled as the model spells them. A level's entry wins over its factor's."""
    named = {name: set(positions_of(name, terms)) for name in given}
    sources: dict[int, str] = {}
    for name in sorted(named, key=lambda name: -len(_given_levels(name))):
        if not named[name]:
            raise InputError(f"{key} names {quoted(name)}, which is not one of its terms. {suggestion(name, terms)}")
        for position in named[name]:
            first = sources.setdefault(position, name)
            if given[first] != given[name] and not _given_levels(first) > _given_levels(name):
                raise InputError(
                    f"{key} gives {quoted(terms[position])} two values, as {quoted(first)} and as {quoted(name)}. "
                    "Keep one."
                )
    return {terms[position]: given[sources[position]] for position in sorted(sources)}


def _given_levels(name: str) -> set[str]:
    """The variables whose level the name gives."""
    return {variable for variable, level in levels_by_variable(name).items() if level}


def levels_by_variable(term: str) -> dict[str, str]:
    """Spaces, backticks and the kind of quotes do not count."""
    return dict(_PART.findall(re.sub(r"[\s`]", "", term).replace("'", '"')))
