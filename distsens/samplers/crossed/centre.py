"""Finds the middle of the posterior with one chain, and the blocks with which a sweep forgets its start soonest."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.models.charts import Coordinates, centred_at
from distsens.numerics.mode.differences import DifferencedObjective
from distsens.numerics.mode.multistart import modes_from
from distsens.numerics.mode.scouting import scout
from distsens.numerics.mode.trust_region import Mode, find_mode
from distsens.samplers.crossed.blocks import Block, Totals
from distsens.samplers.crossed.sweep import BlockPosterior, State

MOST_ROUNDS, MOST_NEWTON_STEPS = 30, 40
SETTLED = 4.0  # in sds of a block's variances given the other effects
FORGOTTEN = 1e-4  # the share of a gap between two chains that is left
MOST_MEMORY, SHORT_MEMORY = 300, 30  # in sweeps
DENSE_EFFECTS = (0, 40, 250)  # of the small terms that are tried in every block
SCOUTING_WORK = 3e5
BLOCK_OVERHEAD = 1e5  # one chain's share of the calls that a block takes, in numbers read


class Peaks(NamedTuple):
    """The modes of one block given the other effects, with the chain's own first."""

    log_masses: np.ndarray
    parameters: np.ndarray


@dataclass(frozen=True)
class Centre:
    """One chain in the middle of the posterior, with the blocks that all chains will use."""

    model: RowwiseRegression
    blocks: list[Block]
    coordinates: Coordinates
    state: State  # of one chain
    modes: list[Mode]  # of each block's variances
    memory: int = 0  # the sweeps that it takes to forget where the effects started

    def posteriors(self, chains: int) -> list[BlockPosterior]:
        return [BlockPosterior(self.model, self.coordinates, block, chains) for block in self.blocks]

    def copies(self, chains: int) -> State:
        return State(*(np.repeat(part, chains, axis) for part, axis in zip(self.state, (0, 1, 0), strict=True)))

    @property
    def values(self) -> Values:
        return self.coordinates.constrain(self.state.points[0])[0] | {"coef": self.state.coef[0]}

    @property
    def cost(self) -> float:
        """The work of an effective draw, up to a factor."""
        of_sweep = sum(block.draw_work + 3 * block.products.work + BLOCK_OVERHEAD for block in self.blocks)
        return (SHORT_MEMORY + self.memory) * of_sweep if self.memory < MOST_MEMORY else np.inf


def find_centre(model: RowwiseRegression, start: Values, rng: np.random.Generator) -> Centre:
    """Settles a chain. Small terms then join every block, if that shortens its memory enough to repay the work."""
    totals = Totals(model)
    plain, *richer = dict.fromkeys(tuple(totals.arrangement(most)) for most in DENSE_EFFECTS)
    centre = _settled(model, list(map(totals.block, plain)), start, np.zeros((totals.sizes.sum(), 1)), rng)
    for arrangement in richer:
        if centre.memory <= SHORT_MEMORY:
            break
        trial = replace(centre, blocks=list(map(totals.block, arrangement)), memory=0)
        if trial.cost < centre.cost and replace(trial, memory=_memory(trial, rng)).cost < centre.cost:
            centre = _settled(model, trial.blocks, centre.values, centre.state.positions, rng)
    return centre


def _settled(
    model: RowwiseRegression, blocks: list[Block], start: Values, positions: np.ndarray, rng: np.random.Generator
) -> Centre:
    """The variances climb to their modes while the effects are drawn. Then the effects have time to forget their start,
    and the variances climb again, in charts that are centred where they now are."""
    centre = _climbed(_charted(model, blocks, start, positions), rng)[0]
    for _ in range(3):
        centre = _charted(model, blocks, centre.values, centre.state.positions)
        centre, has_moved = _climbed(replace(centre, memory=_memory(centre, rng)), rng)
        if not has_moved:
            break
    return centre


def _charted(model: RowwiseRegression, blocks: list[Block], values: Values, positions: np.ndarray) -> Centre:
    coordinates = centred_at(model, values, ("coef",))
    state = State(coordinates.locate(values)[None], positions.copy(), np.array([values["coef"]]))
    return Centre(model, blocks, coordinates, state, [])


def _climbed(centre: Centre, rng: np.random.Generator) -> tuple[Centre, bool]:
    """Takes each block to its mode in turn, until none moves far. It also says whether any did."""
    state = centre.state
    posteriors = centre.posteriors(1)
    has_moved = False
    for _ in range(MOST_ROUNDS):
        modes = []
        is_settled = True
        for posterior in posteriors:
            posterior.condition_on(state)
            start = state.points[0, posterior.columns]
            modes.append(mode := _search(posterior, start))
            sds = np.linalg.norm(mode.factor.correlate(np.eye(len(start))), axis=0)
            is_settled &= bool(np.all(np.abs(mode.point - start) < SETTLED * sds))
            state.points[0, posterior.columns] = mode.point
            posterior.draw(state, _normals(posterior, state, rng))
        if is_settled:
            break
        has_moved = True
    return replace(centre, modes=modes), has_moved


def _memory(centre: Centre, rng: np.random.Generator) -> int:
    """Two chains with the same variances and the same noise draw together at the rate at which either mixes.

    The first of them is the centre's own, and moves on.
    """
    state = centre.copies(2)
    state.positions[:, 1] += rng.standard_normal(len(state.positions))
    posteriors = centre.posteriors(2)
    gaps: list[float] = []
    while len(gaps) < MOST_MEMORY and not (gaps and gaps[-1] <= FORGOTTEN * gaps[0]):
        for posterior in posteriors:
            posterior.condition_on(state)
            posterior.draw(state, _normals(posterior, state, rng))
        gaps.append(float(np.linalg.norm(state.positions @ [1, -1])))
        if len(posteriors) == 1:  # one block is drawn exactly
            break
    centre.state.positions[:] = state.positions[:, :1]
    return len(gaps)


def peaks_of(centre: Centre, posterior: BlockPosterior) -> Peaks:
    """Looks for a block's other modes, by climbs from the model's other starts."""
    state = centre.copies(1)
    posterior.condition_on(state)
    known = _search(posterior, state.points[0, posterior.columns])
    points = np.unique([posterior.coordinates.locate(values) for values in centre.model.starts()], axis=0)
    budget = SCOUTING_WORK / posterior.block.products.work
    ends = scout(posterior.log_densities, known, points, points[:0], budget)
    others = modes_from(known, ends, lambda start, _: _search(posterior, start))
    modes = [known, *(mode for mode in others if not known.covers(mode))]
    parameters = []
    for mode in modes:
        state.points[0, posterior.columns] = mode.point
        posterior.draw(state, np.zeros((1, state.coef.size + len(posterior.block.places))))
        parameters.append(centre.model.layout.report(replace(centre, state=state).values).copy())
    return Peaks(np.array([mode.log_mass - known.log_mass for mode in modes]), np.array(parameters))


def _search(posterior: BlockPosterior, start: np.ndarray) -> Mode:
    return find_mode(DifferencedObjective(posterior.log_densities, start), start, max_iterations=MOST_NEWTON_STEPS)


def _normals(posterior: BlockPosterior, state: State, rng: np.random.Generator) -> np.ndarray:
    """The same for every chain."""
    chains, size = state.coef.shape
    return np.tile(rng.standard_normal(size + len(posterior.block.places)), (chains, 1))
