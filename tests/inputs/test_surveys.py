"""Every layout of one choice study gives the same design."""

import numpy as np
import pandas as pd
import pytest

from distsens.errors import InputError
from distsens.inputs.design_builder import build_design
from distsens.inputs.job.reader import read_job, with_other_data
from distsens.inputs.simulate import simulate
from distsens.runs.inputs import source_of

FORMULA = "chosen ~ brand + price + price:income + (brand + price | household)"
WITH_NONE = "chosen ~ none + brand + price + price:income + (none + brand + price | household)"
BEST_WORST = "chosen ~ brand:sign + price:sign + (brand:sign | household)"
LAYOUTS = ["long", "index", "wide", "design", "design_by_household"]


def study(answers=3):
    """Five households saw one of two versions, with four tasks of three alternatives."""
    rng = np.random.default_rng(0)
    design = pd.MultiIndex.from_product([[1, 2], [1, 2, 3, 4], [1, 2, 3]], names=["version", "task", "concept"])
    design = design.to_frame(index=False)
    design["brand"] = np.concatenate([rng.permutation(["A", "B", "C", "D"])[:3] for _ in range(8)])
    design["price"] = rng.choice([1.0, 1.5, 2.0], 24)
    people = pd.DataFrame({"household": [7, 8, 9, 10, 11], "version": [1, 2, 2, 1, 2], "income": rng.normal(size=5)})
    tasks = people.round(3).merge(pd.DataFrame({"task": [1, 2, 3, 4]}), how="cross")
    tasks["best"] = rng.integers(1, answers + 1, 20)
    tasks["least"] = (tasks["best"] + rng.integers(0, 2, 20)) % 3 + 1
    long = tasks.merge(design, on=["version", "task"])
    return long.assign(chosen=1 * (long["concept"] == long["best"]), worst=1 * (long["concept"] == long["least"]))


def files(long, layout):
    """By the key of [data] that names each."""
    named = long.assign(chosen=long["best"], worst=long["least"]).drop(columns=["best", "least", "income"])
    tasks = named[named["concept"] == 1][["household", "version", "task", "chosen", "worst"]]
    found = {"households": long[["income", "household"]].drop_duplicates()[::-1]}
    if layout == "long":
        return found | {"path": long.drop(columns="income")}
    if layout == "index":
        named.loc[named["concept"] > 1, ["chosen", "worst"]] = 0
        return found | {"path": named}
    if layout == "wide":
        return found | {"path": tasks.merge(spread(named, ["household", "task"], "concept", ["brand", "price"]))}
    found["design"] = long[["version", "task", "concept", "brand", "price"]].drop_duplicates()
    by_household = spread(tasks, ["household", "version"], "task", ["chosen", "worst"])
    return found | {"path": tasks if layout == "design" else by_household}


def spread(table, index, columns, values):
    wide = table.pivot(index=index, columns=columns, values=values)
    return wide.set_axis([f"{name}_{number}" for name, number in wide.columns], axis=1).reset_index()


def job_for(tables, folder, layout, formula=FORMULA, **keys):
    for key, table in tables.items():
        table.to_csv(folder / f"{key}.csv", index=False)
    data = {key: str(folder / f"{key}.csv") for key in tables} | ({} if "design" in tables else {"layout": layout})
    return read_job({"data": data | keys, "model": {"kind": "choice", "formula": formula, "task": "task"}})


def design_of(job, data=None):
    return build_design(source_of(job, data), job.model)


def assert_same(found, expected):
    assert found.fixed.terms == expected.fixed.terms and found.units.levels == expected.units.levels
    np.testing.assert_array_equal(found.response, expected.response)
    np.testing.assert_array_equal(found.fixed.values, expected.fixed.values)
    np.testing.assert_array_equal(found.varying.values, expected.varying.values)
    np.testing.assert_array_equal(found.units.codes, expected.units.codes)
    np.testing.assert_array_equal(found.tasks.codes, expected.tasks.codes)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_long_tables_design(layout, tmp_path):
    job = job_for(files(study(), layout), tmp_path, layout)
    assert_same(design := design_of(job), build_design(study(), job.model))
    assert not design.columns.notes
    # A refit is given the stored rows with the same job, and a data frame may take the place of the file.
    assert_same(design_of(with_other_data(job, None), design.columns.complete_rows()), design)
    assert_same(design_of(with_other_data(job, None), files(study(), layout)["path"]), design)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_none_option_adds_a_row_to_each_task(layout, tmp_path):
    long = study(answers=4).assign(none=0)
    nothing = long[long["concept"] == 1].assign(concept=4, none=1, brand="A", price=0, chosen=1 * (long["best"] == 4))
    by_hand = pd.concat([long, nothing]).sort_values(["household", "task", "concept"])
    job = job_for(files(study(answers=4), layout), tmp_path, layout, WITH_NONE, none=0 if layout == "long" else 4)
    assert nothing["chosen"].any()
    assert_same(design_of(job), build_design(by_hand, job.model))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_best_worst_tasks_have_the_sequential_likelihood(layout, tmp_path):
    design = design_of(job_for(files(long := study(), layout), tmp_path, layout, BEST_WORST, worst="worst"))
    coef = {"brand[T.B]:sign": 0.4, "brand[T.C]:sign": -0.7, "brand[T.D]:sign": 1.1, "price:sign": -0.9}
    eta = design.fixed.values @ [coef[term] for term in design.fixed.terms]
    found = eta @ design.response - np.log(np.bincount(design.tasks.codes, np.exp(eta))).sum()
    expected = 0.0
    for _, task in long.groupby(["household", "task"]):
        odds = np.exp(task["brand"].map({"A": 0, "B": 0.4, "C": -0.7, "D": 1.1}) - 0.9 * task["price"])
        expected += np.log(odds @ task["chosen"] / odds.sum())
        expected += np.log((1 / odds) @ task["worst"] / ((1 / odds) @ (1 - task["chosen"])))
    assert found == pytest.approx(expected) and len(design.varying.terms) == 3


def test_answers_may_name_the_item_and_levels_may_be_effects_coded(tmp_path):
    tables, long = files(study(), "design"), study()
    tables["path"] = tables["path"].assign(chosen=long["brand"][long["chosen"] == 1].to_numpy())
    job = job_for(tables, tmp_path, "design", "chosen ~ C(brand, sum) + (price | household)", alternative="brand")
    design = design_of(job)
    np.testing.assert_array_equal(design.response, long["chosen"])
    coded = pd.DataFrame({level: 1.0 * (long["brand"] == level) - (long["brand"] == "D") for level in "ABC"})
    np.testing.assert_allclose(
        design.fixed.values, coded - coded.groupby(long.index // 3).transform("mean"), atol=1e-12
    )


def test_a_blank_alternative_was_not_shown_and_a_blank_answer_drops_its_task(tmp_path):
    tables, long = files(study(), "wide"), study()
    unchosen = long["least"][0]
    tables["path"].loc[0, [f"brand_{unchosen}", f"price_{unchosen}"]] = None
    tables["path"].loc[1, "chosen"] = None
    job = job_for(tables, tmp_path, "wide")
    assert_same(design := design_of(job), build_design(long.drop(index=[unchosen - 1, 3, 4, 5]), job.model))
    assert "Dropped 3 rows" in design.columns.notes[0]


@pytest.mark.parametrize(
    ("layout", "file", "row", "change", "message"),
    [
        ("index", "path", 3, {"chosen": 4}, r"path.csv, row 4 \(line 5\).* '4', which was not among those shown"),
        ("index", "path", 4, {"chosen": 9}, r"row 5 \(line 6\).*belongs on its first row"),
        ("wide", "path", 2, {"chosen": 0}, r"row 3 \(line 4\).*not among those shown: '1', '2', '3'"),
        ("wide", "path", 2, {"task": 1}, "row 3 .*as in an earlier row"),
        ("design", "path", 5, {"chosen": 5}, r"row 6 \(line 7\).*not among those shown"),
        ("design", "path", 5, {"task": 9}, "row 6 .*'task' is '9', which matches no row of design.csv"),
        ("design_by_household", "path", 1, {"version": 3}, "row 2 .*'version' is '3', which matches no row"),
        ("long", "households", 0, {"household": 12}, "row 49 .*'11', but households.csv has no such household"),
        ("long", "households", 1, {"household": 11}, "households.csv, row 2 .*Keep one row a household"),
    ],
)
def test_a_bad_row_is_named(layout, file, row, change, message, tmp_path):
    tables = {key: table.reset_index(drop=True) for key, table in files(study(), layout).items()}
    tables[file].loc[row, list(change)] = list(change.values())
    with pytest.raises(InputError, match=message):
        design_of(job_for(tables, tmp_path, layout))


def test_what_would_give_another_model_is_refused(tmp_path):
    tables = files(study(), "wide")
    with pytest.raises(InputError, match="Write 'brand:sign' in place of 'brand'"):
        design_of(job_for(tables, tmp_path, "wide", worst="worst"))
    with pytest.raises(InputError, match="needs a constant"):
        design_of(job_for(tables, tmp_path, "wide", none=4))
    with pytest.raises(InputError, match="that alternative is shown"):
        design_of(job_for(tables, tmp_path, "wide", WITH_NONE, none=3))
    with pytest.raises(InputError, match="none like 'price_3'"):
        design_of(job_for(tables | {"path": tables["path"].drop(columns="price_3")}, tmp_path, "wide"))
    tables["path"].loc[6, "worst"] = tables["path"].loc[6, "chosen"]
    with pytest.raises(InputError, match=r"row 7 .*the same item is both 'chosen' and 'worst'"):
        design_of(job_for(tables, tmp_path, "wide", BEST_WORST, worst="worst"))
    blocks = {key: table.rename(columns={"version": "block"}) for key, table in files(study(), "design").items()}
    with pytest.raises(InputError, match='set version = "block"'):
        design_of(job_for(blocks, tmp_path, "design"))
    job = job_for(blocks, tmp_path, "design", version="block")
    assert_same(design_of(job), build_design(study(), job.model))


def in_blocks(households=20):
    """A design of three blocks, sorted by task so that its rows show no break; and answers to it."""
    rng = np.random.default_rng(0)
    design = pd.MultiIndex.from_product([[1, 2], [1, 2, 3], [1, 2, 3]], names=["task", "block", "concept"])
    design = design.to_frame(index=False).assign(brand=list("ABC") * 6, price=rng.normal(size=18).round(2))
    people = pd.DataFrame({"household": range(households), "block": np.arange(households) % 3 + 1})
    answers = people.merge(pd.DataFrame({"task": [1, 2]}), how="cross")
    answers["chosen"] = rng.integers(1, 4, len(answers))
    long = answers.merge(design, on=["block", "task"])
    return design, answers, long.assign(chosen=1 * (long["chosen"] == long["concept"]))


BY_PRICE = "chosen ~ brand + price + (price | household)"


def test_blocks_of_a_design_are_never_merged(tmp_path):
    design, answers, long = in_blocks()
    by_household = spread(answers, ["household", "block"], "task", ["chosen"])
    for table in (answers, answers[:6], by_household, answers.drop(columns="block")):
        with pytest.raises(InputError, match='set version = "block"'):
            design_of(job_for({"design": design, "path": table}, tmp_path, "design", BY_PRICE))
    with pytest.raises(InputError, match="have 9 rows, but no answer is above 3"):
        design_of(
            job_for({"design": design[["task", "brand", "price"]], "path": answers}, tmp_path, "design", BY_PRICE)
        )
    # A row number in both tables is no version.
    tables = {"design": design.reset_index(), "path": answers.reset_index()}
    job = job_for(tables, tmp_path, "design", BY_PRICE, version="block")
    assert_same(design_of(job), build_design(long, job.model))


def test_two_columns_may_name_a_version(tmp_path):
    design, answers, long = in_blocks()
    tables = {"design": pd.concat([design.assign(version=1), design.assign(version=2, price=0)])}
    tables["path"] = answers.assign(version=1)
    with pytest.raises(InputError, match='set version = "version:block"'):
        design_of(job_for(tables, tmp_path, "design", BY_PRICE))
    job = job_for(tables, tmp_path, "design", BY_PRICE, version="version:block")
    assert_same(design_of(job), build_design(long, job.model))


@pytest.mark.parametrize("layout", ["long", "index", "wide"])
def test_an_alternative_without_a_price_was_not_offered(layout, tmp_path):
    long = study()
    lacking = [*np.flatnonzero(long["worst"] == 1)[:5], np.flatnonzero(long["chosen"] == 1)[7]]
    long.loc[lacking, "price"] = None
    job = job_for(files(long, layout), tmp_path, layout)
    assert_same(design := design_of(job), build_design(long.dropna().query("index // 3 != 7"), job.model))
    rows, smaller, whole = design.columns.notes
    assert "Dropped 8 rows" in rows and "In 5 of the tasks" in smaller and "Dropped 1 of the tasks whole" in whole
    new = build_design(long.drop(columns="chosen"), job.model, design.columns)
    np.testing.assert_array_equal(new.columns.rows, long.dropna().index)


def test_an_alternative_that_was_not_offered_may_be_blank_throughout(tmp_path):
    long = study(answers=4).assign(chosen=lambda rows: rows["chosen"].astype(float))
    absent = (long["concept"] == 1) & (long["chosen"] == 0)
    blank = long.copy()
    blank.loc[absent, ["brand", "price", "income", "chosen"]] = None
    jobs = [job_for({"path": table}, tmp_path, "long", WITH_NONE, none=0) for table in (blank, long)]
    assert (long["best"] == 4).any()
    assert_same(design_of(jobs[0], blank), design_of(jobs[1], long[~absent]))


def test_a_task_needs_its_answer_and_two_alternatives():
    model, long = read_job({"model": {"kind": "choice", "formula": FORMULA, "task": "task"}}).model, study()
    unchosen = np.flatnonzero(long["chosen"] == 0)
    long["price"] = long["price"].mask(long.index.isin(unchosen[:2]))
    long["chosen"] = long["chosen"].mask(long.index == unchosen[2])
    assert_same(build_design(long, model), build_design(study()[6:], model))
    with pytest.raises(InputError, match="'price' is missing most often"):
        build_design(study().assign(price=study()["price"].where(study()["chosen"] == 1)), model)


def test_simulated_choices_follow_their_stated_truth():
    made = simulate("choice", units=4000, rows=1)
    design = build_design(
        made.table, read_job({"model": {"kind": "choice", "formula": made.formula, "task": "task"}}).model
    )
    coef, terms = np.array([made.truth[f"coef[{term}]"] for term in design.fixed.terms]), design.varying.terms
    cov = [[made.truth.get(f"cov[{a},{b}]", made.truth.get(f"cov[{b},{a}]")) for a in terms] for b in terms]
    effects = np.random.default_rng(0).multivariate_normal(np.zeros(3), cov, (4000, 100))
    odds = np.exp((design.fixed.values @ coef).reshape(-1, 3, 1) + design.varying.values.reshape(-1, 3, 3) @ effects.mT)
    residuals = design.response - (odds / odds.sum(axis=1, keepdims=True)).mean(axis=2).ravel()
    scores = (design.fixed.values * residuals[:, None]).reshape(4000, 3, -1).sum(axis=1)
    assert np.all(np.abs(scores.mean(axis=0)) < 4 * scores.std(axis=0) / np.sqrt(4000))
