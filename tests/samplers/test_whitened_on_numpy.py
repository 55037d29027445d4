"""A small model's whitened chain replays NumPy's steps. It must have the compiled kernel's density."""

import subprocess
import sys

import numpy as np
import pytest

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from distsens.latent.whitening import likelihood
from distsens.models.charts import centred_at
from distsens.models.protocols import effect_count
from distsens.numerics.backend.compiled import QUICK_TO_COMPILE, kernel
from distsens.numerics.backend.tape import grad
from distsens.samplers.whitened.frame import Average, Frame
from distsens.samplers.whitened.kernel import Dynamics
from distsens.samplers.whitened.metric import unit_metric
from distsens.samplers.whitened.regression import RegressionShaper, _curvature
from tests.distributions.families.test_regressions import DATA as FEW
from tests.helpers import quick_for
from tests.models.terms import examples

LANES = 3
DATA = FEW.loc[FEW.index.repeat(8)].reset_index(drop=True)
DATA = DATA.assign(t=DATA.index % 13, a=DATA.index % 71, b=DATA.index * 7 % 67, z=np.sin(DATA.index))
BOTH = "x + (1 | unit) + (1 | other)"
NEAR_ONE = {"dist": "normal", "mean": 1, "sd": 2}
CASES = {
    "small terms": (f"count ~ {BOTH}", {"family": "poisson"}),
    "crossed": ("count | trials(n) ~ x + (x | a) + (1 | b) + (x | other)", {"family": "binomial"}),
    "nested": ("count | weights(w) ~ x + (1 | unit/a)", {"family": "negbinomial"}),
    "wide": ("count ~ x + (x + z + s | a)", {"family": "poisson"}),
    "few and wide": ("count ~ x + (x + z + s | t)", {"family": "poisson"}),
    "series": ("count ~ x + ar1(t + 0 | unit)", {"family": "poisson"}),
    "smooths": ("count ~ s(z) + gp(x, k = 8) + (1 | unit)", {"family": "poisson"}),
    "probit": (f"count | trials(n) ~ {BOTH}", {"family": "binomial", "link": "probit"}),
    "cloglog": (f"count | trials(n) ~ {BOTH}", {"family": "binomial", "link": "cloglog"}),
    "ordinal": (f"count ~ {BOTH}", {"family": "ordinal"}),
    "categorical": (f"label ~ {BOTH}", {"family": "categorical"}),
    "student": (f"y ~ {BOTH}", {"family": "student_t"}),
    "censored": (f"time | cens(side, end) ~ {BOTH}", {"family": "weibull"}),
    "a dispersion each": ("time ~ x + (1 | unit)", {"family": "gamma", "dispersion": "unit"}),
    "zeros by unit": (f"count ~ {BOTH}", {"family": "zero_inflated_negbinomial", "zero": "~ x + (1 | unit)"}),
    "hurdle": (f"count ~ {BOTH}", {"family": "hurdle_poisson"}),
    "dispersion": (f"share ~ {BOTH}", {"family": "beta", "dispersion": "~ x"}),
    "curve": (
        "time ~ top * exp(-rate * s)",
        {"nonlinear": {"top": "~ 1 + (1 | unit)", "rate": "~ 1 + (1 | other)"}},
    ),
    "responses": (f"mvbind(y, z) ~ {BOTH}", {}),
    "map": examples.lattice,
    "relatives": lambda folder: examples.related(folder, 14),
    "memberships": lambda folder: examples.memberships(),
}


def in_a_frame(case, folder):
    """The target, a frame with some dilation, and some positions."""
    if callable(CASES[case]):
        example = CASES[case](folder)
        data, model = example.data, example.model | {"family": "student_t"}
    else:
        data, model = DATA, {"formula": CASES[case][0], **CASES[case][1]}
    priors = dict.fromkeys(model.get("nonlinear", ()), NEAR_ONE)
    problem = build_problem(read_job({"model": model, "priors": priors}), data)
    shaper = RegressionShaper(rowwise(problem.model, problem.fitted), LANES)
    target, values = shaper.target, problem.model.starts()[0]
    coordinates = centred_at(target.model, values)
    size, plain = coordinates.size, target.counts[1]
    average = Average(np.zeros(size), values, np.zeros(effect_count(target.model)), {})
    shape = shaper.shape(coordinates, average, anchored=True)[0]
    frame = Frame(coordinates, unit_metric(size), shape, np.zeros(plain), np.ones(plain), np.full(size + 1, 0.1))
    return target, frame, np.random.default_rng(0).normal(0, 0.1, (LANES, sum(target.counts) + size))


@pytest.mark.parametrize("case", CASES)
def test_the_replayed_gradient_is_the_slope_of_the_density(case, tmp_path):
    target, frame, positions = in_a_frame(case, tmp_path)
    assert target.is_slight
    dynamics = Dynamics(target, frame)
    moves = np.random.default_rng(1).normal(size=positions.shape)
    ahead, behind = (dynamics.states_at(positions + step * moves).log_density for step in (1e-5, -1e-5))
    slopes = np.sum(dynamics.states_at(positions).gradient * moves, axis=1)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-5, rtol=1e-5, equal_nan=False)


@pytest.mark.parametrize("case", quick_for(["series"], CASES))
def test_the_replayed_density_and_curvature_are_those_of_jax(case, tmp_path):
    def both(target, frame, positions):
        placed = frame.place(target, positions)[0]
        return placed, _curvature(target, placed.values, placed.effects)

    target, frame, positions = in_a_frame(case, tmp_path)
    states = Dynamics(target, frame).states_at(positions)
    placed, curvature = kernel(both, QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0})(
        target, frame, positions.T
    )
    np.testing.assert_allclose(states.log_density, placed.log_density, rtol=1e-10, equal_nan=False)
    np.testing.assert_allclose(states.effects, placed.effects.T, atol=1e-10)
    for name, array in target.curvature(states.parameters, states.effects).items():
        np.testing.assert_allclose(array, curvature[name], rtol=1e-7, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("alike", [True, False])
def test_rows_in_blocks_give_the_gradient_of_rows_in_one(alike, monkeypatch):
    """Units of like sizes gather their tiles' gradients, and others have them added one at a time."""
    row = np.arange(len(DATA))
    data = DATA.assign(unit=row % 20 if alike else np.minimum(row // 2, 19))
    problem = build_problem(
        read_job({"model": {"formula": "count ~ x + (x + z + s | unit)", "family": "poisson"}}), data
    )
    values = {name: np.asarray(value)[..., None] for name, value in problem.model.starts()[0].items()}
    effects = [np.random.default_rng(0).normal(0, 0.1, (20, 4, 1))]

    def gradient():
        laid_out = likelihood.laid_out(rowwise(problem.model, problem.fitted))[1]
        return laid_out, kernel(grad(lambda effects: laid_out.log_likelihood(values, effects)))(effects)[0]

    expected = gradient()[1]
    monkeypatch.setattr(likelihood, "MOST_IN_ONE_BLOCK", 0)
    monkeypatch.setattr(likelihood, "ROWS_A_BLOCK", 100)
    in_blocks, of_blocks = gradient()
    assert len(in_blocks.blocks.rows.offset) > 1 and bool(in_blocks.tiles_of) == alike
    np.testing.assert_allclose(of_blocks, expected, rtol=1e-10)


EDITS = """
import sys, numpy as np, distsens
rng = np.random.default_rng(0)
a, b, x = rng.integers(30, size=400), rng.integers(20, size=400), rng.normal(size=400)
data = {"y": rng.poisson(np.exp(0.3 * x + rng.normal(size=30)[a] + rng.normal(size=20)[b])), "a": a, "b": b, "x": x}
for formula, rows in [("y ~ (1 | a) + (1 | b)", 400), ("y ~ x + (1 | a) + (1 | b)", 350)]:
    result = distsens.fit({name: data[name][:rows] for name in data}, formula, family="poisson", workers=0)
    print(result.method, result.verdict, "jax" in sys.modules)
"""


@pytest.mark.integration
def test_neither_a_fit_nor_its_edit_loads_jax():
    printed = subprocess.run([sys.executable, "-c", EDITS], capture_output=True, text=True, check=True).stdout
    assert printed.split() == ["whitened", "ok", "False"] * 2
