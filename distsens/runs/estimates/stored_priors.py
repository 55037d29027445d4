"""The priors of a stored run, on its draws. No model is built, and no code of one is run."""

import math
from itertools import product

import numpy as np

from distsens.distributions.families.ordered_beta import CUTOFF
from distsens.distributions.families.ordinal import CUTPOINT
from distsens.distributions.parameters import Block, Correlation, Covariance, Layout, Power, Precision, Scalar, Vector
from distsens.distributions.priors.alternatives import Priors
from distsens.distributions.priors.base import Prior
from distsens.distributions.priors.centred import NormalAt
from distsens.distributions.priors.ordering import log_chance_of_order
from distsens.inputs.job.reader import validated
from distsens.inputs.job.schema import PriorsFile
from distsens.numerics.backend.compiled import jax_settings
from distsens.runs.results.layout import layout_of
from distsens.runs.results.result import Run, made_elsewhere
from distsens.runs.results.schemas import StoredBlock
from distsens.sensitivity.attach import Attached, attach

PRIOR_DRAWS = 100_000


def attached_priors(result: Run, priors: Priors | None = None) -> list[Attached]:
    """The run's own priors, or else those given. That of the units' dispersions has no draws, and is left out."""
    stored = {name: result.draws[name].to_numpy() for name in result.draws.column_names[2:]}
    layout = None if made_elsewhere(result) else Layout(tuple(map(_block, layout_of(result))))
    drawn = priors or result.info["job"]["priors"]
    if layout:
        with_draws = {*stored, *(block.name for block in layout.blocks if block.columns)}
        drawn = {name: prior for name, prior in drawn.items() if name in with_draws}
    return attach(validated(PriorsFile, {"priors": drawn}, "In the run, ").priors, stored, layout) if drawn else []


def _block(stored: StoredBlock) -> Block:
    """The prior says what the support is, so that of a number or a vector is left open."""
    if stored.kind == "covariance":
        return Covariance(stored.name, tuple(stored.terms))
    if stored.kind in ("vector", "ordered"):
        return Vector(stored.name, tuple(stored.terms))
    transformed = {"precision": Precision, "correlation": Correlation, "power": Power}
    return transformed[stored.kind](stored.name) if stored.kind in transformed else Scalar(stored.name, "real")


def log_densities(prior: Prior, values: np.ndarray) -> np.ndarray:
    """The prior's log density at each draw. Nothing is compiled for it."""
    return np.asarray(prior.log_densities(prior.hyperparameters()[None], values)[0])


def log_mass_kept(result: Run, name: str, prior: Prior) -> float:
    """The log of the share of a prior that the run's model allows: all, unless it is of cutpoints, which must ascend.

    The model divides the prior by that share. The draws cannot show it, but the evidence depends on it.
    """
    is_regression = not made_elsewhere(result) and result.info["job"]["model"].get("kind") != "python"
    return log_chance_of_order(prior) if name in (CUTPOINT, CUTOFF) and is_regression and prior.proper else 0.0


@np.errstate(all="ignore")
@jax_settings()
def prior_draws(result: Run, wanted: list[str]) -> dict[str, np.ndarray]:
    """From the marginal prior of each wanted column that has a proper one."""
    by_column, rng = dict[str, np.ndarray](), np.random.default_rng(0)
    for attached in attached_priors(result):
        if attached.subject.prior.proper and set(attached.columns) & set(wanted):
            shape = attached.subject.values.shape[1:]
            drawn = attached.subject.prior.draw((PRIOR_DRAWS // max(1, math.prod(shape) // 25), *shape), rng)
            if isinstance(attached.subject.prior, NormalAt):  # it is not a prior of those columns alone
                continue
            if isinstance(attached.block, Covariance):
                for (i, a), (j, b) in product(enumerate(attached.block.terms), repeat=2):
                    if column := attached.entries.get(f"{a},{b}".replace(", ", ",")):
                        by_column[column] = drawn[:, i, j]
            else:
                by_column |= dict(
                    zip(attached.columns, attached.block.report(drawn).reshape(len(drawn), -1).T, strict=True)
                )
    return {name: by_column[name] for name in wanted if name in by_column}
