"""A stored run's model again, with unit effects to go with its draws. Those are drawn afresh, so none need be kept."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from distsens.data.design import Design
from distsens.job.reader import read_job
from distsens.job.schema import Job
from distsens.models.families import Family
from distsens.models.problem import Problem
from distsens.models.registry import build_problem
from distsens.models.responses import family_of
from distsens.numerics.compiled import enable_cache
from distsens.numerics.streams import Stream
from distsens.parameters import Values
from distsens.protocols import Model, QuadratureModel, UnitModel, unit_prior
from distsens.results.result import Result
from distsens.sampling.units import effect_draws

CELLS_A_BLOCK = 4e6


class Block(NamedTuple):
    """Some rows at every draw. Arrays are (rows, draws), or broadcast to that."""

    rows: np.ndarray
    known: np.ndarray  # whether the fit saw all of a row's units
    eta: np.ndarray  # for a choice, the log of its chance
    size: np.ndarray
    dispersion: np.ndarray
    task_starts: np.ndarray | None


@dataclass(frozen=True)
class Fitted:
    job: Job
    problem: Problem
    family: Family
    rows: np.ndarray  # the draws that are used
    draws: np.ndarray
    stored: np.ndarray | None  # (effects, draws), where units cannot be drawn one at a time
    stream: Stream

    @property
    def values(self) -> Values:
        values = self.problem.model.layout.read(self.draws)
        if self.job.model.kind == "iv":  # the first equation, as if its columns had been set from outside
            values["precision"] = 1 / values["cov"][:, 0, 0]
        return values

    def blocks(self, design: Design, rng: np.random.Generator, chosen: np.ndarray | None = None) -> Iterator[Block]:
        """`chosen` marks the rows that are wanted, in whole tasks."""
        values, (known, effects) = self.values, self._effects(design, rng)
        for rows in _bounded(design, len(self.draws), chosen):
            eta = design.offset[rows, None] + design.fixed.values[rows] @ values["coef"].T
            for grouping, own in zip(design.groupings, effects, strict=True):
                for term, column in enumerate(grouping.varying.values[rows].T):
                    eta += column[:, None] * own[grouping.units.codes[rows], term]
            dispersion, starts = values.get(self.family.dispersion or "", np.ones(len(self.draws)))[None], None
            if unit_prior(self.problem.model):
                dispersion = np.exp(effects[0][design.units.codes[rows], -1])
            if design.tasks:
                starts = np.flatnonzero(np.diff(design.tasks.codes[rows], prepend=-1))
                eta = np.vstack([task - logsumexp(task, axis=0) for task in np.split(eta, starts[1:])])
            yield Block(rows, known[rows], eta, design.trials[rows, None], dispersion, starts)

    def mean(self, block: Block) -> np.ndarray:
        if block.task_starts is not None:
            return np.exp(block.eta)
        return np.asarray(self.family.mean(block.eta, block.size, block.dispersion))

    def outcome(self, block: Block, rng: np.random.Generator) -> np.ndarray:
        if block.task_starts is None:
            return self.family.draw(block.eta, block.size, block.dispersion, rng)
        utility, sizes = block.eta + rng.gumbel(size=block.eta.shape), np.diff([*block.task_starts, len(block.eta)])
        return 1.0 * (utility == np.repeat(np.maximum.reduceat(utility, block.task_starts), sizes, axis=0))

    def _effects(self, design: Design, rng: np.random.Generator) -> tuple[np.ndarray, list[np.ndarray]]:
        model, count = self.problem.model, len(self.draws)
        known, effects, start = np.ones(len(design.response), dtype=bool), [], 0
        for at, (group, grouping) in enumerate(zip(model.groups, design.groupings, strict=True)):
            fitted = {label: position for position, label in enumerate(self.problem.unit_labels[at])}
            units = np.array([fitted.get(label, -1) for label in grouping.units.levels])
            own = np.empty((len(units), len(group.terms), count))
            if model.covariances:
                own[units < 0] = _new_effects(model, self.values[model.covariances[at]], int(np.sum(units < 0)), rng)
            if self.stored is None:
                _fill_known(own, model, self.draws, units, self.stream)
            else:
                stop = start + group.units * len(group.terms)
                own[units >= 0] = self.stored[start:stop].reshape(group.units, -1, count)[units[units >= 0]]
                start = stop
            known &= units[grouping.units.codes] >= 0
            effects.append(own)
        return known, effects


def rebuilt(result: Result, seed: int, most_draws: int | None) -> Fitted:
    enable_cache()
    job = read_job(result.info["job"], seed=seed)
    problem = build_problem(job, result.data)
    draws = np.column_stack([result.draws[name] for name in problem.model.layout.columns])
    rows, stored = np.arange(len(draws)), None
    if len(result.effects):
        rows = result.effects["row"].to_numpy()
        stored = result.effects["values"].combine_chunks().flatten().to_numpy().reshape(len(rows), -1).T
    kept = slice(None, None, math.ceil(len(rows) / (most_draws or len(rows))))
    stored = None if stored is None else stored[:, kept]
    return Fitted(
        job, problem, family_of(job.model), rows[kept], draws[rows[kept]], stored, Stream(seed).child("predict")
    )


def _new_effects(model: Model, cov: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    effects = np.einsum("dij,ujd->uid", np.linalg.cholesky(cov), rng.standard_normal((count, cov.shape[-1], len(cov))))
    if name := unit_prior(model):
        shapes = model.priors[name].draw((count, 1, len(cov)), rng)  # type: ignore[attr-defined]
        effects = np.concatenate([effects, np.log(np.maximum(shapes, 1e-300))], axis=1)
    return effects


def _fill_known(effects: np.ndarray, model: Model, draws: np.ndarray, units: np.ndarray, stream: Stream) -> None:
    assert isinstance(model, UnitModel)
    if isinstance(model, QuadratureModel) and np.any(units >= 0):
        model = model.anchored(model.layout.read(draws[0]))
    position = np.full(model.groups[0].units + 1, -1)  # the spare entry serves padding
    position[units[units >= 0]] = np.flatnonzero(units >= 0)
    for number in range(model.chunk_count):
        if np.any(position[model.chunk(number)[0]] >= 0):
            members, drawn = effect_draws(model, draws, number, stream.child(number))
            wanted = position[members] >= 0
            effects[position[members][wanted]] = drawn[wanted]


def _bounded(design: Design, draws: int, chosen: np.ndarray | None) -> list[np.ndarray]:
    """Rows, a bounded number at a time. Those of a task stay together and adjacent."""
    sets = design.observations
    order = np.argsort(sets, kind="stable")
    order = order if chosen is None else order[chosen[order]]
    block = np.searchsorted(sets[order], sets[order]) * draws // CELLS_A_BLOCK
    return np.split(order, np.flatnonzero(np.diff(block)) + 1)
