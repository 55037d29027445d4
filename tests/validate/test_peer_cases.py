"""Curves, survival, further families, links and terms in a small hierarchy, against NumPyro."""

import pytest
from numpyro.infer import init_to_median

import distsens
from tests import peers
from tests.peer_cases import CASES

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.mark.parametrize("name", CASES)
def test_against_numpyro(name):
    case = CASES[name]()
    peer = peers.sample(case.in_numpyro, draws=1000, start=init_to_median)
    peers.assert_agrees(distsens.run(case.job, data=case.data, workers=0), peer, case.blocks)
