"""The verdict on the priors for each of many quantities: whether the data dominate it, or which prior moves it.

Each prior is replaced in turn by its counterpart in each alternative set, and then all are replaced at once. Each is
also moved a little in its own hyperparameters. The verdict goes by the largest of the moves that all this makes.
"""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distsens.numerics.draws import Draws
from distsens.runs.estimates.other_priors import alternative_priors, log_ratios
from distsens.runs.estimates.stored_priors import attached_priors
from distsens.runs.results.result import Run
from distsens.runs.results.schemas import PACKAGES, PRIOR_VERDICTS
from distsens.sensitivity.attach import Attached
from distsens.sensitivity.hellinger import squared_shifts, whitened_scores
from distsens.sensitivity.moves import largest_moves
from distsens.sensitivity.subjects import Subject

INFORMS, HANGS = 0.3, 0.5  # moves, in posterior sds
LOCAL = "local"  # in place of a set's name, for a move of the prior's own hyperparameters
MOST_DRAWS = 4000


@dataclass(frozen=True)
class Influence:
    """Its arrays are (priors, quantities). They are NaN for a quantity that does not vary, or is not finite."""

    priors: list[str]
    shifts: np.ndarray  # the most that a mean moves, in its sds, when the prior moves by one of its own sds
    shift_errors: np.ndarray
    moves: np.ndarray
    moved_by: np.ndarray  # the names of the alternatives that made those moves
    levels: np.ndarray  # positions in PRIOR_VERDICTS

    @property
    def ranks(self) -> np.ndarray:
        """Numbers that order the moves by their verdicts, and then by their sizes."""
        return self.levels + np.nan_to_num(self.moves / (1 + self.moves))

    def columns(self) -> dict[str, pa.Array]:
        """For each quantity, the figures of the prior that matters most to it."""
        count = self.moves.shape[1]
        if not self.priors:
            return {name: pa.nulls(count, kind) for name, kind in COLUMNS.items()}
        cells = self.ranks.argmax(axis=0), np.arange(count)
        verdicts, priors = np.array(PRIOR_VERDICTS)[self.levels[cells]], np.array(self.priors)[cells[0]]
        arrays = priors, self.shifts[cells], self.shift_errors[cells], verdicts, self.moves[cells], self.moved_by[cells]
        blank = np.isnan(self.moves[cells])
        return {name: pa.array(array, COLUMNS[name], mask=blank) for name, array in zip(COLUMNS, arrays, strict=True)}


TEXT, NUMBER = pa.string(), pa.float64()
COLUMNS = {"prior": TEXT, "shift": NUMBER, "shift_se": NUMBER, "prior_verdict": TEXT, "move": NUMBER, "moved_by": TEXT}


def influence_on(run: Run, rows: np.ndarray, draws: Draws) -> Influence:
    """The draws are of the quantities, and go with these `rows` of the run's."""
    attached = attached_priors(run)
    scores = {prior.subject.name: _scores(prior.subject, rows) for prior in attached if prior.subject.prior.proper}
    for name, of_units in run.info.get("unit_scores", {}).items():
        scores[name] = np.array(of_units)[rows] - np.array(of_units)[rows].mean(axis=0)
    ratios = {name: log_ratios(run, attached, priors) for name, priors in alternative_priors(run).items()}
    priors = list(dict.fromkeys([*scores, *_changed(attached, ratios)]))

    sd = draws.values.std(axis=0)
    usable = np.isfinite(sd) & (sd > 1e-13 * np.abs(draws.values).max(axis=0))
    moves = np.full((1 + len(ratios), len(priors), len(sd)), np.nan)
    errors = moves[0].copy()
    if usable.any():
        standard = (draws.values[:, usable] - draws.values[:, usable].mean(axis=0)) / sd[usable]
        moves[..., usable] = errors[:, usable] = 0
        for position, of_prior in enumerate(scores.values()):
            squares, errors[position, usable] = squared_shifts(of_prior, standard, draws)
            moves[0, position, usable] = np.sqrt(np.maximum(squares, 0))
        moves[1:, :, usable] = _moves_by_prior(standard, list(ratios.values()), priors, rows)

    # Another package's prior may itself be in conflict with the data, which is no sign that the run's own decides.
    names = np.array([LOCAL, *ratios])
    levels = np.digitize(np.nan_to_num(moves), [INFORMS, HANGS])
    levels[np.isin(names, PACKAGES)] = np.minimum(levels[np.isin(names, PACKAGES)], 1)
    worst = (levels + np.nan_to_num(moves / (1 + moves))).argmax(axis=0)[None]
    largest, level = (np.take_along_axis(array, worst, axis=0)[0] for array in (moves, levels))
    return Influence(priors, moves[0], errors, largest, names[worst[0]], level)


def _scores(subject: Subject, rows: np.ndarray) -> np.ndarray:
    prior, values = subject.prior.standardised(subject.values[rows])
    return whitened_scores(np.asarray(prior.score(values)), prior.fisher())


def _changed(attached: list[Attached], ratios: dict[str, dict[str, np.ndarray]]) -> list[str]:
    return [
        prior.subject.name for prior in attached if any(prior.subject.name in by_prior for by_prior in ratios.values())
    ]


def _moves_by_prior(
    values: np.ndarray, by_set: list[dict[str, np.ndarray]], priors: list[str], rows: np.ndarray
) -> np.ndarray:
    """As (sets, priors, quantities). A whole set's move is put down to the prior that makes the largest alone."""
    kept = slice(None, None, math.ceil(len(rows) / MOST_DRAWS))
    ratios = np.zeros((len(by_set), len(priors) + 1, len(rows[kept])))
    for of_set, by_prior in zip(ratios, by_set, strict=True):
        for name, ratio in by_prior.items():
            of_set[priors.index(name)] = ratio[rows[kept]]
        of_set[-1] = of_set.sum(axis=0)
    moves = largest_moves(values[kept], ratios.reshape(-1, ratios.shape[2])).reshape(*ratios.shape[:2], values.shape[1])
    alone, together = moves[:, :-1], moves[:, -1:]
    return np.where(alone == alone.max(axis=1, keepdims=True, initial=0), np.maximum(alone, together), alone)
