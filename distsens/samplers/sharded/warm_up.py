"""Climbs to the middle of the posterior, and then sweeps in growing windows until two in a row agree.

A climb holds the dealt units' coordinates, which make a transition before each. So the climbs are the steps of a
Monte Carlo EM algorithm, in coordinates that leave it little missing information.
"""

import math
from typing import NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.errors import RunError
from distsens.latent.shards.dealt import DealtUnits
from distsens.models.model import Model
from distsens.numerics.backend.trees import tree_map
from distsens.numerics.mode.lbfgs import climb
from distsens.numerics.streams import Stream
from distsens.samplers.sharded.fitting import coarsest_first, fitted, parents_in, plain_frame
from distsens.samplers.sharded.frame import Density, Frame, Point
from distsens.samplers.sharded.sweep import Tuning, move_units, sweep
from distsens.samplers.step_size import tuned_log_step

FEWEST_CLIMBS, MOST_CLIMBS = 3, 15
LONGEST_MOVE = 1.5  # in a coordinate that is a log
ROUGH_PROBES, PROBES = 4, 16
FEWEST_SWEEPS, MOST_FIRST_SWEEPS, WORK_A_WINDOW = 10, 50, 2e8
GROWTH, MOST_SWEEPS = 1.5, 750
SETTLED = 0.75  # in sds, between the means of two windows
ACCEPTANCE, UNIT_ACCEPTANCE, MOST_UNIT_STEPS = 0.8, 0.8, 32
OVERDISPERSION = 2.0


class Warmed(NamedTuple):
    density: Density
    point: Point
    tuning: Tuning
    sweeps: int


class _Framer:
    """Fits the dealt units' stand-ins and the driver's frame, at one centre after another."""

    def __init__(self, model: Model, units: DealtUnits, chains: int, stream: Stream) -> None:
        self._model = model
        self._units = units
        self._chains = chains
        self._stream = stream
        self._parents = parents_in(model, units)
        self._last: Frame | None = None

    def at(self, values: Values, effects: dict[int, np.ndarray], probes: int) -> Density:
        units = self._units
        stream = self._stream.child(units.fits)
        frame = plain_frame(self._model, units.form.dealt, self._parents, values, effects, self._last)
        density = Density(self._model, units, frame)
        centre = density.placed(np.zeros((frame.size, self._chains))).given
        units.refit(tree_map(lambda array: array[..., :1], centre), self._chains, stream)
        density = fitted(density, self._parents, self._chains, probes, stream.generator())
        self._last = density.frame
        return density

    def moved(self, density: Density, position: np.ndarray, probes: int) -> Density:
        placed = density.placed(np.tile(position[:, None], self._chains))
        values, effects = tree_map(lambda array: array[..., 0], (placed.values, placed.effects))
        return self.at(values, effects, probes)


def warm_up(model: Model, units: DealtUnits, start: Values, chains: int, least: int, stream: Stream) -> Warmed:
    """It makes at `least` so many sweeps."""
    framer = _Framer(model, units, chains, stream.child("frames"))
    groups = {term: model.groups[term] for term in coarsest_first(model, units.form.dealt)}
    zeros = {term: np.zeros((group.units, len(group.terms))) for term, group in groups.items()}
    density = framer.at(start, zeros, ROUGH_PROBES)
    size = len(density.frame.root)
    tuning = Tuning(0.5, 2)
    for climbs in range(1, MOST_CLIMBS + 1):
        move_units(density, np.zeros((density.frame.size, chains)), tuning, stream.child("climb", climbs))
        top, gain = _climbed(density, chains)
        is_last = climbs == MOST_CLIMBS or (climbs >= FEWEST_CLIMBS and gain < 3 * size + len(top) / 20)
        density = framer.moved(density, top, PROBES if is_last else ROUGH_PROBES)
        if is_last:
            break

    position = stream.child("starts").generator().standard_normal((density.frame.size, chains))
    position[:size] *= OVERDISPERSION
    length = int(np.clip(WORK_A_WINDOW / model.work, FEWEST_SWEEPS, MOST_FIRST_SWEEPS))
    done = 0
    while True:
        window = _window(density, density.at(position), tuning, range(done, done + length), stream.child("sweeps"))
        tuning = window.tuning
        # A later window's frame is centred on the mean of the one before.
        is_settled = done > 0 and bool(np.all(np.abs(window.centre[:size]) < SETTLED * window.sds))
        done += length
        if done >= least and (is_settled or done >= MOST_SWEEPS):
            return Warmed(density, window.point, tuning, done)
        density = framer.moved(density, window.centre, PROBES)
        position = window.point.position - window.centre[:, None]
        length = math.ceil(GROWTH * length)


def _climbed(density: Density, chains: int) -> tuple[np.ndarray, float]:
    """Climbs the chains' mean log density from the origin, until a log has moved so far that the frame is stale."""
    frame = density.frame
    is_log = np.isfinite(frame.coordinates.safe_reach)

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        point = density.at(np.tile(position[:, None], chains))
        return float(point.log_density.mean()), point.gradient.mean(axis=1)

    def longest(move: np.ndarray) -> float:
        return LONGEST_MOVE / np.abs(frame.root @ move[: len(is_log)])[is_log].max(initial=1e-12)

    top, gain = climb(
        objective,
        np.zeros(frame.size),
        least_gain=0.1 + frame.size / 200,
        longest=longest,
        stop=lambda point: longest(point.position) < 1,
    )
    if not np.isfinite(top.log_density):
        raise RunError("The log density or its gradient is not finite where the chains start. Rescale the data.")
    return top.position, gain


class _Window(NamedTuple):
    point: Point
    tuning: Tuning
    centre: np.ndarray  # the mean position
    sds: np.ndarray  # of the population's coordinates


def _window(density: Density, point: Point, tuning: Tuning, sweeps: range, stream: Stream) -> _Window:
    size = len(density.frame.root)
    log_steps = [math.log(tuning.step_size)]
    unit_steps = tuning.unit_steps
    population = []
    total = np.zeros(density.frame.size)
    for done, number in enumerate(sweeps):
        swept = sweep(density, point, Tuning(math.exp(log_steps[-1]), unit_steps), stream.child(number))
        point = swept.point
        log_steps.append(tuned_log_step(np.float64(log_steps[-1]), swept.acceptance.mean(), ACCEPTANCE, done, 1.0))
        # The share of units that stay goes about as the square of the step.
        needed = unit_steps * math.sqrt((1 - swept.unit_acceptance) / (1 - UNIT_ACCEPTANCE))
        unit_steps = int(np.clip(math.ceil(needed), max(1, unit_steps - 1), MOST_UNIT_STEPS))
        population.append(point.position[:size])
        total += np.mean(point.position + point.gradient, axis=1)  # the gradient's mean is zero, and it cancels noise
    draws = np.hstack(population)
    centre = np.append(draws.mean(axis=1), total[size:] / len(sweeps))
    step_size = math.exp(np.mean(log_steps[len(log_steps) // 2 :]))
    return _Window(point, Tuning(step_size, unit_steps), centre, draws.std(axis=1))
