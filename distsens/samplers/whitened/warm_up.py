"""Warms up a few dispersed chains, window by window, refitting their frame until it is worth freezing."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, counted, first_row, one_row
from distsens.numerics.checks.chains import mean_ess
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context
from distsens.samplers.whitened.adaptation import corrected, refitted, window
from distsens.samplers.whitened.centre import Centre
from distsens.samplers.whitened.costs import cheapest, most_gradients
from distsens.samplers.whitened.frame import Frame, Shaper, Target
from distsens.samplers.whitened.kernel import Dynamics, Tuning

NAME = "whitened"
MEAN_TIME, LONGEST_TIME = 1.65, 8.0  # a quarter orbit, π/2, gives independent draws of a standard normal
MOST_LENGTHENING = 1.5
FIRST_STEP = 0.4
FIRST_WINDOW, LONGEST_WINDOW, CORRECTING_WINDOW, LAST_WINDOW = 10, 80, 16, 10
CHEAP_GRADIENT = 2e5  # numbers read. Beside compiling, a longer warm-up then costs nothing
WINDOW_A_SLOW_SWEEP = 10  # a window is long enough once it is this many times the inefficiency
OVERDISPERSION = 2.0
SHARE_OF_WORK = 0.06  # that windows may take, of all that a run may


@dataclass(frozen=True)
class Warmed:
    target: Shared
    frame: Frame
    tuning: Tuning
    positions: np.ndarray  # of each chain
    inefficiency: float  # sweeps for an effective draw of a slow parameter, roughly
    gradients_a_sweep: float
    sweeps: int


def warm_up(context: Context, shaper: Shaper, centre: Centre) -> Plan[Warmed]:
    """Windows double in length. Then the shape is kept: one window fits any correction, and the last tunes the step."""
    given = context.job.sampler.warmup
    stream = context.stream(NAME, "warm-up")
    target = Shared(shaper.target)
    frame = centre.frame
    slack = centre.slack
    positions = _dispersed(shaper.target, frame, context)
    enough = FIRST_WINDOW * (4 if shaper.target.work < CHEAP_GRADIENT else 1 if frame.correction else 2)
    final = [CORRECTING_WINDOW, LAST_WINDOW] if frame.correction else [LAST_WINDOW]
    step_size = FIRST_STEP
    length = FIRST_WINDOW
    done = 0
    spent = 0.0
    keeps_shape = False
    inefficiency = lengthening = 1.0
    while True:
        tuning = Tuning(step_size, min(MEAN_TIME * max(slack, lengthening), LONGEST_TIME))
        shared = Shared(frame)
        work = [
            Task(NAME, run_window, (target, shared, team, tuning, length, keeps_shape, stream.child(done, number)))
            for number, team in enumerate(np.split(positions, len(positions) // shaper.target.lanes))
        ]
        # The progress that is shown counts in windows of this length, up to the sweeps that are likely to be needed.
        behind = done // length
        ahead = max(1, ((given or 2 * enough + LAST_WINDOW) - done) // length - 1) if final else 0
        windows = joined_windows((yield Stage("Whitened warm-up", work, (behind, behind + 1 + ahead))))
        step_size = float(np.exp(windows["log_step"].mean()))
        done += length
        if not final:
            tuning = tuning._replace(step_size=step_size)
            gradients = windows["gradients_a_sweep"].mean()
            return Warmed(target, frame, tuning, windows["position"], inefficiency, gradients, done)
        spent += windows["spent"].sum()
        a_sweep = windows["spent"].sum() / length
        inefficiency = _inefficiency(windows["parameters"])
        if keeps_shape:
            frame, positions = corrected(frame, windows)
        else:
            frame, positions, slack = refitted(shaper, frame, windows)
            if given is None:
                keeps_shape = length >= min(LONGEST_WINDOW, max(enough, WINDOW_A_SLOW_SWEEP * (inefficiency - 1.5)))
                keeps_shape |= spent + 2 * length * a_sweep > SHARE_OF_WORK * most_gradients(context.job)
            else:
                keeps_shape = done + 2 * length + sum(final) > given
            if keeps_shape and length > FIRST_WINDOW:
                lengthening = _lengthening(windows["points"])
                inefficiency = max(1.0, inefficiency / lengthening**2)
        length = max(final.pop(0), given - done - sum(final) if given else length // 8) if keeps_shape else 2 * length
        target = cheapest(target, spent + length * a_sweep, shaper.target.lanes)


def _dispersed(target: Target, frame: Frame, context: Context) -> np.ndarray:
    """Starts that are wider than the posterior, for R-hat's sake. Each is drawn in until its density is finite.

    If a team has more lanes than the job has chains, neighbours share a start, as nested R-hat needs.
    """
    dynamics = Dynamics(target, frame)
    size = len(frame.metric.centre)
    chains = context.job.sampler.chains
    positions = context.stream(NAME, "starts").generator().standard_normal((chains, dynamics.size))
    positions[:, -size:] *= 1 + (OVERDISPERSION - 1) * min(1, 20 / size)
    for _ in range(40):
        states = dynamics.states_at(positions)
        is_tame = np.isfinite(states.log_density) & (np.abs(states.gradient).max(axis=1) < 100)
        if is_tame.all():
            break
        positions[~is_tame] *= 0.7
    return np.repeat(positions, max(1, target.lanes // chains), axis=0)


def _lengthening(points: np.ndarray) -> float:
    """Where the effects hold the population back, a quarter of an orbit takes longer, and draws are correlated."""
    lagged = 1 - np.mean(np.diff(points, axis=1) ** 2, axis=(0, 1)) / np.maximum(2 * points.var(axis=(0, 1)), 1e-300)
    return float(np.clip(0.95 + lagged.mean(), 1, MOST_LENGTHENING))


def _inefficiency(parameters: np.ndarray) -> float:
    """A short window's least effective size is mostly noise, so a high quantile stands for the slowest."""
    some = parameters[..., :: 1 + parameters.shape[-1] // 100]
    with np.errstate(all="ignore"):
        return float(np.quantile(np.nan_to_num(some[..., 0].size / mean_ess(some), nan=some.shape[1]), 0.8))


def run_window(
    target: Target, frame: Frame, positions: np.ndarray, tuning: Tuning, length: int, keeps_shape: bool, stream: Stream
) -> pa.RecordBatch:
    arrays = window(target, frame, positions, tuning, length, keeps_shape, stream.generator())
    return counted(one_row(arrays), sweeps=length * len(positions))


def joined_windows(batches: list[pa.RecordBatch]) -> dict[str, np.ndarray]:
    windows = list(map(first_row, batches))
    return {name: np.concatenate([of_team[name] for of_team in windows]) for name in windows[0]}
