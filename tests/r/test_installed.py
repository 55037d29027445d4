"""The R package as a user gets it: installed outside the checkout, with the Python that it sets up for itself."""

import json
import os
import subprocess

import numpy as np
import pandas as pd
import pytest

from tests import isolation
from tests.helpers import ROOT
from tests.manual.test_examples import STALE, agree
from tests.r import worked

TEXTBOOK = ROOT.parent / "shared/textbook"
MODELS = ["mlmRev_Exam_2", "lme4_Penicillin_1", "mlmRev_Gcsemv_1", "nlme_Alfalfa_1", "nlme_Earthquake_1"]
MODELS += ["nlme_Oxboys_1", "geepack_spruce_1", "mlmRev_Mmmec_1", "MASS_bacteria_1", "ordinal_wine_1"]
IN_PYTHON = """
import sys, pandas, distsens
for number, model in enumerate(pandas.read_csv(sys.argv[1] + "/models.csv").itertuples(), 1):
    draws = distsens.fit(model.path, model.formula, family=model.family, workers=0).draws.to_pandas()
    draws.filter(regex="^coef").to_csv(f"{sys.argv[1]}/python{number}.csv", index=False)
"""

pytestmark = [pytest.mark.validate, pytest.mark.skipif(not worked.RSCRIPT, reason="needs R, as .ci/run installs it")]


def test_the_worked_analysis_shows_what_it_gives(tmp_path):
    text, figure = worked.rerun(tmp_path)
    assert agree(worked.PAGE.read_text(), text), f"{STALE}\n{text}"
    assert "Warning" not in text and figure.exists()


@pytest.mark.skipif(not TEXTBOOK.exists(), reason="needs ../shared/textbook")
def test_ten_published_models_give_the_draws_of_python_at_little_cost(tmp_path, monkeypatch):
    for name in ("RETICULATE_PYTHON", "VIRTUAL_ENV", "PYTHONPATH"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.chdir(tmp_path)
    settings = {"R_LIBS": str(tmp_path), "WORKON_HOME": str(tmp_path), "PYTHONPATH": "", "LC_ALL": "C.UTF-8"}
    install = f"remotes::install_git('file://{ROOT}', subdir = 'r', git = 'external', dependencies = FALSE)"
    isolation.run([worked.RSCRIPT, "-e", install], **settings)
    first_call = [worked.RSCRIPT, "-e", "invisible(distsens:::python_module())"]
    subprocess.run(
        first_call, env=os.environ | settings | {"PIP_CONSTRAINT": str(ROOT / "constraints.txt")}, check=True
    )

    catalogue = {model["data"]: model for model in json.loads((TEXTBOOK / "models.json").read_text())}
    models = [catalogue[f"{name}.csv"] | {"path": TEXTBOOK / f"{name}.csv"} for name in MODELS]
    pd.DataFrame(models)[["path", "formula", "family"]].to_csv(tmp_path / "models.csv")
    isolation.run([worked.RSCRIPT, ROOT / "tests/r/textbook.R", tmp_path], **settings)
    isolation.run([tmp_path / "r-distsens/bin/python", "-c", IN_PYTHON, tmp_path], **settings)
    for number, model in enumerate(models, 1):
        in_r, in_python = (pd.read_csv(tmp_path / f"{start}{number}.csv") for start in ("", "python"))
        assert list(in_r) == model["terms"]
        np.testing.assert_allclose(in_r / in_python.std().to_numpy(), in_python / in_python.std(), rtol=0, atol=1e-6)
    added, passing = np.loadtxt(tmp_path / "seconds.txt")
    print(f"R adds {added:.2f} s to a call, and a million rows pass in {passing:.2f} s.")
    assert added < 0.3 and passing < 2
