"""The advice about data files, sweeps, draws made elsewhere and Python models is followed, and the result accepted."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest

import distsens
from distsens import InputError
from distsens.inputs.job.grid import cells_of
from distsens.inputs.job.reader import read_job
from distsens.inputs.job.schema import Reading
from distsens.inputs.sources import Source
from distsens.latent.forms.kinds import build_problem
from tests.helpers import design_of, panel
from tests.inputs import test_surveys as surveys
from tests.models.test_user_models import HIERARCHY, job_for

pytestmark = pytest.mark.integration
PLAIN, FRAME = b"y,x\n1,1500\n2,2500\n4,3500\n", pd.DataFrame({"y": [1, 2, 4], "x": [1500, 2500, 3500]})


def workbook(*sheets):
    with pd.ExcelWriter(raw := io.BytesIO()) as book:
        for sheet in sheets:
            FRAME.to_excel(book, sheet_name=sheet)
    return raw.getvalue()


def zipped(content):
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", content)
    return raw.getvalue()


# A file, the advice that it draws, and the file or the keys of [data] that follow the advice.
FILES = [
    (b"y;x\n1;1,500\n2;2,500\n4;3,500\n", "Give the decimal mark", {"decimal": "."}),
    (PLAIN + b"5,refused\n", "list it in [data] missing", {"missing": ["refused"]}),
    ("y,x,t\n1,1500,Ť\n2,2500,a\n4,3500,a\n".encode("cp1250"), 'encoding = "cp1250"', {"encoding": "cp1250"}),
    ("y,x,t\n1,1500,Ť\n".encode("cp1250"), "Save it as UTF-8", "y,x,t\n1,1500,Ť\n2,2500,a\n4,3500,a\n".encode()),
    (workbook("first", "second"), 'sheet = "NAME"', {"sheet": "second"}),
    (zipped(PLAIN), "Unzip it", PLAIN),
    (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(512), "Save it as xlsx or CSV", workbook("only")),
    (FRAME.to_parquet()[:-40], "Export it again", FRAME.to_parquet()),
    (b"y,x,x\n1,2,3\n", "Rename one", b"y,x,x2\n1,1500,0\n2,2500,0\n4,3500,0\n"),
    (b"y,x,t\n1,1500,a\n2,2500,b,c\n", "in double quotes", b'y,x,t\n1,1500,a\n2,2500,"b,c"\n4,3500,d\n'),
    (b'y,x,t\n1,1500,"a\n2,2500,b\n4,3500,d\n', "Close the quote", b'y,x,t\n1,1500,"a"\n2,2500,b\n4,3500,d\n'),
    (b"y,x\n1,1500\n2,2500\n4,3500\nSource: a, b, c\n", "remove lines that are not data", PLAIN),
]


@pytest.mark.parametrize(("content", "advice", "followed"), FILES, ids=[case[1] for case in FILES])
def test_a_file_is_read_rightly_once_the_advice_is_followed(content, advice, followed, tmp_path):
    (path := tmp_path / "data").write_bytes(content)
    with pytest.raises(InputError) as refusal:
        design_of(path, "y ~ x")
    assert advice in str(refusal.value)
    if isinstance(followed, bytes):
        path.write_bytes(followed)
    design = design_of(Source(path, Reading(**followed if isinstance(followed, dict) else {})), "y ~ x")
    assert (design.response.tolist(), design.fixed.values[:, 1].tolist()) == ([1, 2, 4], [1500, 2500, 3500])


def assert_mended(attempt, before, advice, after):
    with pytest.raises(InputError) as refusal:
        attempt(before)
    assert advice in str(refusal.value)
    assert attempt(after)


@pytest.mark.parametrize(
    ("before", "advice", "after"),
    [
        ({}, '"sampler.draws" = [500, 2000]', {"sampler.draws": [500, 2000]}),
        ({"seed": 1}, "in square brackets", {"seed": [1]}),
        ({"cases": [{}]}, '{ name = "a", "sampler.draws" = 500 }', {"cases": [{"name": "a", "sampler.draws": 500}]}),
        ({"seed": [1, 2], "replicates": 2}, "Keep one of them", {"replicates": 2}),
        ({"seed": [1], "cases": [{"name": "a", "seed": 2}]}, "Keep one of them", {"cases": [{"name": "a", "seed": 2}]}),
    ],
)
def test_advice_on_sweeps(before, advice, after):
    def jobs(grid):
        return [read_job(cell.tables) for cell in cells_of({"model": {"formula": "y ~ x"}, "sweep": grid})]

    assert_mended(jobs, before, advice, after)


@pytest.mark.parametrize(
    ("layout", "before", "advice", "after"),
    [
        ("design", {"layout": "wide"}, "Remove layout", {}),
        ("long", {"alternative": "concept"}, 'Add layout = "index"', {"layout": "index", "alternative": "concept"}),
        ("long", {"none": 4}, "Write none = 0", {"none": 0, "formula": surveys.WITH_NONE}),
        ("wide", {"none": 4}, "Add none to the formula", {"none": 4, "formula": surveys.WITH_NONE}),
        ("wide", {"worst": "worst"}, "Write 'brand:sign'", {"worst": "worst", "formula": surveys.BEST_WORST}),
        ("wide", {"none": 4, "worst": "worst"}, "Remove none or", {"worst": "worst", "formula": surveys.BEST_WORST}),
        ("wide", {"formula": "I(chosen > 1) ~ price + (price | household)"}, "answers alone", {}),
    ],
)
def test_advice_on_surveys(layout, before, advice, after, tmp_path):
    def design(keys):
        keys = {"layout": layout} | keys if layout != "design" or "layout" not in keys else keys
        tables = surveys.files(surveys.study(), keys["layout"] if layout != "design" else layout)
        for key, table in tables.items():
            table.to_csv(tmp_path / key, index=False)
        model = {"kind": "choice", "formula": keys.pop("formula", surveys.FORMULA), "task": "task"}
        data = {key: str(tmp_path / key) for key in tables} | {k: v for k, v in keys.items() if v != "design"}
        return surveys.design_of(read_job({"data": data, "model": model}))

    assert_mended(design, before, advice, after)


DRAWS = pd.DataFrame({"a": np.random.default_rng(0).normal(size=2000), "chain": np.arange(2000) // 500})
NORMAL = {"dist": "normal", "mean": 0, "sd": 5}


@pytest.mark.parametrize(
    ("before", "advice"),
    [
        ((DRAWS[:5], {"a": NORMAL}), "a chain, and"),
        ((DRAWS.assign(chain=DRAWS.chain.where(DRAWS.a < 2)), {"a": NORMAL}), "Fill it in"),
        ((DRAWS.assign(b=1.0), {"a": NORMAL, "b": NORMAL}), "Remove it from [priors]"),
        ((DRAWS, {"a": {"dist": "half_normal", "scale": 1}}), "State the prior that the model had"),
        ((DRAWS.assign(a=np.tile(DRAWS.a[:500], 4)), {"a": NORMAL}), "Give each file once"),
    ],
)
def test_advice_on_draws_made_elsewhere(before, advice):
    assert_mended(lambda given: distsens.check(*given).verdict == "ok", before, advice, (DRAWS, {"a": NORMAL}))


@pytest.mark.parametrize(
    ("old", "faulty", "advice", "mended"),
    [
        (
            "    fit =",
            "    if effect[0] > 0: pass\n    fit =",
            "jnp.where",
            "    jnp.where(effect[0] > 0, 1, 0)\n    fit =",
        ),
        ("jnp.sum(fit, where=present)", "fit", "sum over the rows", "jnp.sum(fit, where=present)"),
        ("jnp.sum(fit, where=present)", "len(fit) * fit[0]", "present.sum()", "present.sum() * fit[0]"),
        ('"covariance", "terms": effects', '"covariance"', "needs terms or a size", '"covariance", "size": 1'),
        (', "sd": 2', "", "no default here. Add one", ', "sd": 1'),
    ],
)
def test_advice_on_python_models(old, faulty, advice, mended, tmp_path):
    def built(new):
        return build_problem(read_job(job_for(tmp_path, HIERARCHY.replace(old, new))), panel())

    assert_mended(built, faulty, advice, mended)
