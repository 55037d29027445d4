"""The public functions in a process where the user keeps JAX in float32."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT

EVERY_FUNCTION = """
import json, sys, warnings
import jax, numpy as np
import distsens
from matplotlib.figure import Figure
from tests.helpers import panel

warnings.filterwarnings("error", ".*float64.*")
settings = lambda: (jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir)
before, data = settings(), panel()
assert before[0] == (sys.argv[1] == "1")
formula = "y ~ x + (1 | unit)"
fit = distsens.fit(data, formula, workers=0)
prior = {"dist": "gamma", "shape": 2, "rate": 1}
inference = fit.to_arviz(log_likelihood=True, log_prior=True)
plotted = lambda plot: np.concatenate([line.get_ydata() for line in plot(fit, figure=Figure())[0].lines])
found = {
    "fit": fit.summary["mean"],
    "predict": distsens.predict(fit, data)["mean"],
    "effects": distsens.effects(fit, "x")["mean"],
    "variation": distsens.variation(fit)["mean"],
    "derive": distsens.derive(fit, "exp(coef[x])")["mean"],
    "loo": [distsens.loo(fit, workers=0).elpd],
    "whatif": distsens.whatif(fit, {"coef.sd": 5}).table["new_mean"],
    "check": distsens.check({"tau": fit.draws["sigma"].to_numpy()}, {"tau": prior}).robustness["worst"],
    "local": [distsens.local_sensitivity(prior, fit.draws["sigma"].to_numpy()).worst],
    "likelihood": inference["log_likelihood"]["y"][0, 0],
    "prior": np.concatenate([np.ravel(values[0, 0]) for values in inference["log_prior"].values()]),
    "plots": np.append(plotted(distsens.plots.predictive_check), plotted(distsens.plots.prior_posterior)),
}
assert settings() == before
print(json.dumps({name: np.asarray(values, float).tolist() for name, values in found.items()}))
"""


@pytest.mark.integration
def test_results_do_not_depend_on_the_users_settings_and_those_are_kept():
    def results(float64):
        environment = os.environ | {"JAX_ENABLE_X64": float64, "PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-c", EVERY_FUNCTION, float64]
        return json.loads(subprocess.check_output(command, env=environment))

    off, on = results("0"), results("1")
    for name, values in on.items():
        np.testing.assert_allclose(off[name], values, rtol=1e-10, err_msg=name)
