"""How long a kind of chain may run. Work is counted in numbers read, so that a run is the same on any machine."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Budget:
    work_a_run: float  # over all chains
    most_sweeps: float  # over all chains, however little they cost
    work_a_task: float
    most_sweeps_a_task: int
    least_multiple: int  # of its first length, that a chain may reach whatever the cost
    growth: tuple[float, float]  # the least and the largest factor by which a chain is lengthened at a time
    patience: float  # the share of its longest length that a chain runs before it may be given up
    margin: float = 1.2  # on the length that it seems to need

    def longest(self, shortest: int, sweep_work: float, chains: int) -> float:
        """The most sweeps of each chain."""
        return max(self.least_multiple * shortest, min(self.work_a_run / sweep_work, self.most_sweeps) / chains)

    def sweeps_a_task(self, sweep_work: float) -> float:
        return min(self.work_a_task / sweep_work, self.most_sweeps_a_task)

    def trial(self, shortest: int, longest: int) -> float:
        """The sweeps after which a chain that mixes too slowly is given up."""
        return max(4 * shortest, self.patience * longest)
