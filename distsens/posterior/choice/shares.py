"""Shares of preference: each household's logit chances, averaged at every draw. And how they change."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from distsens.errors import InputError, quoted
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.choice.audience import Audience, Who
from distsens.posterior.choice.scenarios import PRODUCT, Scenario, beyond_the_study, is_none, read_scenario
from distsens.posterior.choice.study import Study
from distsens.posterior.questions.groups import shown
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.results.result import Run


@jax_settings()
def shares(
    run: Run,
    products: Any,
    who: Who,
    *,
    against: Any = None,
    curve: Mapping[str, Any] | None = None,
    product: Any = None,
    elasticities: str | None = None,
    none: bool = False,
    seed: int = 1,
) -> Quantities:
    if sum(option is not None for option in (against, curve, elasticities)) > 1:
        raise InputError("Ask for one of a difference, a curve and elasticities at a time.")
    if (curve is None) != (product is None):
        raise InputError("A curve needs both its values and the product that takes them. Give both, or neither.")
    audience = Audience(study := Study(run, seed), who)
    scenario = read_scenario(study, products, with_none=none)
    if against is not None:
        return _difference(audience, scenario, read_scenario(study, against, with_none=none, name="the other products"))
    if curve is not None:
        return _curve(audience, scenario, curve, product)
    if elasticities is not None:
        return _elasticities(audience, scenario, elasticities)
    (values,), notes = _shares(audience, [scenario])
    return audience.quantities(values, [f"share of {name}" for name in scenario.names], scenario.labels, notes)


def _shares(audience: Audience, scenarios: Sequence[Scenario]) -> tuple[list[np.ndarray], list[str]]:
    """(segments, products, draws) for each scenario, all with the same households and effects; and notes."""
    study, sizes = audience.study, [len(scenario.markets) for scenario in scenarios]
    built = [(study.products(scenario.attributes), scenario.markets) for scenario in scenarios]

    def chances(households: np.ndarray, effects: np.ndarray) -> np.ndarray:
        by_scenario = [_chances(study.utilities(products, households, effects), markets) for products, markets in built]
        return by_scenario[0] if len(by_scenario) == 1 else np.hstack(by_scenario)

    notes = [
        note for scenario in scenarios for note in (*scenario.notes, *beyond_the_study(study, scenario.attributes))
    ]
    return np.split(audience.mean(chances, sum(sizes)), np.cumsum(sizes)[:-1], axis=1), notes


def _chances(utilities: np.ndarray, markets: np.ndarray) -> np.ndarray:
    """The logit within each market."""
    if not markets.any():
        return softmax(utilities, axis=1)
    chances = np.empty(utilities.shape)
    for market in np.unique(markets):
        chances[:, markets == market] = softmax(utilities[:, markets == market], axis=1)
    return chances


def _difference(audience: Audience, new: Scenario, old: Scenario) -> Quantities:
    """A product that only one scenario has holds no share in the other."""
    if new.is_named != old.is_named or new.labels[0].keys() != old.labels[0].keys():
        raise InputError("The two tables of products must name products and tasks alike. Give both the same columns.")
    if not new.is_named and new.names != old.names:
        raise InputError(f"The two scenarios differ in their rows. Match them by a column {quoted(PRODUCT)} in both.")
    for names in (new.names, old.names):
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two products are called {quoted(twice[0])}, so they cannot be matched. Rename one.")
    labels = dict(zip([*new.names, *old.names], [*new.labels, *old.labels], strict=True))
    (after, before), notes = _shares(audience, [new, old])
    values, places = (
        np.zeros((len(after), len(labels), after.shape[2])),
        {name: place for place, name in enumerate(labels)},
    )
    values[:, : len(new.labels)] = after
    values[:, [places[name] for name in old.names]] -= before
    return audience.quantities(values, [f"change in share of {name}" for name in labels], [*labels.values()], notes)


def _curve(audience: Audience, scenario: Scenario, curve: Mapping[str, Any], product: Any) -> Quantities:
    if not isinstance(curve, Mapping) or len(curve) != 1:
        raise InputError("A curve runs along one attribute. Give its name and its values, such as price at 1, 2 and 3.")
    ((name, given),) = curve.items()
    column, rows = audience.study.attribute(name), scenario.rows_of(product)
    settings = column.settings(given)
    numbers = [column.distinct[0].index(setting) for setting in settings] if column.is_factor else settings
    steps = [scenario.with_values(name, np.where(rows, number, scenario.attributes[name])) for number in numbers]
    values, notes = _shares(audience, steps)
    titles = [
        f"share of {rival} if {product} has {name}={shown(setting)}" for setting in settings for rival in scenario.names
    ]
    key = name + "_" * (name in scenario.labels[0])
    labels = [label | {key: setting} for setting in settings for label in scenario.labels]
    return audience.quantities(np.hstack(values), titles, labels, notes)


def _elasticities(audience: Audience, scenario: Scenario, name: str) -> Quantities:
    """d log(share of j) / d log(price of k), where a household's dP_j/du_k is P_j (1[j = k] − P_k)."""
    study, markets, prices = audience.study, scenario.markets, scenario.attributes.get(name, np.empty(0))
    column, count = study.price(name), len(markets)
    is_priced = ~is_none(study, scenario.attributes)
    steps = np.zeros(count)
    steps[is_priced] = column.steps(prices[is_priced])
    thrice = {key: np.tile(values, 3) for key, values in scenario.attributes.items()}
    built = study.products(thrice | {name: np.concatenate([prices, prices + steps, prices - steps])})
    scale = np.divide(prices, 2 * steps, out=np.zeros(count), where=is_priced)[:, None]

    def with_slopes(matrix: np.ndarray) -> np.ndarray:
        """The products, and then the derivative of each one's utility in the log of its price."""
        middle, above, below = np.split(matrix, 3, axis=1)
        return np.hstack([middle, scale * (above - below)])

    products = built.combined(with_slopes)
    priced, responding = np.nonzero((markets[:, None] == markets) & is_priced[:, None])

    def chances_and_slopes(households: np.ndarray, effects: np.ndarray) -> np.ndarray:
        utilities, slopes = np.split(study.utilities(products, households, effects), 2, axis=1)
        chances = _chances(utilities, markets)
        moved = (chances * slopes)[:, priced] * ((priced == responding)[None, :, None] - chances[:, responding])
        return np.hstack([chances, moved])

    means, names = audience.mean(chances_and_slopes, count + len(priced)), scenario.names
    pairs = list(zip(responding.tolist(), priced.tolist(), strict=True))
    titles = [f"elasticity of {names[j]} in the {name} of {scenario.labels[k][PRODUCT]}" for j, k in pairs]
    labels = [scenario.labels[j] | {"changed": scenario.labels[k][PRODUCT]} for j, k in pairs]
    notes = [*scenario.notes, *beyond_the_study(study, scenario.attributes)]
    return audience.quantities(means[:, count:] / means[:, responding], titles, labels, notes)
