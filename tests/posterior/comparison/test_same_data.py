"""Which runs saw the same data. Each stands in for a fit, with what a fit records."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import distsens
from distsens import InputError
from distsens.inputs.gaps import gaps_of
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.posterior.comparison.same_data import checked_names
from distsens.runs.results.schemas import FORMAT_VERSION
from tests.helpers import design_of

S, N = np.array([1, 4, 2, 0, 3, 3]), np.array([5, 7, 5, 6, 9, 3])
DATA = pd.DataFrame({"s": S, "n": N, "f": N - S, "p": S / N, "x": [0.1, 0.5, 2, 3, 4, 7], "z": S % 2})
DATA = DATA.assign(log_n=np.log(N).round(14), fate=np.where(S % 2, "dead", "alive"), shuffled=np.roll(S % 2, 1))
BINOMIAL = {"family": "binomial"}


def run(formula, data=DATA, **keys):
    design = design_of(data, formula, **keys)
    job = read_job({"model": {"formula": formula, **keys}}).model_dump(exclude_none=True)
    info = {"job": job, "data": {"response": design.observed, "rows_dropped": design.columns.dropped}}
    info["input"] = {"gaps": gaps_of(design.columns)}
    return stand_in(info, design.columns)


def stand_in(info, columns):
    tables = {"data": columns.complete_rows(), "design": columns.design.to_table()}
    return SimpleNamespace(path=None, info=info | {"format_version": FORMAT_VERSION}, **tables)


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


def with_gaps(y, **gaps):
    """Three predictors, each missing in the row that is named for it."""
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(len(y), 3)), columns=list("abc")).assign(y=y)
    return table.assign(**{name: table[name].mask(table.index == row) for name, row in gaps.items()})


TIED = [0, 1, 1, 0, 1, 0, 0, 1]
MEASURED = [0.3, 1.5, 1.5, 2.1, 0.9, 4.2, 3.3, 2.8]


@pytest.mark.parametrize(("y", "other_row"), [(TIED, 2), (TIED, 7), (MEASURED, 2)])
def test_other_rows_with_the_same_responses_are_refused(y, other_row):
    table = with_gaps(y, a=1, b=other_row)
    with pytest.raises(InputError, match="only one of them used row 2"):
        checked_names([run("y ~ a", table), run("y ~ b", table)])


def test_rows_that_may_differ_are_refused_in_another_order_or_without_a_record():
    table = with_gaps(TIED, a=1, b=7)
    with pytest.raises(InputError, match="do not show that the rest are the same"):
        checked_names([run("y ~ a", table), run("y ~ b", table.iloc[[1, 0, 2, 3, 4, 5, 6, 7]])])
    older = [run("y ~ a", table), run("y ~ b", table)]
    del older[0].info["input"]
    with pytest.raises(InputError, match="do not show that the rest are the same"):
        checked_names(older)


def test_the_same_rows_are_compared_however_they_came_to_be_left():
    table, measured = with_gaps(TIED, a=1, b=1), with_gaps(MEASURED, a=1, b=1)
    older = run("y ~ b", table)
    del older.info["input"]
    assert checked_names([run("y ~ a", table), run("y ~ b", table), run("y ~ c", table.dropna()), older])
    assert checked_names([run("y ~ a", measured), run("y ~ b", measured[::-1])])
    table = with_gaps(TIED, c=1).assign(c=lambda rows: np.sign(rows["c"]))
    assert checked_names([run("y ~ a + c", table), run("y ~ b + c", table[::-1])])


@pytest.mark.parametrize("time", [{}, {"time": "t"}])
def test_series_with_gaps_at_other_times_are_refused(time):
    def series(name):
        job = read_job({"model": {"kind": "state_space", "formula": f"y ~ {name}", **time}})
        problem = build_problem(job, with_gaps(MEASURED, a=1, b=2, c=1).assign(t=range(8)))
        about = {"response": problem.response, "rows_dropped": problem.data.dropped}
        info = {"job": job.model_dump(exclude_none=True), "data": about}
        return stand_in(info, problem.data)

    assert checked_names([series("a"), series("c")])
    with pytest.raises(InputError, match="missing values in different rows"):
        checked_names([series("a"), series("b")])


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stored_and_extended_runs_remember_their_rows(tmp_path):
    y = np.random.default_rng(1).normal(size=30)
    y[2] = y[1]
    for name in "ab":
        distsens.fit(with_gaps(y, a=1, b=2), f"y ~ {name}", out=tmp_path / name, workers=0, draws=200)
    distsens.resume(tmp_path / "a", draws=300, workers=0)
    for question in (distsens.compare, distsens.bayes_factor_sensitivity):
        with pytest.raises(InputError, match="only one of them used row 2"):
            question(tmp_path / "a", tmp_path / "b")
