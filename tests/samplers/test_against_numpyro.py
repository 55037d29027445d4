"""Whole runs against NumPyro's NUTS. One family runs every time, and all of them in `make validate`."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import distsens
from tests import peers
from tests.helpers import derivatives, quick_for


@pytest.mark.validate
@pytest.mark.parametrize("name", quick_for(["gamma by unit"], peers.MODELS))
def test_family(name):
    keys = peers.MODELS[name]
    data = peers.simulate(keys)
    result = distsens.fit(data, peers.FORMULA, priors=peers.priors_of(keys), workers=0, **keys)
    peer = peers.sample(peers.regression, keys, data)
    assert result.method == "threshold"
    peers.assert_agrees(result, peer, [block for block in ("coef", "cov", "shape", "sigma") if block in peer])
    effects = peer["cov_effects"]
    if "shapes" in peer:
        effects = np.dstack([effects, np.log(peer["shapes"])])
        # The prior on every unit's shape: its score in the rate is the sum of shape/rate − value.
        terms = (peer["coef"][:, 0] - peer["coef"][:, 0].mean()) * -(peer["shapes"] - peer["shapes"].mean(axis=0)).sum(
            axis=1
        )
        row = derivatives(result, "score")["coef[Intercept]", "shape.rate"]
        assert abs(row["derivative"] - terms.mean()) < 4.5 * np.hypot(row["se"], terms.std() / np.sqrt(1000))
    peers.assert_units_agree(result.units, effects.reshape(len(effects), -1))


@pytest.mark.validate
@pytest.mark.parametrize("method", quick_for(["auto"], ["auto", "nuts", "whitened"]))
def test_choice(method):
    data = peers.choices()
    spec = {
        "kind": "choice",
        "task": "task",
        "formula": "chosen ~ price + brand + price:income + (price + brand | person)",
    }
    result = distsens.run({"model": spec, "priors": peers.PRIORS, "sampler": {"method": method}}, data=data, workers=0)
    fixed = np.column_stack([data["price"], data["brand"], data["price"] * data["income"]])
    peer = peers.sample(
        peers.logit_choices, fixed, fixed[:, :2], data["person"], data["set"], data["chosen"], 2, 7, 1.5
    )
    assert result.method == ("threshold" if method == "auto" else method)
    peers.assert_agrees(result, peer, ["coef", "cov"])
    peers.assert_units_agree(result.units, peer["cov_effects"].reshape(-1, 60))

    predicted = distsens.predict(result, data)["mean"].to_numpy()
    utility = np.exp(peer["coef"] @ fixed.T + np.sum(peer["cov_effects"][:, data["person"]] * fixed[:, :2], axis=2))
    chances = utility / (utility @ np.equal.outer(data["set"], data["set"]))
    assert np.all(np.abs(predicted - chances.mean(axis=0)) < 4.5 * chances.std(axis=0) * np.sqrt(2 / 700))


@pytest.mark.integration
def test_crossed_groups_are_integrated_out_and_predict(tmp_path):
    rng = np.random.default_rng(0)
    a, b, x = rng.integers(0, 15, 150), rng.integers(0, 8, 150), rng.normal(size=150)
    data = {"y": rng.normal(x + rng.normal(size=15)[a] + rng.normal(0, 0.5, 8)[b], 0.8), "x": x, "a": a, "b": b}
    priors = peers.PRIORS | {"precision": {"dist": "gamma", "shape": 2, "rate": 1}}
    result = distsens.fit(data, "y ~ x + (1 | a) + (1 | b)", priors=priors, workers=0, out=tmp_path)

    def model():
        coef = numpyro.sample("coef", dist.Normal(0, 2).expand([2]))
        sigma = numpyro.deterministic("sigma", numpyro.sample("precision", dist.Gamma(2, 1)) ** -0.5)
        mean = coef[0] + coef[1] * x + peers.effects("a", 15, 1, 7, 1.5)[a, 0] + peers.effects("b", 8, 1, 7, 1.5)[b, 0]
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", mean), sigma), obs=data["y"])

    peer = peers.sample(model)
    assert (result.verdict, result.method) == ("ok", "threshold")
    assert result.summary["parameter"].to_pylist()[2:4] == ["cov_a[Intercept,Intercept]", "cov_b[Intercept,Intercept]"]
    peers.assert_agrees(result, peer, ["coef", "a", "b", "sigma"])
    peers.assert_units_agree(result.units, np.hstack([peer["a_effects"], peer["b_effects"]])[..., 0])
    predicted = distsens.predict(tmp_path, data)["mean"].to_numpy()
    assert np.all(np.abs(predicted - peer["mean"].mean(axis=0)) < 4.5 * peer["mean"].std(axis=0) * np.sqrt(2 / 400))
