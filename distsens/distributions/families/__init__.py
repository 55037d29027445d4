"""The distributions that a response can have, given its linear predictor. `base.py` says what a family must offer.

The list names each family's module and class, and does not import them, so that `--help` need not wait for JAX.
"""

from collections.abc import Mapping
from dataclasses import fields
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distsens.distributions.families.base import Family

TASTE_KEYS = ("negative", "positive", "ordered", "components")  # of [model], for a choice
FAMILIES = {
    "gaussian": "normal.Gaussian",
    "student_t": "student_t.StudentT",
    "student": "student_t.Student",
    "tobit": "tobit.Tobit",
    "lognormal": "lognormal.LogNormal",
    "gamma": "gamma.Gamma",
    "weibull": "weibull.Weibull",
    "cox": "cox.Cox",
    "tweedie": "tweedie.Tweedie",
    "beta": "beta.Beta",
    "ordered_beta": "ordered_beta.OrderedBeta",
    "bernoulli": "binary.Bernoulli",
    "binomial": "binary.Binomial",
    "beta_binomial": "beta.BetaBinomial",
    "poisson": "counts.Poisson",
    "negbinomial": "counts.NegativeBinomial",
    "negbinomial1": "counts.LinearNegativeBinomial",
    "ordinal": "ordinal.Ordinal",
    "categorical": "choice.Categorical",
    "choice": "choice.Choice",
}
# Each of these goes before a family's name, and wraps that family. The function is in `wrappers/zeros.py`.
PREFIXES = {"zero_inflated_": "zero_inflated", "hurdle_": "hurdle", "truncated_": "truncated"}
DEFAULT, FOR_ZERO_OR_ONE = "gaussian", "bernoulli"
OF_KIND = {"choice": "choice", "disease_map": "poisson"}  # the kinds of model that imply a family
LEFT, EXACT, RIGHT, INTERVAL = -1, 0, 1, 2  # how a row is censored, in the codes of brms


def family_class(name: str) -> "type[Family]":
    module, _, attribute = FAMILIES[name].partition(".")
    return getattr(import_module(f"{__name__}.{module}"), attribute)


def split_name(name: str) -> tuple[str, str]:
    """The prefix, which may be empty, and the rest."""
    prefix = next((prefix for prefix in PREFIXES if name.startswith(prefix)), "")
    return prefix, name.removeprefix(prefix)


def family_named(name: str, options: Mapping[str, Any] | None = None) -> "Family":
    """The family, with those of the keys of [model] that it reads. Raises ValueError if its prefix does not suit it."""
    prefix, rest = split_name(name)
    kind, options = family_class(rest), options or {}
    given = {field.name: options[field.name] for field in fields(kind) if options.get(field.name) is not None}
    link = given.pop("link", kind.links[0])
    family = kind(kind.links[0] if link in kind.other_links else link, **given)
    if prefix:
        family = getattr(import_module(f"{__name__}.wrappers.zeros"), PREFIXES[prefix])(family, rest)
    return family if link == family.link else import_module(f"{__name__}.wrappers.relinked").Relinked(link, family)
