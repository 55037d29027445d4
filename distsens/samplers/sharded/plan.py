"""The chain on shards as a sampler. Its tasks run in the driver, and each step in them is a wave on the workers.

The journal keeps the path of what the driver holds, and not the dealt units. A run that resumes warms up again, and
then leads those units along the recorded path, which takes a small part of the waves that made it.
"""

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Task
from distsens.inputs.job.schema import Job
from distsens.latent.shards.dealt import Dealt, DealtUnits, in_order, pieces_of, state_of
from distsens.latent.shards.density import Form
from distsens.latent.shards.waves import SUMMING, Recipe
from distsens.latent.whitening.lockstep import joined
from distsens.models.model import Model
from distsens.numerics.checks.chains import Mixing, check_divergences
from distsens.numerics.checks.verdict import LEAST_ESS, Check, grade
from distsens.numerics.draws import Effects
from distsens.samplers.base import Context, Outcome, Sampler, given_start
from distsens.samplers.budget import Budget
from distsens.samplers.chains import Arrays, Chain, side_by_side, until_mixed
from distsens.samplers.diagnostics.gradient_ratio import gradient_ratio
from distsens.samplers.diagnostics.modes import check_unit_modes
from distsens.samplers.gradients import by_column
from distsens.samplers.hamiltonian.effects import effects_afforded, effects_of, no_moments, recorded, with_totals
from distsens.samplers.modes import Modes
from distsens.samplers.sharded.frame import Density, Point
from distsens.samplers.sharded.sweep import Tuning, move_units, sweep
from distsens.samplers.sharded.warm_up import Warmed, warm_up
from distsens.samplers.stretches import Stretch
from distsens.samplers.targets import Evaluate
from distsens.samplers.unit_modes import count_beyond_valleys, suspect_terms

NAME = "whitened"
BLOCK = 10  # a chain's length is a multiple of this
WAVE_OVERHEAD = 1e6  # in numbers read
LEAST_MOVING = 0.02  # of a unit's transitions


@dataclass(frozen=True)
class ShardedChain(Chain):
    warmed: Warmed

    budget = Budget(
        work_a_run=1e12,
        most_sweeps=4e4,
        work_a_task=4e10,
        most_sweeps_a_task=100,
        least_multiple=16,
        growth=(1.2, 2),
        patience=0,
    )
    shows_ess = True

    @property
    def together(self) -> int:
        return self.count

    @property
    def sweep_work(self) -> float:
        return (self.context.model.work + WAVE_OVERHEAD) * (math.pi / 2 / self.warmed.tuning.step_size + 2)

    @property
    def effect_draws(self) -> int:
        return effects_afforded(self.context)

    @property
    def shortest(self) -> int:
        return self.rounded(1.5 * max(self.draws, LEAST_ESS) / self.count)

    def rounded(self, sweeps: float) -> int:
        return BLOCK * math.ceil(sweeps / BLOCK)

    def start(self) -> Plan[list[Arrays]]:
        yield from ()
        counts = {"divergences": np.asarray(0), "gradients": np.asarray(0)} | no_moments(
            _shared_part(self.warmed.density)
        )
        return [counts | _of_chain(self.warmed.point, chain) for chain in range(self.count)]

    def advance_together(self, states: list[Arrays], stretch: Stretch, keep_every: int) -> Task:
        self.catch_up(states)
        states = [{name: array for name, array in state.items() if name != "path"} for state in states]
        return Task(NAME, _advance, (self.warmed.density, self.warmed.tuning, states, stretch, keep_every))

    def catch_up(self, states: list[Arrays]) -> None:
        """Leads the dealt units through the last round, if that came from the journal."""
        density = self.warmed.density
        if "path" in states[0] and density.units.recorded < states[0]["sweeps"]:
            for position in np.stack([state["path"] for state in states], axis=-1):
                stream = self.context.stream("chain", 0, density.units.recorded)
                move_units(density, position, self.warmed.tuning, stream, int(states[0]["keep_every"]))

    def stops_early(self, states: list[Arrays], convergence: Mixing, sweeps: int) -> bool:
        return sweeps >= self.trial and any(state["divergences"] for state in states)


class WhitenedInShards(Sampler):
    name = NAME
    subject = "The whitened chain was"

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        return None

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        model = context.model
        sampler = context.job.sampler
        units = cast(Dealt, model.integrator).units
        start = model.starts()[0] | given_start(context.job, model)
        warmed = warm_up(model, units, start, sampler.chains, sampler.warmup or 0, context.stream(NAME))
        chain = ShardedChain(context, NAME, warmed)
        mixed = yield from until_mixed(chain, main=main)
        chain.catch_up(mixed.states)

        outcome = mixed.outcome
        divergences, gradients = (
            int(sum(state[name] for state in mixed.states)) for name in ("divergences", "gradients")
        )
        outcome.diagnostics.update(warmup=warmed.sweeps, divergences=divergences, gradients=gradients)
        outcome.diagnostics.update(warmed.tuning._asdict())
        effects = effects_of(mixed)
        outcome.checks.extend([check_divergences(divergences), *_checks_of_units(units, outcome, effects, context)])
        frame = warmed.density.frame
        standard, slopes = (np.concatenate(mixed.series[name]) for name in ("points", "gradients"))
        in_points = standard @ frame.root.T, slopes @ np.linalg.inv(frame.root)
        return replace(outcome, ratio=gradient_ratio(*by_column(model, frame.coordinates, *in_points)), effects=effects)


def _shared_part(density: Density) -> Model:
    """The model as `hamiltonian/effects.py` is to see it: with no units in the dealt term."""
    groups = list(density.model.groups)
    groups[density.units.form.dealt] = groups[density.units.form.dealt]._replace(units=0)
    return replace(density.model, groups=tuple(groups))


def _of_chain(point: Point, chain: int) -> Arrays:
    return {name: array[..., chain] for name, array in point._asdict().items()}


def _advance(
    density: Density, tuning: Tuning, states: list[Arrays], stretch: Stretch, keep_every: int
) -> pa.RecordBatch:
    model = _shared_part(density)
    size = len(density.frame.root)
    point = Point(*(np.stack([state[name] for state in states], axis=-1) for name in Point._fields))
    sweeps = []
    for number in range(stretch.first, stretch.first + stretch.sweeps):
        sweeps.append(sweep(density, point, tuning, stretch.stream.child(number), keep_every))
        point = sweeps[-1].point
    effects = np.array([joined([point.position[:0], *swept.placed.given.shared]) for swept in sweeps])
    chains = []
    for chain, state in enumerate(states):
        values = {
            name: np.array([swept.placed.values[name][..., chain] for swept in sweeps]) for name in model.starts()[0]
        }
        path = np.array([swept.point.position[:, chain] for swept in sweeps])
        block = {
            "parameters": model.layout.report(values),
            "points": path[:, :size],
            "gradients": np.array([swept.point.gradient[:size, chain] for swept in sweeps]),
            "effects": with_totals(model, values, effects[..., chain]),
        }
        state = (
            state
            | _of_chain(point, chain)
            | {
                "divergences": state["divergences"] + sum(swept.has_diverged[chain] for swept in sweeps),
                "gradients": state["gradients"] + sum(swept.steps + 1 for swept in sweeps),
                "path": path,
                "sweeps": np.asarray(stretch.first + stretch.sweeps),
                "keep_every": np.asarray(keep_every),
            }
        )
        chains.append(recorded(model, state, [block], stretch, keep_every))
    return side_by_side(chains)


def _checks_of_units(units: DealtUnits, outcome: Outcome, effects: Effects, context: Context) -> list[Check]:
    (stuck,) = units.shards.wave(SUMMING, _stuck_units, [(units.form, units.moves)], summed=True)
    finding = f"Units whose effects hardly moved in some chain: {stuck:,}."
    advice = "Look for outlying rows in them, or set shards = 0 under [data] to fit the data whole."
    checks = [Check("stuck_units", grade(ok=not stuck), finding, advice)]
    assert context.problem.fitted
    if units.form.dealt in suspect_terms(context.model, context.problem.fitted):
        arguments = units.form, units.moves, outcome.draws.values.mean(axis=0), effects.moments[0]
        checks.append(check_unit_modes(*units.shards.wave(SUMMING, _two_mode_units, [arguments], summed=True)))
    return checks


def _stuck_units(recipe: Recipe, number: int, form: Form, moves: int) -> int:
    state = state_of(recipe, number, moves)
    return int(np.sum(state.chances.min(axis=-1) < LEAST_MOVING * state.sweeps))


def _two_mode_units(recipe: Recipe, number: int, form: Form, moves: int, mean: np.ndarray, shared: np.ndarray) -> int:
    problem = recipe.problem(number)
    assert problem.fitted
    dealt_means = in_order(pieces_of(recipe, number, form), state_of(recipe, number, moves).mean[..., 0])
    before = sum(group.units * len(group.terms) for group in problem.model.groups[: form.dealt])
    effects = np.concatenate([shared[:before], dealt_means.ravel(), shared[before:]])
    return count_beyond_valleys(problem.model, problem.fitted, mean, effects, [form.dealt])
