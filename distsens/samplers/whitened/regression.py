"""A regression as the target of a whitened chain."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from distsens.distributions.parameters import Values
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.whitening.blocks import Whitening
from distsens.latent.whitening.design import Design, TermDesign, arranged
from distsens.latent.whitening.elimination import Laplace, factorise
from distsens.latent.whitening.likelihood import Likelihood, laid_out
from distsens.latent.whitening.lockstep import by_chain, joined, lockstep_kernel, shared_times, split, total, zeros
from distsens.latent.whitening.pieces import Piece, pieces_of
from distsens.latent.whitening.units import Prior
from distsens.models.charts import Coordinates
from distsens.models.protocols import effect_count, log_prior
from distsens.models.regression import Distribution, Rows
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array, is_taped, xp
from distsens.numerics.backend.compiled import aligned, resident
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.tape import grad, replay_of, vjp
from distsens.numerics.backend.trees import leaves, pytree, static, tree_map, with_spare_axes
from distsens.samplers.whitened.charts import turn_of
from distsens.samplers.whitened.frame import Average, Frame, Placed
from distsens.samplers.whitened.locations import (
    further_with_effects,
    location_bases,
    location_columns,
    locations_in,
    prior_derivatives,
    relocated,
)

MANY_ROWS, MANY_EFFECTS = 5000, 500
SLIGHT_WORK = 1.2e5  # numbers read by a gradient. With fewer, NumPy is done before a kernel would repay its compiling
WORK_A_LOOK_UP = 600  # with fewer look-ups than this share of the work, slow ones hardly show
SERIES_WORK = 100  # for each effect that depends on others
NUDGE = 0.1  # in the log of a family's parameter


@pytree
class RegressionShape:
    whitening: Whitening
    # The rows' precision is taken to be a power of each positive parameter of the family: (its log now, the power).
    powers: dict[str, Array]
    origin: Array  # the locations at which all their blocks are zero


@pytree
class RegressionTarget:
    """Effects that are in no piece, such as a unit's own dispersion, are plain."""

    model: RowwiseRegression  # with no rows, since the likelihood has them
    likelihood: Likelihood
    pieces: tuple[Piece, ...]
    work: int = static()
    lanes: int = static()
    is_slight: bool = static()  # so it begins on NumPy, where its curvature stays
    is_compiled: bool = static()

    @property
    def counts(self) -> tuple[int, int]:
        whitened = sum(self.model.groups[piece.term].units * (piece.stop - piece.start) for piece in self.pieces)
        return whitened, effect_count(self.model) - whitened

    @property
    def has_many_rows(self) -> bool:
        return self.likelihood.blocks.rows.offset.size >= MANY_ROWS

    @property
    def needs_correction(self) -> bool:
        """A wide unit's skew is mostly between its coordinates."""
        return not (self.is_slight or self.likelihood.blocks.tiles) and self.counts[0] >= MANY_EFFECTS

    @property
    def has_many_look_ups(self) -> bool:
        return self.has_many_rows and self.likelihood.additions > self.work / WORK_A_LOOK_UP

    def place(self, frame: Frame, point: Array, log_dilation: Array, whitened: Array, plain: Array) -> Placed:
        shape, coordinates = frame.shape, frame.coordinates
        values, log_jacobian = by_chain(coordinates.constrain)(point)
        logs = (power * (xp.log(values[name]) - now) for name, (now, power) in shape.powers.items())
        scale = xp.exp(sum(logs, zeros(self.lanes)))
        locations = locations_in(self.model, coordinates, point)
        dilation = xp.exp(log_dilation)[None]
        origin = shape.origin[:, None]
        priors = [prior.shrunk_by(dilation) for prior in by_chain(self.priors)(values)]
        locations = origin + (locations - origin) / dilation
        parts, locations, of_map = shape.whitening.place(priors, scale, whitened, locations)
        parts = [dilation[None] * part for part in parts]
        locations = origin + dilation * (locations - origin)
        of_map += len(whitened) * log_dilation
        values |= relocated(self.model, coordinates, point, locations)
        effects, log_density, squared = by_chain(self._effects)(values, parts, split(plain, self._plain_shapes))
        log_density -= sum(total(shared_times(*pair) ** 2) for pair in squared) / 2
        log_density += log_jacobian + of_map + self.likelihood.log_likelihood(values, effects)
        return Placed(log_density, values, joined([zeros(0, self.lanes), *effects]))

    def priors(self, values: Values) -> list[Prior]:
        """Of each piece, for one chain."""
        return [piece.prior(self.model.terms[piece.term], values) for piece in self.pieces]

    def by_term(self, effects: Array) -> list[Array]:
        return split(effects, [(group.units, len(group.terms)) for group in self.model.groups])

    def curvature(self, parameters: np.ndarray, effects: np.ndarray) -> dict[str, np.ndarray]:
        values = tree_map(lambda value: np.moveaxis(value, 0, -1), self.model.layout.read(parameters))
        if self.is_slight:
            return replay_of(_curvature, self, values, effects.T)(leaves((values, effects.T)))
        return jax.device_get(_compiled_curvature(resident(self), values, effects.T))

    @property
    def _plain_shapes(self) -> list[tuple[int, int]]:
        widths = [len(group.terms) for group in self.model.groups]
        for piece in self.pieces:
            widths[piece.term] -= piece.stop - piece.start
        return [(group.units, width) for group, width in zip(self.model.groups, widths, strict=True)]

    def _effects(self, values: Values, parts: list[Array], plain: list[Array]) -> tuple[list[Array], Array, list]:
        """One chain's effects by term, and the `density_parts` of all its priors with the plain effects' Jacobian."""
        model = self.model
        log_density = model.constant + log_prior(model, values)
        columns: list[list[Array]] = [[] for _ in model.terms]
        for piece, part in zip(self.pieces, parts, strict=True):
            part, of_constraints = piece.constrained(model.terms[piece.term], values, part)
            columns[piece.term].append(part)
            log_density = log_density + of_constraints
        effects = []
        squared = []
        for term, whitened, part in zip(model.terms, columns, plain, strict=True):
            part, log_jacobian = (part, 0.0) if whitened else term.from_standard(values, part)
            effects.append(xp.concatenate([*whitened, part] if part.size else whitened, axis=-1))
            peak, of_term = term.density_parts(values, model.priors, effects[-1])
            log_density = log_density + log_jacobian + peak
            squared += of_term
        return effects, log_density, squared


def _curvature(target: RegressionTarget, values: Values, effects: Array) -> dict[str, Array]:
    """Further predictors follow the alternatives of the mean's. Only the family's joint ones interact."""
    regression = target.model.regression
    family = regression.family
    keys = further_with_effects(target.model)
    alternatives = len(target.model.rows.offset)
    together = np.eye(alternatives + len(keys))
    together[:alternatives, :alternatives] = 1
    joint = [alternatives + keys.index(key) for key in family.joint_predictors]
    together[np.ix_(joint, joint)] = 1

    def of_rows(rows: Rows, distribution: Distribution) -> dict[str, Array]:
        def log_likelihood(shifts: Array) -> Array:
            further: dict[str, Array] = {}
            for key, shift in zip(keys, shifts[alternatives:], strict=True):
                further |= family.predicted(key, shift[None])
            shifted = family.nudged(distribution.eta + shifts[:alternatives], *distribution[1:], further)
            return regression.log_likelihood(rows, Distribution(*shifted))

        unshifted = zeros(len(together), rows.offset.shape[1], target.lanes)
        slopes, backwards = vjp(grad(log_likelihood), unshifted)

        def of_predictor(which: Array) -> Array:
            return -backwards(which[:, None, None] + unshifted)[0]

        predictors = np.eye(len(together))
        weights = xp.stack(list(map(of_predictor, predictors))) if is_taped() else jax.vmap(of_predictor)(predictors)
        return {"slopes": slopes.mean(axis=-1), "weights": together[..., None] * weights.mean(axis=-1)}

    slope, curvature = prior_derivatives(target.model, {name: value[..., 0] for name, value in values.items()})
    of_prior = {"prior_slope": slope, "prior_curvature": curvature}
    return target.likelihood.by_row(of_rows, values, target.by_term(effects)) | of_prior


_compiled_curvature = lockstep_kernel(_curvature)


class RegressionShaper:
    def __init__(self, model: RowwiseRegression, lanes: int, *, compiled: bool = False) -> None:
        model, likelihood = laid_out(tree_map(np.asarray, model), lanes=lanes)
        guess = model.starts()[0]
        self._model = model
        self._pieces = tuple(
            piece for position, term in enumerate(model.terms) for piece in pieces_of(position, term, guess)
        )
        self._design = self._arranged(model, guess)
        work = 30 * model.rows.offset.size + likelihood.blocks.rows.fixed.size
        work += sum(term.columns.size + 8 * term.size * min(term.width, 20) for term in self._design.terms)
        work += sum(SERIES_WORK * term.size for term in self._design.terms if term.set_size > 1)
        bare = replace(model, rows=tree_map(lambda array: array[..., :0], model.rows), codes=())
        is_slight = not (compiled or device.on_gpu()) and work < SLIGHT_WORK and len(likelihood.blocks.rows.offset) == 1
        self.target = aligned(RegressionTarget(bare, likelihood, self._pieces, work, lanes, is_slight, not is_slight))

    def shape(self, coordinates: Coordinates, average: Average, *, anchored: bool) -> tuple[RegressionShape, float]:
        model = self._model
        values = average.values
        basis = scipy.linalg.block_diag(*location_bases(model).values())
        central = self._curvature(values, average.effects)
        weights = np.nan_to_num(average.curvature.get("weights", central["weights"]), nan=0, posinf=0, neginf=0)
        names = [parameter.block.name for parameter in model.regression.family.parameters]
        powers = {
            block.name: np.array([np.log(values[block.name]), self._power(block.name, average, central)])
            for block in model.layout.blocks
            if block.name in names and block.support == "positive"
        }
        by_term = self.target.by_term(average.effects)
        laplace = Laplace(
            _without_negative(weights),
            None if anchored else average.curvature["slopes"],
            [by_term[piece.term][:, piece.start : piece.stop] for piece in self._pieces],
            locations_in(model, coordinates, coordinates.locate(values)),
            with_spare_axes(self.target.priors(values), 1),
            _positive(basis, central["prior_curvature"], central["prior_slope"]),
            basis.T @ central["prior_slope"],
            is_scaled=bool(powers),
        )
        design = self._arranged(_linearised(model, average), values) if model.regression.logs else self._design
        terms = tuple(
            replace(
                piece.design(model.terms[piece.term], values, term.columns, term.codes),
                turn=turn_of(model.terms[piece.term], coordinates),
            )
            for piece, term in zip(self._pieces, design.terms, strict=True)
        )
        whitening, slack = factorise(replace(design, terms=terms), laplace)
        blocks = np.concatenate([values[name] for name in location_bases(model)])
        return RegressionShape(whitening, powers, laplace.coef - np.linalg.lstsq(basis, blocks)[0]), slack

    def _curvature(self, values: Values, effects: np.ndarray) -> dict[str, np.ndarray]:
        draw = self._model.layout.report(tree_map(np.asarray, values)), effects
        return self.target.curvature(*(np.tile(part, (self.target.lanes, 1)) for part in draw))

    def _power(self, name: str, average: Average, central: dict[str, np.ndarray]) -> float:
        nudged = self._curvature(average.values | {name: average.values[name] * np.exp(NUDGE)}, average.effects)
        with np.errstate(all="ignore"):
            power = np.log(np.trace(nudged["weights"]).sum() / np.trace(central["weights"]).sum()) / NUDGE
        return float(np.clip(np.nan_to_num(power), -2, 2))

    def _arranged(self, model: RowwiseRegression, values: Values) -> Design:
        return arranged(location_columns(model), tuple(_design_of(model, piece, values) for piece in self._pieces))


def _design_of(model: RowwiseRegression, piece: Piece, values: Values) -> TermDesign:
    """Further predictors follow the alternatives of the mean's."""
    columns = model.rows.varying[piece.term][piece.start : piece.stop]
    further = (model.rows.further[key].varying[piece.term] for key in further_with_effects(model))
    parts = [of_key[piece.start : piece.stop] if len(of_key) else 0 * columns[:, :1] for of_key in further]
    columns = np.concatenate([columns, *parts], axis=1) if parts else columns
    return piece.design(model.terms[piece.term], values, columns, model.codes[piece.term])


def _linearised(model: RowwiseRegression, average: Average) -> RowwiseRegression:
    """With the columns of each constrained effect multiplied by its size, which is its slope in its log."""
    fixed = np.array(model.rows.fixed)
    varying = np.array(model.rows.varying[0])
    effects = average.effects.reshape(model.groups[0].units, -1)[model.codes[0]].T[:, None]
    logs = model.regression.log_totals(average.values, model.rows, [effects])
    for constrained, log in zip(model.regression.logs, logs, strict=True):
        fixed[list(constrained.coefs)] *= np.exp(log)
        varying[constrained.effect] *= np.exp(log)
    return replace(model, rows=model.rows._replace(fixed=fixed, varying=(varying,)))


def _without_negative(weights: np.ndarray) -> np.ndarray:
    """A likelihood that is not log-concave curves the wrong way at some rows."""
    curved = np.diagonal(weights).T > 0
    return weights * curved[:, None] * curved


def _positive(basis: np.ndarray, curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A prior's curvature in the basis. Where a heavy tail leaves it none, the square of its slope stands in."""
    flat = ~(np.diag(curvature) > 0)
    curvature = np.where(flat[:, None] | flat, np.diag(slope**2), curvature)
    return basis.T @ curvature @ basis + 1e-12 * np.eye(basis.shape[1])
