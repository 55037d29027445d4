import numpy as np
import pandas as pd
import pytest

import distsens
from tests import peers
from tests.helpers import ROOT, assert_matches_reference, shared

pytestmark = pytest.mark.validate


@pytest.mark.parametrize(("job", "data"), [("cheese_gamma", "cheese"), ("detailing", "detailing")])
def test_threshold_sampler_agrees_with_the_reference(job, data):
    result = distsens.run(ROOT / f"jobs/{job}.toml", data=shared(f"data/{data}.csv"), workers=0)
    assert (result.verdict, result.method) == ("ok", "threshold")
    assert_matches_reference(result.summary, job)


def test_camera_agrees_with_numpyro():
    data = pd.read_csv(shared("data/camera.csv"))
    result = distsens.run(ROOT / "jobs/camera.toml", data=data, workers=0)
    print(f"\n{result}, {result.info['diagnostics']}, {result.info['timings']}")
    columns = data.loc[:, "canon":"price"].to_numpy()
    person, task = data["id"].to_numpy() - 1, np.arange(len(data)) // 5
    arguments = columns, columns, person, task, data["chosen"].to_numpy(), 10, 13, 13
    peers.assert_agrees(result, peers.sample(peers.logit_choices, *arguments, draws=1000, warmup=500), ["coef", "cov"])
