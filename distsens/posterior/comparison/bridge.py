"""The evidence of a run that was made by chains, by bridge sampling (Meng and Wong, 1996).

The bridge is over the population parameters, between the posterior and a normal fitted to the first half of each
chain. Unit effects are integrated out: by the model if it can do so exactly, and else as in cross-validation, whose
noisy integrals leave the estimate consistent and are counted in its error.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp

from distsens.distributions.priors.normal import LOG_2PI
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.models.charts import Coordinates, centred_at
from distsens.models.model import Model
from distsens.models.protocols import can_redraw_effects, log_prior
from distsens.numerics.checks.chains import mean_ess
from distsens.numerics.streams import Stream
from distsens.posterior.comparison.integrals import Integrals, Sets, contained_effects, drawn_for, sets_by, unit_codes
from distsens.posterior.posterior import Part, Points, Posterior, posterior_of, with_draws
from distsens.runs.inputs import source_of
from distsens.runs.results.result import Run
from distsens.runs.results.stored_rows import stored_rows
from distsens.samplers.targets import Collapsed, log_densities_at

MOST_EXACT_DRAWS, MOST_NOISY_DRAWS = 4000, 400
WIDEST, MOST_WORK = 800, 3e9  # effects that are tied together; and densities of rows, which is a few minutes
LARGEST_ERROR, LEAST_OVERLAP = 0.25, 20  # the second is in effective draws, on each side


class Unmeasurable(Exception):
    """Its text says why the run has no evidence."""


def bridged_evidence(result: Run, seed: int) -> tuple[float, float]:
    """The log evidence and its standard error. The priors must be proper."""
    job, stream = read_job(result.info["job"]), Stream(seed).child("bridge")
    model = build_problem(job, source_of(job, stored_rows(result))).model
    if not model.has_density:
        raise Unmeasurable("its model has a sweep but no density")
    is_exact = not model.groups or (can_redraw_effects(model) and not model.integrator.dimensions)
    if not (is_exact or model.regression):
        raise Unmeasurable("bridge sampling cannot integrate out the units of a Python model")
    draws = np.column_stack([result.draws[name] for name in model.layout.columns])
    coordinates = centred_at(model, model.layout.read(draws.mean(axis=0)), model.integrated if is_exact else ())

    def located(rows: np.ndarray) -> np.ndarray:
        return coordinates.locate(model.layout.read(draws[rows]))

    position = result.draws["draw"].to_numpy()
    is_late = position > np.median(position)
    log_densities: Callable[[np.ndarray, bool], np.ndarray]
    if is_exact:
        affordable = int(np.clip(MOST_WORK / model.work, MOST_NOISY_DRAWS, MOST_EXACT_DRAWS))
        rows = _thinned(np.flatnonzero(is_late), affordable)
        log_densities = lambda points, _: log_densities_at(model, Collapsed(coordinates), points)  # noqa: E731
    else:
        posterior = posterior_of(result, seed)
        posterior = with_draws(posterior, _thinned(np.flatnonzero(is_late[posterior.rows]), MOST_NOISY_DRAWS))
        rows, log_densities = posterior.rows, _NoisyDensity(posterior, coordinates, stream)
    early = located(_thinned(np.flatnonzero(~is_late), MOST_EXACT_DRAWS))
    if len(early) < 4 * coordinates.size:
        raise Unmeasurable(f"it has too few draws for bridge sampling in {coordinates.size} dimensions")
    root = np.linalg.cholesky(np.atleast_2d(np.cov(early.T)))

    def log_proposal(points: np.ndarray) -> np.ndarray:
        standard = np.linalg.solve(root, (points - early.mean(axis=0)).T)
        return -np.sum(standard**2 + LOG_2PI, axis=0) / 2 - np.log(np.diag(root)).sum()

    seen = located(rows)
    proposed = early.mean(axis=0) + stream.generator().standard_normal(seen.shape) @ root.T
    ratios = [log_densities(points, points is seen) - log_proposal(points) for points in (seen, proposed)]
    return bridge(*ratios)


def bridge(of_posterior: np.ndarray, of_proposal: np.ndarray) -> tuple[float, float]:
    """From log(density / proposal) at as many draws of each. The error is that of Frühwirth-Schnatter (2004)."""
    if not np.isfinite(of_posterior).all():
        raise Unmeasurable("its density could not be worked out at some draws")
    of_proposal, estimate = np.where(np.isnan(of_proposal), -np.inf, of_proposal), float(np.median(of_posterior))
    for _ in range(1000):
        step = logsumexp(-np.logaddexp(0, estimate - of_proposal)) - logsumexp(
            -np.logaddexp(0, of_posterior - estimate)
        )
        estimate += step
        if not abs(step) > 1e-8:
            break
    sides = expit(of_proposal - estimate), expit(estimate - of_posterior)
    with np.errstate(all="ignore"):
        counts = len(sides[0]), min(len(sides[1]), float(mean_ess(sides[1][None, :, None])[0]))
        error = np.sqrt(sum(side.var(ddof=1) / side.mean() ** 2 / n for side, n in zip(sides, counts, strict=True)))
        overlap = np.min([n * side.mean() ** 2 / np.mean(side**2) for side, n in zip(sides, counts, strict=True)])
    if not (error < LARGEST_ERROR and overlap >= LEAST_OVERLAP):
        raise Unmeasurable("the two sides of its bridge overlap too little for the error to be measured")
    return float(estimate), float(error)


class _NoisyDensity:
    """Of the population parameters, at as many points as the posterior has draws."""

    def __init__(self, posterior: Posterior, coordinates: Coordinates, stream: Stream) -> None:
        points, groups = posterior.fitted_points(), posterior.problem.model.groups
        self._posterior, self._coordinates, self._stream, self._points = posterior, coordinates, stream, points
        self._codes = _tied_together(points)
        self._sets = sets_by(self._codes)
        widths = contained_effects(posterior, points, self._sets, WIDEST)[1]
        if widths.sum() < sum(len(np.unique(unit_codes(points, term))) * len(g.terms) for term, g in enumerate(groups)):
            raise Unmeasurable("its effects are tied together too closely for bridge sampling")
        self._count = int(np.clip(np.sum(widths**2.0) ** 0.5, 16, 64))  # the noise grows with the effects
        work = points.places.size * (self._count + 20) + np.sum(widths**3.0) / 50
        if 2 * work * len(posterior.draws) > MOST_WORK:
            raise Unmeasurable("it is too large for bridge sampling")

    def __call__(self, located: np.ndarray, seen: bool) -> np.ndarray:
        posterior, points = self._posterior, self._points
        total, draws = map(np.array, _population(posterior.problem.model, self._coordinates, located))
        whole = [Part(0, np.arange(len(self._codes)))]
        for part in posterior.parts(points) if len(points.groupings) == 1 else whole:
            drawn = drawn_for(posterior, points, part)  # at other points they only start the search for modes
            drawn = replace(drawn, posterior=replace(posterior, draws=draws))
            sets: Sets = self._sets.take(np.unique(self._codes[part.observations]))
            integrals = Integrals(drawn, self._stream.child(part.number), self._count, WIDEST)
            total += integrals.log_marginals(sets, True, seen=seen).sum(axis=0)
        return total


def _tied_together(points: Points) -> np.ndarray:
    """For each observation, the number of its set. No unit has rows in two sets."""
    starts = np.cumsum([0, *map(len, points.fitted_units)])
    nodes = np.array([start + unit_codes(points, term) for term, start in enumerate(starts[:-1])])
    edges = np.tile(nodes[0], len(nodes)), nodes.ravel()
    links = sparse.coo_array((np.ones(nodes.size), edges), (starts[-1], starts[-1]))
    return np.unique(sparse.csgraph.connected_components(links, directed=False)[1][nodes[0]], return_inverse=True)[1]


def _thinned(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


@np.errstate(all="ignore")
def _population(model: Model, coordinates: Coordinates, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log prior in these coordinates, and the points as draws."""
    values, log_jacobian = coordinates.constrain(points)
    return log_prior(model, values) + log_jacobian, model.layout.report(values)
