"""Whether Markov chains have mixed."""

from dataclasses import dataclass

import numpy as np

from distsens.numerics.checks.effective import bulk_ess, rank_rhat, tail_ess
from distsens.numerics.checks.effective import mean_ess as mean_ess
from distsens.numerics.checks.verdict import LEAST_ESS, USELESS_ESS, Check, grade

LARGEST_RHAT, RUINOUS_RHAT = 1.01, 1.1


@dataclass(frozen=True)
class Mixing:
    """Each parameter's R-hat and effective sizes, as Vehtari and others (2021) define them."""

    rhat: np.ndarray
    bulk_ess: np.ndarray
    tail_ess: np.ndarray

    @property
    def ess(self) -> np.ndarray:
        return np.minimum(self.bulk_ess, self.tail_ess)

    @property
    def extremes(self) -> dict[str, float]:
        return {"largest_rhat": self.rhat.max(), "least_ess": self.ess.min()}


def end_to_end(by_chain: np.ndarray, branches: int) -> np.ndarray:
    """Joins each `branches` neighbouring chains into one."""
    return by_chain.reshape(-1, branches * by_chain.shape[1], by_chain.shape[2])


def mixing(by_chain: np.ndarray, branches: int = 1) -> Mixing:
    """Measures how chains have mixed. Each `branches` neighbouring chains are short ones that began at one state.

    R-hat is then nested (Margossian and others, 2024): it compares these families, and not single chains, whose means
    would differ by chance alone. It also compares each family's early draws with its late ones.
    """
    by_sweep = by_chain.reshape(-1, branches, *by_chain.shape[1:]).swapaxes(1, 2)
    by_chain = end_to_end(by_chain, branches)
    half = by_chain.shape[1] // 2
    compared = by_sweep.reshape(by_chain.shape) if len(by_chain) > 1 else by_chain[0, : 2 * half].reshape(2, half, -1)
    return Mixing(rank_rhat(compared), bulk_ess(by_chain), tail_ess(by_chain))


def check_mixing(convergence: Mixing, names: list[str], enough: int | None = None) -> list[Check]:
    """`enough` is a number of draws that would make the chains longer."""
    more = f"more draws, such as {enough:,}" if enough else "more draws"
    apart = int(np.argmax(convergence.rhat))
    slowest = int(np.argmin(convergence.ess))
    rhat, ess = convergence.rhat[apart], convergence.ess[slowest]
    return [
        Check(
            "rhat",
            grade(ok=rhat < LARGEST_RHAT, usable=rhat < RUINOUS_RHAT),
            f"The chains' largest R-hat is {rhat:.3f}, for {names[apart]}; it must be under {LARGEST_RHAT}.",
            f"The chains disagree: ask for {more}. If that does not help, the posterior may have several modes.",
        ),
        Check(
            "chain_ess",
            grade(ok=ess >= LEAST_ESS, usable=ess >= USELESS_ESS),
            f"The chains' least effective size is {ess:,.0f}, for {names[slowest]}; {LEAST_ESS} are needed.",
            f"Ask for {more}.",
        ),
    ]


def check_burn_in(needed: int | None, warmup: int, traced: int) -> Check:
    """`needed` is None if the derivatives in the starting values never died out."""
    if needed is None:
        finding = f"The draws still move with the starting values after {traced:,} sweeps."
        advice = 'The sweep mixes too slowly: try method = "whitened", for which a Python model needs a log_density.'
        return Check("burn_in", "doubtful", finding, advice)
    return Check(
        "burn_in",
        grade(ok=needed <= warmup),
        f"The draws move with the starting values for {needed:,} sweeps, and {warmup:,} were discarded.",
        "Raise [sampler] warmup, or leave it out.",
    )


def check_divergences(count: int) -> Check:
    return Check(
        "divergences",
        grade(ok=not count),
        f"Divergent transitions: {count:,}.",
        "The chains may have missed a narrow part of the posterior. Tighter priors on the variances usually help.",
    )
