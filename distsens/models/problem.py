"""A model, with what the driver alone needs to label and store its results, and to answer questions on them."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors.alternatives import Priors
from distsens.inputs.columns import Columns
from distsens.inputs.design import Design, Grouping
from distsens.models.model import Model
from distsens.models.regression import Distribution, Regression
from distsens.models.scales.working import Rough
from distsens.models.terms.base import Term
from distsens.numerics.checks.verdict import Check


@dataclass(frozen=True)
class Whole:
    """What the builder is told of sharded data when it is given one shard. Every shard then has the same priors, and
    arrays of the same shapes, so that kernels are compiled once."""

    roughs: dict[str, Rough]  # by predictor
    units: int  # of the grouping by which the rows are dealt
    most_units: int  # in a shard
    sizes: np.ndarray  # each row has a number of rows and a rank, and how many such units a typical shard has
    shared: dict[str, tuple[str, ...]] = field(default_factory=dict)  # by each other grouping, the labels of its units


@dataclass(frozen=True)
class Fitted:
    """The regression that a model's rows follow, and those rows."""

    regression: Regression
    design: Design
    groupings: tuple[Grouping, ...]  # one for each term
    whole: Whole | None = field(default=None, kw_only=True)  # if the rows are a shard

    def is_shared(self, term: Term) -> bool:
        """Whether these rows are a shard, and other shards have further rows of this term's units."""
        return bool(self.whole and term.group.name in self.whole.shared)

    @property
    def is_plain(self) -> bool:
        """Whether its rows are unweighted and have one predictor. A form that knows of no others must ask this."""
        return self.design.weights is None and not self.design.further

    def completed(self, values: Values) -> Values:
        """A model's values as the regression reads them."""
        return values

    def given_the_rest(
        self, values: Values, places: np.ndarray, distribution: Distribution
    ) -> tuple[Distribution, np.ndarray | float]:
        """For fitted rows: their distribution given any other responses in them, and the log likelihood of those."""
        return distribution, 0.0


@dataclass(frozen=True)
class Problem:
    model: Model
    data: Columns | None
    unit_labels: tuple[tuple[str, ...], ...] = ()  # by group
    notes: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    response: str | None = None  # unknown for a user's density
    fitted: Fitted | None = None
    states: tuple[str, ...] = ()  # of a series, at each of its times
    times: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # of a user's code
    alternatives: dict[str, Priors] = field(default_factory=dict)  # by name, the other priors that a verdict tries
    default_priors: tuple[str, ...] = ()  # the names of the priors that the job left out
    dropped: tuple[str, ...] = ()  # the coefficients of redundant columns
