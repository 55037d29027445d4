"""Effects, means and poststratified averages against the same sums in NumPy, over the unit draws that a run stored."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats

import distsens
from distsens.posterior.posterior import posterior_of
from distsens.report.findings import findings_of
from tests.helpers import by_name, quick_for

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]
FIXED = "scale(x) + t * f"
SMOOTH = "s(v, k = 6)"
FAMILIES = ["gaussian", "bernoulli", "ordinal", "zero_inflated_poisson"]


def simulated(bend=0.0, rows=360):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(2, 1.5, rows), "t": rng.integers(0, 2, rows), "people": rng.random(rows)})
    data = data.assign(f=rng.choice(["a", "b"], rows), g=rng.integers(0, 18, rows), h=rng.integers(0, 9, rows))
    eta = 0.4 * (data.x - 2) + 0.35 * data.t + 0.4 * data.t * (data.f == "b")
    eta += 0.7 * rng.normal(size=18)[data.g] + 0.4 * rng.normal(size=9)[data.h]
    data["v"] = np.random.default_rng(1).uniform(0, 6, rows)
    eta += bend * np.sin(data.v)
    latent = eta + rng.logistic(size=rows)
    counts = rng.poisson(np.exp(eta + 0.5)) * (rng.random(rows) > special.expit(data.t - 1.5))
    responses = {"gaussian": eta + rng.normal(size=rows), "bernoulli": 1 * (latent > 0)}
    return data.assign(**responses, ordinal=1 + np.digitize(latent, [-1, 0.3, 1.5]), zero_inflated_poisson=counts)


def fitted(family, units, folder, bend=0.0, priors=None):
    """Data that have a `bend` get a smooth."""
    terms = [FIXED, *[SMOOTH] * bool(bend), *(f"(1 | {name})" for name in units)]
    model = {"formula": f"{family} ~ {' + '.join(terms)}", "family": family}
    model |= {"zero": "~ t"} if family.startswith("zero") else {}
    job = {"model": model, "sampler": {"keep_unit_draws": True}, "priors": priors or {}}
    return distsens.run(job, data=simulated(bend), out=folder, workers=0)


class ByHand:
    def __init__(self, run, family):
        self.family, self.x = family, simulated().x
        effects = pd.read_parquet(run.path / "unit_draws.parquet")
        self.effects = {
            name: part.pivot(index="unit", columns=["chain", "draw"], values="value").rename(index=int)
            for name, part in effects.groupby("group")
            if name in "gh"
        }
        kept = next(iter(self.effects.values())).columns
        self.draws = run.draws.to_pandas().set_index(["chain", "draw"]).loc[kept]
        self.curve = lambda v: 0
        for name, part in effects.query("unit == 'all'").groupby("group"):
            # The spline through each draw's heights at the knots. The term says what the stored effects mean.
            (term,) = (term for term in posterior_of(run, 1).fitted.regression.terms if term.group.name == name)
            bends = part.pivot(index="term", columns=["chain", "draw"], values="value")[kept].to_numpy()
            self.curve = interpolate.make_interp_spline(term.basis.knots, term.basis.heights @ bends, bc_type="natural")

    def __call__(self, rows, shift=None):
        """(rows, draws). A `shift` of the linear predictor takes the place of the unit effects."""
        b = 1 * (rows.f == "b")
        columns = {"Intercept": 1 + 0 * b, "scale(x)": (rows.x - self.x.mean()) / self.x.std(), "t": rows.t}
        columns |= {"f[T.b]": b, "t:f[T.b]": rows.t * b, "v": rows.v}
        eta = sum(np.outer(column, self.draws.get(f"coef[{name}]", 0)) for name, column in columns.items())
        eta = eta + self.curve(rows.v)
        eta = eta + (sum(u.loc[rows[name]].to_numpy() for name, u in self.effects.items()) if shift is None else shift)
        if self.family == "ordinal":
            return 1 + sum(special.expit(eta - self.draws[f"cutpoint[{k}]"].to_numpy()) for k in (1, 2, 3))
        if self.family == "zero_inflated_poisson":
            zero = self.draws["zero[Intercept]"].to_numpy() + np.outer(rows.t, self.draws["zero[t]"])
            return np.exp(eta) * special.expit(-zero)
        return special.expit(eta) if self.family == "bernoulli" else eta


def expected_draws(table):
    """An ordinal's predictions are the chances of its four categories, which give the expected one."""
    draws = np.array(table["draws"].to_pylist())
    return [1, 2, 3, 4] @ draws.reshape(-1, 4, draws.shape[1]) if "category" in table.column_names else draws


def thinned_like(ours, expected):
    """A question uses evenly spaced draws of a long run."""
    return expected[:, :: -(-expected.shape[1] // ours.shape[1])]


def assert_same_posterior(table, expected):
    """The two share their parameters, and may have other draws of the unit effects."""
    ours = expected_draws(table)
    expected = thinned_like(ours, np.array(expected))
    gaps, sds = ours - expected, np.std(expected, axis=1)
    errors = gaps.std(axis=1) / np.sqrt(gaps.shape[1])
    assert np.all(np.abs(gaps.mean(axis=1)) < 4 * errors + 1e-6 * sds)
    squares = (ours - ours.mean(axis=1, keepdims=True)) ** 2 - (
        expected - np.mean(expected, axis=1, keepdims=True)
    ) ** 2
    assert np.all(np.abs(squares.mean(axis=1)) < 4 * squares.std(axis=1) / np.sqrt(gaps.shape[1]) + 1e-6 * sds**2)


@pytest.mark.parametrize(
    "case",
    quick_for(
        [("gaussian", "gh", 0.8), ("bernoulli", "g", 0)],
        [(family, *terms) for family in FAMILIES for terms in [("g", 0), ("gh", 0.8)]],
    ),
    ids=str,
)
def test_sums_match_those_by_hand(case, tmp_path):
    family, units, bend = case
    run, data = fitted(family, units, tmp_path / "run", bend), simulated()
    mean, groups = ByHand(run, family), [data.f == "a", data.f == "b"]
    contrast = mean(data.assign(t=1)) - mean(data.assign(t=0))
    assert_same_posterior(distsens.effects(run, "t", by="f", draws=True), [contrast[g].mean(axis=0) for g in groups])
    slope = (mean(data.assign(x=data.x + 1e-4)) - mean(data.assign(x=data.x - 1e-4))) / 2e-4
    assert_same_posterior(distsens.effects(run, "x", draws=True), [slope.mean(axis=0)])
    means = [mean(data.assign(f=level, x=3)).mean(axis=0) for level in "ab"]
    assert_same_posterior(distsens.means(run, "f", at={"x": 3}, draws=True), means)
    strata = [np.average(mean(data[g]), axis=0, weights=data.people[g]) for g in groups]
    assert_same_posterior(distsens.predict(run, data, by="f", weights="people", draws=True), strata)
    if bend:
        slope = (mean(data.assign(v=data.v + 1e-4)) - mean(data.assign(v=data.v - 1e-4))) / 2e-4
        assert_same_posterior(distsens.effects(run, "v", by="f", draws=True), [slope[g].mean(axis=0) for g in groups])
        means = [mean(data.assign(v=v)).mean(axis=0) for v in (1.5, 4.5)]
        assert_same_posterior(distsens.means(run, at={"v": [1.5, 4.5]}, draws=True), means)
        assert ["of a curve" in sentence for _, sentence, _ in findings_of(run, 0.95).effects] == [False] * 3 + [True]

    cells, grid = data[:3], np.linspace(-8, 8, 161)
    sd = np.sqrt(mean.draws.filter(regex="^cov").sum(axis=1).to_numpy())
    averaged = sum(0.1 * stats.norm.pdf(z) * mean(cells, z * sd) for z in grid)
    found = distsens.predict(run, cells.drop(columns=["g", "h"]), units="new", by=["x"], draws=True)
    ours, averaged = expected_draws(found), averaged[np.argsort(cells.x)]
    if family == "gaussian" and bend:  # the curve is integrated out, and each question draws it afresh
        assert_same_posterior(found, averaged)
    else:
        assert np.all(np.abs(ours - thinned_like(ours, averaged)).mean(axis=1) < 0.002 * ours.std(axis=1))


def test_a_slope_for_new_units_does_not_depend_on_how_many_rows_are_held_at_once(tmp_path, monkeypatch):
    run = fitted("bernoulli", "g", tmp_path / "run")
    whole = expected_draws(distsens.effects(run, "x", at={"x": [-4, 2, 9]}, units="new", draws=True))
    for scenarios in (3, 5):
        monkeypatch.setattr(
            sys.modules["distsens.posterior.questions.averaging"], "CELLS_A_PASS", scenarios * 360 * (5 + 8)
        )
        in_passes = expected_draws(distsens.effects(run, "x", at={"x": [-4, 2, 9]}, units="new", draws=True))
        assert np.all(np.abs(in_passes - whole).mean(axis=1) < 0.01 * whole.std(axis=1))


@pytest.mark.validate
def test_sensitivities_of_an_effect_match_refits(tmp_path):
    run = fitted("gaussian", "g", tmp_path / "run", priors={"coef": {"dist": "normal", "sd": 0.25}})

    def refitted(changes):
        refit = distsens.whatif(run, changes, refit=True, workers=0).refit
        return distsens.effects(refit, "t").to_pylist()[0]

    effect = distsens.effects(run, "t", draws=True)
    assert effect["prior"][0].as_py() == "coef" and effect["prior_verdict"][0].as_py() != "data_dominate"
    rows = distsens.derivatives(run, effect).to_pylist()
    (slope,) = (row for row in rows if (row["statistic"], row["hyperparameter"]) == ("mean", "coef.mean[t]"))
    low, high = (refitted({"coef.mean[t]": mean}) for mean in (-0.25, 0.25))
    print(
        f"\nderivative {slope['derivative']:.3f} ± {slope['se']:.3f}; refits {(high['mean'] - low['mean']) / 0.5:.3f}"
    )
    error = np.hypot(np.hypot(low["mcse"], high["mcse"]) / 0.5, slope["se"])
    assert abs((high["mean"] - low["mean"]) / 0.5 - slope["derivative"]) < 4 * error < slope["derivative"]
    (changed,) = distsens.whatif(run, {"coef.mean[t]": 0.25}, of=effect).table.to_pylist()
    assert abs(changed["new_mean"] - high["mean"]) < 4 * np.hypot(changed["new_mcse"], high["mcse"])

    # An interval that only just leaves zero out, so that a tipping point is within the weights' reach.
    slopes = by_name(run.summary)["coef[t]"]
    expression = f"coef[t] - {slopes['mean'] - 2.2 * slopes['sd']:.4f}".replace("- -", "+ ")
    tip = distsens.whatif(run, of=expression, width=0.9).tipping.to_pylist()[0]
    assert not tip["holds_zero"]
    refit = distsens.whatif(run, dict(tip["changes"]), of=expression, refit=True, workers=0).refit
    below = 1 - distsens.derive(refit, expression)["above_zero"][0].as_py()
    print(f"the tail beyond zero is {below:.3f} at the tipping point, where 0.05 is meant")
    assert abs(below - 0.05) < 4 * np.hypot(
        tip["tail_se"], np.sqrt(0.05 * 0.95 / min(refit.summary["ess"].to_pylist()))
    )


@pytest.mark.validate
def test_marginal_means_agree_with_emmeans(tmp_path):
    simulated().to_csv(tmp_path / "data.csv", index=False)
    script = f"""
        fit <- lme4::lmer(gaussian ~ {FIXED} + (1 | g), read.csv("data.csv"))
        means <- emmeans::emmeans(fit, "f", lmer.df = "asymptotic")
        both <- rbind(as.matrix(as.data.frame(means)[2:3]), as.matrix(as.data.frame(pairs(means, reverse = TRUE))[2:3]))
        write.csv(both, "means.csv", row.names = FALSE)"""
    if subprocess.run("Rscript -e 'library(emmeans)'", shell=True, capture_output=True).returncode:
        pytest.skip("R with emmeans is not installed (Debian: r-cran-emmeans r-cran-lme4)")
    (tmp_path / "means.R").write_text(script)
    subprocess.run(["Rscript", "means.R"], cwd=tmp_path, check=True)
    run = fitted("gaussian", "g", tmp_path / "run")
    ours = [
        *distsens.means(run, "f", balanced=True).to_pylist(),
        *distsens.effects(run, "f", balanced=True).to_pylist(),
    ]
    for row, (mean, se) in zip(ours, pd.read_csv(tmp_path / "means.csv").to_numpy(), strict=True):
        print(f"{row['quantity']}: {row['mean']:.3f} ± {row['sd']:.3f}; emmeans {mean:.3f} ± {se:.3f}")
        assert abs(row["mean"] - mean) < 4 * row["mcse"]
        assert row["sd"] == pytest.approx(se, rel=0.15)  # lme4 takes the variances for known
