import numpy as np
import pytest
from scipy import stats

from distsens.numerics import rules


@pytest.mark.parametrize(("dimensions", "tolerance"), [(1, 1e-12), (3, 1e-12), (10, 1e-3)])
def test_the_finest_rule_integrates_a_shifted_normal(dimensions, tolerance):
    errors = []
    for level in (0, rules.finest_level(dimensions)):
        rule = rules.rule(dimensions, level)
        log_density = stats.norm.logpdf(rule.nodes, 0.2).sum(axis=1)
        errors.append(abs(np.exp(log_density + rule.log_weights)[: rule.count].sum() - 1))
    assert errors[1] < min(tolerance, errors[0])
