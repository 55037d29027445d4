"""The density of some sets of rows and of their unit effects, as a function of those effects, at many draws at once.

It knows nothing of families. Every predictor is linear in the effects, and the likelihood's first two derivatives in
each predictor are read off by differences.
"""

import copy
from collections.abc import Container
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distsens.distributions.families.wrappers.serial import PREVIOUS
from distsens.distributions.priors.normal import LOG_2PI
from distsens.latent.quadrature.adaptive import BatchDensity
from distsens.models.terms.base import MEAN
from distsens.models.terms.structures import Conditional
from distsens.numerics import small, symmetric
from distsens.numerics.backend.trees import tree_map
from distsens.posterior.blocks import Block
from distsens.posterior.posterior import Points, Posterior, with_draws

PRIOR_DRAWS = 2000
Conditionals = dict[int, Conditional]  # by the term's position


def conditionals_of(posterior: Posterior) -> Conditionals:
    """For the terms whose units depend on each other, as the times of a series and relatives do."""
    conditionals = {}
    for position, term in enumerate(posterior.terms):
        parts = term.prior(posterior.values) if term.has_units and term.is_normal else ()
        is_dependent = len(parts) == 1 and parts[0].structure.set_size > 1
        if is_dependent and (conditional := parts[0].structure.given_others(posterior.effects_of_term(position))):
            conditionals[position] = conditional
    return conditionals


def integrable_widths(posterior: Posterior, conditioned: Container[int] = ()) -> list[int]:
    """For each term, how many of a unit's first effects can be integrated out: those that are independent of other
    units', or all of them in a term that is `conditioned` on its other units. None can be on a shard that lacks some
    of the unit's rows."""
    values = with_draws(posterior, slice(1)).values
    return [
        len(term.group.terms)
        if position in conditioned
        else (term.independent_covariances(values).shape[-1] + len(term.linked))
        * (not posterior.fitted.is_shared(term))
        for position, term in enumerate(posterior.terms)
    ]


@dataclass(frozen=True)
class Predictors:
    """A block's predictors that effects move: one for each alternative, and some of the family's parameters."""

    block: Block
    linked: tuple[str, ...]

    def log_likelihood(self, shifts: np.ndarray) -> np.ndarray:
        """With the predictors moved by `shifts`, which is (predictors, observations, draws) or broadcasts to that."""
        given, count = self.block.distribution, len(shifts) - len(self.linked)
        moved = {name: given.linked[name] + shifts[count + position][None] for position, name in enumerate(self.linked)}
        distribution = given._replace(eta=given.eta + shifts[:count], linked=given.linked | moved)
        return replace(self.block, distribution=distribution).log_likelihood()

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The second derivatives that are used. Of mixed ones, those between predictors that interact."""
        alternatives = len(self.block.distribution.eta)
        names = self.block.regression.family.joint_predictors
        joint = [position for position, name in enumerate(self.linked, alternatives) if name in names]
        if PREVIOUS in self.linked:
            joint = [0, 1]
        mixed = [*combinations(range(alternatives), 2), *combinations(joint, 2)]
        return [(position, position) for position in range(alternatives + len(self.linked))] + mixed

    def derivatives(self, shifts: np.ndarray, steps: np.ndarray, here: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Slopes by predictor and curvatures by pair, given the log likelihood `here`."""
        moves = np.eye(len(steps))[..., None, None] * steps
        up, down = (np.array([self.log_likelihood(shifts + sign * move) for move in moves]) for sign in (1, -1))
        curvatures = [np.maximum((2 * here - up - down) / steps**2, 0)]
        for a, b in self.pairs[len(steps) :]:
            both = self.log_likelihood(shifts + moves[a] + moves[b])
            curvatures.append(((up[a] + up[b] - both - here) / (steps[a] * steps[b]))[None])
        return (up - down) / (2 * steps), np.concatenate(curvatures)


def columns_of(
    posterior: Posterior, points: Points, observations: np.ndarray
) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """For each term, what a unit of each effect adds to the predictors, as (predictors, observations, effects). Also
    the family's parameters that are among those predictors."""
    regression = posterior.fitted.regression
    rows = regression.rows(points.design, points.groupings, points.places[:, observations])
    by_term = [regression.effect_columns(rows, term) for term in range(len(regression.terms))]
    linked = tuple(dict.fromkeys(name for columns in by_term for name in columns if name != MEAN))
    stacked = [
        np.concatenate([columns[MEAN], *(columns.get(name, 0 * columns[MEAN][:, :1]) for name in linked)], axis=1)
        for columns in by_term
    ]
    return [np.moveaxis(columns, 0, -1) for columns in stacked], linked


class Members(NamedTuple):
    """The observations of some sets that have equally many effects to integrate over."""

    observations: np.ndarray
    sets: np.ndarray  # the one that each is in, from 0
    slots: np.ndarray  # (terms, observations): where its unit's effects start among its set's, or −1 if they stay
    counted: np.ndarray  # whether it is in the likelihood
    width: int  # effects a set


class Integrand(BatchDensity):
    """A point is an array of (effects of a set, sets, 1, draws), as in `latent.quadrature.adaptive`."""

    tolerance = 0.25  # it is the centre of a proposal, which need not be exact

    def __init__(
        self,
        posterior: Posterior,
        points: Points,
        members: Members,
        effects: list[np.ndarray],
        conditionals: Conditionals,
    ) -> None:
        """`effects` are the drawn ones, for each term as (observations, effects, draws). They are used up."""
        self._sets, self._width = members.sets[-1] + 1, members.width
        count, size = len(members.observations), self._sets * members.width
        columns, linked = columns_of(posterior, points, members.observations)
        drawn, entries = np.zeros((size, len(posterior.draws))), []
        widths = integrable_widths(posterior, conditionals)
        for term, (slots, width) in enumerate(zip(members.slots, widths, strict=True)):
            free = slots >= 0
            places = (members.sets * members.width + slots * free)[:, None] + np.arange(width) * free[:, None]
            drawn[places[free]], effects[term][free, :width] = effects[term][free, :width], 0
            entries.append((places, columns[term][..., :width] * (free & members.counted)[:, None]))
        places, values = (np.concatenate(parts, axis=-1) for parts in zip(*entries, strict=True))
        block = posterior.block(points, members.observations, effects, posterior.stream)
        self.drawn, self.predictors = self._as_point(drawn), Predictors(block, linked)
        self._columns = _sparse(values, places, size)
        self._sums = sparse.csr_array((1.0 * members.counted, (members.sets, np.arange(count))))
        self._sums.eliminate_zeros()
        # Half of each curvature matrix is summed, and its transpose is added.
        products = [values[a][:, :, None] * values[b][:, None] / (1 + (a == b)) for a, b in self.predictors.pairs]
        cells = places[:, :, None] * members.width + places[:, None] % members.width
        self._products = _sparse(
            np.reshape(products, (len(products), count, -1)), cells.reshape(count, -1), size * members.width
        ).T
        self._set_prior(posterior, points, members, conditionals)
        family = block.regression.family
        self.is_normal = (family.is_normal and not linked) or family.is_normal_in(linked)
        steps = (abs(self._columns) @ drawn.std(axis=1)).reshape(-1, count, 1) * (1 if self.is_normal else 0.01)
        self._steps = np.where(steps > 0, steps, 1)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Here a set may have several points."""
        by_node = np.split(points, points.shape[2], axis=2)
        return np.hstack(
            [
                self._summed(self.predictors.log_likelihood(self._shifts(node))) + self._log_prior(node)[0]
                for node in by_node
            ]
        )

    def derivatives(self, point: np.ndarray, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """They come from those in each row's predictors, which are far fewer than a set's effects can be."""
        shifts, (log_prior, pull) = self._shifts(point), self._log_prior(point)
        here = self.predictors.log_likelihood(shifts)
        slopes, curvatures = (
            np.where(np.isfinite(part), part, 0).reshape(-1, point.shape[-1])
            for part in self.predictors.derivatives(shifts, self._steps, here)
        )
        half = (self._products @ curvatures).reshape(self._sets, self._width, self._width, 1, -1)
        half = np.moveaxis(half, 0, 2)
        curvature = half + small.transpose(half) + self.precision
        if len(self.predictors.pairs) > len(self._steps):
            curvature = definite_root(curvature)[0]
        return self._summed(here) + log_prior, self._as_point(self._columns.T @ slopes) - pull, curvature

    def only(self, places: np.ndarray) -> "Integrand":
        """The same integrand at some of its draws."""

        def kept(array: np.ndarray) -> np.ndarray:
            return array[..., places] if np.shape(array)[-1:] == self.precision.shape[-1:] else array

        part, block = copy.copy(self), self.predictors.block
        block = replace(block, distribution=tree_map(kept, block.distribution), beside=tree_map(kept, block.beside))
        part.predictors = replace(self.predictors, block=block)
        part.precision = kept(self.precision)
        part._mean = kept(self._mean)
        part._constant = kept(self._constant)
        return part

    def _set_prior(self, posterior: Posterior, points: Points, members: Members, conditionals: Conditionals) -> None:
        """The log of a unit's dispersion gets a normal prior for Newton's method, which `_log_prior` then corrects."""
        width, sets, _, draws = self.drawn.shape
        self.precision = np.zeros((width, *self.drawn.shape))
        self._mean = np.zeros(self.drawn.shape)
        self._constant = np.zeros((sets, 1, draws))
        self._dispersions: list[tuple[Any, np.ndarray, np.ndarray]] = []
        for number, (term, slots) in enumerate(zip(posterior.terms, members.slots, strict=True)):
            firsts, rows = np.unique((members.sets * width + slots)[slots >= 0], return_index=True)
            owners, starts = np.divmod(firsts, width)
            conditional = conditionals.get(number)
            values = posterior.values
            covariances = term.prior(values)[0].covariance if conditional else term.independent_covariances(values)
            places = starts[:, None] + np.arange(size := covariances.shape[-1])
            variances = np.ones((len(owners), 1))
            if conditional:
                units = points.units(number, members.observations[slots >= 0][rows])
                variances = conditional.variances[units]
                self._mean[places, owners[:, None], 0] = conditional.means[units]
            if size:
                inverses, log_dets = small.inverse_and_log_det(np.moveaxis(covariances, 0, -1))
                cells = places[:, :, None], places[:, None], owners[:, None, None], 0
                self.precision[cells] = inverses / variances[:, None, None]
                np.add.at(self._constant[:, 0], owners, -(log_dets + size * (np.log(variances) + LOG_2PI)) / 2)
            for position, name in enumerate(term.linked, places.shape[1]):
                prior = posterior.problem.model.priors[name]
                logs = np.log(np.maximum(prior.draw((PRIOR_DRAWS,), posterior.stream.generator()), 1e-300))
                self._mean[starts + position, owners] = logs.mean()
                self.precision[starts + position, starts + position, owners] = 1 / logs.var()
                self._dispersions.append((prior, owners, starts + position))

    def _log_prior(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the pull of the prior towards its mean."""
        gaps = point - self._mean
        pull = np.einsum("ij...,j...->i...", self.precision, gaps)
        total = self._constant - np.einsum("i...,i...->...", gaps, pull) / 2
        for prior, owners, places in self._dispersions:
            logs, square = point[places, owners], gaps[places, owners] * pull[places, owners]
            np.add.at(total, owners, prior.log_pdf(np.exp(logs)) + logs + square / 2)
        return total, pull

    def _summed(self, by_observation: np.ndarray) -> np.ndarray:
        return (self._sums @ by_observation)[:, None]

    def _shifts(self, point: np.ndarray) -> np.ndarray:
        by_effect = point.swapaxes(0, 1).reshape(-1, point.shape[-1])
        return (self._columns @ by_effect).reshape(len(self._steps), -1, point.shape[-1])

    def _as_point(self, by_effect: np.ndarray) -> np.ndarray:
        return by_effect.reshape(self._sets, self._width, 1, -1).swapaxes(0, 1)


def definite_root(curvature: np.ndarray) -> tuple[np.ndarray, small.Root]:
    """The curvature, and its Cholesky factor. Differences, or a curve's second derivatives, can leave it indefinite."""
    root = small.cholesky(curvature)
    if not np.isnan(root.log_det()).any() or np.isnan(curvature).any():
        return curvature, root
    matrices = np.moveaxis(curvature, (0, 1), (-2, -1))
    matrices = symmetric.clipped(matrices, lambda sizes: 1e-12 * sizes.max(axis=-1, keepdims=True))
    curvature = np.moveaxis(matrices, (-2, -1), (0, 1))
    return curvature, small.cholesky(curvature)


def _sparse(values: np.ndarray, places: np.ndarray, size: int) -> sparse.csr_array:
    """A row for each predictor and observation, from `values` as (predictors, observations, entries)."""
    predictor, observation, entry = np.nonzero(values)
    indices = predictor * values.shape[1] + observation, places[observation, entry]
    return sparse.csr_array((values[predictor, observation, entry], indices), (values[..., 0].size, size))
