"""A term seen set by set: each set of dependent units, such as a series, becomes one unit with many effects.

The units are then independent, which whitening and cross-validation need. The flat vector of effects is unchanged.
"""

import numpy as np

from distsens.distributions.parameters import Block, Values
from distsens.inputs.columns import Factor
from distsens.inputs.design import Design, Grouping, Matrix
from distsens.models.terms.base import EffectPrior, Group, Term
from distsens.models.terms.series import SeriesTerm
from distsens.models.terms.structures import INDEPENDENT
from distsens.numerics.backend.trees import pytree, static

WIDEST = 30  # effects a set; beyond this a column for each costs more than treating the set as a whole gains


@pytree
class Folded(Term):
    group: Group = static()
    series: SeriesTerm

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.series.blocks

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        return (EffectPrior(INDEPENDENT, self.series.variance(values) * self.series.structure(values).matrix()),)

    def grouping(self, design: Design) -> Grouping:
        return self.regrouped(self.series.grouping(design))

    def regrouped(self, grouping: Grouping) -> Grouping:
        """The series' grouping of some rows at the fitted times, as this term's."""
        size = len(self.group.terms)
        suffix = f":{self.group.terms[0]}"
        sets, times = np.divmod(grouping.units.codes, size)
        labels = tuple(label.removesuffix(suffix) for label in grouping.units.levels[::size])
        varying = Matrix(grouping.varying.values * (times[:, None] == np.arange(size)), self.group.terms)
        return Grouping(grouping.name, varying, Factor(sets, labels))


def folded(term: Term, widest: float = WIDEST) -> Term:
    """The term itself, unless it has series of at most `widest` times."""
    if not isinstance(term, SeriesTerm) or len(term.labels) > widest:
        return term
    return Folded(Group(term.group.name, term.group.units // len(term.labels), term.labels), term)
