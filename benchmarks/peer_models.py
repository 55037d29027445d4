"""The benchmark's models, written once for both peers, with the priors of our job files, or else weak ones.

`library` has `math`, an array module, and `variable(name, family, *parameters, shape=(), observed=None)`. Each
model gives its population parameters as one vector, in the order of our tables.
"""

import numpy as np
import pandas as pd


def unit_coefficients(library, mean, units, df, scale, centred):
    """Normal about `mean` under an inverse Wishart, by Bartlett's decomposition. Gives the covariance's entries too."""
    math, width = library.math, units[1]
    rows, columns = np.tril_indices(width, -1)
    places = np.zeros((width, width, len(rows)))
    places[rows, columns, np.arange(len(rows))] = 1
    diagonal = math.sqrt(library.variable("diagonal", "gamma", (df - np.arange(width)) / 2, 0.5, shape=(width,)))
    below = library.variable("below", "normal", 0.0, 1.0, shape=(len(rows),))
    root = ((places * below).sum(-1) + np.eye(width) * diagonal) / np.sqrt(scale)  # of the precision
    inverse = math.linalg.inv(root)
    if centred:
        totals = library.variable("totals", "flat", shape=units)
        library.factor("population", units[0] * math.log(diagonal).sum() - (((totals - mean) @ root) ** 2).sum() / 2)
    else:
        totals = mean + library.variable("standard", "normal", 0.0, 1.0, shape=units) @ inverse
    return totals, (inverse.T @ inverse)[np.triu_indices(width)]


def slopes(library, coef, unit, columns, scale, centred):
    """The linear predictor of an intercept and two slopes that vary by unit."""
    totals, cov = unit_coefficients(library, coef, (unit.max() + 1, 3), 6, scale, centred)
    return (totals[unit] * np.column_stack([np.ones(len(unit)), *columns])).sum(1), cov


def gaussian(library, response, eta):
    sigma = library.variable("precision", "gamma", 2.5, 0.5) ** -0.5
    library.variable("y", "normal", eta, sigma, observed=response)
    return sigma[None]


def households(library, data, unit, centred):
    coef = library.variable("coef", "normal", 0.0, 10.0, shape=(4,))
    # Income is constant in a household. In the mean of its intercept it mixes far better than among the rows.
    mean = coef[:3] + coef[3] * np.outer(_by_unit(data["income"], unit), [1, 0, 0])
    eta, cov = slopes(library, mean, unit, [data["price"], data["promotion"]], 1.0, centred)
    return library.math.concatenate([coef, cov, gaussian(library, data["spend"], eta)])


def binary(library, data, unit, centred):
    coef = library.variable("coef", "normal", 0.0, 10.0, shape=(3,))
    eta, cov = slopes(library, coef, unit, [data["x1"], data["x2"]], 0.3, centred)
    library.variable("y", "binomial_logit", data["weeks"], eta, observed=data["visits"])
    return library.math.concatenate([coef, cov])


def cheese(library, data, unit, centred):
    coef = library.variable("coef", "normal", 0.0, 10.0, shape=(3,))
    eta, cov = slopes(library, coef, unit, [np.log(data["price"]), data["disp"]], 1.0, centred)
    return library.math.concatenate([coef, cov, gaussian(library, np.log(data["volume"]), eta)])


def cheese_gamma(library, data, unit, centred):
    coef = library.variable("coef", "normal", 0.0, 10.0, shape=(3,))
    eta, cov = slopes(library, coef, unit, [np.log(data["price"]), data["disp"]], 1.0, centred)
    shape = library.variable("shape", "half_cauchy", 5.0, shape=(unit.max() + 1,))[unit]
    library.variable("y", "gamma", shape, shape * library.math.exp(-eta), observed=data["volume"].astype(float))
    return library.math.concatenate([coef, cov])


def detailing(library, data, unit, centred):
    math, names = library.math, ["generalphys", "specialist", "mean_samples"]
    traits = np.column_stack([np.ones(unit.max() + 1), *(_by_unit(data[name], unit) for name in names)])
    coef = library.variable("coef", "normal", 0.0, 10.0, shape=(8,))
    totals, cov = unit_coefficients(library, traits @ coef.reshape((4, 2)), (len(traits), 2), 5, 1.0, centred)
    # Left alone, both peers settle in a mode at gamma[2] = 10.6 that holds exp(-198) of the mass. So they are kept
    # below -3, which is 13 sds above the real mode.
    log_gap = library.variable("log_gap", "flat", shape=(1,))
    gamma = math.concatenate([library.variable("gamma", "normal", 0.0, 10.0, shape=(2,)), -3 - math.exp(log_gap)])
    library.factor("last_gamma", log_gap[0] - (gamma[2] / 10) ** 2 / 2)
    shape = library.variable("shape", "gamma", 1.0, 0.1)
    mean = math.exp(totals[:, 0][unit] + totals[:, 1][unit] * data["detailing"])
    library.variable("scripts", "negbinomial", mean, shape, observed=data["scripts"])
    # A physician's visits share one rate, so their sum is sufficient.
    rate = np.bincount(unit) * math.exp(gamma[0] + totals @ gamma[1:])
    library.variable("visits", "poisson", rate, observed=np.bincount(unit, data["detailing"]).astype(int))
    return math.concatenate([coef, cov, gamma, shape[None]])


def intercepts(library, mean, unit, centred):
    """Each row's, and their variance."""
    sd, units = library.variable("sd", "half_cauchy", 2.0), (unit.max() + 1,)
    if centred:
        return library.variable("totals", "normal", mean, sd, shape=units)[unit], sd[None] ** 2
    return mean + sd * library.variable("standard", "normal", 0.0, 1.0, shape=units)[unit], sd[None] ** 2


def ordinal(library, data, unit, centred):
    math, coef = library.math, library.variable("coef", "normal", 0.0, 10.0, shape=(1,))
    effects, variance = intercepts(library, 0.0, unit, centred)
    gaps = library.variable("gaps", "half_cauchy", 5.0, shape=(3,))
    cutpoints = math.cumsum(math.concatenate([library.variable("first", "normal", 0.0, 10.0, shape=(1,)), gaps]))
    ends, eta = math.concatenate([np.array([-50.0]), cutpoints, np.array([50.0])]), effects + coef[0] * data["x"]
    below, above = (1 / (1 + math.exp(eta - ends[data["y"] - side])) for side in (1, 0))
    library.factor("y", math.log(above - below).sum())
    return math.concatenate([coef, variance, cutpoints])


def zero_inflated(library, data, unit, centred):
    math, coef = library.math, library.variable("coef", "normal", 0.0, 10.0, shape=(2,))
    effects, variance = intercepts(library, coef[0], unit, centred)
    shape, zero = library.variable("shape", "gamma", 0.5, 0.01), library.variable("zero", "normal", 0.0, 2.5)
    mean = math.exp(effects + coef[1] * data["x"])
    library.variable("y", "zero_inflated_negbinomial", mean, shape, zero, observed=data["y"])
    return math.concatenate([coef, variance, shape[None], zero[None]])


def _by_unit(column, unit):
    return column[np.unique(unit, return_index=True)[1]]


# Each with the column of its units.
MODELS = {
    "households": (households, "household"),
    "binary": (binary, "household"),
    "cheese": (cheese, "retailer"),
    "cheese_gamma": (cheese_gamma, "retailer"),
    "detailing": (detailing, "id"),
    "ordinal": (ordinal, "unit"),
    "zero_inflated_negbinomial": (zero_inflated, "unit"),
}


def on_data(name, path, most_units, centred):
    """The model as a function of the library alone."""
    (model, column), frame = MODELS[name], pd.read_csv(path)
    unit = pd.factorize(frame[column])[0]
    kept = unit < most_units
    return lambda library: model(library, {key: frame[key].to_numpy()[kept] for key in frame}, unit[kept], centred)
