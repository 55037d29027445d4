"""Warm-up: a window of transitions that tunes the step size, and the better frame that its draws give."""

from dataclasses import replace

import numpy as np

from distsens.samplers.step_size import tuned_log_step
from distsens.samplers.whitened.correction import fitted_correction, residual_sums
from distsens.samplers.whitened.frame import Average, Frame, Shaper, Target
from distsens.samplers.whitened.kernel import Dynamics, Tuning, positions_of
from distsens.samplers.whitened.metric import refitted_metric

LONGEST_STEP = 1.1
ACCEPTANCE = 0.85
NEAR_NORMAL_STEP = 0.6  # with longer steps the map fits well enough to need no dilation
NUDGE = 1e-6
LEAST_EVIDENCE = 6.0
MOST_CURVATURES = 16  # in a window
CURVATURE = "curvature of "


def window(
    target: Target,
    frame: Frame,
    positions: np.ndarray,
    tuning: Tuning,
    length: int,
    keeps_shape: bool,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Runs one window of a team of chains. The first few transitions are left out, as the frame has just changed.

    Draws are (chains, transitions, ...), and each of the team's means is one row. If the frame `keeps_shape`, the
    window gathers what its correction needs, in place of what a new shape does.
    """
    dynamics = Dynamics(target, frame)
    dilated = Dynamics(
        target, replace(frame, dilation=frame.dilation + NUDGE * np.eye(1, len(frame.dilation))[0, ::-1])
    )
    may_dilate = bool(target.model.terms) and not keeps_shape and tuning.step_size < NEAR_NORMAL_STEP
    fits_correction = keeps_shape and frame.correction is not None
    pulls = np.zeros((len(positions), length))
    skipped = min(5, length // 4)
    curvature_every = max(3, length // MOST_CURVATURES)
    whitened, plain = target.counts
    log_step = np.log(tuning.step_size)
    log_steps = []
    curvatures: dict[str, np.ndarray] = {}
    effects = parameters = sums = 0.0
    kept = []
    gradients = np.zeros((length, len(positions)))
    team = dynamics.team_at(positions)
    for number in range(length):
        team, sweeps = dynamics.advance(team, 1, tuning._replace(step_size=np.exp(log_step)), rng)
        gradients[number] = sweeps.gradients
        # A mean over chains has less noise than one chain's acceptance, so it may move the step that much further.
        excess = max(np.sqrt(len(positions)) * (sweeps.acceptance.mean() - ACCEPTANCE), -ACCEPTANCE)
        log_step = tuned_log_step(log_step, excess, 0.0, number, LONGEST_STEP)
        if number < skipped:
            continue
        if not (keeps_shape or (length - 1 - number) % curvature_every):
            # The effects are averaged over the same draws as the slopes, so that a Newton step takes their noise out.
            effects += sweeps.effects[:, 0].mean(axis=0)
            parameters += sweeps.parameters[:, 0].mean(axis=0)
            latest = target.curvature(sweeps.parameters[:, 0], sweeps.effects[:, 0]) | {"count": np.ones(())}
            curvatures = {name: curvatures.get(name, 0) + array for name, array in latest.items()}
        if may_dilate:
            pulls[:, number] = (
                dilated.states_at(positions_of(team)).log_density - np.asarray(team.start.log_density)
            ) / NUDGE
        if fits_correction:
            sums += residual_sums(*(np.asarray(part)[:whitened] for part in team.start[:2]))
        kept.append([part.copy() for part in (sweeps.parameters, sweeps.point, sweeps.gradient, sweeps.plain)])
        log_steps.append(log_step)
    reported, points, slopes, of_plain = (np.hstack(series) for series in zip(*kept, strict=True))
    of_plain = np.stack([of_plain, slopes[..., :plain]])
    count = curvatures.pop("count", 1)
    means = {CURVATURE + name: array / count for name, array in curvatures.items()}
    means |= {"effects": effects / count, "parameters_there": parameters / count, "residual_sums": sums}
    means |= {
        "plain": of_plain.mean(axis=(1, 2)),
        "plain_squares": np.mean(of_plain**2, axis=(1, 2)),
        "spent": len(positions) * gradients.max(axis=1).sum(),  # here each transition waits for the slowest chain
        "gradients_a_sweep": gradients[skipped:].mean(),
        "log_step": np.mean(log_steps[len(log_steps) // 2 :]),
    }
    draws = {
        "parameters": reported,
        "points": points,
        "gradients": slopes[..., plain:],
        "pulls": pulls[:, skipped:],
    }
    return draws | {"position": positions_of(team)} | {name: np.asarray(mean)[None] for name, mean in means.items()}


def refitted(shaper: Shaper, frame: Frame, windows: dict[str, np.ndarray]) -> tuple[Frame, np.ndarray, float]:
    """The new frame, the chains' positions in it, and its slack. `windows` joins those of the teams."""
    layout = shaper.target.model.layout
    whitened, plain = shaper.target.counts
    means = {name: array.mean(axis=0) for name, array in windows.items()}
    point = means["points"].mean(axis=0)
    values = layout.read(means["parameters_there"])
    # A mean is taken in the chart, unless the block is linear there: the shape may have moved such a block.
    values |= {name: value for name, value in frame.coordinates.constrain(point)[0].items() if np.ndim(value) != 1}
    curvature = {name.removeprefix(CURVATURE): array for name, array in means.items() if name.startswith(CURVATURE)}
    shape, slack = shaper.shape(frame.coordinates, Average(point, values, means["effects"], curvature), anchored=False)
    change = _change_in_dilation(shaper.target, frame, windows)
    slopes = frame.dilation[:-1] + change
    gradients = windows["gradients"] + windows["pulls"][..., None] * frame.metric.in_standard(change)
    metric = refitted_metric(frame.metric, windows["points"], gradients)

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
    dilation = np.append(slopes, -slopes @ point)
    frame = replace(frame, metric=metric, shape=shape, dilation=dilation)
    return replace(frame, plain_centre=plain_centre, plain_sds=frame.plain_sds * stretch), positions, slack


def corrected(frame: Frame, windows: dict[str, np.ndarray]) -> tuple[Frame, np.ndarray]:
    """The frame with its correction and its metric fitted, and the chains' positions in it."""
    correction = fitted_correction(windows["residual_sums"].sum(axis=0))
    metric = refitted_metric(frame.metric, windows["points"], windows["gradients"])
    whitened, plain, _ = np.hsplit(windows["position"], np.cumsum([len(correction.sds), len(frame.plain_sds)]))
    positions = np.hstack([correction.locate(whitened), plain, metric.locate(windows["points"][:, -1])])
    return replace(frame, metric=metric, correction=correction), positions


def _change_in_dilation(target: Target, frame: Frame, windows: dict[str, np.ndarray]) -> np.ndarray:
    """The change in its slopes that most loosens the whitened effects' hold on the terms' parameters.

    A change c in a slope adds c × pull to the gradient in that coordinate, where the pull is the gradient in the shift.
    So the gradient varies least if c is minus its regression on the pull, which is believed beyond its noise.
    """
    change = np.zeros(frame.coordinates.size)
    pulls = windows["pulls"].ravel()
    if not pulls.std() > 0:
        return change
    points, gradients = (windows[name].reshape(len(pulls), -1) for name in ("points", "gradients"))
    gradients = frame.metric.in_points(points, gradients)
    pulls = pulls - pulls.mean()
    regression = pulls @ gradients / (pulls @ pulls)
    evidence = (pulls @ pulls) * regression**2 / gradients.var(axis=0)  # the square of a z score
    believed = -regression * (1 - LEAST_EVIDENCE / np.maximum(evidence, LEAST_EVIDENCE))
    for block in (block for term in target.model.terms for block in term.blocks):
        span = frame.coordinates.positions[block.name]
        change[span] = np.nan_to_num(believed[span])
    return change
