"""The distributions that a response can have, given its linear predictor. `base.py` says what a family must offer.

The list names each family's module and class, and does not import them, so that `--help` need not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distsens.families.base import Family

FAMILIES = {
    "gaussian": "normal.Gaussian",
    "student_t": "student_t.StudentT",
    "tobit": "tobit.Tobit",
    "lognormal": "lognormal.LogNormal",
    "gamma": "gamma.Gamma",
    "bernoulli": "binary.Bernoulli",
    "binomial": "binary.Binomial",
    "poisson": "counts.Poisson",
    "negbinomial": "counts.NegativeBinomial",
    "choice": "choice.Choice",
}
DEFAULT, FOR_ZERO_OR_ONE = "gaussian", "bernoulli"
OF_KIND = {"choice": "choice", "disease_map": "poisson"}  # the kinds of model that imply a family


def family_class(name: str) -> "type[Family]":
    module, _, attribute = FAMILIES[name].partition(".")
    return getattr(import_module(f"{__name__}.{module}"), attribute)
