"""The CPU seconds of each question on small fits, the first time, through the command and through Python.

    python -m benchmarks.questions FOLDER [MODEL...]

FOLDER holds the textbook data sets. To time another release, put it on PYTHONPATH, set ENTRY_POINT to that of its
command, and run this file by its path.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import NamedTuple


class Case(NamedTuple):
    data: str
    family: str
    formula: str
    rival: str
    number: str  # the column whose effect is asked for
    factor: str  # the one whose means are


CASES = {
    "slopes": Case(
        "nlme_Oxboys_1.csv", "gaussian", "height ~ age + (age | Subject)", "height ~ age + (1 | Subject)", "age", "age"
    ),
    "binary": Case(
        "MASS_bacteria_1.csv", "bernoulli", "y ~ trt + week + (1 | ID)", "y ~ week + (1 | ID)", "week", "trt"
    ),
    "nested": Case(
        "nlme_Alfalfa_1.csv",
        "gaussian",
        "Yield ~ Variety + Date + (1 | Block/Variety)",
        "Yield ~ Date + (1 | Block)",
        "Variety",
        "Date",
    ),
    "counts": Case(
        "mlmRev_Mmmec_1.csv",
        "poisson",
        "deaths ~ uvb + offset(log(expected)) + (1 | region)",
        "deaths ~ offset(log(expected)) + (1 | region)",
        "uvb",
        "uvb",
    ),
}


def through_the_command(case: Case, data: Path, scratch: Path) -> dict[str, float]:
    run, rival = scratch / "run", scratch / "rival"
    commands = {
        "fit": ["fit", data, case.formula, "--family", case.family, "--out", run],
        "rival": ["fit", data, case.rival, "--family", case.family, "--out", rival],
        "effects": ["effects", run, case.number],
        "means": ["means", run, case.factor],
        "predict": ["predict", run, data, "--out", scratch / "predicted.csv"],
        "loo": ["loo", run],
        "compare": ["compare", run, rival],
        "whatif": ["whatif", run, "--set", "coef.sd=100"],
        "report": ["report", run],
    }
    module, _, function = os.environ.get("ENTRY_POINT", "distsens.api.cli:main").partition(":")
    program = [sys.executable, "-P", "-c", f"import {module}; {module}.{function}()"]
    return {name: _run([*program, *words], scratch)[0] for name, words in commands.items()}


def through_python(name: str, data: Path, scratch: Path) -> dict[str, float]:
    return json.loads(_run([sys.executable, "-P", __file__, "--session", name, data, scratch], scratch)[1])


def session(case: Case, data: Path, scratch: Path) -> dict[str, float]:
    """The questions follow two fits in one process, as in a notebook."""
    import distsens

    warnings.simplefilter("ignore")
    run, rival = (distsens.fit(data, formula, family=case.family, workers=0) for formula in (case.formula, case.rival))
    questions = {
        "effects": lambda: distsens.effects(run, case.number),
        "means": lambda: distsens.means(run, case.factor),
        "predict": lambda: distsens.predict(run, data),
        "loo": lambda: distsens.loo(run),
        "compare": lambda: distsens.compare(run, rival),
        "whatif": lambda: distsens.whatif(run, {"coef.sd": 100}),
        "report": lambda: distsens.write_report(run, scratch / "report.html"),
    }
    seconds = {}
    for name, question in questions.items():
        started = time.process_time()
        question()
        seconds[name] = time.process_time() - started
    return seconds


def _run(command: list[object], scratch: Path) -> tuple[float, str]:
    """The CPU seconds of a process whose cache of compiled kernels is empty, and its output."""
    cache = {"JAX_COMPILATION_CACHE_DIR": tempfile.mkdtemp(dir=scratch)}
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    output = subprocess.run([*map(str, command)], env=os.environ | cache, stdout=subprocess.PIPE, text=True, check=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, output.stdout


def main(folder: Path, names: list[str]) -> None:
    for name in names or CASES:
        data = folder / CASES[name].data
        with tempfile.TemporaryDirectory() as scratch:
            for way, seconds in (
                ("command", through_the_command(CASES[name], data, Path(scratch))),
                ("Python", through_python(name, data, Path(scratch))),
            ):
                print(
                    f"{name:8}{way:9}" + "  ".join(f"{key} {value:.2f}" for key, value in seconds.items()), flush=True
                )


if __name__ == "__main__":
    if sys.argv[1] == "--session":
        print(json.dumps(session(CASES[sys.argv[2]], *map(Path, sys.argv[3:]))))
    else:
        main(Path(sys.argv[1]), sys.argv[2:])
