"""The rows that a run was fitted to: whether it has any, and their replicates given each draw and its unit effects."""

from typing import NamedTuple

import numpy as np

from distsens.distributions.families import LEFT, RIGHT
from distsens.errors import InputError
from distsens.inputs.design import Design
from distsens.latent.forms.kinds import KINDS
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.memory import check_fits
from distsens.posterior.posterior import Points, Posterior, posterior_of, sampled_posterior
from distsens.runs.results.result import Run, made_elsewhere

REPLICATES, MOST_ROWS = 30, 50_000


class Pointwise(NamedTuple):
    name: str
    draws: np.ndarray  # their rows in the table of draws
    observed: np.ndarray
    values: np.ndarray  # (draws, observations): log likelihoods, or new outcomes


class Replicates(NamedTuple):
    name: str
    observed: np.ndarray
    population: np.ndarray  # each row's linear predictor without unit effects
    outcomes: np.ndarray  # (rows, replicates)


def why_not(result: Run) -> str | None:
    if made_elsewhere(result):
        return "the draws were made elsewhere, without their model"
    return KINDS[result.info["job"]["model"]["kind"]].why_no_rows


def check_has_rows(result: Run, wanted: str) -> None:
    if reason := why_not(result):
        raise InputError(f"This run has no {wanted}: {reason}.")


def with_rows(result: Run, seed: int, most_draws: int | None, wanted: str) -> Posterior:
    check_has_rows(result, wanted)
    return posterior_of(result, seed, most_draws)


@jax_settings()
def predictive(result: Run, seed: int) -> Pointwise:
    """A new outcome of each observation at every draw."""
    posterior = with_rows(result, seed, None, "posterior predictive")
    points, design = posterior.fitted_points(), posterior.fitted.design
    shape = len(posterior.draws), points.places.shape[1]
    check_fits(16 * shape[0] * shape[1], "The posterior predictive", "Use fewer draws.")
    outcomes = np.empty(shape)
    for part in posterior.parts(points):
        for block in posterior.blocks(points, part):
            outcomes[:, block.observations] = _coded(design, block.outcome()).T
    return Pointwise(design.response_name, posterior.rows, observed_of(points), outcomes)


def observed_of(points: Points) -> np.ndarray:
    return _coded(points.design, np.where(points.places >= 0, points.design.reported_response[points.places], 0))


def _coded(design: Design, responses: np.ndarray) -> np.ndarray:
    """The outcome of a choice is the position of the row that was chosen."""
    return 1.0 * responses.argmax(axis=0) + bool(design.categories) if design.tasks else responses[0]


@jax_settings()
def replicates(result: Run) -> Replicates:
    check_has_rows(result, "posterior predictive check")
    posterior = sampled_posterior(result, 1, REPLICATES)
    points, design = posterior.fitted_points(), posterior.fitted.design
    chosen = posterior.stream.generator().random(points.places.shape[1]) < MOST_ROWS / len(design.response)
    blocks = (
        block for part in posterior.parts(points, np.flatnonzero(chosen)) for block in posterior.blocks(points, part)
    )
    parts = [(block.by_row(block.places), block.by_row(block.outcome())) for block in blocks]
    places, outcomes = map(np.concatenate, zip(*parts, strict=True))
    population = posterior.population_predictor(places)
    return Replicates(design.response_name, completed(design, places, outcomes), population, outcomes)


def completed(design: Design, places: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """The responses of these rows. Replicates are not censored, so a censored row takes the first of them that agrees
    with what was seen of it, if one does."""
    observed, added = design.reported_response[places], design.added
    if added.side is None:
        return observed
    side, upper = added.side[places], observed if added.upper is None else added.upper[places]
    lowest, highest = np.where(side == LEFT, -np.inf, observed), np.where(side == RIGHT, np.inf, upper)
    agrees = (lowest[:, None] <= outcomes) & (outcomes <= highest[:, None])
    return np.where(agrees.any(axis=1), outcomes[np.arange(len(places)), agrees.argmax(axis=1)], observed)
