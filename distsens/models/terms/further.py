"""Unit terms in the formulas of named predictors: `zero`, `dispersion`, a curve's parameters, or several responses.

They have covariances of their own, such as `zero_cov`, and their effects have names such as `zero[Intercept]`. A term
is joined to an earlier one with the same units, so that quadrature can integrate all of a unit's effects at once.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from distsens.inputs.design import Design, Grouping, Matrix
from distsens.models.terms.base import MEAN, TermSpec
from distsens.models.terms.units import UnitTerm
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, static


@pytree
class FurtherTerm(UnitTerm):
    """Some of its `sources` are among the groupings of named predictors."""

    keys: tuple[str, ...] = static()  # for each source, the predictor that it enters
    widths: tuple[int, ...] = static()  # and how many effects it has

    @property
    def moves_other_parameters(self) -> bool:
        return True

    def effects_in(self, key: str, effects: Sequence[Array]) -> Sequence[Array]:
        owners = np.repeat(self.keys, self.widths)
        return [effect if owner == key else None for owner, effect in zip(owners, effects, strict=False)]

    def grouping(self, design: Design) -> Grouping:
        designs = {MEAN: design} | design.further
        parts = [(key, designs[key].groupings[source]) for key, source in zip(self.keys, self.sources, strict=True)]
        columns = {
            wanted: np.hstack([part.varying.values * (key == wanted) for key, part in parts])
            for wanted in dict.fromkeys([MEAN, *self.keys])
        }
        varying = Matrix(columns.pop(MEAN), self.group.terms[: self.width])
        return Grouping(self.group.name, varying, parts[0][1].units, columns)


def with_further(terms: list[TermSpec], key: str, further: list[TermSpec], design: Design) -> list[TermSpec]:
    """Adds the unit terms of the predictor under `key` to those of a regression."""
    terms = list(terms)
    for added in further:
        plain = cast(UnitTerm, added.term)
        group = plain.group._replace(terms=tuple(f"{key}[{name}]" for name in plain.group.terms))
        term = FurtherTerm(group, plain.blocks, plain.sources, (), (key,) * len(plain.blocks), _widths(plain))
        hosts = [position for position, host in enumerate(terms) if _can_join(host, term)]
        if hosts:
            terms[hosts[0]] = _joined(terms[hosts[0]], added, term, design)
        else:
            terms.append(replace(added, term=term, grouping=term.grouping(design)))
    return terms


def _widths(term: UnitTerm) -> tuple[int, ...]:
    return tuple(len(block.terms) for block in term.blocks)


def _can_join(host: TermSpec, term: FurtherTerm) -> bool:
    return type(host.term) in (UnitTerm, FurtherTerm) and host.term.group.name == term.group.name


def _joined(host: TermSpec, guest: TermSpec, second: FurtherTerm, design: Design) -> TermSpec:
    first = cast(UnitTerm, host.term)
    names = (*first.group.terms[: first.width], *second.group.terms, *first.group.terms[first.width :])
    keys = first.keys if isinstance(first, FurtherTerm) else (MEAN,) * len(first.blocks)
    blocks, sources = first.blocks + second.blocks, first.sources + second.sources
    widths = _widths(first) + second.widths
    term = FurtherTerm(first.group._replace(terms=names), blocks, sources, first.linked, keys + second.keys, widths)
    best = host.guesses[0] | guest.guesses[0]
    return replace(
        host,
        term=term,
        grouping=term.grouping(design),
        priors=host.priors | guest.priors,
        defaults=host.defaults | guest.defaults,
        guesses=[best, *(best | guess for guess in host.guesses[1:] + guest.guesses[1:])],
        well_observed=host.well_observed and guest.well_observed,
        shared_keys=host.shared_keys + guest.shared_keys,
        explaining=host.explaining + guest.explaining,
        absorbed=host.absorbed | guest.absorbed,
    )
