"""The collapsed Gibbs sampler: its steps against dense algebra, and its runs against exact independent draws."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy import special, stats

import distsens
from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms import eliminated
from distsens.latent.forms.kinds import build_problem
from distsens.models.charts import centred_at
from distsens.samplers.choose import choose
from distsens.samplers.crossed.blocks import Totals
from distsens.samplers.crossed.centre import MOST_MEMORY, find_centre
from distsens.samplers.crossed.moves import Proposal, chosen
from distsens.samplers.crossed.sweep import BlockPosterior, State, Sweeper
from tests import isolation
from tests.helpers import PROPER, assert_same_tables, model_of, quick_for
from tests.models.test_several_terms import pupils, ratings, unit_columns

CHAINS = 3


@pytest.mark.parametrize(
    ("terms", "most_dense", "arrangement"),
    [
        ("(1 | item) + (1 | pupil) + (1 | day)", 0, [(2,), (0,), (1,)]),
        ("(x | pupil) + (x | item) + (1 | school) + (1 | day)", 0, [(3,), (1,), (0, 2)]),
        ("(1 | pupil) + (x || school) + (x | item) + (1 | day)", 3, [(2, 3), (0, 1, 3)]),
    ],
)
def test_each_block_has_its_exact_posterior_given_the_other_effects(terms, most_dense, arrangement):
    rng = np.random.default_rng(2)
    data = pupils() | {"w": 1 + np.arange(90) % 2}
    model = model_of(data, f"y ~ x + {terms}", PROPER, weights="w")
    totals = Totals(model)
    assert totals.arrangement(most_dense) == arrangement
    blocks = list(map(totals.block, arrangement))
    coordinates = centred_at(model, model.starts()[0], ("coef",))
    points, positions = rng.normal(size=(2, CHAINS, coordinates.size)), rng.normal(size=(totals.sizes.sum(), CHAINS))
    rows = np.arange(90).repeat(data["w"])
    columns = np.column_stack([np.ones(90), data["x"], unit_columns(data, model.groups)])[rows]

    def dense(block, names, point, effects):
        """The log density of the block's variances, and the mean and covariance of the coefficients and its effects."""
        values = coordinates.constrain(point)[0]
        covs = [model.terms[term].covariance(values) for term in block.terms for _ in range(model.groups[term].units)]
        prior, mean = scipy.linalg.block_diag(4 * np.eye(2), *covs), np.append([0.5, 0.5], 0 * block.places)
        inside = columns[:, np.append([0, 1], 2 + block.places)]
        residuals = data["y"][rows] - columns[:, 2 + block.other_places] @ effects[block.other_places] - inside @ mean
        marginal = inside @ prior @ inside.T + np.eye(len(rows)) / values["precision"]
        gain = np.linalg.solve(marginal, inside @ prior).T
        log_density = stats.multivariate_normal(cov=marginal).logpdf(residuals)
        for name in names:
            log_density += model.priors[name].log_density(values[name])
            log_density += coordinates.charts[name].constrain(point[coordinates.positions[name]])[1]
        return log_density, mean + gain @ residuals, prior - gain @ inside @ prior

    for block in blocks:
        state = State(points[0], positions.copy(), np.zeros((CHAINS, 2)))
        effects_of = Sweeper(model, blocks, coordinates, [], state).effects
        posterior = BlockPosterior(model, coordinates, block, CHAINS)
        posterior.condition_on(state)
        names = posterior.coordinates.charts
        expected = [[dense(block, names, *pair) for pair in zip(row, effects_of(), strict=True)] for row in points]
        log_densities = posterior.log_densities(np.concatenate(points)[:, posterior.columns])
        np.testing.assert_allclose(log_densities + model.constant, [one[0] for row in expected for one in row])
        draws = []
        for normals in np.eye(3 + len(block.places), 2 + len(block.places), -1):
            posterior.draw(state, np.tile(normals, (CHAINS, 1)))
            draws.append(np.hstack([state.coef, effects_of()[:, block.places]]))
        for (mean, *steps), (_, exact_mean, exact_cov) in zip(np.swapaxes(draws, 0, 1), expected[0], strict=True):
            np.testing.assert_allclose(mean, exact_mean, atol=1e-9)
            np.testing.assert_allclose((steps - mean).T @ (steps - mean), exact_cov, atol=1e-9)


@pytest.mark.parametrize(("walks", "candidates"), [(0.0, 1), (0.0, 4), (1.0, 3)])
def test_a_move_keeps_a_skewed_target_that_its_proposal_fits_poorly(walks, candidates):
    """The target is the logs of two gamma variates, from which the chains start."""
    rng, shapes, chains = np.random.default_rng(0), np.array([0.5, 4.0]), 20_000
    proposal = replace(Proposal.like(np.array([0.5, 1.0]), np.array([[1.0, 0.3], [0.3, 0.8]]), candidates), walks=walks)
    points = start = np.log(rng.gamma(shapes, size=(chains, 2)))
    for _ in range(10):
        every, log_proposal = proposal.around(points, rng)
        with np.errstate(over="ignore"):
            log_target = every @ shapes - np.exp(every).sum(axis=-1)
        points = every[chosen(log_target - log_proposal, rng), np.arange(chains)]
    assert np.mean(points != start) > 0.5
    uniforms = special.gammainc(shapes, np.exp(points))
    for level in (0.05, 0.5, 0.95):
        assert np.all(np.abs(np.mean(uniforms < level, axis=0) - level) < 4 * np.sqrt(level * (1 - level) / chains))


def test_a_sharpened_proposal_keeps_a_funnel_and_moves_in_its_wide_end():
    """The first coordinate is standard normal, and is minus the log of the second's sd."""
    rng, chains = np.random.default_rng(0), 20_000

    def log_target(points):
        with np.errstate(all="ignore"):
            log_densities = stats.norm.logpdf(points[..., 1], 0, np.exp(-points[..., 0])) - points[..., 0] ** 2 / 2
        return np.nan_to_num(log_densities, nan=-np.inf)

    plain = Proposal.like(np.array([1.0, 0.0]), np.diag([1.0, np.exp(-2)]), 2)  # as at the mode
    logs, standard = rng.normal(size=(2, chains))
    start = np.column_stack([logs, standard * np.exp(-logs)])
    moved = []
    for proposal in (plain, plain.sharpened(log_target, 4, rng)):
        every, log_proposal = proposal.around(start, rng)
        points = every[chosen(log_target(every) - log_proposal, rng), np.arange(chains)]
        moved.append(np.mean(points[logs < -1, 0] != logs[logs < -1]))
        uniforms = special.ndtr([points[:, 0], points[:, 1] * np.exp(points[:, 0])])
        for level in (0.05, 0.5, 0.95):
            assert np.all(np.abs(np.mean(uniforms < level, axis=1) - level) < 4 * np.sqrt(level * (1 - level) / chains))
    assert moved[1] > max(0.5, 2 * moved[0])


def almost_nested(groups, strays):
    """Precise rows of units that each keep to one group, but for a few."""
    rng = np.random.default_rng(0)
    unit = np.arange(groups * 60) // 15
    group = np.where(np.arange(len(unit)) % (len(unit) // strays), unit % groups, (unit + 1) % groups)
    y = rng.normal(size=4 * groups)[unit] + rng.normal(size=groups)[group] + 0.2 * rng.normal(size=len(unit))
    return {"y": y, "unit": unit, "group": group}


@pytest.mark.parametrize("groups", [10, 260])
def test_a_small_term_that_another_is_almost_nested_in_joins_its_block(groups, monkeypatch):
    monkeypatch.setattr(eliminated, "MOST_WORK", -np.inf)
    model = model_of(almost_nested(groups, 2), "y ~ 1 + (1 | unit) + (1 | group)")
    centre = find_centre(model, model.starts()[0], np.random.default_rng(0))
    assert (len(centre.blocks), centre.memory) == ((1, 1) if groups == 10 else (2, MOST_MEMORY))


def test_it_is_taken_for_large_crossed_terms_and_refuses_what_it_cannot_sample():
    def sampler(formula, priors=None, family="gaussian", **keys):
        job = read_job({"model": {"formula": formula, "family": family}, "sampler": keys, "priors": priors or {}})
        data = ratings(600, 300)
        return choose(job, build_problem(job, data | {"n": 1 * (data["y"] > 0)})).sampler.name

    crossed = "~ 1 + (1 | item) + (1 | rater)"
    heavy = {"coef": {"dist": "student_t", "df": 3, "mean": 0, "scale": 2}}
    assert sampler("y" + crossed) == "crossed"
    assert sampler("y" + crossed, heavy) == sampler("n" + crossed, family="poisson") == "whitened"
    with pytest.raises(InputError, match="needs a normal or flat prior on coef"):
        sampler("y" + crossed, heavy, method="crossed")
    for formula, family in [("n" + crossed, "poisson"), ("y ~ 1 + (1 | item)", "gaussian")]:
        with pytest.raises(InputError, match="is for Gaussian rows with several unit terms"):
            sampler(formula, family=family, method="crossed")


HALF_NORMAL = {"dist": "lkj", "eta": 2, "sd": {"dist": "half_normal", "scale": 1}}
RUNS = {
    "slopes that do not vary": ("y ~ x + (x | pupil) + (x | item) + (1 | school)", {}),
    "a smooth, and priors with no conjugate step": ("y ~ s(x) + (1 | pupil) + (1 | item)", {"cov": HALF_NORMAL}),
    "no coefficients": ("y ~ 0 + (1 | pupil) + (1 | day) + (1 | pupil:day)", {}),
}


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.*hangs? on")
@pytest.mark.parametrize("name", quick_for(list(RUNS)[1:], RUNS))
def test_the_posterior_is_that_of_exact_independent_draws(name):
    formula, priors = RUNS[name]
    exact, chain = (
        distsens.fit(pupils(300), formula, priors=priors, sampler={"method": method, "draws": 2000}, workers=0)
        for method in ("threshold", "crossed")
    )
    assert (exact.verdict, chain.verdict, chain.method) == ("ok", "ok", "crossed"), chain.reasons
    ours, theirs = chain.summary.to_pandas(), exact.summary.to_pandas()
    for figure, error in [("mean", "mcse"), ("q05", "q05_mcse"), ("q95", "q95_mcse")]:
        assert (abs(ours[figure] - theirs[figure]) < 4.5 * np.hypot(ours[error], theirs[error])).all(), figure
    ours, theirs = chain.units.to_pandas(), exact.units.to_pandas()
    for column in ("mean", "sd", "total_mean", "total_sd"):
        scale = theirs["total_sd" if "total" in column else "sd"]
        assert (abs(ours[column] - theirs[column]) / scale).max() < 4 / np.sqrt(400), column


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.*hangs? on")
def test_entangled_terms_go_to_the_whitened_chain_or_are_doubtful(monkeypatch):
    monkeypatch.setattr(eliminated, "MOST_WORK", -np.inf)
    monkeypatch.setattr("distsens.samplers.crossed.centre.DENSE_EFFECTS", (0,))
    data, formula = almost_nested(10, 2), "y ~ 1 + (1 | unit) + (1 | group)"
    result = distsens.fit(data, formula, sampler={"draws": 400}, workers=0)
    assert (result.verdict, result.method) == ("ok", "whitened")
    assert "so entangled" in " ".join(result.info["notes"])
    monkeypatch.setattr("distsens.samplers.crossed.plan.CrossedChain.longest", 400)
    with pytest.warns(UserWarning):
        forced = distsens.fit(data, formula, sampler={"method": "crossed", "draws": 400}, workers=0)
    assert forced.verdict != "ok" and "too entangled" in " ".join(forced.reasons)


@pytest.mark.integration
def test_a_prior_that_a_term_can_explain_away_is_not_called_ok_at_the_wrong_mode():
    """On a grid, the mean of the intercept is 37.5, and either term may take up the rest."""
    rng, (a, b) = np.random.default_rng(1), np.divmod(np.arange(36), 6)
    data = {"y": 1000 + rng.normal(size=6)[a] + rng.normal(size=6)[b] + rng.normal(size=36), "a": a, "b": b}
    priors = PROPER | {"coef": {"dist": "normal", "sd": 60}}
    with pytest.warns(UserWarning):
        result = distsens.fit(
            data, "y ~ 1 + (1 | a) + (1 | b)", priors=priors, sampler={"method": "crossed"}, workers=0
        )
    assert result.verdict != "ok" and "A mode with about" in " ".join(result.reasons)


# As if sweeps were costly, so that the chains take several tasks.
RUN = """
import contextlib, sys, distsens
from distsens.engine.journal import Journal
from distsens.samplers.crossed import plan
plan.TOGETHER = (2,)
job = {"model": {"formula": "y ~ x + (1 | pupil) + (1 | item)"}, "data": {"path": sys.argv[1]}}
job["sampler"] = {"method": "crossed", "draws": 400}
for workers in (0, 2):
    distsens.run(job, workers=workers, out=f"{sys.argv[2]}/{workers}")

record, recorded = Journal.record, []
def interrupted(*arguments):
    recorded.append(record(*arguments))
    if len(recorded) == 5:
        raise KeyboardInterrupt
Journal.record = interrupted
for attempt in range(2):
    with contextlib.suppress(KeyboardInterrupt):
        distsens.run(job, workers=0, out=f"{sys.argv[2]}/resumed", resume=True)
"""


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.*hangs? on")
def test_the_tables_are_the_same_on_any_pool_and_after_a_resume_and_they_predict(tmp_path):
    data = pd.DataFrame(pupils())
    data.to_csv(tmp_path / "data.csv", index=False)
    isolation.run([sys.executable, "-c", RUN, tmp_path / "data.csv", tmp_path])
    alone, shared, resumed = (distsens.load(tmp_path / name) for name in ("0", "2", "resumed"))
    assert_same_tables(alone, shared)
    assert_same_tables(alone, resumed)
    assert resumed.info["engine"]["tasks_from_checkpoints"] == 5
    exact = distsens.fit(data, "y ~ x + (1 | pupil) + (1 | item)", workers=0)
    ours, theirs = (distsens.predict(result, data).to_pandas() for result in (alone, exact))
    for column in ("mean", "sd"):
        assert (abs(ours[column] - theirs[column]) / theirs["sd"]).max() < 4.5 / np.sqrt(400), column
