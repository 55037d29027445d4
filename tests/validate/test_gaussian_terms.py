"""Gaussian models with several terms, on real data with default priors, against lme4's REML estimates."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import distsens
from tests.helpers import shared

pytestmark = [pytest.mark.validate, pytest.mark.skipif(not shutil.which("Rscript"), reason="R is absent")]

FORMULAS = {
    "penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "growth": "math ~ year + (year | childid) + (year | schoolid)",
    "chemistry": "score ~ gcsecnt + (1 | school) + (1 | lea)",
}
LME4 = r"""
given <- commandArgs(TRUE)
fit <- lme4::lmer(as.formula(given[2]), read.csv(given[1]))
v <- subset(as.data.frame(lme4::VarCorr(fit)), grp != "Residual")
effects <- as.data.frame(lme4::ranef(fit))
name <- c(sprintf("coef[%s]", names(lme4::fixef(fit))), "sigma",
          sprintf("cov_%s[%s,%s]", v$grp, v$var1, ifelse(is.na(v$var2), v$var1, v$var2)),
          paste(effects$grpvar, effects$grp, effects$term))
value <- c(lme4::fixef(fit), sigma(fit), v$vcov, effects$condval)
write.csv(data.frame(name = gsub("[()]", "", name), value), row.names = FALSE)
"""


@pytest.mark.parametrize("name", FORMULAS)
def test_estimates_lie_well_inside_the_posterior(name, tmp_path):
    """A posterior mean is not a REML estimate, so these gaps are in posterior sds and not in Monte Carlo errors."""
    path, script = shared(f"data/{name}.csv"), tmp_path / "fit.R"
    script.write_text(LME4)
    printed = subprocess.run(["Rscript", script, path, FORMULAS[name]], capture_output=True, text=True, check=True)
    theirs = pd.read_csv(io.StringIO(printed.stdout), index_col="name")["value"]
    result = distsens.fit(path, FORMULAS[name], workers=0)
    assert (result.verdict, result.method) == ("ok", "threshold"), result.reasons
    summary, units = result.summary.to_pandas().set_index("parameter"), result.units.to_pandas()
    units.index = units["group"] + " " + units["unit"] + " " + units["term"]
    assert set(theirs.index) == {*summary.index, *units.index}
    gaps = abs(summary["q50"] - theirs[summary.index]) / summary["sd"]
    assert gaps.max() < 1 and gaps.filter(like="coef").max() < 0.25, gaps
    assert np.max(abs(units["mean"] - theirs[units.index]) / units["sd"]) < 0.5
