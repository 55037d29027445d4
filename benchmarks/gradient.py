"""How near one chain's gradient in the whitened chain comes to one pass over its data, on one core.

    python benchmarks/gradient.py FOLDER NAME ...

FOLDER holds the real data, and the names are those of bench.py. The pass is NumPy's dot product of a vector with
itself, over as many bytes as the model's rows and the chain's coordinates hold.
"""

# ruff: noqa: E402
import os
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before XLA counts the cores

import jax
import numpy as np
from bench import data_file, job_file
from cases import CASES

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from distsens.models.charts import centred_at
from distsens.models.protocols import effect_count
from distsens.numerics.backend.compiled import jax_settings
from distsens.samplers.whitened.frame import Average, Frame
from distsens.samplers.whitened.kernel import Dynamics, Tuning
from distsens.samplers.whitened.metric import unit_metric
from distsens.samplers.whitened.plan import LANES
from distsens.samplers.whitened.regression import RegressionShaper

STEPS, STEP_SIZE = 20, 1e-7  # so short that no trajectory ends early


def first_frame(case, folder):
    """The target, and the frame that the search for the centre begins with. Later frames cost the same."""
    with tempfile.TemporaryDirectory() as scratch:
        job = read_job(job_file(case, Path(scratch)))
        problem = build_problem(job, data_file(case, folder, Path(scratch)))
    shaper = RegressionShaper(rowwise(problem.model, problem.fitted), LANES)
    model, values = shaper.target.model, problem.model.starts()[0]
    coordinates, size = centred_at(model, values), len(model.layout.columns)
    average = Average(np.zeros(size), values, np.zeros(effect_count(model)), {})
    shape, _ = shaper.shape(coordinates, average, anchored=True)
    return shaper.target, Frame(coordinates, unit_metric(size), shape, np.zeros(0), np.ones(0), np.zeros(size + 1))


def seconds(function):
    function()
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=3))


@jax_settings()
def main(folder, *names):
    for name in names:
        target, frame = first_frame(CASES[name], Path(folder))
        dynamics = Dynamics(target, frame)
        team = dynamics.team_at(np.zeros((LANES, dynamics.size)))
        read = jax.tree.leaves((dynamics.target.likelihood.blocks, frame))
        vector = np.ones(sum(array.nbytes for array in read) // 8)
        advance = partial(dynamics.advance, team, 1, Tuning(STEP_SIZE, STEPS * STEP_SIZE))
        gradients = advance(np.random.default_rng(0))[1].gradients.sum()
        gradient = seconds(lambda advance=advance: advance(np.random.default_rng(0))) / gradients
        one_pass = seconds(lambda v=vector: v @ v)
        print(f"{name}: {gradient * 1e3:.2f} ms for {vector.nbytes / 1e6:.1f} MB, {gradient / one_pass:.1f} passes")


if __name__ == "__main__":
    main(*sys.argv[1:])
