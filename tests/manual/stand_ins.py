"""Simulated data for the reference pages, whose examples speak of the reader's own files and data frames.

Each function writes its page's files in the working folder, and gives the names that its Python examples take as known.
"""

import numpy as np
import pandas as pd

from distsens.inputs.simulate import simulate


def grouped(units, rows):
    """A generator, each row's unit, and that unit's standard normal effect."""
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(units), rows)
    return rng, unit, rng.normal(size=units)[unit]


def families():
    rng, unit, effect = grouped(30, 12)
    x, treated = rng.normal(size=len(unit)), rng.integers(2, size=len(unit))
    count = rng.negative_binomial(3, 3 / (3 + np.exp(2 + effect / 2))) * (rng.random(len(unit)) > 0.3)
    sites = {"count": count, "spp": rng.choice(["a", "b"], len(unit)), "mined": unit % 2, "site": unit}
    pd.DataFrame(sites).to_csv("salamanders.csv", index=False)
    time = rng.weibull(1.5, len(unit)) * np.exp((treated + effect) / 2)
    patients = {"time": time.clip(max=2), "died": 1 * (time < 2), "treated": treated, "hospital": unit}
    pd.DataFrame(patients).to_csv("survival.csv", index=False)
    answer = np.array(["no", "perhaps", "yes"])[np.digitize(rng.logistic(x + effect), [-1, 1])]
    errors = rng.uniform(0.1, 0.4, 20)
    studies = {"effect": rng.normal(rng.normal(0.5, 0.3, 20), errors), "s": errors, "study": range(20)}
    frames = {
        "frame": {"answer": answer, "x": x, "person": unit},
        "studies": studies,
        "patients": patients | {"age": x},
    }
    return {name: pd.DataFrame(columns) for name, columns in frames.items()}


def effects():
    rng, clinic, effect = grouped(30, 20)
    columns = {"treated": rng.integers(2, size=600), "region": rng.choice(["north", "south"], 600), "clinic": clinic}
    frame = pd.DataFrame(columns | {"age": rng.integers(30, 70, 600)})
    frame["recovered"] = 1 * (rng.logistic(frame.treated + effect) > 0.5)
    census = frame[["treated", "region", "age"]][:40].assign(people=rng.integers(100, 900, 40))
    census.to_csv("census.csv", index=False)
    return {"frame": frame, "census": census}


def comparison():
    rng, household, effect = grouped(40, 8)
    price = rng.normal(size=320)
    spend = rng.normal(effect + (rng.normal(size=40)[household] / 2 - 1) * price)
    pd.DataFrame({"spend": spend, "price": price, "household": household}).to_csv("sales.csv", index=False)


def priors():
    rng = np.random.default_rng(0)
    for chain in range(1, 5):
        r = np.tanh(rng.normal(0.3, 0.1, 1000))
        draws = {"lp__": rng.normal(size=1000), "sigma": rng.lognormal(0, 0.1, 1000)}
        draws |= {f"beta.{at}": rng.normal(at, 0.2, 1000) for at in (1, 2)}
        draws |= {"L_Omega.1.1": 1, "L_Omega.2.1": r, "L_Omega.1.2": 0, "L_Omega.2.2": np.sqrt(1 - r**2)}
        pd.DataFrame(draws).to_csv(f"output_{chain}.csv", index=False)


def terms():
    rng, species, effect = grouped(24, 8)
    temperature, wind, season = rng.uniform(-2, 2, 192), rng.uniform(-2, 2, 192), rng.choice(["dry", "wet"], 192)
    columns = {"temperature": temperature, "wind": wind, "season": season, "species": species, "diet": species % 2}
    frame = pd.DataFrame(columns)
    frame["ozone"], frame["mass"] = rng.normal(np.sin(2 * temperature) + np.cos(wind), 0.5), rng.normal(effect)
    frame = frame.assign(animal=species, week=np.arange(192) % 8, weight=frame["mass"])
    pd.DataFrame(0.5 * np.eye(24) + 0.5 * np.kron(np.eye(6), np.ones((4, 4)))).to_csv("tree.csv")
    return {"frame": frame, "grid": frame[:5]}


def choice():
    simulate("choice", units=200, rows=2, seed=2).table.to_pandas().to_csv("holdout.csv", index=False)


STAND_INS = {f"docs/{make.__name__}.md": make for make in (families, effects, comparison, priors, terms, choice)}
