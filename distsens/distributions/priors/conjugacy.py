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
from distsens.distributions.priors.on_sd import OnSd
from distsens.distributions.priors.student_t import HalfStudentT


def is_conjugate(prior: Any) -> bool:
    if isinstance(prior, Centred):
        return is_conjugate(prior.base)
    normal = Normal | MultivariateNormal | NearlyIndependent
    return is_half_t(prior) or isinstance(prior, normal | Gamma | Exponential | InverseWishart | MatrixF | LKJT | Flat)


def is_half_t(prior: Any) -> bool:
    return isinstance(prior, OnSd) and isinstance(prior.sd, HalfStudentT)
