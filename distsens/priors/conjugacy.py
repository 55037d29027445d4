"""The priors that the conjugate steps of a normal regression can take."""

from typing import Any

from distsens.priors.centred import Centred
from distsens.priors.flat import Flat
from distsens.priors.gamma import Exponential, Gamma
from distsens.priors.lkj_t import LKJT
from distsens.priors.matrix_f import MatrixF
from distsens.priors.multivariate_normal import MultivariateNormal, NearlyIndependent
from distsens.priors.normal import Normal
from distsens.priors.wishart import InverseWishart


def is_conjugate(prior: Any) -> bool:
    if isinstance(prior, Centred):
        return is_conjugate(prior.base)
    normal = Normal | MultivariateNormal | NearlyIndependent
    return isinstance(prior, normal | Gamma | Exponential | InverseWishart | MatrixF | LKJT | Flat)
