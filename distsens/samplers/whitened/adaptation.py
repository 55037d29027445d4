"""Warm-up: a window of transitions that tunes the step size, and the better frame that its draws give."""

from typing import NamedTuple

import numpy as np

from distsens.samplers.step_size import tuned_log_step
from distsens.samplers.whitened.frame import Average, Frame, Shaper, values_at
from distsens.samplers.whitened.kernel import Dynamics, State
from distsens.samplers.whitened.metric import refitted_metric

LONGEST_STEP = 1.0
CURVATURE = "curvature of "


class Tuning(NamedTuple):
    step_size: float
    mean_time: float
    acceptance: float  # what the step size is tuned for


def window(
    dynamics: Dynamics, state: State, tuning: Tuning, length: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Runs one window and averages it. The first few transitions are left out, as the frame has just changed."""
    whitened, plain = dynamics.target.counts
    skipped = min(5, length // 4)
    log_step = np.log(tuning.step_size)
    sums: dict[str, np.ndarray] = {}
    points = []
    gradients = []
    parameters = []
    log_steps = []
    for number in range(length):
        moved = dynamics.transition(state, np.exp(log_step), tuning.mean_time, rng)
        state = moved.state
        log_step = tuned_log_step(log_step, moved.acceptance, tuning.acceptance, number, LONGEST_STEP)
        if number < skipped:
            continue
        part = np.stack([state.position[whitened : whitened + plain], state.gradient[whitened : whitened + plain]])
        terms = {"effects": state.effects, "plain": part, "plain_squares": part**2}
        terms |= {CURVATURE + name: array for name, array in dynamics.curvature(state).items()}
        sums = {name: sums.get(name, 0) + array for name, array in terms.items()}
        points.append(state.point)
        gradients.append(state.gradient[whitened + plain :])
        parameters.append(state.parameters)
        log_steps.append(log_step)
    return {name: total / len(points) for name, total in sums.items()} | {
        "position": state.position,
        "parameters": np.array(parameters),
        "points": np.array(points),
        "gradients": np.array(gradients),
        "log_step": np.array(np.mean(log_steps[len(log_steps) // 2 :])),
    }


def refitted(shaper: Shaper, frame: Frame, windows: dict[str, np.ndarray]) -> tuple[Frame, np.ndarray, float]:
    """The new frame, the chains' positions in it, and its slack. Each array of `windows` has one row a chain."""
    layout = shaper.target.model.layout
    whitened, plain = shaper.target.counts
    means = {name: array.mean(axis=0) for name, array in windows.items()}
    point = means["points"].mean(axis=0)
    values = layout.read(means["parameters"].mean(axis=0))
    # A mean is taken in the chart, unless the block is linear there: the shape may have moved such a block.
    values |= {name: value for name, value in values_at(frame.coordinates, point).items() if np.ndim(value) != 1}
    curvature = {name.removeprefix(CURVATURE): array for name, array in means.items() if name.startswith(CURVATURE)}
    shape, slack = shaper.shape(frame.coordinates, Average(point, values, means["effects"], curvature), anchored=False)
    metric = refitted_metric(frame.metric, windows["points"], windows["gradients"])

    variances = np.maximum(means["plain_squares"] - means["plain"] ** 2, 1e-12)
    shift = means["plain"][0]
    stretch = np.clip((variances[0] / variances[1]) ** 0.25, 0.01, 10)
    positions = np.hstack(
        [
            windows["position"][:, :whitened],
            (windows["position"][:, whitened : whitened + plain] - shift) / stretch,
            metric.locate(windows["points"][:, -1]),
        ]
    )
    plain_centre = frame.plain_centre + frame.plain_sds * shift
    return Frame(frame.coordinates, metric, shape, plain_centre, frame.plain_sds * stretch), positions, slack
