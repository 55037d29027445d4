"""A regression as the target of a whitened chain."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from distsens.distributions.parameters import Values
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.whitening.blocks import Whitening, split
from distsens.latent.whitening.design import Design, TermDesign, arranged
from distsens.latent.whitening.elimination import StandIn, factorise
from distsens.latent.whitening.pieces import Piece, pieces_of
from distsens.latent.whitening.predictor import Predictor, predictor_of
from distsens.models.charts import Coordinates
from distsens.models.protocols import effect_count
from distsens.models.regression import Distribution
from distsens.models.terms.folded import Folded, folded
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import aligned, pytree, static
from distsens.numerics.lazy_jax import jax, jnp
from distsens.samplers.whitened.charts import turn_of
from distsens.samplers.whitened.frame import Average, Placed
from distsens.samplers.whitened.kernel import curvature
from distsens.samplers.whitened.locations import (
    further_with_effects,
    location_bases,
    location_columns,
    locations_in,
    prior_derivatives,
    relocated,
)

MANY_ROWS = 2000
NUDGE = 0.1  # in the log of a family's parameter


@pytree
class RegressionShape:
    whitening: Whitening
    turns: tuple[Array | None, ...]  # for each piece, the directions that the whitening takes for its columns
    # The rows' precision is taken to be a power of each positive parameter of the family: (its log now, the power).
    powers: dict[str, Array]


@pytree
class QuickRegression(RowwiseRegression):
    """The same density, with its linear predictor laid out for speed."""

    pieces: tuple[Piece, ...]
    predictor: Predictor  # of the coefficients and the pieces

    def by_piece(self, effects: Array) -> list[Array]:
        by_term = split(effects, [(group.units, len(group.terms)) for group in self.groups])
        return [by_term[piece.term][:, piece.start : piece.stop] for piece in self.pieces]

    def distribution(self, values: Values, effects: Array) -> Distribution:
        whitened = {piece.term for piece in self.pieces}
        others = [[] if term in whitened else of_term for term, of_term in enumerate(self.at_rows(effects))]
        linear = self.rows.with_effects(
            self.rows.offset + self.predictor.times(values["coef"], self.by_piece(effects)), others
        )
        distribution = RowwiseRegression.distribution(self, values, effects)  # the compiler drops what is replaced
        return distribution._replace(eta=linear + self.curved_part(values, effects))


@pytree
class RegressionTarget:
    """Effects that are in no piece, such as a unit's own dispersion, are plain."""

    model: QuickRegression
    work: int = static()

    @property
    def counts(self) -> tuple[int, int]:
        whitened = sum(self.model.groups[piece.term].units * (piece.stop - piece.start) for piece in self.model.pieces)
        return whitened, effect_count(self.model) - whitened

    @property
    def has_many_rows(self) -> bool:
        return self.model.rows.offset.size >= MANY_ROWS

    def place(
        self, shape: RegressionShape, coordinates: Coordinates, point: Array, whitened: Array, plain: Array
    ) -> Placed:
        model, (values, log_jacobian) = self.model, coordinates.constrain(point)
        scale = jnp.exp(sum(power * (jnp.log(values[name]) - now) for name, (now, power) in shape.powers.items()) + 0.0)
        precisions = self._precisions(values)
        turned = [_in_turn(precision, turn) for precision, turn in zip(precisions, shape.turns, strict=True)]
        locations = locations_in(model, coordinates, point)
        parts, locations, more = shape.whitening.place(turned, scale, whitened, locations)
        values, log_jacobian = values | relocated(model, coordinates, point, locations), log_jacobian + more
        columns: list[list[Array]] = [[] for _ in model.terms]
        for piece, part, precision, turn in zip(model.pieces, parts, precisions, shape.turns, strict=True):
            part = part if turn is None else part @ turn.T
            part, more = piece.constrained(part, precision)
            columns[piece.term].append(part)
            log_jacobian += more
        left = [
            (group.units, len(group.terms) - sum(part.shape[1] for part in found))
            for group, found in zip(model.groups, columns, strict=True)
        ]
        for term, found, part in zip(model.terms, columns, split(plain, left), strict=True):
            part, more = (part, 0.0) if found else term.from_standard(values, part)
            found.append(part)
            log_jacobian += more
        effects = jnp.concatenate([jnp.zeros(0), *(jnp.hstack(found).ravel() for found in columns)])
        return Placed(model.joint(values, effects) + log_jacobian, values, effects)

    def curvature(self, values: Values, effects: Array) -> dict[str, Array]:
        """Further predictors follow the alternatives of the mean's. Only the family's joint ones interact."""
        model, distribution = self.model, self.model.distribution(values, effects)
        keys, (alternatives, count) = further_with_effects(model), distribution.eta.shape
        family = model.regression.family

        def log_likelihood(shifts: Array) -> Array:
            further: dict[str, Array] = {}
            for key, shift in zip(keys, shifts[alternatives:], strict=True):
                further |= family.predicted(key, shift[None])
            shifted = family.nudged(distribution.eta + shifts[:alternatives], *distribution[1:], further)
            return model.regression.log_likelihood(model.rows, Distribution(*shifted))

        zeros, together = jnp.zeros((alternatives + len(keys), count)), np.eye(alternatives + len(keys))
        slopes, change = jax.linearize(jax.grad(log_likelihood), zeros)
        weights = -jax.vmap(lambda which: change(which[:, None] + zeros))(jnp.eye(len(zeros)))
        together[:alternatives, :alternatives] = 1
        joint = [alternatives + keys.index(key) for key in family.joint_predictors]
        together[np.ix_(joint, joint)] = 1
        weights *= together[..., None]
        prior_slope, prior_curvature = prior_derivatives(model, values)
        found = {"slopes": slopes, "weights": weights, "prior_slope": prior_slope, "prior_curvature": prior_curvature}
        return found | {f"precision {at}": matrix for at, matrix in enumerate(self._precisions(values))}

    def _precisions(self, values: Values) -> list[Array]:
        return [piece.precision(self.model.terms[piece.term], values) for piece in self.model.pieces]


class RegressionShaper:
    def __init__(self, model: RowwiseRegression) -> None:
        quick = quickened(model)
        terms = [_design_of(quick, piece) for piece in quick.pieces]
        work = sum(term.columns.size + 8 * term.size * min(term.width, 20) for term in terms)
        self.target = aligned(RegressionTarget(quick, 30 * model.rows.offset.size + work + quick.predictor.fixed.size))
        self._design = _whole_design(quick)

    def shape(self, coordinates: Coordinates, average: Average, *, anchored: bool) -> tuple[RegressionShape, float]:
        target = self.target
        basis = scipy.linalg.block_diag(*location_bases(target.model).values())
        central = curvature(target, average.values, average.effects)
        weights = np.nan_to_num(average.curvature.get("weights", central["weights"]), nan=0, posinf=0, neginf=0)
        turns = tuple(turn_of(target.model.terms[piece.term], coordinates) for piece in target.model.pieces)
        effects = zip(target.model.by_piece(average.effects), turns, strict=True)
        stand_in = StandIn(
            _without_negative(weights),
            None if anchored else average.curvature["slopes"],
            [part if turn is None else np.linalg.solve(turn, part.T).T for part, turn in effects],
            locations_in(target.model, coordinates, coordinates.locate(average.values)),
            [_in_turn(central[f"precision {at}"], turn) for at, turn in enumerate(turns)],
            _positive(basis, central["prior_curvature"], central["prior_slope"]),
            basis.T @ central["prior_slope"],
        )
        design = _whole_design(_linearised(target.model, average)) if target.model.regression.logs else self._design
        whitening, slack = factorise(design.turned(turns), stand_in)
        names = [parameter.block.name for parameter in target.model.regression.family.parameters]
        powers = {
            block.name: np.array([np.log(average.values[block.name]), self._power(block.name, average, central)])
            for block in target.model.layout.blocks
            if block.name in names and block.support == "positive"
        }
        return RegressionShape(whitening, turns, powers), slack

    def _power(self, name: str, average: Average, central: dict[str, np.ndarray]) -> float:
        nudged = curvature(self.target, average.values | {name: average.values[name] * np.exp(NUDGE)}, average.effects)
        with np.errstate(all="ignore"):
            power = np.log(np.trace(nudged["weights"]).sum() / np.trace(central["weights"]).sum()) / NUDGE
        return float(np.clip(np.nan_to_num(power), -2, 2))


def quickened(model: RowwiseRegression) -> QuickRegression:
    model = _with_short_series_folded(model)
    guess = model.starts()[0]
    pieces = tuple(piece for position, term in enumerate(model.terms) for piece in pieces_of(position, term, guess))
    predictor = predictor_of(model.rows.fixed, tuple(_design_of(model, piece) for piece in pieces))
    return QuickRegression(**vars(model), pieces=pieces, predictor=predictor)


def _with_short_series_folded(model: RowwiseRegression) -> RowwiseRegression:
    """The same density, with each short series as one unit, whose effects can then be whitened together."""
    terms = tuple(map(folded, model.terms))
    varying = list(model.rows.varying)
    codes = list(model.codes)
    for position, term in enumerate(terms):
        if isinstance(term, Folded):
            codes[position], times = np.divmod(codes[position], len(term.group.terms))
            varying[position] = varying[position] * (times == np.arange(len(term.group.terms))[:, None, None])
    return replace(
        model,
        groups=tuple(term.group for term in terms),
        regression=replace(model.regression, terms=terms),
        rows=model.rows._replace(varying=tuple(varying)),
        codes=tuple(codes),
    )


def _in_turn(precision: Array, turn: Array | None) -> Array:
    return precision if turn is None else turn.T @ precision @ turn


def _whole_design(model: QuickRegression) -> Design:
    terms = tuple(_with_further(model, piece, _design_of(model, piece)) for piece in model.pieces)
    return arranged(location_columns(model), terms)


def _linearised(model: QuickRegression, average: Average) -> QuickRegression:
    """With the columns of each constrained effect multiplied by its size, which is its slope in its log."""
    fixed, varying = np.array(model.rows.fixed), np.array(model.rows.varying[0])
    logs = model.regression.log_totals(average.values, model.rows, model.at_rows(average.effects))
    for total, log in zip(model.regression.logs, logs, strict=True):
        fixed[list(total.coefs)] *= np.exp(log)
        varying[total.effect] *= np.exp(log)
    return replace(model, rows=model.rows._replace(fixed=fixed, varying=(varying,)))


def _with_further(model: RowwiseRegression, piece: Piece, term: TermDesign) -> TermDesign:
    further = (model.rows.further[key].varying[piece.term] for key in further_with_effects(model))
    parts = [columns[piece.start : piece.stop] if len(columns) else 0 * term.columns[:, :1] for columns in further]
    return replace(term, columns=np.concatenate([term.columns, *parts], axis=1)) if parts else term


def _design_of(model: RowwiseRegression, piece: Piece) -> TermDesign:
    return piece.design(model.terms[piece.term], model.rows.varying[piece.term], model.codes[piece.term])


def _without_negative(weights: np.ndarray) -> np.ndarray:
    """A likelihood that is not log-concave curves the wrong way at some rows."""
    curved = np.diagonal(weights).T > 0
    return weights * curved[:, None] * curved


def _positive(basis: np.ndarray, curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A prior's curvature in the basis. Where a heavy tail leaves it none, the square of its slope stands in."""
    flat = ~(np.diag(curvature) > 0)
    curvature = np.where(flat[:, None] | flat, np.diag(slope**2), curvature)
    return basis.T @ curvature @ basis + 1e-12 * np.eye(basis.shape[1])
