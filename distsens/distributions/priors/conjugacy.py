"""The priors that the conjugate steps of a normal regression can take."""

from typing import Any

from distsens.distributions.priors.centred import Centred
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.distributions.priors.covariances.matrix_f import MatrixF
from distsens.distributions.priors.covariances.wishart import InverseWishart
from distsens.distributions.priors.flat import Flat
from distsens.distributions.priors.gamma import Exponential, Gamma
from distsens.distributions.priors.multivariate_normal import MultivariateNormal, NearlyIndependent
from distsens.distributions.priors.normal import Normal


def is_conjugate(prior: Any) -> bool:
    if isinstance(prior, Centred):
        return is_conjugate(prior.base)
    normal = Normal | MultivariateNormal | NearlyIndependent
    return isinstance(prior, normal | Gamma | Exponential | InverseWishart | MatrixF | LKJT | Flat)
