"""Small Gaussian data sets for each kind of term, with its effects' covariance over the rows written out densely."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.models.terms.bases import bends, spline_at


class Example(NamedTuple):
    data: pd.DataFrame
    model: dict
    covariance: object  # of the rows' effects, given the term's parameters as they are reported


def problem_of(data, priors=None, **model):
    return build_problem(read_job({"model": model, "priors": priors or {}}), data)


def with_response(data, covariance, rng):
    data["x"] = rng.normal(size=len(data))
    effects = rng.multivariate_normal(np.zeros(len(data)), covariance)
    return data.assign(y=1 + 0.5 * data["x"] + effects + 0.6 * rng.normal(size=len(data)))


def series(units, times, repeats=1, correlation=0.6):
    rng = np.random.default_rng(0)
    unit, time = np.divmod(rng.permutation(units * times).repeat(repeats), times)
    unit, time = unit[repeats:], time[repeats:]  # one pair has no row

    def covariance(sd, rho):
        return sd**2 * rho ** np.abs(time[:, None] - time) * (unit[:, None] == unit)

    data = pd.DataFrame({"unit": [f"u{at}" for at in unit], "time": time + 2001})
    model = {"formula": "y ~ x + ar1(time + 0 | unit)"}
    return Example(with_response(data, covariance(1.0, correlation), rng), model, covariance)


def relationships(count):
    """Labels, and a matrix with clades and unequal variances."""
    places = np.sort(np.random.default_rng(1).uniform(0, 4, count))
    return [f"sp {at}" for at in range(count)], 2 * np.exp(-np.abs(places[:, None] - places)) + np.diag(places / 10)


def related(folder, count=22, repeats=3):
    """The first two species of the matrix have no rows."""
    rng, (labels, matrix) = np.random.default_rng(0), relationships(count)
    pd.DataFrame(matrix, labels, labels).to_csv(folder / "tree.csv")
    species = rng.permutation(np.arange(2, count).repeat(repeats))
    data, between = pd.DataFrame({"species": np.array(labels)[species]}), matrix[np.ix_(species, species)]
    model = {"formula": "y ~ x + (1 | gr(species, cov = A))", "matrices": {"A": str(folder / "tree.csv")}}
    return Example(with_response(data, 0.5 * between, rng), model, lambda variance: variance * between)


def lattice(folder, side=4, repeats=4):
    """The first area of the map has no rows."""
    rng, cells = np.random.default_rng(0), np.array(np.divmod(np.arange(side**2), side)).T
    links = np.abs(cells[:, None] - cells).sum(axis=-1) == 1
    (folder / "map.csv").write_text("".join(f"a{one},a{other}\n" for one, other in np.argwhere(np.triu(links))))
    area = rng.permutation(np.arange(1, side**2).repeat(repeats))
    between = np.linalg.pinv(np.diag(links.sum(axis=1)) - links)[np.ix_(area, area)]
    data = pd.DataFrame({"district": [f"a{at}" for at in area]})
    model = {"formula": "y ~ x", "area": "district", "graph": str(folder / "map.csv"), "effects": ["spatial"]}
    return Example(with_response(data, 2 * between, rng), model, lambda sd: sd**2 * between)


def plain_units(count=12, repeats=3):
    rng = np.random.default_rng(0)
    unit = rng.permutation(np.arange(count).repeat(repeats))
    between = 1.0 * (unit[:, None] == unit)
    data = with_response(pd.DataFrame({"unit": unit}), between, rng)
    return Example(data, {"formula": "y ~ x + (1 | unit)"}, lambda variance: variance * between)


def memberships(members=9, rows=45):
    rng = np.random.default_rng(0)
    first, second = rng.integers(0, members, (2, rows))
    data = pd.DataFrame({"g1": first, "g2": second, "w1": rng.integers(1, 3, rows), "w2": rng.integers(0, 2, rows)})
    shares = (data["w1"] / (data["w1"] + data["w2"])).to_numpy()[:, None]
    columns = shares * np.eye(members)[first] + (1 - shares) * np.eye(members)[second]
    model = {"formula": "y ~ x + (1 | mm(g1, g2, weights = cbind(w1, w2)))"}
    return Example(
        with_response(data, columns @ columns.T, rng), model, lambda variance: variance * columns @ columns.T
    )


def smooth(rows=40):
    """Its basis is tested by itself, so the covariance may be made of it."""
    rng = np.random.default_rng(0)
    data, model = pd.DataFrame({"t": rng.uniform(-1, 1, rows)}), {"formula": "y ~ x + s(t, k = 6)"}
    knots = np.quantile(data["t"], np.linspace(0, 1, 6))
    columns = spline_at(data["t"].to_numpy(), knots, bends(data["t"].to_numpy(), knots))
    return Example(with_response(data, columns @ columns.T, rng), model, lambda sd: sd**2 * columns @ columns.T)


def on_a_basis(term, rows=50):
    """A smooth or a process of t and u. Its basis and prior are tested by themselves, and give the covariance."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (rows, 4)), columns=["t", "u", "x", "y"])
    model = {"formula": f"y ~ x + {term}"}
    fitted = problem_of(data, **model).fitted
    (term,), columns = fitted.regression.terms, fitted.groupings[0].varying.values

    def covariance(sd, length=0.5):
        values = dict(zip([block.name for block in term.blocks], [sd, length], strict=False))
        return columns @ term.prior(values)[0].covariance @ columns.T

    return Example(with_response(data, covariance(1.0), rng), model, covariance)


def curves(rows=150):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(10, 16, rows), "f": rng.choice(["a", "b"], rows)})
    truth = np.where(data["f"] == "a", np.sin(1.5 * data["x"]), 0.1 * (data["x"] - 13) ** 2)
    return data.assign(y=truth + 0.3 * rng.normal(size=rows), count=rng.poisson(np.exp(1 + truth)))
