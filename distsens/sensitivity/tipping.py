"""The smallest change of one prior that would put zero inside a quantity's interval, or take it out.

Priors are followed along rays until the interval changes, and are compared by their Hellinger distance. The rays are
each hyperparameter alone, a fan for each prior with two, and each coefficient's steepest direction.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from distsens.numerics.draws import Draws
from distsens.sensitivity.reweight import weigh
from distsens.sensitivity.subjects import Subject

LARGEST_TAIL_ERROR = 0.3  # of the chance beyond an end of the interval, as a share of that chance
LENGTHS = np.geomspace(0.01, 1e5, 57)  # in the prior's own sds
FAN = 16
STRIDE = 4  # of a first look along a ray
BINS = 200


@dataclass(frozen=True)
class Tip:
    subject: Subject
    row: np.ndarray
    log_affinity: float
    pareto_k: float
    tail_se: float

    @property
    def changes(self) -> dict[str, float]:
        moved = self.row != self.subject.prior.hyperparameters()
        return {
            name: float(value)
            for name, value, is_moved in zip(self.subject.hyperparameter_names, self.row, moved, strict=True)
            if is_moved
        }


def holds_zero(below: np.ndarray, tail: float) -> np.ndarray:
    """From the posterior probability of being below zero, and that of being beyond either end."""
    return (below > tail) & (below < 1 - tail)


@np.errstate(all="ignore")
def tipping_points(
    subjects: Sequence[Subject], draws: Draws, columns: Sequence[int], tail: float = 0.05
) -> list[tuple[Tip | None, Tip | None]]:
    """For each column, the smallest change of a single hyperparameter, and of any number of one prior's."""
    negative = 1.0 * (draws.values[:, columns] < 0)
    first = negative.mean(axis=0)
    before = holds_zero(first, tail)
    tipping_rays: list[list[tuple[float, bool, _Ray, int]]] = [[] for _ in columns]
    can_tip = negative.any(axis=0) & ~negative.all(axis=0)  # no weights give what no draw has
    bins: dict[str, _Bins] = {}
    for ray in _rays(subjects, draws.values[:, columns]) if can_tip.any() else ():
        if (title := ray.subject.title) not in bins:
            bins[title] = _binned(ray.subject, negative)
        if not len(steps := _steps_that_may_tip(ray, bins[title], first, tail)):
            continue
        below, is_usable = bins[title].below_zero(ray.rows(LENGTHS[steps]))
        tipped = is_usable[:, None] & ((holds_zero(below, tail) != before) | (np.abs(below - first) > 1 - 2 * tail))
        if not tipped.any():  # as on most rays, which so need no distances
            continue
        affinities = ray.subject.prior.log_affinities(ray.rows(LENGTHS[: steps[-1] + 1]))
        tipped &= np.logical_and.accumulate(np.isfinite(affinities))[steps, None]
        for column in np.flatnonzero(tipped.any(axis=0)).tolist():
            step = int(steps[np.argmax(tipped[:, column])])
            tipping_rays[column].append(
                (-affinities[step - 1] if step else 0.0, np.count_nonzero(ray.step) == 1, ray, step)
            )
    tips = []
    for column, candidates in enumerate(tipping_rays):
        best: dict[bool, Tip | None] = {True: None, False: None}
        for at_least, single, ray, step in sorted(candidates, key=lambda candidate: candidate[0]):
            if (rival := best[single]) is None or at_least < -rival.log_affinity:
                tip = _refined(ray, step, negative[:, column], draws, tail)
                best[single] = min(filter(None, [rival, tip]), key=_distance, default=None)
        tips.append((best[True], min(filter(None, best.values()), key=_distance, default=None)))
    return tips


def _distance(tip: Tip) -> float:
    return -tip.log_affinity


@dataclass(frozen=True)
class _Ray:
    subject: Subject
    step: np.ndarray

    def rows(self, lengths: np.ndarray) -> np.ndarray:
        """What must stay positive moves in logs at first, and later as a square, so that no step skips far."""
        base, moves = self.subject.prior.hyperparameters(), lengths[:, None] * self.step
        return np.where(self.subject.prior.positive(), base * np.exp(2 * np.arcsinh(moves / base / 2)), base + moves)


class _Bins(NamedTuple):
    """Draws that any change of one prior weighs nearly alike. The subject has a value for each bin."""

    subject: Subject
    counts: np.ndarray
    negative: np.ndarray  # (bins, columns): how many of the draws are below zero

    def below_zero(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each column's probability of being below zero under each row, and whether the weights have held so far."""
        weights = self.subject.log_ratios(rows)
        weights -= weights.max(axis=1, keepdims=True)
        totals = np.exp(weights, out=weights) @ self.counts
        return weights @ self.negative / totals[:, None], np.logical_and.accumulate(totals > 5)


def _binned(subject: Subject, negative: np.ndarray) -> _Bins:
    """Only the draws of a single number are put together. The bins shrink to one draw at the ends."""
    values = subject.values
    if values.size > len(values):
        return _Bins(subject, np.ones(len(values)), negative)
    order = np.argsort(values.ravel())
    starts = np.union1d(0, (len(values) * ndtr(np.linspace(-4, 4, BINS))).astype(int))
    counts = np.diff(starts, append=len(values))
    means = np.add.reduceat(values.ravel()[order], starts) / counts
    of_bins = replace(subject, values=means.reshape(-1, *values.shape[1:]))
    return _Bins(of_bins, counts, np.add.reduceat(negative[order], starts))


def _steps_that_may_tip(ray: _Ray, bins: _Bins, first: np.ndarray, tail: float) -> np.ndarray:
    """A first look finds where some probability is a quarter of the way to tipping, and where the weights fail."""
    below, is_usable = bins.below_zero(ray.rows(LENGTHS[::STRIDE]))
    margins = np.minimum(np.abs(first - tail), np.abs(first - 1 + tail))
    is_notable = ~np.all(np.abs(below - first) < margins / 4, axis=1) | ~is_usable
    if not is_notable.any():
        return np.zeros(0, int)
    return np.arange(len(LENGTHS))[STRIDE * max(0, int(np.argmax(is_notable)) - 1) : STRIDE * int(is_usable.sum()) + 1]


def _rays(subjects: Sequence[Subject], coefficients: np.ndarray) -> Iterator[_Ray]:
    for whole in subjects:
        for subject in whole.parts() or [whole]:
            scales = np.diag(subject.prior.fisher()) ** -0.5
            directions = [*np.eye(len(scales)), *-np.eye(len(scales))]
            if len(scales) == 2:
                angles = 2 * np.pi * np.array([spoke for spoke in range(FAN) if spoke % (FAN // 4)]) / FAN
                directions += list(np.column_stack([np.cos(angles), np.sin(angles)]))
            yield from (_Ray(subject, scales * direction) for direction in directions)
        fisher = whole.prior.fisher()
        if 2 < len(fisher) <= 100:
            scales = np.diag(fisher) ** -0.5
            slopes = (coefficients - coefficients.mean(axis=0)).T @ whole.prior.score(whole.values) * scales
            for slope, direction in zip(
                slopes, slopes @ np.linalg.pinv(fisher * np.outer(scales, scales)), strict=True
            ):
                yield from (_Ray(whole, sign * scales * direction / np.sqrt(slope @ direction)) for sign in (1, -1))


def _refined(ray: _Ray, step: int, negative: np.ndarray, draws: Draws, tail: float) -> Tip | None:
    """By bisection within the step that tipped. None if the weights cannot be trusted there."""
    low, high, first = LENGTHS[step - 1] if step else 0.0, LENGTHS[step], negative.mean()
    every_draw = _Bins(ray.subject, np.ones(len(negative)), negative[:, None])
    for _ in range(8):
        middle = (low + high) / 2
        below = every_draw.below_zero(ray.rows(np.array([middle])))[0].item()
        same_side = np.array_equal(*(np.digitize(share, [tail, 1 - tail]) for share in (below, first)))
        low, high = (middle, high) if same_side else (low, middle)
    rows = ray.rows(np.array([high]))
    weights = weigh(ray.subject.log_ratios(rows)[0], draws)
    shares = weights.shares
    tail_se = float(draws.standard_error(len(shares) * shares * (negative - shares @ negative)))
    if weights.fault or tail_se > LARGEST_TAIL_ERROR * tail:
        return None
    return Tip(ray.subject, rows[0], ray.subject.prior.log_affinities(rows)[0], weights.pareto_k, tail_se)
