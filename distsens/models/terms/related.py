"""Effects of related units, (1 + x | gr(unit, cov = A)): their covariance is a known matrix A ⊗ one that is fitted.

Every unit of the matrix gets effects, so one with no rows is predicted from its relatives.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from distsens.distributions.parameters import Covariance, Values
from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design import Design, Grouping, unit_groupings
from distsens.inputs.formulas.structured import KnownCovariance
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.labels import find_labels
from distsens.inputs.relations import known_covariance
from distsens.models.scales.defaults import default_cov
from distsens.models.scales.measure import check_unit_columns, measure
from distsens.models.scales.summaries import summarise_units
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import EffectPrior, Group, Term, TermSpec, effect_scale, refuse_in_choice
from distsens.models.terms.structures import FixedStructure, KnownMatrix
from distsens.numerics.backend.trees import pytree, static


@pytree
class RelatedTerm(Term):
    group: Group = static()
    blocks: tuple[Covariance] = static()
    source: int = static()  # among the design's structured terms
    part: int = static()  # among the groupings that it makes: with || there is one a column
    matrix: FixedStructure

    @property
    def why_no_new_units(self) -> str | None:
        return (
            f"Some rows are in a unit that the matrix of {quoted(self.group.name)} lacks, so its relatives are "
            "unknown. Check its spelling, or add it to the matrix and fit again."
        )

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        return (EffectPrior(self.matrix, values[self.blocks[0].name]),)

    def grouping(self, design: Design) -> Grouping:
        written = design.structured[self.source]
        assert isinstance(written, KnownCovariance)
        return replace(unit_groupings(written.unit, design.columns, ())[self.part], name=self.group.name)


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    terms = {source: term for source, term in enumerate(fit.design.structured) if isinstance(term, KnownCovariance)}
    if unused := sorted((spec.matrices or {}).keys() - {term.matrix for term in terms.values()}):
        raise InputError(
            f"[model] matrices has {quoted(unused[0])}, which the formula does not use. Write "
            f"(1 | gr(unit, cov = {unused[0]})), or remove it."
        )
    specs, names = [], list[str]()
    for source, written in terms.items():
        refuse_in_choice(written.name, fit.design)
        groupings = unit_groupings(written.unit, fit.design.columns, ())
        units, matrix = _units_and_matrix(written, groupings[0], fit.design.columns, spec)
        for part, grouping in enumerate(groupings):
            names.append(name := f"cov_{grouping.name}_{written.matrix}")
            block = Covariance(name + f"_{names.count(name)}" * (names.count(name) > 1), grouping.varying.terms)
            term = RelatedTerm(Group(written.name, matrix.set_size, block.terms), (block,), source, part, matrix)
            specs.append(specified(term, grouping, units, fit, given))
    return specs


def _units_and_matrix(
    written: KnownCovariance, grouping: Grouping, data: Columns, spec: ModelSpec
) -> tuple[Factor, KnownMatrix]:
    """The units of the data come first, so the standard coordinates of the others never meet a row."""
    if not (file := (spec.matrices or {}).get(written.matrix)):
        raise InputError(
            f'The formula uses the matrix {written.matrix}. Name its file: matrices = {{ {written.matrix} = "FILE" }} '
            "under [model]."
        )
    labels, matrix = known_covariance(data.design, path := Path(file), written.matrix)
    units = grouping.units
    places = find_labels(units.levels, labels)
    if len(rows := np.flatnonzero(places[units.codes] < 0)):
        unit, others = units.levels[units.codes[rows[0]]], int(np.sum(places < 0)) - 1
        raise InputError(
            f"In {data.place(rows[0])}, {quoted(grouping.name)} is {quoted(unit)}, which {path.name} lacks"
            f"{f' (with {others:,} more units)' * bool(others)}. Add it to the matrix, or remove its rows. "
            f"{suggestion(unit, labels)}"
        )
    if len(shared := np.flatnonzero(np.bincount(places) > 1)):
        raise InputError(
            f"Two units of the data are both {quoted(labels[shared[0]])} in {path.name}. Spell them alike."
        )
    unobserved = np.setdiff1d(np.arange(len(labels)), places)
    order = np.concatenate([places, unobserved])
    levels = (*units.levels, *(labels[place] for place in unobserved))
    return Factor(units.codes, levels), KnownMatrix.of(matrix[np.ix_(order, order)])


def specified(term: RelatedTerm, grouping: Grouping, units: Factor, fit: RoughFit, given: stated.Stated) -> TermSpec:
    """The matrix is used as it is, so the defaults allow for its scale. `grouping` has only the units with rows."""
    (block,), design = term.blocks, replace(fit.design, groupings=(grouping,))
    check_unit_columns(design, totals := summarise_units(design).totals)
    scales, observed = measure(totals), len(grouping.units.levels)
    shape = scales.effect_shape / term.matrix.variances(term.group.units)[np.unique(units.codes)].mean()
    scales = replace(scales, error_variance=fit.error_variance, pooled_variance=fit.scales.pooled_variance)
    default = default_cov(design, replace(scales, effect_shape=shape), on_link=fit.on_link)
    prior = stated.prior_for(block, given, default, block.name if block.name in given else "cov")
    guesses = [{block.name: (share * effect_scale(fit)) ** 2 / len(shape) * shape} for share in (0.5, 0.05)]
    whole = Grouping(term.group.name, grouping.varying, units)
    # The check that a variance has a posterior sd counts the units of the group, but those without rows tell nothing.
    absorbed = {block.name: scales.absorbed + term.group.units - min(observed, term.matrix.rank(term.group.units))}
    return TermSpec(
        term, whole, {block.name: prior}, {block.name: default}, guesses, False, ("cov",), absorbed=absorbed
    )
