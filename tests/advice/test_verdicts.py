"""A run that fails a check is run again as the check advises, and then passes it."""

import re

import numpy as np
import pytest

import distsens
from distsens.numerics import rules
from tests import exact
from tests.helpers import FLAT, MEANS, PROPER, SLOPES, panel
from tests.models import test_user_sweep as sweeps

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::UserWarning")]
DATA, RNG = panel(), np.random.default_rng(1)
DATA |= {"above": 1 * (DATA["x"] > 0), "few": DATA["unit"] % 2, "far": DATA["x"] + 1e6}
SQUARE = dict(zip("ab", np.divmod(np.arange(36), 6), strict=True))
SQUARE["y"] = 1000 + RNG.normal(size=6)[SQUARE["a"]] + RNG.normal(size=6)[SQUARE["b"]] + RNG.normal(size=36)
LIGHT = {"cov": {"dist": "lkj", "sd": {"dist": "half_normal", "scale": 1}}}
PATHWISE, BUMP = ({"methods": ["score", *methods]} for methods in (["pathwise"], ["pathwise", "bump"]))


def gibbs(**keys):
    return {"sampler": {"method": "gibbs", **keys}}


def coef_sd(sd):
    return {"priors": PROPER | {"coef": {"dist": "normal", "sd": sd}}}


# The advice, the arguments of the fit that draws it, and those that change when it is followed.
CASES = [
    ("Raise [sampler] warmup, or leave it out", gibbs(warmup=1), gibbs()),
    ("sds. Raise [sampler] warmup", gibbs(warmup=0, draws=20) | {"sensitivity": PATHWISE}, gibbs(warmup=500)),
    (
        "a prior with a lighter tail",
        {"formula": "y ~ x + (1 | few)", "priors": {"cov": {"dist": "inverse_wishart", "df": 1, "scale": 1}}},
        {"priors": LIGHT},
    ),
    ("Change that function", {"derived": {"it": "log(coef[w] - 0.5)"}}, {"derived": {"it": "exp(coef[w] - 0.5)"}}),
    (
        "smooth that function",
        {"derived": {"it": lambda p: 1.0 * (p["coef[w]"] > 0.5)}, "sensitivity": PATHWISE},
        {"derived": {"it": lambda p: (p["coef[w]"] - 0.5) / (1 + (p["coef[w]"] - 0.5) ** 2) ** 0.5}},
    ),
    (
        "far from zero: centre it",
        {"formula": "y ~ far + (far | unit)", "sensitivity": BUMP},
        {"formula": "y ~ center(far) + (center(far) | unit)"},
    ),
    (
        "If a prior is flat",
        {"formula": "above ~ x", "family": "bernoulli", "priors": {"coef": FLAT["coef"]}},
        {"priors": {}},
    ),
    (
        "Widen that prior",
        {"data": SQUARE, "formula": "y ~ (1 | a) + (1 | b)", "sampler": {"method": "nuts"}} | coef_sd(60),
        coef_sd(2000),
    ),
    (
        'use proposal = "collapsed"',
        {"data": panel(300), "sampler": {"method": "threshold", "proposal": "joint", "draws": 200}},
        {"sampler": {"method": "threshold", "proposal": "collapsed"}},
    ),
]


def fit(**arguments):
    return distsens.fit(**{"data": DATA, "formula": SLOPES, "workers": 0} | arguments)


@pytest.mark.parametrize(("advice", "before", "changes"), CASES, ids=[case[0] for case in CASES])
def test_the_advice_of_a_check_mends_the_run(advice, before, changes):
    assert advice in " ".join(fit(**before).reasons)
    after = fit(**before | changes)
    assert after.verdict == "ok", after.reasons


def test_the_draws_that_are_advised_make_the_chains_long_enough():
    slow = {"formula": "y ~ x + w", "sampler": {"method": "hmc", "step_size": 0.05, "trajectory_time": 0.15}}
    (advised,) = set(re.findall(r"more draws, such as ([\d,]*\d)", " ".join(fit(**slow, draws=20).reasons)))
    after = fit(**slow, draws=int(advised.replace(",", "")))
    assert after.verdict == "ok", (advised, after.reasons)


def test_nuts_serves_where_the_quadrature_is_too_coarse(monkeypatch):
    monkeypatch.setattr(rules, "can_rise", lambda *_: False)  # as with many effects a unit
    rng = np.random.default_rng(0)
    data = exact.as_table(1 * (rng.logistic(size=(60, 4)) < rng.normal(0, 2.5, (60, 1))))
    binary = {"data": data, "formula": MEANS, "family": "bernoulli"}
    assert 'use method = "nuts"' in " ".join(fit(**binary, sampler={"method": "threshold"}).reasons)
    assert fit(**binary, sampler={"method": "nuts"}).verdict == "ok"


def test_a_sweep_that_never_forgets_its_start_gives_way_to_another_chain(tmp_path):
    source = "import jax.numpy as jnp\n" + sweeps.SIGN.replace(", lower=0", ", -99")
    source = source.replace('"theta"].mean,', '"theta"].mean + 9 * jnp.sin(3 * p["theta"]),')
    assert 'try method = "whitened"' in " ".join(sweeps.run(tmp_path, source).reasons)
    source += "def log_density(p):\n    return 0 * p['theta']\n"
    assert sweeps.run(tmp_path, source, sampler={"method": "whitened"}).verdict == "ok"


def test_tighter_priors_on_the_variances_leave_fewer_divergences():
    def divergences(sd):
        run = fit(formula="y ~ x + (1 | few)", sampler={"method": "nuts"}, priors={"cov": {"dist": "lkj", "sd": sd}})
        (check,) = (check for check in run.info["checks"] if check["name"] == "divergences")
        return int(re.sub(r"\D", "", check["finding"]))

    assert divergences({"dist": "half_normal", "scale": 0.3}) < divergences({"dist": "half_cauchy", "scale": 1000})
