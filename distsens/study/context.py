"""What every plan of a run needs."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from distsens.diagnostics.chains import mean_ess
from distsens.engine.scheduler import Listener
from distsens.engine.tasks import Shared
from distsens.errors import InputError, quoted, suggestion
from distsens.job.schema import Job
from distsens.numerics.streams import Stream
from distsens.parameters import Values, starting_value
from distsens.protocols import Model
from distsens.sampling.draws import Draws
from distsens.sampling.modes import Modes
from distsens.sensitivity.outputs import Outputs


class Observer(Listener, Protocol):
    """Hears how a run is going."""

    def warn(self, text: str) -> None: ...

    def priors(self, stated: dict[str, dict[str, Any]], defaults: list[str]) -> None: ...


@dataclass(frozen=True)
class Context:
    job: Job
    model: Model
    outputs: Outputs
    modes: Modes | None  # Hamiltonian chains and a user's sweep can do without
    shared_model: Shared

    def stream(self, *keys: str | int) -> Stream:
        return Stream(self.job.seed).child(*keys)

    def starts(self) -> np.ndarray:
        """One row of parameters a chain: spread out, but for those that the job gives."""
        layout, count = self.model.layout, self.job.sampler.chains
        if self.modes:
            spread = list(map(layout.read, self.modes.starts(count, self.stream("starts"))))
        else:
            spread = (self.model.starts() * count)[:count]
        return np.array([layout.report(values | given_start(self.job, self.model)) for values in spread])

    def of_outputs(self, draws: Draws) -> Draws:
        """The draws with their predictions and derived values."""
        if not self.outputs.derived:
            return draws
        by_chain = self.outputs.at(draws.by_chain)
        derived = by_chain[..., len(draws.ess) :]
        with np.errstate(all="ignore"):
            chained = draws.pilot_ess is None and np.isfinite(derived).all()
            ess = mean_ess(derived) if chained else np.full(derived.shape[-1], draws.ess.min())
        return replace(draws, by_chain=by_chain, ess=np.append(draws.ess, ess))


def given_start(job: Job, model: Model) -> Values:
    blocks = {block.name: block for block in model.layout.blocks}
    for name in job.sampler.start or ():
        if name not in blocks:
            raise InputError(f"[sampler] start has {quoted(name)}, which the model has not. {suggestion(name, blocks)}")
    return {name: starting_value(blocks[name], value) for name, value in (job.sampler.start or {}).items()}
