"""ε-local sensitivity against the figures of Roos, Martins, Held and Rue, and against what must hold of it."""

import numpy as np
import pytest
from scipy import optimize, stats

import distsens
from distsens import InputError
from distsens.distributions.priors.normal import Normal
from distsens.numerics.draws import Draws
from distsens.runs.sensitivity.robustness import local_row
from distsens.sensitivity.contour import contour, hellinger_of_shift, normal_shift
from distsens.sensitivity.hellinger import robustness
from distsens.sensitivity.subjects import Subject
from tests.distributions.priors.test_contract import every_prior

PRIOR = {"dist": "normal", "mean": 70, "sd": 2**0.5}


def posterior(n, mean=70.0, precision=0.5):
    return stats.norm((n * 76 + precision * mean) / (n + precision), (n + precision) ** -0.5)


def on_grid(n, **options):
    grid = posterior(n).mean() + posterior(n).std() * np.linspace(-9, 9, 301)
    return distsens.local_sensitivity(PRIOR, grid, posterior(n).pdf(grid), **options)


def independent(values):
    return Draws(values.reshape(1, len(values), -1), np.full(values[0].size, len(values)), pilot_ess=np.inf)


def test_the_conjugate_example():
    found = on_grid(4, epsilon=float(hellinger_of_shift(0.01)))
    assert round(found.worst, 3) == 1.823 and found.kl_worst == pytest.approx(3.304, rel=2e-3)
    # The paper's Kullback–Leibler figure is the largest on its grid. Its equations 14 and 16 give the true one.
    precisions = 0.5 * np.linspace(0.98, 1.02, 100_001)
    room = 2 * 5e-5 - (2 * precisions - 1 - np.log(2 * precisions))
    precisions, gaps = precisions[room > 0], np.sqrt(room[room > 0] / precisions[room > 0])
    before, after = posterior(4), posterior(4, 70 + np.array([[1], [-1]]) * gaps, precisions)
    ratio = before.var() / after.var()
    divergences = ((before.mean() - after.mean()) ** 2 / after.var() + ratio - 1 - np.log(ratio)) / 2
    assert found.kl_worst == pytest.approx(divergences.max() / 5e-5, rel=1e-4)
    assert round(on_grid(4, epsilon=1e-5).kl_worst, 3) == 3.284
    assert round(on_grid(100).worst, 2) == 0.43
    assert found.calibrated == pytest.approx(found.worst, rel=1e-4) and len(found.circular) == 2 * 400


def test_table_2():
    assert hellinger_of_shift(np.arange(1, 8)).round(3).tolist() == [0.343, 0.627, 0.822, 0.93, 0.978, 0.994, 0.999]
    expected = [0.284, 0.571, 0.869, 1.181, 1.517, 1.89, 2.321, 2.859, 3.645]
    assert normal_shift(np.arange(1, 10) / 10).round(3).tolist() == expected


@pytest.mark.parametrize(
    ("epsilon", "small", "large"),
    [(1e-4, 1.81, 0.43), (5e-4, 1.81, 0.43), (1e-3, 1.82, 0.43), (5e-3, 1.83, 0.43), (0.01, 1.84, 0.44)],
)
def test_table_3(epsilon, small, large):
    assert [round(on_grid(n, epsilon=epsilon).worst, 2) for n in (4, 100)] == [small, large]


@pytest.mark.parametrize("epsilon", [0.00354, 0.2])
def test_every_direction_against_the_papers_equation_19(epsilon):
    def distance(one, other):
        a, b = one.var() ** -1, other.var() ** -1
        return np.sqrt(
            1
            - np.sqrt(2 * np.sqrt(a * b) / (a + b)) * np.exp(-a * b * (one.mean() - other.mean()) ** 2 / (4 * (a + b)))
        )

    found = on_grid(4, epsilon=epsilon)
    rows = [row for row in found.circular.to_pylist() if row["distance"] == "hellinger"]
    for row in rows[::13]:
        mean, sd = row["hyperparameters"]
        assert distance(stats.norm(mean, sd), stats.norm(70, 2**0.5)) == pytest.approx(epsilon, rel=1e-6)
        assert row["sensitivity"] == pytest.approx(
            distance(posterior(4, mean, sd**-2), posterior(4)) / epsilon, rel=1e-4
        )
    worst = posterior(4, found.worst_prior["mean"], found.worst_prior["sd"] ** -2)
    assert distance(worst, posterior(4)) / epsilon == pytest.approx(found.worst, rel=1e-5)


def test_draws_give_the_same_with_an_error_that_allows_for_autocorrelation():
    draws = posterior(4).rvs((4, 5000), random_state=0)
    found, sticky = (
        distsens.local_sensitivity(PRIOR, chains) for chains in (draws, np.repeat(draws[:, :500], 10, axis=1))
    )
    for measure in (found, sticky):
        assert (
            abs(measure.worst - 1.823) < 4 * measure.se
            and abs(measure.kl_worst - 3.304) < 4 * 2 * measure.worst * measure.se
        )
    assert found.pareto_k < 0.5 and sticky.se / found.se == pytest.approx(np.sqrt(10), rel=0.45)  # 40 batches each


def test_the_largest_shift_of_a_mean():
    draws = posterior(4).rvs((100_000, 1), random_state=0)
    found = robustness(Normal(np.array([70.0]), np.array([2**0.5])), draws, independent(draws))
    # The mean moves by Cov(θ, score) = variance × (1, √2 z) / prior variance, for the two whitened directions.
    assert abs(found.shift - np.sqrt(0.5 / 4.5 * (1 + 2 * 0.5 * (16 / 3) ** 2))) < 4 * found.shift_se
    assert found.verdict == "hangs"


@every_prior
def test_with_no_data_the_sensitivity_is_one(prior, peer, block):
    values = peer.rvs(40_000, random_state=0)
    draws = independent(np.arctan(values))
    found, _ = local_row(Subject("p", block.terms, prior, values), draws, ["x"] * values[0].size, 0.00354)
    # The extremes of d equal eigenvalues stand about 2√d standard errors from their common value.
    allowed = (4 + 2 * np.sqrt(len(prior.hyperparameters()))) * found["se"]
    assert 1 - allowed < found["least"] <= found["median"] <= found["worst"] < 1 + allowed < 1.4
    assert abs(np.sqrt(found["kl_worst"]) - 1) < allowed


def test_many_hyperparameters_do_not_inflate_the_worst_case():
    draws = np.random.default_rng(0).normal(size=(1000, 50))
    subject = Subject("p", tuple(map(str, range(50))), Normal(np.zeros(50), np.ones(50)), draws)
    found, _ = local_row(subject, independent(draws), ["x"] * 50, 0.00354)
    assert abs(found["worst"] - 1) < 4 * np.sqrt(2 / 1000)  # the error of an sd, for a kurtosis of up to 9


def test_another_parametrisation_changes_nothing():
    precisions = stats.gamma.rvs(9, scale=0.5, size=4000, random_state=0)
    gamma = distsens.local_sensitivity({"dist": "gamma", "shape": 2, "rate": 0.3}, precisions)
    inverse = distsens.local_sensitivity({"dist": "inverse_gamma", "shape": 2, "scale": 300}, 1000 / precisions)
    # An inverse Wishart of one row has twice the shape and twice the scale.
    wishart = distsens.check({"v[1,1]": 1 / precisions}, {"v": {"dist": "inverse_wishart", "df": 4, "scale": 0.6}})
    assert [inverse.worst, wishart.robustness["worst"][0].as_py()] == pytest.approx([gamma.worst] * 2, rel=1e-6)

    # The contour is a set of priors, so a search over it by mean and precision finds the same worst one.
    def moved(angle):
        def gap(length):
            mean, precision = 70 + length * np.cos(angle), 0.5 + length * np.sin(angle)
            return mean, precision, Normal(70, 2**0.5).log_affinity(Normal(mean, precision**-0.5)) + 0.01**2 / 8

        mean, precision, _ = gap(optimize.brentq(lambda length: gap(length)[2], 1e-6, 0.1))
        moved = posterior(4, mean, precision)
        return np.sqrt(
            -np.expm1(Normal(moved.mean(), moved.std()).log_affinity(Normal(posterior(4).mean(), 4.5**-0.5)))
        )

    grid = np.linspace(70, 80, 500)
    ours = contour(Normal(70.0, 2**0.5), grid, posterior(4).pdf(grid) / posterior(4).pdf(grid).sum(), 0.01, "hellinger")
    assert max(map(moved, np.linspace(0, 2 * np.pi, 200))) / ours.epsilon == pytest.approx(
        ours.sensitivities.max(), rel=1e-3
    )


def test_a_marginal_on_the_log_scale():
    logs = np.linspace(-3, 4, 400)
    prior, density = {"dist": "gamma", "shape": 2, "rate": 0.3}, stats.gamma(9, scale=0.5).pdf
    plain = distsens.local_sensitivity(prior, np.exp(logs), density(np.exp(logs)))
    logged = distsens.local_sensitivity(prior, logs, np.exp(logs) * density(np.exp(logs)), log_scale=True)
    assert logged.worst == pytest.approx(plain.worst, rel=1e-4)


@pytest.mark.parametrize(
    ("prior", "density", "message"),
    [
        ({"dist": "flat"}, None, "improper"),
        (PRIOR, np.ones(50), "still high at an end"),
        (PRIOR, np.ones(3), "at each point"),
    ],
)
def test_bad_marginals_are_named(prior, density, message):
    with pytest.raises(InputError, match=message):
        distsens.local_sensitivity(prior, np.linspace(60, 80, 50), density)
