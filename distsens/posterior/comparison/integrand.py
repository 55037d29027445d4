"""The density of some sets of rows and of their unit effects, as a function of those effects, at many draws at once.

It knows nothing of families. Every predictor is linear in the effects, and the likelihood's first two derivatives in
each predictor are read off by differences.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distsens.distributions.priors.normal import LOG_2PI
from distsens.models.terms.base import MEAN
from distsens.posterior.blocks import Block
from distsens.posterior.posterior import Points, Posterior, with_draws

PRIOR_DRAWS = 2000


def integrable_widths(posterior: Posterior) -> list[int]:
    """For each term, how many of a unit's first effects are independent of other units'."""
    values = with_draws(posterior, slice(1)).values
    return [
        term.independent_covariances(values).shape[-1] + len(term.linked) for term in posterior.fitted.regression.terms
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
        """The second derivatives that are used. Of mixed ones, those between alternatives or joint predictors."""
        alternatives = len(self.block.distribution.eta)
        names = self.block.regression.family.joint_predictors
        joint = [position for position, name in enumerate(self.linked, alternatives) if name in names]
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


class Integrand:
    """A point is an array of (sets, draws, effects of a set)."""

    def __init__(self, posterior: Posterior, points: Points, members: Members, effects: list[np.ndarray]) -> None:
        """`effects` are the drawn ones, for each term as (observations, effects, draws). They are used up."""
        self.shape = members.sets[-1] + 1, len(posterior.draws), members.width
        count, size = len(members.observations), self.shape[0] * members.width
        columns, linked = columns_of(posterior, points, members.observations)
        drawn, entries = np.zeros((size, self.shape[1])), []
        for term, (slots, width) in enumerate(zip(members.slots, integrable_widths(posterior), strict=True)):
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
        self._set_prior(posterior, members)
        self.is_normal = block.regression.family.is_normal and not linked
        steps = (abs(self._columns) @ drawn.std(axis=1)).reshape(-1, count, 1) * (1 if self.is_normal else 0.01)
        self._steps = np.where(steps > 0, steps, 1)

    def log_density(self, point: np.ndarray) -> np.ndarray:
        return self._sums @ self.predictors.log_likelihood(self._shifts(point)) + self._log_prior(point)[0]

    def derivatives(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log density, its gradient, and a positive definite curvature."""
        sets, draws, width = self.shape
        shifts, (log_prior, pull) = self._shifts(point), self._log_prior(point)
        here = self.predictors.log_likelihood(shifts)
        slopes, curvatures = (
            np.where(np.isfinite(part), part, 0).reshape(-1, draws)
            for part in self.predictors.derivatives(shifts, self._steps, here)
        )
        half = np.moveaxis((self._products @ curvatures).reshape(sets, width, width, draws), -1, 1)
        gradient = self._as_point(self._columns.T @ slopes) - pull
        return self._sums @ here + log_prior, gradient, half + half.mT + self._precision

    def _set_prior(self, posterior: Posterior, members: Members) -> None:
        """The log of a unit's dispersion gets a normal prior for Newton's method, which `_log_prior` then corrects."""
        sets, draws, width = self.shape
        self._precision, self._mean = np.zeros((sets, draws, width, width)), np.zeros((sets, 1, width))
        self._constant, self._dispersions = np.zeros((sets, draws)), list[tuple[Any, np.ndarray, np.ndarray]]()
        for term, slots in zip(posterior.fitted.regression.terms, members.slots, strict=True):
            owners, starts = np.divmod(np.unique((members.sets * width + slots)[slots >= 0]), width)
            covariances = term.independent_covariances(posterior.values)
            places = starts[:, None] + np.arange(covariances.shape[-1])
            inverses = np.moveaxis(np.linalg.inv(covariances), 0, -1)
            self._precision[owners[:, None, None], :, places[:, :, None], places[:, None]] = inverses
            log_dets = np.linalg.slogdet(covariances)[1] + places.shape[1] * LOG_2PI
            self._constant -= np.bincount(owners, minlength=sets)[:, None] * log_dets / 2
            for position, name in enumerate(term.linked, places.shape[1]):
                prior = posterior.problem.model.priors[name]
                logs = np.log(np.maximum(prior.draw((PRIOR_DRAWS,), posterior.stream.generator()), 1e-300))
                self._mean[owners, 0, starts + position] = logs.mean()
                self._precision[owners, :, starts + position, starts + position] = 1 / logs.var()
                self._dispersions.append((prior, owners, starts + position))

    def _log_prior(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the pull of the prior towards its mean."""
        gaps = point - self._mean
        pull = np.einsum("sdij,sdj->sdi", self._precision, gaps)
        total = self._constant - np.einsum("sdi,sdi->sd", gaps, pull) / 2
        for prior, owners, places in self._dispersions:
            logs, square = point[owners, :, places], gaps[owners, :, places] * pull[owners, :, places]
            np.add.at(total, owners, prior.log_pdf(np.exp(logs)) + logs + square / 2)
        return total, pull

    def _shifts(self, point: np.ndarray) -> np.ndarray:
        return (self._columns @ point.mT.reshape(-1, self.shape[1])).reshape(len(self._steps), -1, self.shape[1])

    def _as_point(self, by_effect: np.ndarray) -> np.ndarray:
        return by_effect.reshape(self.shape[0], self.shape[2], -1).mT


def _sparse(values: np.ndarray, places: np.ndarray, size: int) -> sparse.csr_array:
    """A row for each predictor and observation, from `values` as (predictors, observations, entries)."""
    predictor, observation, entry = np.nonzero(values)
    indices = predictor * values.shape[1] + observation, places[observation, entry]
    return sparse.csr_array((values[predictor, observation, entry], indices), (values[..., 0].size, size))
