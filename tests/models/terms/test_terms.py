"""Each kind of term against dense algebra, and what is said of bad input. Nothing is fitted here."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.interpolate import make_interp_spline

from distsens.errors import InputError
from distsens.inputs.design_builder import build_design
from distsens.inputs.job.reader import read_job
from distsens.inputs.readers.covariance import read_covariance
from distsens.latent.forms.rowwise import rowwise
from distsens.models.terms.bases import bends
from distsens.models.terms.folded import folded
from distsens.samplers.choose import choose
from tests.models.terms.examples import curves, lattice, problem_of, related, relationships, series


def assert_is_normal(term, values, covariance):
    """Its density, and its map from standard coordinates with the Jacobian, are those of N(0, covariance)."""
    shape = term.group.units, len(term.group.terms)
    standard = np.random.default_rng(0).normal(size=shape)

    @jax.jit
    def everything(standard):
        effects, log_jacobian = term.from_standard(values, standard)
        root = jax.jacfwd(lambda point: term.from_standard(values, point)[0])(standard)
        return effects, log_jacobian, term.log_density(values, {}, effects), root.reshape(standard.size, -1)

    effects, log_jacobian, log_density, root = map(np.asarray, everything(standard))
    np.testing.assert_allclose(root @ root.T, covariance, atol=1e-10)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(root)[1])
    assert log_density == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(effects.ravel()))


def columns_of(grouping):
    """The matrix that takes a term's flat effects to the rows."""
    units = np.eye(len(grouping.units.levels))[grouping.units.codes]
    return (units[:, :, None] * grouping.varying.values[:, None]).reshape(len(units), -1)


def new_grouping(problem, model, rows, term=0):
    design = build_design(rows, read_job({"model": model}).model, problem.data)
    return problem.model.terms[term].grouping(design)


def test_a_smooths_prior_is_the_integral_of_its_squared_second_derivative():
    x = np.random.default_rng(0).gamma(2, 100, 80)
    knots = np.quantile(x, np.linspace(0, 1, 7))
    spline = make_interp_spline(knots, bends(x, knots), bc_type="natural")
    penalty = integrate.quad_vec(lambda at: np.outer(spline(at, 2), spline(at, 2)), *knots[[0, -1]], points=knots)[0]
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(5), atol=1e-7)
    np.testing.assert_allclose(np.array([x**0, x / 100]) @ spline(x), 0, atol=1e-9)
    assert np.sum(spline(x) ** 2) == pytest.approx(len(x))


def test_a_smooth_has_a_normal_density_and_a_basis_that_is_fixed_at_the_fit():
    data, model = curves(), {"formula": "y ~ s(x, k = 6)"}
    problem = problem_of(data, **model)
    assert problem.model.layout.columns == ["coef[Intercept]", "coef[x]", "sd_s(x)", "sigma"]
    assert_is_normal(problem.model.terms[0], {"sd_s(x)": 1.7}, 1.7**2 * np.eye(4))
    fitted = problem.fitted.groupings[0].varying.values
    np.testing.assert_allclose(new_grouping(problem, model, data[:3]).varying.values, fitted[:3])
    beyond = new_grouping(problem, model, {"x": data["x"].max() + np.array([-1e-4, 0, 1, 2])}).varying.values
    slopes = np.diff(beyond, axis=0) / np.array([1e-4, 1, 1])[:, None]
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], rtol=1e-6)


def test_a_cycle_repeats_and_its_prior_is_the_integral_of_its_squared_second_derivative():
    model = {"formula": "y ~ s(x, bs = 'cc', k = 7, knots = c(9, 17))"}
    problem = problem_of(curves(), **model)
    assert problem.model.layout.columns == ["coef[Intercept]", "sd_s(x)", "sigma"]
    grid, step = np.linspace(9, 17, 4000, endpoint=False, retstep=True)
    columns = new_grouping(problem, model, {"x": grid}).varying.values
    np.testing.assert_allclose(new_grouping(problem, model, {"x": grid - 16}).varying.values, columns, atol=1e-9)
    curvatures = (np.roll(columns, 1, axis=0) - 2 * columns + np.roll(columns, -1, axis=0)) / step**2
    penalty = curvatures.T @ curvatures
    np.testing.assert_allclose(penalty / penalty[0, 0], np.eye(5), atol=1e-4)
    np.testing.assert_allclose(problem.fitted.groupings[0].varying.values.sum(axis=0), 0, atol=1e-9)


def test_a_surface_has_the_covariance_of_a_thin_plate_less_its_plane():
    """With as many columns as places nothing is cut off, and the generalised covariance is r² log r."""
    places = np.random.default_rng(0).uniform(500, 900, (20, 2))
    data = pd.DataFrame({"east": places[:, 0], "north": places[:, 1], "y": np.arange(20.0) % 3})
    problem = problem_of(data, formula="y ~ s(east, north, k = 20)")
    assert problem.model.layout.columns[1:4] == ["coef[east]", "coef[north]", "sd_s(east,north)"]
    plane = np.column_stack([np.ones(20), places])
    off_plane = np.eye(20) - plane @ np.linalg.pinv(plane)
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    expected = off_plane @ special.xlogy(distances**2, distances) @ off_plane
    columns = problem.fitted.groupings[0].varying.values
    np.testing.assert_allclose(columns @ columns.T, 20 * expected / np.trace(expected), atol=1e-7)


@pytest.mark.parametrize(("inputs", "lengths"), [("east", (0.7, 2.5)), ("east,north", (1.4, 1.6))])
def test_a_process_has_the_squared_exponential_covariance_at_the_lengths_that_its_waves_show(inputs, lengths):
    data = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (60, 3)), columns=["east", "north", "y"])
    model = {"formula": f"y ~ gp({inputs})"}
    problem = problem_of(data, **model)
    places, columns = data[inputs.split(",")].to_numpy(), problem.fitted.groupings[0].varying.values
    squares = np.sum((places[:, None] - places) ** 2, axis=-1)
    for length in lengths:
        (part,) = problem.model.terms[0].prior({f"sd_gp({inputs})": 2.0, f"lscale_gp({inputs})": length})
        expected = 4 * np.exp(-squares / length**2 / 2)
        np.testing.assert_allclose(columns @ part.covariance @ columns.T, expected, atol=0.04)
    beyond = build_design({"east": [5, 40], "north": [5, 5]}, read_job({"model": model}).model, problem.data)
    with pytest.raises(InputError, match=r"row 2.*is 40.*a larger c"):
        problem.model.terms[0].extended(beyond)


def test_new_rows_share_the_effects_of_their_members():
    data = pd.DataFrame({"a": list("pqrp"), "b": list("qqps"), "y": [1.0, 2, 4, 3]})
    model = {"formula": "y ~ (1 | mm(a, b))"}
    problem = problem_of(data, **model)
    units = problem.fitted.groupings[0].units
    assert [units.levels[code] for code in units.codes] == ["0.5 p + 0.5 q", "q", "0.5 p + 0.5 r", "0.5 p + 0.5 s"]
    design = build_design(
        {"a": ["q", "s", "new"], "b": ["p", "r", "q"]}, read_job({"model": model}).model, problem.data
    )
    term = problem.model.terms[0].extended(design)
    new = term.grouping(design).units
    positions = units.positions(new.levels)
    fitted = problem.model.terms[0].matrix.basis() @ [1.0, 2, 4, 8]
    effects = np.tile(fitted[positions][:, None, None], 4000)
    drawn = term.completed({"cov_mm": np.full((4000, 1, 1), 4.0)}, effects, positions >= 0, np.random.default_rng(0))
    np.testing.assert_allclose(drawn[new.codes, 0].mean(axis=1), [1.5, 6, 1], atol=4.5 / np.sqrt(4000))
    np.testing.assert_allclose(drawn[new.codes, 0].std(axis=1), [0, 0, 1], atol=4.5 / np.sqrt(8000))


@pytest.mark.parametrize(("time", "correlation"), [("time", -0.6), ("I(time^1.1 / 3)", 0.7)])
def test_serial_errors_have_the_density_of_a_stationary_series(time, correlation):
    data = series(4, 6).data.assign(time=lambda rows: rows["time"] - 2000)
    problem = problem_of(data, formula=f"y ~ x + (x | unit) + ar({time}, unit)")
    model, effects = rowwise(problem.model, problem.fitted), np.random.default_rng(0).normal(size=(4, 2))
    position = (1 + correlation) / 2 if time == "time" else correlation
    values = model.guesses[0] | {"coef": np.array([1, 0.5]), "precision": 0.25, "ar_cor": np.float64(position)}
    ours = model.regression.log_likelihood(model.rows, model.distribution(values, effects.ravel())) + model.constant
    unit = problem.fitted.groupings[0].units.codes
    times = data["time"].to_numpy() if time == "time" else data["time"].to_numpy() ** 1.1 / 3
    covariance = 4 * correlation ** np.abs(times[:, None] - times) * (unit[:, None] == unit)
    means = 1 + effects[unit, 0] + (0.5 + effects[unit, 1]) * data["x"]
    assert ours == pytest.approx(stats.multivariate_normal(means, covariance).logpdf(data["y"]))


def test_a_smooth_by_a_factor_has_a_line_and_a_curve_for_each_level():
    data, model = curves(), {"formula": "y ~ f + s(x, by = f)"}
    problem = problem_of(data, {"sd_s": {"dist": "exponential", "rate": 2}}, **model)
    names = ["coef[Intercept]", "coef[f[T.b]]", "coef[x:f[a]]", "coef[x:f[b]]", "sd_s(x):f[a]", "sd_s(x):f[b]", "sigma"]
    assert problem.model.layout.columns == names
    assert [problem.model.priors[name].rate for name in names[4:6]] == [2, 2]
    for term, level in enumerate("ab"):
        fitted = problem.fitted.groupings[term].varying.values
        assert np.array_equal(fitted.any(axis=1), data["f"] == level)
        only_b = new_grouping(problem, model, data[data["f"] == "b"], term)
        np.testing.assert_allclose(only_b.varying.values, fitted[data["f"] == "b"])


def test_what_a_smooth_explains_does_not_widen_the_default_prior_of_the_errors():
    data = curves().assign(y=lambda rows: 100 * np.sin(rows["x"] / 2) + np.random.default_rng(1).normal(size=len(rows)))
    assert 0.5 < problem_of(data, formula="y ~ s(x)").model.priors["precision"].typical < 2


@pytest.mark.parametrize(("units", "times", "rho"), [(3, 5, 0.8), (3, 2, 0.0), (1, 4, -0.6), (2, 31, -0.7)])
def test_a_series_has_the_covariance_of_an_autoregression(units, times, rho):
    example = series(units, times + (units == 1))
    problem = problem_of(example.data, **example.model)
    assert problem.model.layout.columns[2:4] == ["ar1_sd", "ar1_cor"]
    term, values = problem.model.terms[0], problem.model.layout.read(np.array([0, 0, 1.3, rho, 1]))
    seen = np.unique(example.data["time"])  # a lone series loses a time with the row that it lacks
    whole = np.kron(np.eye(units), 1.3**2 * rho ** np.abs(seen[:, None] - seen))
    assert_is_normal(term, values, whole)
    columns = columns_of(problem.fitted.groupings[0])
    np.testing.assert_allclose(columns @ whole @ columns.T, example.covariance(1.3, rho), atol=1e-12)
    draws = {name: np.full(20_000, values[name]) for name in ("ar1_sd", "ar1_cor")}
    drawn = term.new_units(draws, {}, times, np.random.default_rng(0))[:, 0]
    np.testing.assert_allclose(np.cov(drawn), whole[:times, :times], atol=5 * 1.3**2 * np.sqrt(2 / 20_000))
    np.testing.assert_allclose(folded(term, np.inf).independent_covariances(draws)[0], whole[:times, :times])


def series_at(times, formula="y ~ ar1(time + 0 | unit)", **model):
    data = pd.DataFrame({"time": pd.concat([pd.Series(times)] * 2), "unit": np.repeat(["a", "b"], len(times))})
    return problem_of(data.assign(y=np.sin(np.arange(len(data)))), formula=formula, **model)


@pytest.mark.parametrize(
    ("times", "model", "steps", "note"),
    [
        ([1, 2, 10], {}, [0, 1, 9], None),
        ([2000, 2005, 2015], {}, [0, 1, 3], "over a distance of 5."),
        ([0, 2, 5, 9], {}, [0, 2, 5, 9], None),
        ([0, 0.5, 1.7], {}, [0, 0.5, 1.7], "cannot be negative"),
        ([0, 5000, 17_000], {}, [0, 0.5, 1.7], "cannot be negative"),
        ([2000, 2000.083, 2000.167, 2000.333], {}, [0, 1, 2, 4], "over a distance of 0.08"),
        (["2020-01-31", "2020-02-29", "2020-05-31"], {}, [0, 1, 4], "1 in months"),
        (["2020-01-01", "2020-01-08", "2020-01-29"], {}, [0, 1, 4], "7 in days"),
        (["early", "late", "never"], {}, [0, 1, 2], "one step after"),
        (pd.Categorical([1, 2, 10]), {}, [0, 1, 2], "one step after"),
        ([1, 2, 10], {"formula": "y ~ ar1(factor(time) + 0 | unit)"}, [0, 1, 2], "one step after"),
        ([1, 2, 10], {"ar1_steps": "equal"}, [0, 1, 2], "one step after"),
    ],
)
def test_a_series_counts_the_steps_between_its_times(times, model, steps, note):
    problem = series_at(times, **model)
    term = problem.model.terms[0]
    values = problem.model.layout.read(np.array([0, 1.0, 0.8, 1]))
    np.testing.assert_allclose(term.structure(values).matrix(), 0.8 ** np.abs(np.subtract.outer(steps, steps)))
    assert any(note in text for text in problem.notes) if note else not problem.notes


@pytest.mark.parametrize("rho", [0.8, -0.8])
def test_new_times_are_drawn_given_the_fitted_ones(rho):
    model = {"formula": "y ~ ar1(time + 0 | unit)"}
    problem = series_at([1, 2, 10], **model)
    rows = {"unit": ["a"] * 5, "time": [-1, 4, 7, 11, 14]}
    term = problem.model.terms[0].extended(build_design(rows, read_job({"model": model}).model, problem.data))
    times = np.array([-1, 1, 2, 4, 7, 10, 11, 14])
    known, count = np.isin(times, [1, 2, 10]), 20_000
    effects = np.tile(np.sin(times)[:, None, None], count)
    values = {"ar1_sd": np.full(count, 1.0), "ar1_cor": np.full(count, (1 + rho) / 2)}
    drawn = term.completed(values, effects, known, np.random.default_rng(0))[~known, 0]
    whole = rho ** np.abs(times[:, None] - times)
    slopes = np.linalg.solve(whole[known][:, known], whole[known][:, ~known]).T
    np.testing.assert_allclose(drawn.mean(axis=1), slopes @ np.sin(times[known]), atol=4 / np.sqrt(count))
    left = (whole[~known] - slopes @ whole[known])[:, ~known]
    np.testing.assert_allclose(np.cov(drawn), left, atol=4 * np.sqrt(2 / count))


def test_a_new_time_among_words_is_refused():
    model = {"formula": "y ~ ar1(time + 0 | unit)"}
    problem = series_at(["early", "late"], **model)
    design = build_design({"unit": ["a"], "time": ["later"]}, read_job({"model": model}).model, problem.data)
    with pytest.raises(InputError, match=r"run from 'early' to 'late'.*Fit with numbers or dates"):
        problem.model.terms[0].extended(design)


@pytest.mark.parametrize(("repeats", "reaches_zero"), [(1, True), (2, False)])
def test_the_default_prior_of_sigma_reaches_zero_unless_replicates_measure_it(repeats, reaches_zero, tmp_path):
    for example in (series(4, 8, repeats), related(tmp_path, repeats=repeats)):
        prior = problem_of(example.data, **example.model).model.priors["precision"]
        assert (prior.describe(())["dist"] == "half_student_t") == reaches_zero


def test_related_units_have_the_known_covariance_times_the_fitted_one(tmp_path):
    example, (labels, matrix) = related(tmp_path, 12), relationships(12)
    problem = problem_of(example.data, **example.model | {"formula": "y ~ x + (1 + x | gr(species, cov = A))"})
    order, within = [labels.index(label) for label in problem.unit_labels[0]], np.array([[2.0, -0.5], [-0.5, 0.4]])
    assert sorted(order) == list(range(12))
    assert_is_normal(problem.model.terms[0], {"cov_species_A": within}, np.kron(matrix[np.ix_(order, order)], within))
    codes = problem.fitted.groupings[0].units.codes
    assert list(np.array(problem.unit_labels[0])[codes]) == list(example.data["species"])
    split = problem_of(example.data, **example.model | {"formula": "y ~ (x || gr(species, cov = A)) + (1 | species)"})
    assert [block.name for block in split.model.layout.blocks[1:4]] == ["cov", "cov_species_A", "cov_species_A_2"]


@pytest.mark.parametrize(
    "text",
    [
        '"","a b","c"\n"a b",2,0.5\n"c",0.5,1\n',
        '"a b" "c"\n"a b" 2 0.5\n"c" 0.5 1\n',
        "id;a b;c\r\nc;0,5;1\r\na b;2;0,5\r\n",
        "\ta b\tc\na b\t2\t.5\nc\t.5\t1\n",
        "a b,c\n2,0.5\n0.5,1\n\n",
    ],
)
def test_a_matrix_is_read_as_r_and_pandas_write_it(text, tmp_path):
    (tmp_path / "A.txt").write_text(text)
    labels, matrix = read_covariance(tmp_path / "A.txt", "A")
    assert labels == ("a b", "c") and matrix.tolist() == [[2, 0.5], [0.5, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b\na,1,0\nb,0,1", r"row 3.*'g' is 'c', which A.csv lacks\. Add it"),
        (",a,b,c\na,1,2,0\nb,2,1,0\nc,0,0,1", "not positive definite: row 2, of 'b'"),
        (",a,b,c\na,3,0,3\nb,0,1,0\nc,3,0,3", "not positive definite: row 3, of 'c'"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nc,1,1,0", "row 1, of 'a'.*not distances"),
        (",a,b,c\na,1,0,0\nb,.5,1,0\nc,0,0,1", "not symmetric: the row of 'a' has 0 for 'b'"),
        (",a,b,c\na,1,NA,0\nb,0,1,0\nc,0,0,1", "row of 'a' has 'NA' for 'b'"),
        (",a,b,c\na,1,0,0\nb,0,1,0", "not square"),
        (",a,b,c\na,1,0,0\nb,0,1,0\nd,0,0,1", "a column for 'c', but no row"),
        (",a,b,b\na,1,0,0\nb,0,1,0\nb,0,0,1", "'b' twice"),
        (None, "Cannot read the matrix A from .*A.csv"),
    ],
)
def test_a_bad_matrix_is_refused_with_its_row(text, message, tmp_path):
    if text:
        (tmp_path / "A.csv").write_text(text)
    data = {"y": np.sin(np.arange(9)), "g": list("abc") * 3}
    with pytest.raises(InputError, match=message):
        problem_of(data, formula="y ~ (1 | gr(g, cov = A))", matrices={"A": tmp_path / "A.csv"})


def test_a_regression_takes_the_areas_that_its_rows_lack_from_the_map(tmp_path):
    example = lattice(tmp_path)
    data = example.data.assign(y=example.data["y"] > 1, shop=np.arange(len(example.data)) % 5)
    problem = problem_of(data, **example.model | {"formula": "y ~ x + (1 | shop)", "family": "bernoulli"})
    assert [group.units for group in problem.model.groups] == [5, 16] and problem.unit_labels[1][-1] == "a0"
    basis, precision = (part.toarray() for part in problem.model.terms[1].graph.unconstrained)
    columns = columns_of(problem.fitted.groupings[1])
    covariance = basis @ np.linalg.inv(4 * precision) @ basis.T
    np.testing.assert_allclose(columns @ covariance @ columns.T, example.covariance(0.5), atol=1e-12)


@pytest.mark.parametrize("sampler", [{"proposal": "joint"}, {"method": "metropolis"}, {"method": "gibbs"}])
def test_samplers_that_need_independent_units_refuse_a_lone_smooth(sampler):
    job = read_job({"model": {"formula": "y ~ s(x)"}, "sampler": sampler})
    with pytest.raises(InputError):
        choose(job, problem_of(curves(), formula="y ~ s(x)"))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("y ~ s(x, count, bs = 'cc')", "for two columns is a basis of mgcv"),
        ("y ~ s(x, I(2 * x))", "not on one line"),
        ("y ~ s(x, bs = 'cc', knots = c(3, 1))", "two ends of the cycle"),
        ("y ~ gp(x, iso = FALSE)", "takes a column or two, by, k and c"),
        ("y ~ gp(x, c = 1/2)", "a c from 1 to 10"),
        ("y ~ s(f, bs = 're')", r"write \(1 \| unit\)"),
        ("y ~ s(x, k = 2)", "k as a whole number from 3"),
        ("y ~ s(x, m = 1)", "may have by, k and bs"),
        ("y ~ s()", "Cannot read the arguments"),
        ("y ~ s(count, k = 40)", "needs 40 different values.*Lower k"),
        ("y ~ s(f)", "not a number"),
        ("y ~ s(x):f", r"s\(x, by = f\)"),
        ("y ~ (s(x) | f)", "added on its own"),
        ("y ~ s(x) + s(x, k = 4)", "twice"),
        ("y ~ ar1(count | f)", "no intercept"),
        ("y ~ ar1(count)", "no intercept"),
        ("y ~ ar(time = count, gr = f)", "in one series at one time"),
        ("y ~ ar(x, f, p = 2)", "its order p is 1"),
        ("y ~ ar(x) + (1 | f)", "moves to another unit of 'f'"),
        ({"formula": "count ~ ar(x, f)", "family": "poisson"}, r"plain Gaussian.*ar1\(time"),
        ("y ~ (1 | mm(f))", "takes columns of members"),
        ("y ~ (x || mm(f, count))", "follows one bar"),
        ("y ~ (1 | mm(f, count, weights = cbind(x, y)))", "one is negative"),
        ("y ~ (1 | gr(f, by = count))", "option of brms"),
        ("y ~ (1 | gr(f, cov = A))", "Name its file"),
        ({"formula": "y ~ x", "matrices": {"A": "A.csv"}}, "does not use"),
        ({"formula": "y ~ x", "matrices": {"A": np.eye(2)}}, "must name a file"),
        ({"formula": "y ~ x", "graph": "map.csv"}, "Add area"),
        ({"formula": "y ~ s(x)", "kind": "state_space"}, "Only a regression can"),
        ({"formula": "count ~ s(x) + (1 | f)", "family": "negbinomial", "dispersion": "unit"}, "exactly one unit term"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_fix(model, message):
    with pytest.raises(InputError, match=message):
        problem_of(curves(), **({"formula": model} if isinstance(model, str) else model))


def test_gr_without_a_matrix_is_a_plain_grouping():
    model = problem_of(curves(), formula="y ~ x + (1 | gr(f))").model
    assert model.layout.columns[2] == "cov[Intercept,Intercept]"
