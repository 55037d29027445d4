"""Over data drawn from the prior, the truth is one more posterior draw."""

from collections import Counter

import jax
import pytest

from distsens.models.charts import CovarianceChart, PrecisionChart
from tests.calibration import SIMULATORS, calibrate, outside_bands, p_values

pytestmark = pytest.mark.validate
REPLICATES = 200


@pytest.fixture
def compiled():
    """How often each kernel is compiled, or fetched from the cache on disk. JAX's own single operations are left out,
    since each is compiled once for every shape of array that a model has; and so are the empty functions
    with which XLA is asked about its options."""
    counts = Counter()

    def listen(event, seconds, fun_name="", **_):
        name = fun_name.removeprefix("jit(").removesuffix(")")
        if not (name == "<lambda>" or hasattr(jax.numpy, name) or hasattr(jax.lax, name)):
            counts[fun_name] += event.endswith("backend_compile_duration")

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    yield counts
    jax.monitoring.unregister_event_duration_listener(listen)
    jax.clear_caches()


@pytest.mark.parametrize("name", SIMULATORS)
def test_ranks_are_uniform(name, tmp_path, compiled):
    verdicts, ranks = calibrate(SIMULATORS[name], REPLICATES, tmp_path)
    least = p_values(ranks).agg(["idxmin", "min"]).tolist()
    print(f"{name}: {dict(Counter(verdicts))}, {ranks.shape[1]} quantities, least p {least}, compiled {+compiled}")
    assert verdicts.count("ok") >= 0.98 * REPLICATES
    assert not outside_bands(ranks)
    # The data choose between two charts for a covariance, and each has its own kernels.
    assert max(compiled.values(), default=0) <= 2


def test_a_forgotten_jacobian_is_caught(tmp_path, monkeypatch, compiled):
    for kind in (CovarianceChart, PrecisionChart):
        monkeypatch.setattr(kind, "constrain", lambda chart, point, right=kind.constrain: (right(chart, point)[0], 0.0))
    verdicts, ranks = calibrate(SIMULATORS["gaussian"], REPLICATES, tmp_path)
    print(f"wrong on purpose: {dict(Counter(verdicts))}, outside the bands: {outside_bands(ranks)}")
    assert {"cov[Intercept,Intercept]", "cov[x,x]"} <= set(outside_bands(ranks))
