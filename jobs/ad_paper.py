"""The experiments of Jacobi, Joshi and Zhu, on simulated data and on Card's.

python jobs/ad_paper.py [time] [score] [schooling]

Figure 4 is sweeps/sample_size.toml.
"""

import sys
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import distsens
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.numerics.draws import Draws
from distsens.numerics.streams import Stream
from distsens.samplers.gibbs import kernel as gibbs
from distsens.samplers.gibbs.accumulate import Tally, accumulate
from distsens.samplers.gibbs.bump import Bump
from distsens.samplers.gibbs.pathwise import Pathwise
from distsens.samplers.stretches import Stretch
from distsens.sensitivity.inputs import chain_inputs, unit_changes
from distsens.sensitivity.outputs import Outputs
from distsens.sensitivity.statistics import statistics_of

COEF = {"dist": "normal", "mean": 0, "cov": 100}
PRECISION = {"precision": {"dist": "gamma", "shape": 2.5, "rate": 0.5}}
INTERCEPT = "coef[Intercept]"


def simulated(model, rows, terms=4):
    """The paper gives neither its covariates nor its coefficients. Here all are standard normal, and one."""
    rng = np.random.default_rng(0)
    x = {f"x{number}": rng.normal(size=rows) for number in range(1, terms)}
    mean, right, errors = 1 + sum(x.values()), " + ".join(["1", *x]), rng.normal(size=(2, rows))
    if model != "two equations":
        y = mean + (errors[0] if model == "gaussian" else rng.standard_t(5, rows))
        return {"model": {"formula": f"y ~ {right}", "family": model}, "priors": PRECISION | {"coef": COEF}}, x | {
            "y": y
        }
    s = mean + errors[1]
    data = x | {"s": s, "y": mean - x["x1"] + s + 0.5 * errors[1] + errors[0]}
    equations = {"kind": "iv", "formula": f"y ~ {right.replace('x1', 's')}", "first_stage": f"s ~ {right}"}
    return {"model": equations, "priors": {"coef": COEF, "cov": {"dist": "inverse_wishart", "df": 5, "scale": 1}}}, data


def fitted(model, rows, draws, **sensitivity):
    job, data = simulated(model, rows)
    job |= {
        "sampler": {"method": "gibbs", "chains": 2},
        "sensitivity": {"methods": ["pathwise", "score"]} | sensitivity,
    }
    return distsens.run(job, data=data, draws=draws, workers=0)


def chain_of(model, rows, terms, inputs=None):
    """Functions of a number of sweeps: the plain chain, its Jacobian in the first `inputs`, and that by bumps."""
    job, data = simulated(model, rows, terms)
    model = build_problem(read_job(job), data).model
    start = model.layout.report(model.starts()[0])

    def plain(sweeps):
        return gibbs.run(model, start, Stretch(Stream(0), 0, sweeps))

    draws = Draws(plain(1000)[None], np.full(len(start), 1000))
    scales = chain_inputs(model, start[None], draws).scales[:inputs]
    changes = unit_changes(model, np.arange(len(scales)))

    def differentiated(method):
        def run(sweeps):
            tally = Tally(Outputs(model.layout, (), ()), statistics_of(draws), sweeps, np.zeros(0))
            return accumulate(model, method, method.begin(start), Stretch(Stream(0), 0, sweeps), tally)

        return run

    return plain, differentiated(Pathwise(changes)), differentiated(Bump(changes, scales, common=True))


def seconds(run, sweeps):
    """Once compiled, and the least of three."""
    run(100)
    found = []
    for _ in range(3):
        started = time.perf_counter()
        run(sweeps)
        found.append(time.perf_counter() - started)
    return min(found)


def run_time():
    print("Table 1")
    for terms, sweeps in [*((terms, 11_000) for terms in range(1, 8)), (3, 1000), (3, 4000), (3, 7000)]:
        runs = *chain_of("gaussian", 1000, terms, inputs=terms)[:2], chain_of("gaussian", 1000, terms)[1]
        plain, of_mean, of_all = (seconds(run, sweeps) for run in runs)
        print(f"  k = {terms}, {sweeps:,} sweeps: {plain:.2f} s, prior mean {of_mean:.2f} s, all {of_all:.2f} s")


def against_the_score():
    print("Table 2: the intercept's mean, in each prior mean. Figures 2 and 3: the first of those, as draws come in")
    for model in ("gaussian", "student_t", "two equations"):
        result = fitted(model, 1000, 10_000, draw_jacobians=10_000)
        rows = result.sensitivity.to_pandas().query("statistic == 'mean' and parameter == @INTERCEPT")
        rows = rows[rows["hyperparameter"].str.startswith("coef.mean")]
        print(model, rows.pivot(index="hyperparameter", columns="method", values=["derivative", "se"]), sep="\n")
        single = result.draw_jacobians.to_pandas().query("chain == 0 and parameter == @INTERCEPT")
        single = single[single["hyperparameter"] == "coef.mean[Intercept]"]
        for count in (10, 100, 1000, 10_000):
            first = single[:count]
            print(
                f"  {count:6,} draws: pathwise {first['derivative'].mean():.3e}, score {first['value'].var() / 100:.3e}"
            )


def schooling():
    job = tomllib.loads(Path(__file__).with_name("card_iv.toml").read_text())
    print("Table 3: the largest and the average derivative in the starting values")
    for covariance in (0.2, 0.0):
        sampler = {
            "method": "gibbs",
            "warmup": 10_000,
            "start": {"first_stage": 0, "cov": [[1, covariance], [covariance, 1]]},
        }
        result = distsens.run(job | {"sampler": sampler, "sensitivity": {"methods": []}})
        trace = result.burn_in.to_pandas().query("chain == 0 and sweep in (1, 500, 2000, 4000, 6000)")
        print(f"starting covariance {covariance}: died out after", result.info["diagnostics"]["gibbs"]["burn_in"])
        print(trace[["sweep", "largest", "average"]].to_string(index=False))
    result = distsens.run(job)
    pathwise = "method == 'pathwise' and statistic == 'mean'"
    norms = result.norms.to_pandas().query(f"{pathwise} and inputs == 'hyperparameters'")
    print(
        "Table 4", result.chain_summary.to_pandas()[["parameter", "mean", "sd", "inefficiency"]].merge(norms), sep="\n"
    )
    rows = result.sensitivity.to_pandas().query(f"{pathwise} and parameter in ('coef[educ]', 'prediction[1]')")
    largest = rows.sort_values("derivative", key=abs, ascending=False).groupby("parameter").head(6)
    print("Tables 5 and 6", largest[["parameter", "hyperparameter", "derivative", "se", "one_percent"]], sep="\n")


if __name__ == "__main__":
    import jax
    import pandas as pd

    jax.config.update("jax_enable_x64", True)
    pd.set_option("display.width", 200, "display.max_columns", 20)
    warnings.simplefilter("once")
    threadpool_limits(1, "blas")  # as in a run
    experiments = {"time": run_time, "score": against_the_score, "schooling": schooling}
    for name in sys.argv[1:] or experiments:
        experiments[name]()
