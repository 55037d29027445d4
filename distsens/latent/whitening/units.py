"""Roots of the covariance of one term's effects, given all other effects, as its prior changes.

Under the normal approximation the effects have the precision scale · data + prior, whose root R is that of
`latent.factor`, on working weights. Any invertible R makes a valid map, so wide units take a cheaper one that is exact
only at the approximation's centre. Effects are (units, columns, chains).
"""

from typing import NamedTuple, Protocol

import numpy as np

from distsens.latent.factor.rows import tied_basis
from distsens.latent.factor.series import SeriesFactor, Steps
from distsens.latent.factor.units import UnitFactor
from distsens.latent.whitening.design import TermDesign
from distsens.latent.whitening.lockstep import each_times, shared_times, total
from distsens.numerics import small, symmetric
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.linalg import inverse_root, log_diagonal

# Factorising every unit's precision at every step costs more than it saves, unless units are narrow, or so few that
# their covariance is only loosely known.
WIDEST_EXACT, FEW_UNITS_A_COLUMN, MOST_EXACT_WORK = 3, 16, 2e6


class Prior(NamedTuple):
    """What the parameters make of a term's prior, with the chains on a last axis."""

    precision: Array  # over its columns
    steps: Steps | None = None  # of a series

    def shrunk_by(self, factors: Array) -> "Prior":
        """The prior of the effects divided by a row of factors."""
        steps = self.steps and self.steps._replace(sds=self.steps.sds / factors)
        return Prior(self.precision * factors[None] ** 2, steps)


class Root(Protocol):
    @property
    def log_det(self) -> Array: ...

    def times(self, vectors: Array) -> Array: ...

    def transposed_times(self, vectors: Array) -> Array: ...


class Units:
    """A pytree that holds a term's data precision."""

    def root(self, prior: Prior, scale: Array) -> Root:
        raise NotImplementedError

    def place(self, prior: Prior, scale: Array, linear: Array, pull: Array, normals: Array) -> tuple[Array, Array]:
        """The effects and the log Jacobian. `pull` is the part of the linear term that coarser effects explain."""
        root = self.root(prior, scale)
        return root.times(root.transposed_times(scale[None, None] * (linear[..., None] - pull)) + normals), root.log_det

    def prepared(self, linear: np.ndarray) -> np.ndarray:
        """The linear term as `place` takes it."""
        return linear


class UnitRoot(NamedTuple):
    """A `UnitFactor`, for effects in the chain's layout. Related units are independent in a `basis`."""

    factor: UnitFactor
    log_det: Array
    basis: Array | None = None

    def times(self, vectors: Array) -> Array:
        effects = self.factor.effects(vectors.swapaxes(0, 1)[:, None])[:, 0].swapaxes(0, 1)
        return effects if self.basis is None else xp.tensordot(self.basis, effects, 1)

    def transposed_times(self, vectors: Array) -> Array:
        vectors = vectors if self.basis is None else xp.tensordot(self.basis, vectors, (0, 0))
        return xp.concatenate(list(self.factor.halfway(vectors.swapaxes(0, 1)[:, None]))).swapaxes(0, 1)


@pytree
class ExactUnits(Units):
    """Each unit's precision is factorised at every step."""

    data: Array  # (columns, columns, units), along the axes of `turn`
    weights: Array  # each unit's multiple of the prior precision
    turn: Array | None

    def root(self, prior: Prior, scale: Array) -> UnitRoot:
        precision = prior.precision if self.turn is None else _along(self.turn, prior.precision)
        precisions = scale[None, None, None] * self.data[..., None]
        precisions = precisions + precision[:, :, None] * self.weights[None, None, :, None]
        factor = UnitFactor(precisions, None if self.turn is None else small.shared(self.turn, 2), inverted=True)
        return UnitRoot(factor, -total(factor.log_dets) / 2)


class SharedRoot(NamedTuple):
    """A matrix that all units share, times a fixed symmetric one for each."""

    shared: Array
    by_unit: Array
    log_det: Array

    def times(self, vectors: Array) -> Array:
        return shared_times(self.shared, each_times(self.by_unit, vectors))

    def transposed_times(self, vectors: Array) -> Array:
        return each_times(self.by_unit, shared_times(self.shared.swapaxes(0, 1), vectors))


class Shift(NamedTuple):
    """A pull that is each unit's data precision times one vector, as when every coefficient is an effect's mean."""

    in_frame: Array


@pytree
class WideUnits(Units):
    """Only an average unit's precision is factorised at every step.

    `frame` has as columns directions in which the average precision is the identity at the centre.
    """

    frame: Array
    average_data: Array  # in the frame
    by_unit: Array  # (units, columns, columns): the inverse square root of each precision, in the frame
    log_det: Array  # of the fixed matrices

    def root(self, prior: Prior, scale: Array) -> SharedRoot:
        return self._roots(prior, scale)[0]

    def prepared(self, linear: np.ndarray) -> np.ndarray:
        """The mean at the centre, in the frame."""
        return (self.by_unit @ (self.by_unit @ (linear @ self.frame)[..., None]))[..., 0]

    def place(self, prior: Prior, scale: Array, linear: Array, pull: Array, normals: Array) -> tuple[Array, Array]:
        """The mean is shrunk as an average unit's would be, and corrected to first order for how this unit differs."""
        root, factors = self._roots(prior, scale)
        scales = scale[:, None, None]
        identity = np.eye(len(self.frame))
        shrink = scales * factors.mT @ factors
        change = xp.sqrt(scales) * (identity[None] - shrink)
        of_average = (shrink + change @ factors) @ self.frame.T
        mean, residual = (shared_times(matrices.T, linear[..., None]) for matrices in (of_average, change))
        if isinstance(pull, Shift):
            # The precision is the data's plus the prior's, so only the prior's part of the pull differs between units.
            shift = pull.in_frame.T[:, None]
            of_data = shift @ self.average_data
            residual = residual - (shift - of_data).T.swapaxes(0, 1)
            mean = mean - ((of_data @ shrink + (shift - of_data) @ factors) @ self.frame.T).T.swapaxes(0, 1)
        else:
            residual = residual + shared_times(scale[None, None] * root.shared.swapaxes(0, 1), pull)
        return mean + root.times(normals - each_times(self.by_unit, residual)), root.log_det

    def _roots(self, prior: Prior, scale: Array) -> tuple[SharedRoot, Array]:
        """Also the inverse of the Cholesky factor of an average unit's precision, with the chains first."""
        average = scale[None, None] * self.average_data[..., None] + _along(self.frame, prior.precision)
        factors = inverse_root(xp.moveaxis(average, -1, 0))
        log_det = self.log_det + len(self.by_unit) * log_diagonal(factors)
        return SharedRoot(xp.moveaxis(self.frame @ factors.mT, 0, -1), self.by_unit, log_det), factors


class SeriesRoot(NamedTuple):
    factor: SeriesFactor
    times_a_series: int
    log_det: Array

    def times(self, vectors: Array) -> Array:
        return self.factor.effects(self._by_time(vectors)).transpose(3, 0, 1, 2).reshape(vectors.shape)

    def transposed_times(self, vectors: Array) -> Array:
        return self.factor.halfway(self._by_time(vectors)).transpose(3, 0, 1, 2).reshape(vectors.shape)

    def _by_time(self, vectors: Array) -> Array:
        return vectors.reshape(-1, self.times_a_series, *vectors.shape[1:]).transpose(1, 2, 3, 0)


@pytree
class SeriesUnits(Units):
    """Each series is filtered at every step, which takes time in proportion to its length."""

    data: Array  # (times, series)

    def root(self, prior: Prior, scale: Array) -> SeriesRoot:
        assert prior.steps
        slopes, sds = prior.steps
        factor = SeriesFactor(self.data[:, None, None] * scale[None, None, :, None], Steps(slopes.T, sds.T))
        log_det = self.data.shape[1] * total(xp.log(sds)) - total(factor.log_dets.T) / 2
        return SeriesRoot(factor, len(self.data), log_det)


@pytree
class RotatedUnits(Units):
    """Related units with one effect each, in a basis in which both the prior and the data leave them independent."""

    basis: Array
    along_basis: ExactUnits
    log_det: Array  # of the basis

    def root(self, prior: Prior, scale: Array) -> UnitRoot:
        root = self.along_basis.root(prior, scale)
        return UnitRoot(root.factor, root.log_det + self.log_det, self.basis)


def independent_units(term: TermDesign, data: np.ndarray, prior: np.ndarray, weights: np.ndarray) -> Units:
    """A term's units one by one. `data` is (units, columns, columns), and `weights` multiply the prior precision."""
    width = term.width
    turn = np.eye(width) if term.turn is None else term.turn
    is_few = term.units <= min(FEW_UNITS_A_COLUMN * width, MOST_EXACT_WORK / width**3)
    if width <= WIDEST_EXACT or is_few or term.structure is not None:
        return ExactUnits(np.moveaxis(turn.T @ data @ turn, 0, -1).copy(), weights, term.turn)
    precisions = data + prior
    # The average is taken over variances, so that a few units with very many rows do not set it.
    average = np.linalg.inv(np.linalg.inv(precisions).mean(axis=0))
    frame = turn @ np.linalg.inv(np.linalg.cholesky(turn.T @ average @ turn)).T
    values, vectors = np.linalg.eigh(frame.T @ precisions @ frame)
    by_unit = (vectors / np.sqrt(values)[:, None]) @ vectors.mT
    log_det = len(data) * np.linalg.slogdet(frame)[1] - np.log(values).sum() / 2
    return WideUnits(frame, symmetric.clipped(frame.T @ (average - prior) @ frame), by_unit, log_det)


def nested_units(term: TermDesign, data: np.ndarray, prior: np.ndarray) -> Units:
    """A term that is eliminated before any that would tie its units, so that only its prior can."""
    if term.structure is None:
        return independent_units(term, data, prior, np.ones(term.units))
    if term.basis is None:
        return SeriesUnits(data.reshape(-1, term.set_size).T.copy())
    basis, information = tied_basis(term.basis, data.ravel())
    along_basis = ExactUnits(information[None, None], np.ones(term.units), None)
    return RotatedUnits(basis, along_basis, log_diagonal(term.basis))


def _along(axes: Array, precisions: Array) -> Array:
    """Each chain's precision along these axes."""
    return xp.moveaxis(axes.T @ xp.moveaxis(precisions, -1, 0) @ axes, 0, -1)
