"""The expected response of some rows at every draw, for fitted, typical or new units; and its sums."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distsens.errors import InputError, quoted, suggestion
from distsens.models.regression import Distribution
from distsens.models.terms.base import MEAN, Term
from distsens.numerics import rules
from distsens.numerics.backend import device
from distsens.numerics.streams import Stream
from distsens.posterior.blocks import Block
from distsens.posterior.posterior import CELLS_A_BLOCK, Part, Points, Posterior, with_draws
from distsens.posterior.questions.gpu_sums import Tables, summed_means

FITTED, TYPICAL, NEW = UNITS = ("fitted", "typical", "new")
RESPONSE, LINK, CATEGORY = SCALES = ("response", "link", "category")
SETTLED, MOST_NODES = 1e-3, 2500  # of the average over new units: its error in posterior sds, and its largest rule
MOST_KEPT = 3e7  # numbers, in drawn effects that are kept for the next pass over the rows

Directions = list[dict[str, np.ndarray]]  # how each of some independent standard normals moves each predictor


class Piece(NamedTuple):
    """Some observations, with the effects of their units."""

    observations: np.ndarray
    effects: list[np.ndarray]
    stream: Stream


def one_of(name: str, given: Any, options: Sequence[str]) -> str:
    if not isinstance(given, str) or given not in options:
        raise InputError(f"`{name}` cannot be {quoted(given)}. {suggestion(str(given), options)}")
    return given


def units_by_term(posterior: Posterior, units: str | Mapping[str, str]) -> list[str]:
    """`units` holds for every grouping, or names some of them. The others then keep their fitted units."""
    terms = posterior.fitted.regression.terms
    names = [term.group.name for term in terms if term.has_units]
    if not isinstance(units, Mapping):
        units = dict.fromkeys(names, one_of("units", units, UNITS))
    for name, choice in units.items():
        if name not in names:
            advice = suggestion(str(name), names) if names else "It has none."
            raise InputError(f"{quoted(name)} is not a grouping of the model. {advice}")
        one_of("units", choice, UNITS)
    return [units.get(term.group.name, FITTED) if term.has_units else FITTED for term in terms]


class Expectations:
    """`points` say which unit each row is in. Every question gets the same draws of those units' effects."""

    def __init__(
        self, posterior: Posterior, points: Points, units: list[str], scale: str, times: Sequence[float] = ()
    ) -> None:
        """With `times` the values are the chances of surviving to each, which take the place of categories."""
        self.posterior, self.points, self.units, self.scale = posterior, points, units, scale
        self.times = times
        self.notes: list[str] = []
        self._kept: dict[int, Tables] = {}
        self._level, self._checked_reach = 0, 0.0
        terms = list(enumerate(posterior.fitted.regression.terms))
        self._centres = {
            position: self._centre(term, position) for position, term in terms if units[position] != FITTED
        }
        self._roots = {position: self._root(term, position) for position, term in terms if units[position] == NEW}

    def under(self, posterior: Posterior) -> "Expectations":
        """The same question at other values of the parameters."""
        return Expectations(posterior, self.points, self.units, self.scale, self.times)

    def pieces(self) -> Iterator[Piece]:
        posterior = self.posterior
        alternatives = len(self.points.places)
        size = 2 ** int(math.log2(max(1, CELLS_A_BLOCK / len(posterior.draws) / alternatives / (len(self.times) or 1))))
        for part, tables in self._parts():
            for start in range(0, len(part.observations), size):
                effects = [
                    self._centres[position] if position in self._centres else table[units[start : start + size]]
                    for position, (table, units) in enumerate(tables)
                ]
                stream = posterior.stream.child("outcomes", part.number, start)
                yield Piece(part.observations[start : start + size], effects, stream)

    def block(self, points: Points, piece: Piece) -> Block:
        """The rows' distribution, with zero for the effects that are not fitted ones."""
        # Rows that are taken for new ones are predicted as if their columns had been set from outside.
        return self.posterior.block(replace(points, are_fitted=False) if points.are_fitted else points, *piece)

    def expected(self, points: Points, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the table that the piece covers, and their values as (categories or one, rows, draws)."""
        block = self.block(points, piece)
        directions = self.directions(points, piece, block) if self.scale != LINK or block.design.curve else []
        values = self._averaged(block, directions) if directions else self._value(block)
        if self.scale == CATEGORY or self.times:
            return piece.observations, values
        values = np.broadcast_to(values, (*block.places.shape, values.shape[-1]))
        return (
            (block.places[0], values) if len(values) == 1 else (block.by_row(block.places), block.by_row(values)[None])
        )

    def sums(
        self, scenarios: Sequence[tuple[Points, np.ndarray]], groups: np.ndarray, *, relative: bool = False
    ) -> np.ndarray:
        """(scenarios, groups, categories or one, draws). A scenario is the rows in some setting, and their weights.

        If they are `relative`, only their differences between scenarios with the same weights are right.
        """
        if self.is_the_predictor:
            return self._linear_sums(scenarios, groups, relative)[:, :, None]
        is_plain_mean = self.scale == RESPONSE and not (self.times or self._roots or self.points.design.tasks)
        is_compiled = device.on_gpu() and is_plain_mean
        if is_compiled and (sums := summed_means(self.posterior, self._parts(), scenarios, groups)) is not None:
            return sums[:, :, None]
        totals: np.ndarray | None = None
        for piece in self.pieces():
            for number, (points, weights) in enumerate(scenarios):
                rows, values = self.expected(points, piece)
                if totals is None:
                    totals = np.zeros((len(scenarios), groups.max() + 1, len(values), values.shape[-1]))
                present, positions = np.unique(groups[rows], return_inverse=True)
                adding = sparse.csr_array((weights[rows], (positions, np.arange(len(rows)))))
                totals[number, present] += np.stack([adding @ of_category for of_category in values], axis=1)
        assert totals is not None
        return totals

    def _linear_sums(
        self, scenarios: Sequence[tuple[Points, np.ndarray]], groups: np.ndarray, relative: bool
    ) -> np.ndarray:
        """The columns are summed before they meet the draws. Effects that cancel are not drawn at all."""
        posterior, count = self.posterior, groups.max() + 1
        totals = []
        for points, weights in scenarios:
            adding = sparse.csc_array((weights, groups, np.arange(len(groups) + 1)))
            fixed = adding @ points.design.fixed.values
            totals.append(fixed @ posterior.values["coef"].T + (adding @ points.design.offset)[:, None])
        changes = [
            (number, term, self.effect_columns(points, term) - relative * self.effect_columns(self.points, term))
            for number, (points, _) in enumerate(scenarios)
            for term, units in enumerate(self.units)
            if units == FITTED
        ]
        changes = [change for change in changes if change[2].any()]
        for part in posterior.parts(self.points) if changes else ():
            rows, tables = part.observations, self._tables(part)
            for number, term, columns in changes:
                table, positions = tables[term]
                width = columns.shape[1]
                places = np.repeat(groups[rows], width), (width * positions[:, None] + np.arange(width)).ravel()
                entries = (scenarios[number][1][rows, None] * columns[rows]).ravel()
                adding = sparse.csr_array((entries, places), (count, len(table) * width))
                totals[number] += adding @ table.reshape(-1, table.shape[-1])
        return np.array(totals)

    def effect_columns(self, points: Points, term: int) -> np.ndarray:
        """What each of a term's effects adds to the main predictor, as (rows, effects)."""
        regression = self.posterior.fitted.regression
        columns = regression.effect_columns(regression.rows(points.design, points.groupings, points.places), term)
        return columns[MEAN][:, 0].T if MEAN in columns else np.zeros((1, 1))

    def directions(self, points: Points, piece: Piece, block: Block) -> Directions:
        """How the effects of new units move the block's predictors, which are linear in them."""
        places = points.places[:, piece.observations, None]
        regression = self.posterior.fitted.regression
        rows = regression.rows(points.design, points.groupings, places) if self._roots else None
        directions: Directions = []
        for term, roots in self._roots.items():
            assert rows
            scales = self._relative_sds(points, term, piece.observations)[:, None]
            columns = {name: scales * of_name for name, of_name in regression.effect_columns(rows, term).items()}
            directions += [
                {name: np.tensordot(of_name[: len(root), ..., 0], root, (0, 0)) for name, of_name in columns.items()}
                for root in roots.T  # (effects, draws)
            ]
        # The alternatives of a task move together, and so do predictors whose effects are correlated.
        if len(block.places) > 1 or any(sum(map(np.any, direction.values())) > 1 for direction in directions):
            return directions
        # Otherwise each predictor moves by one normal, however many effects add up to it.
        sds = {
            name: np.sqrt(sum(direction.get(name, 0.0) ** 2 for direction in directions))
            for name in block.distribution.named
        }
        return [{name: sd} for name, sd in sds.items() if np.any(sd)]

    def depends_on(self, key: str) -> bool:
        """Whether the values move with the predictor under this key. Few families' means move with a dispersion."""
        return key in self._moving

    @cached_property
    def is_linear(self) -> bool:
        """Whether the values are the main predictor plus something that it does not enter, however far it moves."""
        far = 1e3 * (1 + float(np.abs(self._example.distribution.eta).max()))
        with np.errstate(invalid="ignore"):
            return all(np.allclose(self._change(MEAN, shift), shift) for shift in (-far, far))

    @cached_property
    def is_the_predictor(self) -> bool:
        """Whether the values are the main predictor itself, and that is linear in the coefficients and effects."""
        regression = self.posterior.fitted.regression
        if self.scale == CATEGORY or self.points.design.tasks or regression.logs or regression.family.joint_predictors:
            return False
        if self.scale != LINK and "trials" in regression.family.keys:  # a setting may change them
            return False
        return self.is_linear and np.array_equal(self._value(self._example), self._example.distribution.eta)

    @cached_property
    def _moving(self) -> set[str]:
        family = self.posterior.fitted.regression.family
        return {MEAN} | {
            key
            for key in self.points.design.further
            if any(self._change(name, shift).any() for name in family.predicted(key, 0.0) for shift in (-10, 10))
        }

    @cached_property
    def _example(self) -> Block:
        """All the rows at one draw, for units whose effects are zero."""
        zeros = [np.zeros((1, len(term.group.terms), 1)) for term in self.posterior.terms]
        effects = [self._centres.get(term, zero)[..., :1] for term, zero in enumerate(zeros)]
        rows, posterior = replace(self.points, are_fitted=False), with_draws(self.posterior, slice(1))
        return posterior.block(rows, np.arange(rows.places.shape[1]), effects, posterior.stream)

    def _change(self, name: str, shift: float) -> np.ndarray:
        return self._value(moved(self._example, [{name: np.ones(())}], [shift])) - self._value(self._example)

    def _parts(self) -> Iterator[tuple[Part, Tables]]:
        """Each with its effects. All rows share one unit of a term whose effects are not the fitted ones."""
        has_fitted = FITTED in self.units
        for part in (
            self.posterior.parts(self.points) if has_fitted else [Part(0, np.arange(self.points.places.shape[1]))]
        ):
            tables = dict(enumerate(self._tables(part) if has_fitted else []))
            tables |= {term: (centre, np.zeros(len(part.observations), int)) for term, centre in self._centres.items()}
            yield part, [tables[term] for term in range(len(self.units))]

    def _tables(self, part: Part) -> Tables:
        tables = self._kept.get(part.number) or self.posterior.effects(self.points, part)
        kept = {id(table): table.size for some in [*self._kept.values(), tables] for table, _ in some}
        if sum(kept.values()) < MOST_KEPT:
            self._kept[part.number] = tables
        return tables

    def _root(self, term: Term, position: int) -> np.ndarray:
        """A new unit varies as much as the fitted ones do on average, and no neighbour or relative tells of it."""
        if not term.is_normal:
            raise InputError('For new households of a constrained or mixture model, use `shares` with units = "new".')
        return np.linalg.cholesky(term.unit_covariances(self.posterior.values, self._fitted_units[position]))

    def _relative_sds(self, points: Points, position: int, observations: np.ndarray) -> np.ndarray:
        """The sd of each row's new effects, as a multiple of that in `_root`."""
        term = self.posterior.fitted.regression.terms[position]
        usual = term.new_unit_weights(self._fitted_units[position]).mean()
        extended = points.terms[position] if points.terms else term
        return np.sqrt(extended.new_unit_weights(points.units(position, observations)) / usual)

    @cached_property
    def _fitted_units(self) -> list[np.ndarray]:
        """For each term, the units that have rows in the fit."""
        return [np.unique(grouping.units.codes) for grouping in self.posterior.fitted.groupings]

    def _centre(self, term: Term, position: int) -> np.ndarray:
        """(1, effects, draws). A dispersion by unit has no zero: a typical unit has its prior's median."""
        posterior = self.posterior
        centre = np.zeros((1, len(term.group.terms), len(posterior.draws)))
        if count := len(term.linked):
            rng = posterior.stream.child("dispersions", position).generator()
            drawn = term.new_units(posterior.values, posterior.problem.model.priors, 1, rng)[:, -count:]
            centre[:, -count:] = drawn if self.units[position] == NEW else np.median(drawn, axis=-1, keepdims=True)
        return centre

    def _value(self, block: Block) -> np.ndarray:
        if self.scale == LINK:
            return np.asarray(block.regression.family.on_link_scale(*block.distribution))
        if self.times:
            return block.survival(self.times)
        return block.chances() if self.scale == CATEGORY else block.mean()

    def _averaged(self, block: Block, directions: Directions) -> np.ndarray:
        """Averages by quadrature. The rule is checked again whenever the effects reach further than they did."""
        average = self._by_rule(block, directions, self._level)
        reach = max(float(np.abs(move).max()) for direction in directions for move in direction.values())
        if reach < 1.2 * self._checked_reach:
            return average
        self._checked_reach, dimensions = reach, len(directions)
        while self._level < rules.finest_level(dimensions) and rules.node_count(dimensions, self._level) <= MOST_NODES:
            finer = self._by_rule(block, directions, self._level + 1)
            if np.all(
                np.abs(finer - average).mean(axis=-1) <= SETTLED * finer.std(axis=-1) + 1e-12 * np.abs(finer).max()
            ):
                return average
            average, self._level = finer, self._level + 1
        self.notes.append("The average over new units did not settle, as their effects vary so widely. It is rough.")
        return average

    def _by_rule(self, block: Block, directions: Directions, level: int) -> np.ndarray:
        rule = rules.rule(len(directions), min(level, rules.finest_level(len(directions))))
        nodes = rule.nodes[: int(rule.count)]
        weights = np.exp(rule.log_weights[: len(nodes)] - (nodes**2 + np.log(2 * np.pi)).sum(axis=1) / 2)
        return np.asarray(
            sum(weight * self._value(moved(block, directions, z)) for z, weight in zip(nodes, weights, strict=True))
        )


def heavy_tail_note(posterior: Posterior, has_new_units: bool) -> list[str]:
    family = posterior.fitted.regression.family
    if has_new_units and family.links[0] in ("log", "inverse") and not family.has_baseline:
        link = "an inverse" if family.link == "inverse" else "a log"
        return [f"For a new unit under {link} link, means and sds are unstable: rely on the quantiles."]
    return []


def cut_off_note(posterior: Posterior) -> list[str]:
    design = posterior.fitted.design
    if not posterior.fitted.regression.family.has_baseline:
        return []
    return [
        f"These figures are of {quoted(design.response_name)} cut off at {design.last_time:g}, the last that was seen, "
        'as in a restricted mean. For chances of surviving give `times`, or ask for the comparison "hazard_ratio".'
    ]


def moved(block: Block, directions: Directions, normals: Sequence[Any] | np.ndarray) -> Block:
    """The block for units whose standard normals have these values."""
    predictors = block.distribution.named
    for direction, normal in zip(directions, normals, strict=True):
        predictors |= {name: predictors[name] + normal * move for name, move in direction.items()}
    return replace(block, distribution=Distribution.of(predictors, block.distribution.seen))
