"""Which runs saw the same data. Each stands in for a fit, with what a fit records."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from distsens import InputError
from distsens.comparison.same_data import checked_names
from distsens.job.reader import read_job
from tests.helpers import design_of

S, N = np.array([1, 4, 2, 0, 3, 3]), np.array([5, 7, 5, 6, 9, 3])
DATA = pd.DataFrame({"s": S, "n": N, "f": N - S, "p": S / N, "x": [0.1, 0.5, 2, 3, 4, 7], "z": S % 2})
DATA = DATA.assign(log_n=np.log(N).round(14), fate=np.where(S % 2, "dead", "alive"), shuffled=np.roll(S % 2, 1))
BINOMIAL = {"family": "binomial"}


def run(formula, data=DATA, **keys):
    design = design_of(data, formula, **keys)
    job = read_job({"model": {"formula": formula, **keys}}).model_dump(exclude_none=True)
    info = {"job": job, "data": {"response": design.observed}}
    return SimpleNamespace(path=None, info=info, data=design.columns.complete_rows())


def test_one_response_written_two_ways_is_the_same_data():
    counts = run("s ~ x", trials="n", **BINOMIAL)
    ways = ["cbind(s, n - s) ~ x", "cbind(s, f) ~ 1", "cbind(f, s) ~ x", "p | trials(n) ~ x"]
    assert len(checked_names([counts, *(run(way, DATA[::-1], **BINOMIAL) for way in ways)])) == 5
    assert len(checked_names([run("fate ~ x", **BINOMIAL), run("z ~ x", family="bernoulli")])) == 2
    assert len(checked_names([run("z ~ x", DATA.assign(z=DATA.fate), **BINOMIAL), run("z ~ x", **BINOMIAL)])) == 2
    assert len(checked_names([run("log(n) ~ 1"), run("log_n ~ x")])) == 2


def test_other_responses_are_not():
    for first, second in [
        (run("cbind(s, n) ~ x", **BINOMIAL), run("s ~ x", trials="n", **BINOMIAL)),  # both are "s with n"
        (run("z ~ x", **BINOMIAL), run("shuffled ~ x", **BINOMIAL)),
        (run("z ~ 1", **BINOMIAL), run("shuffled ~ 1", **BINOMIAL)),
        (run("n ~ x"), run("log(n) ~ x")),
        (run("s ~ x", family="poisson"), run("I(s) ~ x")),
    ]:
        with pytest.raises(InputError, match="saw different data"):
            checked_names([first, second])
