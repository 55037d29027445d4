import sys

import jax
import numpy as np
import pytest
from scipy import special, stats

import distsens
from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from jobs import marginal_likelihood
from tests import exact, isolation
from tests.helpers import MEANS, PROPER, ROOT, assert_matches_exact, assert_same_tables, panel, quick_for, write_csv

HIERARCHY = """\
import jax.numpy as jnp
from jax.scipy.stats import norm
columns, effects = ["y"], ["Intercept"]
parameters = {
    "coef": {"terms": effects, "prior": {"dist": "normal", "mean": 0.5, "sd": 2}},
    "cov": {"kind": "covariance", "terms": effects, "prior": {"dist": "inverse_wishart", "df": 5, "scale": 1.5}},
    "precision": {"kind": "positive", "prior": {"dist": "gamma", "shape": 3, "rate": 2}},
}
def unit_log_density(effect, p, rows, present):
    fit = norm.logpdf(rows["y"], effect[0], p["precision"] ** -0.5)
    return jnp.sum(fit, where=present) + norm.logpdf(effect[0], p["coef"][0], jnp.sqrt(p["cov"][0, 0]))
"""


def job_for(tmp_path, source, unit="unit", **sections):
    (tmp_path / "mine.py").write_text(source)
    return {"model": {"kind": "python", "file": tmp_path / "mine.py", "unit": unit}, "workers": 0, **sections}


@pytest.mark.validate
@pytest.mark.parametrize("proposal", ["collapsed", "joint"])
def test_a_hierarchy_with_an_unused_parameter_against_quadrature(tmp_path, proposal):
    y = exact.example_3_1(12)
    source = HIERARCHY.replace("\n}\n", '\n    "unused": {"prior": {"dist": "normal", "mean": 3, "sd": 50}},\n}\n')
    result = distsens.run(job_for(tmp_path, source, sampler={"proposal": proposal}), data=exact.as_table(y))
    truth = exact.normal_means(y, PROPER)
    assert (result.verdict, result.info["proposal"]) == ("ok", proposal)
    assert abs(result.log_evidence - truth.log_evidence) < 3 * result.log_evidence_se
    sigma = result.draws["precision"].to_numpy() ** -0.5
    assert abs(sigma.mean() - truth.moments["sigma"][0]) < 4 * sigma.std() / np.sqrt(700)
    assert_matches_exact(result, truth.moments | {"unused": (3, 50)})
    first = result.robustness.to_pylist()[0]
    assert {row["prior"] for row in result.robustness.to_pylist() if not row["part_of"]} == {
        *PROPER,
        "unused",
    } and first["verdict"] == "hangs"


def test_padded_units_give_the_density_of_the_built_in_model(tmp_path):
    values = {"coef": np.array([0.7]), "cov": np.array([[1.3]]), "precision": np.float64(0.8)}
    effects = np.random.default_rng(0).normal(size=25)
    mine = build_problem(read_job(job_for(tmp_path, HIERARCHY)), panel()).model
    built_in = build_problem(read_job({"model": {"formula": MEANS}, "priors": PROPER}), panel()).model
    assert len(mine.integrator.buckets) == 1
    assert float(jax.jit(mine.joint)(values, effects + 0.7)) == pytest.approx(
        float(built_in.joint(values, effects)), rel=1e-12
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("import jax.numpy as jnp", "import jax.numpie as jnp", r"mine.py, line 1 .*ModuleNotFoundError"),
        ("def unit_log_density(", "def unit_log_density((", "mine.py, line 9: SyntaxError"),
        ('rows["y"], effect', 'rows["z"], effect', r"line 10 \(`fit = .*for unit '\d+': KeyError: 'z'"),
        ('rows["y"], effect', 'jnp.log(rows["y"] + 2), effect', "line 10 .*for the value.*not a finite number"),
        ('jnp.sqrt(p["cov"][0, 0])', '1 + jnp.sqrt(p["cov"][0, 0] - 1)', "line 11 .*gradient"),
        ("    fit =", "    if effect[0] > 0: pass\n    fit =", "line 10 .*jnp.where in place of if"),
        ("jnp.sum(fit, where=present)", "fit", "has shape"),
        (", where=present", "", "depends on rows where present is false"),
        ("    return", '    return len(fit) * jnp.log(p["precision"]) +', "depends on rows where present is false"),
        ('rows["y"], effect[0]', 'rows["y"], effect[0] + p["coef"][0] * rows["y"].mean()', "depends on rows"),
        ("unit_log_density", "log_lik", "must define unit_log_density"),
        ('"kind": "positive"', '"kind": "positiv"', "Did you mean 'positive'"),
        (', "sd": 2', "", "needs a value of sd"),
        ('["y"], [', '["yy"], [', "Did you mean 'y'"),
    ],
)
def test_faults_are_reported_by_the_users_line(tmp_path, old, new, message):
    assert old in HIERARCHY
    with pytest.raises(InputError, match=message) as caught:
        build_problem(read_job(job_for(tmp_path, HIERARCHY.replace(old, new))), panel())
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("second", [-8.0, 3.0])
def test_two_separated_modes_get_their_shares(tmp_path, second):
    source = f"""
import jax.numpy as jnp
from jax.scipy.stats import norm
parameters = {{"a": {{"prior": "own", "start": 7}}}}
def log_density(p):
    return jnp.logaddexp(jnp.log(0.3) + norm.logpdf(p["a"], 8, 0.2), jnp.log(0.7) + norm.logpdf(p["a"], {second}, 0.1))
"""
    result = distsens.run(job_for(tmp_path, source, unit=None))
    assert result.verdict == "ok" and abs(result.log_evidence) < 4 * result.log_evidence_se
    assert abs(np.mean(result.draws["a"].to_numpy() > 6) - 0.3) < 4 * np.sqrt(0.21 / 800)


@pytest.mark.validate
def test_units_with_two_modes_are_flagged(tmp_path):
    source = HIERARCHY.replace('rows["y"], effect[0]', 'rows["y"], effect[0] ** 2').replace('p["coef"][0]', "0")
    y = np.random.default_rng(0).normal(np.linspace(4, 9, 10)[:, None], 0.5, (10, 10))
    with pytest.warns(UserWarning, match="have a second mode: 10"):
        assert distsens.run(job_for(tmp_path, source), data=exact.as_table(y), draws=100).verdict != "ok"


@pytest.mark.validate
def test_a_bare_density_with_a_sparsity_pattern(tmp_path):
    source = """
import jax.numpy as jnp
from scipy import sparse
sparsity = sparse.eye_array(40, k=1)
def log_density(x):
    return -(x[0] - 1) ** 2 / 2 - jnp.sum((x[1:] - 0.5 * x[:-1]) ** 2) / 2
"""
    result = distsens.run(job_for(tmp_path, source, unit=None))
    assert (result.verdict, result.info["proposal"]) == ("ok", "joint")
    assert abs(result.log_evidence - 20 * np.log(2 * np.pi)) < 4 * result.log_evidence_se
    assert_matches_exact(result, {f"x[{t}]": (0.5**t, np.sqrt((1 - 0.25 ** (t + 1)) / 0.75)) for t in range(40)})


@pytest.mark.integration
@pytest.mark.parametrize("rows", quick_for([200], [200, 2000]))
@pytest.mark.parametrize("covariates", quick_for([5], [5, 25, 100]))
def test_evidence_of_table_3(monkeypatch, covariates, rows):
    monkeypatch.setenv("COVARIATES", "")  # restored afterwards
    x, y = marginal_likelihood.simulate(rows, covariates, 0)
    result = marginal_likelihood.fit(x, y)
    assert result.verdict == "ok"
    assert abs(result.log_evidence - marginal_likelihood.exact(x, y)) < 3 * result.log_evidence_se


@pytest.mark.integration
def test_the_model_reaches_workers_that_cannot_see_its_files(tmp_path):
    """The file deletes itself and the module beside it as it is loaded."""
    source = HIERARCHY.replace("from jax.scipy.stats import norm", "import os, beside\nnorm = beside")
    source += "os.remove(__file__); os.remove(beside.__file__)\n"

    def write():
        (tmp_path / "beside.py").write_text("from jax.scipy import stats\ndef logpdf(*a): return stats.norm.logpdf(*a)")
        return job_for(tmp_path, source, data={"path": str(write_csv(tmp_path / "data.csv", panel()))})

    in_process = distsens.run(write(), draws=100)
    job = write()
    job["model"]["file"] = str(job["model"]["file"])
    script = f"import distsens; distsens.run({job!r}, draws=100, workers=1, out={str(tmp_path / 'out')!r})"
    isolation.run([sys.executable, "-B", "-c", script])
    assert not list(tmp_path.glob("*.py"))
    assert_same_tables(in_process, distsens.load(tmp_path / "out"))


@pytest.mark.integration
def test_the_manuals_hierarchy_runs_and_recovers_its_parameters(tmp_path):
    source = (ROOT / "docs/python-models.md").read_text().split("```python\n")[1].partition("```")[0]
    rng, patient = np.random.default_rng(0), np.repeat(np.arange(60), 1 + np.arange(60) % 7)
    age = rng.normal(size=len(patient))
    data = {"visits": rng.poisson(np.exp(rng.normal(1, 0.5, 60)[patient] + 0.3 * age)), "age": age, "patient": patient}
    result = distsens.run(job_for(tmp_path, source, unit="patient"), data=data)
    assert (result.verdict, result.method) == ("ok", "threshold")
    assert np.all(np.abs(result.summary["mean"].to_numpy() - [1, 0.3, 0.5]) < 4 * result.summary["sd"].to_numpy())


def test_scipy_on_the_rows_is_reported_by_its_line(tmp_path):
    source = "from scipy import special\ncolumns, parameters = ['y'], {'a': {'prior': 'own'}}\n"
    source += "def log_density(p, rows):\n    return special.gammaln(rows['y']).sum() - p['a'] ** 2\n"
    with pytest.raises(InputError, match=r"line 4 .*Use jax\.numpy"):
        distsens.run(job_for(tmp_path, source, unit=None), data={"y": [1.0, 2.0]})


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_heavy_tailed_effects_have_the_right_evidence_and_their_short_sds_are_flagged(tmp_path):
    source = """
import jax, jax.numpy as jnp
columns, effects = ["y"], ["level"]
parameters = {"mean": {"prior": {"dist": "normal", "sd": 1}}}
def unit_log_density(effect, p, rows):
    fit = jax.nn.log_sigmoid((2 * rows["y"] - 1) * (p["mean"] + effect[0])).sum()
    return fit + jax.scipy.stats.t.logpdf(effect[0], 3, 0, 0.5)
"""
    y = np.resize([[0, 0], [0, 1], [1, 1]], (30, 2))
    result = distsens.run(job_for(tmp_path, source), data=exact.as_table(y))
    mean, effect = np.linspace(-3, 3, 121), np.linspace(-2000, 2000, 80_001)[:, None]
    chance = special.expit(mean + effect)
    joint = [stats.t.pdf(effect, 3, 0, 0.5) * 0.05 * chance**n * (1 - chance) ** (2 - n) for n in range(3)]
    posterior = stats.norm.pdf(mean) * 0.05 * np.prod([part.sum(axis=0) ** 10 for part in joint], axis=0)
    assert abs(result.log_evidence - np.log(posterior.sum())) < 3 * result.log_evidence_se
    weights = joint[0] / joint[0].sum(axis=0) @ posterior / posterior.sum()
    sd = np.sqrt(weights @ effect**2 - (weights @ effect) ** 2).item()
    assert result.units["sd"][0].as_py() < 0.97 * sd  # no Gauss–Hermite rule reaches far enough into such a tail
    assert [check["name"] for check in result.info["checks"] if check["verdict"] != "ok"] == ["unit_effects"]


def test_a_derivative_rule_that_reads_the_rows_is_used_as_it_is(tmp_path):
    ruled = HIERARCHY.replace(
        '    fit = norm.logpdf(rows["y"], effect[0],',
        "    gap = jax.custom_jvp(lambda level: level - rows['y'])\n"
        "    gap.defjvp(lambda level, change: (level[0] - rows['y'], change[0] + 0 * rows['y']))\n"
        "    fit = norm.logpdf(gap(effect[0]), 0,",
    )
    jobs = (read_job(job_for(tmp_path, source)) for source in (HIERARCHY, "import jax\n" + ruled))
    plain, with_rule = (jax.device_put(build_problem(job, panel()).model) for job in jobs)
    assert plain.integrator.units.can_vectorise and not with_rule.integrator.units.can_vectorise
    assert with_rule.collapsed(with_rule.starts()[0], None)[0] == pytest.approx(
        plain.collapsed(plain.starts()[0], None)[0]
    )


@pytest.mark.integration
def test_tightly_correlated_parameters_raise_no_alarm_from_the_gradients(tmp_path):
    source = HIERARCHY.replace('["y"], [', '["y", "year"], [').replace('effect[0], p["pre', 'effect[0] + trend, p["pre')
    source = source.replace(
        "    fit =", '    trend = p["trend"] @ jnp.stack([1 + 0 * rows["year"], rows["year"]])\n    fit ='
    )
    source = source.replace("\n}\n", '\n    "trend": {"size": 2, "prior": {"dist": "normal", "sd": 1000}},\n}\n')
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(100), 5)
    data = {"unit": unit, "year": 2018.0 + year, "y": rng.normal(size=20)[unit] + rng.normal(size=100)}
    result = distsens.run(job_for(tmp_path, source, sampler={"method": "metropolis", "draws": 400}), data=data)
    assert result.verdict == "ok" and "mean_gradient" in {check["name"] for check in result.info["checks"]}
