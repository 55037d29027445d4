import numpy as np
import pandas as pd
import pytest

from distsens import InputError
from tests.helpers import SLOPES, model_of, panel


def normal(**keys):
    return {"coef": {"dist": "normal", **keys}}


def wishart(**keys):
    return {"cov": {"dist": "inverse_wishart", "df": 4, "scale": 1} | keys}


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"coeff": {"dist": "flat"}}, "Did you mean 'coef'"),
        (normal(sd={"Intercpt": 1}), "Did you mean 'Intercept'"),
        (normal(sd=0), "above zero"),
        (normal(sd=[1, 2]), "one for each of 'Intercept', 'x', 'w'"),
        (normal(cov=[[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "coef.cov is not positive definite"),
        (wishart(scale=[[1, 1], [1, 1]]), "cov.scale is not positive definite"),
        (wishart(scale=-1), "not positive definite"),
        (wishart(scale=[[1, 0.5], [0.1, 1]]), "not symmetric"),
        (wishart(scale=[[1]]), "must be 2 × 2"),
        (wishart(df=1), "needs more than 1"),
        ({"precision": {"dist": "normal"}}, "Use one of 'gamma', 'half_normal'"),
        ({"sigma": {"dist": "half_normal", "scale": 1}, "precision": {"dist": "flat"}}, "the same parameter"),
        ({"cov": {"dist": "half_cauchy", "scale": 1}}, 'write { dist = "lkj", sd ='),
        ({"cov": {"dist": "lkj"}}, "needs a prior for its sds"),
        ({"cov": {"dist": "lkj", "sd": {"dist": "exponential", "rate": {"x": 1}}}}, "value of rate for 'Intercept'"),
        ({"cov": {"dist": "lkj", "sd": {"dist": "exponential"}}}, r"cov\.sd\.rate is missing"),
        ({"precision": {"dist": "gamma", "shape": -1, "rate": 1}}, "precision.shape must be above zero"),
        ({"sigma": {"dist": "uniform", "lower": 0, "upper": 9}}, "would move the prior's support"),
        ({"sigma": {"dist": "half_normal", "mean": 1, "scale": 9}}, "'mean'. It would move the prior's support"),
        (normal(sd=1, lower=0), "'lower'. It would move the prior's support"),
        (normal(sd="tau"), "Only fixed numbers can be varied"),
    ],
)
def test_bad_priors_are_named(priors, message):
    with pytest.raises(InputError, match=message):
        model_of(panel(), SLOPES, priors)


def test_terms_left_out_of_a_table_keep_their_defaults():
    default = model_of(panel(), SLOPES).priors["coef"]
    stated = model_of(panel(), SLOPES, normal(sd={"x": 0.1}, mean={"w": 3})).priors["coef"]
    np.testing.assert_array_equal(stated.base.sd, [default.base.sd[0], 0.1, default.base.sd[2]])
    np.testing.assert_array_equal(stated.base.mean, [default.base.mean[0], 0, 3])
    by_label = model_of(panel(), SLOPES, normal(sd=pd.Series({"x": 1, "w": 2, "Intercept": 3}))).priors["coef"]
    np.testing.assert_array_equal(by_label.sd, [3, 1, 2])
    assert not model_of(panel(), SLOPES, normal(sd=10)).priors["coef"].mean.any()


def test_a_term_may_be_written_in_any_order_or_name_a_whole_factor():
    data = pd.DataFrame(panel()).assign(f=lambda rows: np.resize(list("abc"), len(rows)))
    prior = model_of(data, "y ~ f + x * w", normal(sd=1, mean={"w:x": 5, "f": 2, "f[T.c]": 3})).priors["coef"]
    np.testing.assert_array_equal(prior.mean, [0, 2, 3, 0, 0, 5])
