"""The household effects that a run kept, which are far quicker to read than to draw again."""

from dataclasses import replace

import numpy as np

from distsens.numerics.draws import FEWEST_EFFECT_DRAWS
from distsens.posterior.posterior import Posterior
from distsens.posterior.stored_effects import from_effects_table, from_unit_draws
from distsens.runs.results.folder import read_unit_draws
from distsens.runs.results.result import Run


def with_kept_effects(run: Run, posterior: Posterior, most_draws: int) -> Posterior:
    """The posterior as it is, unless the run holds enough draws of the effects of its one term."""
    if posterior.stored or len(posterior.fitted.groupings) != 1:
        return posterior
    if len(run.effects) >= min(FEWEST_EFFECT_DRAWS, len(run.draws)):
        kept = from_effects_table(run).thinned(most_draws)
    elif (unit_draws := read_unit_draws(run)) is not None:
        kept = from_unit_draws(run, unit_draws).thinned(most_draws)
    else:
        return posterior
    draws = np.column_stack([run.draws[name] for name in posterior.problem.model.layout.columns])
    return replace(posterior, rows=kept.rows, draws=draws[kept.rows], stored=kept.source(posterior.fitted))
