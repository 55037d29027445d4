"""Rows in several units at once, (1 | mm(g1, g2)): a row's effect is a weighted sum of its members' effects.

Each distinct sum is written as a further unit, after the members, so that a row still has one unit of the term.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Covariance
from distsens.distributions.priors.normal import LOG_2PI
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor, united
from distsens.inputs.design import MAX_UNIT_COLUMNS, Design, Grouping
from distsens.inputs.formulas.columns.empty_cells import estimable_matrix
from distsens.inputs.formulas.structured import Membership
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import Group, TermSpec, refuse_in_choice
from distsens.models.terms.related import RelatedTerm, specified
from distsens.models.terms.structures import FixedStructure, Noise
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static

MOST_ENTRIES = 5e7  # of the matrix from members to units


@pytree
class Sums(FixedStructure):
    """The first units are independent members, and every other unit is a weighted sum of a few of them."""

    members: Array  # of each unit: (units, members a row)
    weights: Array
    count: int = static()  # of members

    @property
    def set_size(self) -> int:
        return len(self.members)

    def rank(self, units: int) -> int:
        return self.count

    def innovations(self, effects: Array) -> Array:
        return effects[..., : self.count, :]

    def from_standard(self, standard: Array) -> tuple[Array, Array]:
        """The coordinates of the sums are spare, and are given normal densities."""
        effects = (self.weights[..., None] * standard[..., self.members, :]).sum(axis=-2)
        return effects, -xp.sum(standard[..., self.count :, :] ** 2 + LOG_2PI, axis=(-2, -1)) / 2

    def variances(self, units: int) -> np.ndarray:
        return np.sum(self.weights**2, axis=1)

    def draw(self, effects: np.ndarray, is_known: np.ndarray, noise: Noise) -> np.ndarray:
        of_members = np.where(is_known[: self.count, None, None], effects[: self.count], noise.draw(self.count))
        return (self._matrix() @ of_members.reshape(self.count, -1)).reshape(effects.shape)

    def basis(self) -> np.ndarray:
        return self._matrix().toarray()

    def _matrix(self) -> sparse.csr_array:
        units = np.arange(self.set_size).repeat(self.members.shape[1])
        return sparse.csr_array((np.ravel(self.weights), (units, np.ravel(self.members))), (self.set_size, self.count))


@pytree
class MembershipTerm(RelatedTerm):
    matrix: Sums

    @property
    def why_no_new_units(self) -> None:
        return None

    def new_unit_weights(self, units: np.ndarray) -> np.ndarray:
        """A row that is shared among more members varies less."""
        return self.matrix.variances(self.group.units)[units]

    def extended(self, design: Design) -> "MembershipTerm":
        return replace(self, matrix=_units(design.structured[self.source], design.columns)[1])

    def grouping(self, design: Design) -> Grouping:
        written = design.structured[self.source]
        assert isinstance(written, Membership)
        varying = estimable_matrix(written.terms, design.columns, MAX_UNIT_COLUMNS, ())
        return Grouping(written.name, varying, _units(written, design.columns)[0])


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    specs, names = [], list[str]()
    for source, written in enumerate(fit.design.structured):
        if isinstance(written, Membership):
            refuse_in_choice(written.name, fit.design)
            units, sums = _units(written, fit.design.columns)
            if sums.count < 2 or sums.set_size * sums.count > MOST_ENTRIES:
                raise InputError(
                    f"{quoted(written.name)} has {sums.count:,} members in {sums.set_size:,} combinations. It needs "
                    f"two members, and the product of those numbers is limited to {MOST_ENTRIES:,.0f}. Check its "
                    "columns, or round its weights."
                )
            varying = estimable_matrix(written.terms, fit.design.columns, MAX_UNIT_COLUMNS, ())
            names.append(f"cov_mm_{len(names) + 1}" if names else "cov_mm")
            block = Covariance(names[-1], varying.terms)
            term = MembershipTerm(Group(written.name, sums.set_size, block.terms), (block,), source, 0, sums)
            used, codes = np.unique(units.codes, return_inverse=True)
            with_rows = Grouping(written.name, varying, Factor(codes, tuple(units.levels[unit] for unit in used)))
            specs.append(specified(term, with_rows, units, fit, given))
    return specs


def _units(written: object, data: Columns) -> tuple[Factor, Sums]:
    """Each row's unit. A sum has a label such as 0.25 a + 0.75 b, by which new rows find a fitted one."""
    assert isinstance(written, Membership)
    members = united([variable.factor(data) for variable in written.labels])
    count = len(members.levels)
    codes = members.codes.reshape(len(written.labels), -1).T
    rows = np.arange(len(codes)).repeat(codes.shape[1])
    by_row = sparse.csr_array((_weights(written, data).ravel(), (rows, codes.ravel())), (len(codes), count))
    by_row.eliminate_zeros()
    sums: dict[tuple[tuple[int, float], ...], int] = {((member, 1.0),): member for member in range(count)}
    units = [
        sums.setdefault(tuple(zip(indices.tolist(), np.round(weights, 9).tolist(), strict=True)), len(sums))
        for indices, weights in zip(
            *(np.split(part, by_row.indptr[1:-1]) for part in (by_row.indices, by_row.data)), strict=True
        )
    ]
    labels = [" + ".join(f"{weight:.10g} {members.levels[member]}" for member, weight in shares) for shares in sums]
    table = np.array([[*shares, *[(0, 0.0)] * (codes.shape[1] - len(shares))] for shares in sums])
    factor = Factor(np.array(units), (*members.levels, *labels[count:]))
    return factor, Sums(table[..., 0].astype(int), table[..., 1], count)


def _weights(written: Membership, data: Columns) -> np.ndarray:
    """As (rows, members a row)."""
    if not written.weights:
        return np.full((len(data.rows), len(written.labels)), 1 / len(written.labels))
    weights = np.column_stack([variable.numbers(data) for variable in written.weights])
    for row in np.flatnonzero(~weights.any(axis=1) | (written.is_scaled & np.any(weights < 0, axis=1)))[:1]:
        raise InputError(
            f"In {data.place(row)}, the weights of {quoted(written.name)} are all zero, or one is negative. Correct "
            "them; for negative weights, add scale = FALSE."
        )
    return weights / weights.sum(axis=1, keepdims=True) if written.is_scaled else weights
