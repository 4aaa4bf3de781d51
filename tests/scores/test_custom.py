import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import CLUSTER, OVER, as_moment_model, assert_same, double_sum, fit, model, pliv_score
from numpy.testing import assert_allclose
from scipy.optimize import fsolve

import fsdml
from fsdml import MomentModel, Nuisance


@pytest.mark.parametrize(
    "learner", ["ols", "auto", "mpb-lasso", fsdml.learners.Forest(5, min_samples_leaf=20)]
)
@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "cgm"}, {"cov_type": "jackknife"}, {"cross_fit": 2}]
)
def test_pliv_equals_the_formula_model(df, learner, options):
    shared = {"learner": learner, "weights": "pop", "check_overfit": False}
    assert_same(as_moment_model(df, **shared).fit(**options), model(df, **shared).fit(**options))


def test_over_identified_pliv_equals_the_formula_model(df):
    def score(theta, data, eta):
        residual = data.y - eta["y"] - theta[0] * (data.d - eta["d"])
        return np.column_stack([residual * (data[z] - eta[z]) for z in ("z", "z2", "z3")])

    nuisances = {name: f"{name} ~ x1 + x2 + x3" for name in ("z3", "y", "d", "z", "z2")}
    result = MomentModel(score, df, nuisances=nuisances, start=[0], cluster=CLUSTER).fit()
    expected = model(df, OVER).fit(initial_weight="identity")
    assert_same(result, expected)
    assert_allclose(result.j_test().statistic, expected.j_test().statistic)


def instruments(data, eta):
    return np.column_stack([np.ones(len(data)), data.d - eta["m"], data.z2, data.x1])


def exponential(theta, data, eta):
    return (
        instruments(data, eta)
        * (data["count"] - np.exp(theta[0] + theta[1] * data.d)).to_numpy()[:, None]
    )


def derivative(theta, data, eta):
    slopes = np.exp(theta[0] + theta[1] * data.d).to_numpy()[:, None] * np.column_stack(
        [data.d**0, data.d]
    )
    return -instruments(data, eta)[:, :, None] * slopes[:, None, :]


def exponential_model(data, **options):
    options = {"start": {"a": 0.0, "b": 0.0}, "cluster": CLUSTER, "learner": "ols", **options}
    return MomentModel(exponential, data, nuisances={"m": "d ~ x2"}, **options)


@pytest.mark.parametrize(
    "jacobian", [None, derivative, lambda *args: -derivative(*args).mean(axis=0)]
)
def test_a_nonlinear_model_equals_an_independent_calculation(df, jacobian):
    eta = {"m": smf.ols("d ~ x2", df).fit().fittedvalues}

    def solve(weight, start):
        def condition(theta):
            return (
                derivative(theta, df, eta).mean(0).T @ weight @ exponential(theta, df, eta).mean(0)
            )

        return fsolve(condition, start, xtol=1e-12)

    def middle(theta):
        return double_sum(exponential(theta, df, eta), df[CLUSTER]) / 400**2

    first = solve(np.eye(4), [0.1, 0.1])
    weight = np.linalg.inv(middle(first))
    theta = solve(weight, first)
    slope, mean = derivative(theta, df, eta).mean(0), exponential(theta, df, eta).mean(0)
    a = np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)
    result = exponential_model(df, jacobian=jacobian).fit()
    assert_allclose(result.params, theta, rtol=1e-8)
    assert_allclose(result.cov_params(), a @ middle(theta) @ a.T, rtol=1e-8)
    assert_allclose(result.j_test().statistic, mean @ weight @ mean, rtol=1e-8)
    assert list(pickle.loads(pickle.dumps(result)).params.index) == ["a", "b"]


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_the_numerical_jacobian_follows_the_parameters_scale(df, unit):
    def score(theta, data, eta):
        error = data["count"] - np.exp(theta[0] + theta[1] * data.d)
        return np.column_stack([error, error * data.d])

    result = MomentModel(
        score, df.assign(d=df.d * unit), nuisances={}, start=[0, 0], cluster=CLUSTER
    ).fit()
    expected = fit(df, "count ~ d", score="poisson")
    assert_allclose(
        [result.params.iloc[1], result.bse.iloc[1]],
        np.r_[expected.params, expected.bse] / unit,
        rtol=1e-7,
    )


def test_bounds(df):
    free = exponential_model(df).fit()
    assert_same(exponential_model(df, bounds={"b": (0, None)}).fit(), free)
    with pytest.warns(fsdml.FsdmlWarning, match="on a bound"):
        assert_allclose(exponential_model(df, bounds={"b": (None, 0.01)}).fit().params["b"], 0.01)
    with pytest.raises(ValueError, match="not within bounds"):
        exponential_model(df, bounds={"b": (1, 2)})


def aipw(theta, data, eta):
    d, p = data.offer, eta["p"]
    contrast = d * (data.y - eta["g1"]) / p - (1 - d) * (data.y - eta["g0"]) / (1 - p)
    return eta["g1"] - eta["g0"] + contrast - theta[0]


@pytest.mark.parametrize("cov_type", ["psd", "jackknife"])
def test_subsets_and_probabilities_give_the_ate(df, cov_type):
    nuisances = {
        "p": Nuisance("offer ~ x1 + x2", kind="probability"),
        "g1": Nuisance("y ~ x1 + x2", subset="offer == 1"),
        "g0": Nuisance("y ~ x1 + x2", subset=df.offer == 0),
    }
    result = MomentModel(aipw, df, nuisances=nuisances, start={"ate": 0}, cluster=CLUSTER).fit(
        cov_type
    )
    assert_same(result, model(df, "y ~ offer + nuis(x1 + x2)", score="ate").fit(cov_type))


def test_chained_targets_and_ready_made_predictions(df):
    df.loc[3, "y"] = np.nan
    nuisances = {
        "l": Nuisance(predictions="x1"),
        "m": df.x2[::-1],
        "r": "d ~ x1",
        "v": Nuisance("~ x2", target=lambda data, eta: (data.d - eta["r"]) ** 2, learner="ols"),
    }
    result = MomentModel(pliv_score, df, nuisances=nuisances, start=[0], cluster=CLUSTER).fit()
    eta, clean = result.nuisance_predictions, df.dropna()
    assert_allclose(eta[["l", "m"]], clean[["x1", "x2"]])
    assert_allclose(eta.v, smf.ols("I((d - r)**2) ~ x2", clean.assign(r=eta.r)).fit().fittedvalues)


def test_columns_that_only_the_score_reads_are_cleaned_too(df):
    def score(theta, data, eta):
        return pliv_score(theta, data, eta) * (data.w > -1)

    df.loc[[1, 2], "w"], df.loc[5, "z3"] = np.nan, np.nan
    assert_same(
        as_moment_model(df, score=score).fit(), as_moment_model(df.drop([1, 2]), score=score).fit()
    )


def test_a_score_cannot_alter_the_data(df):
    def score(theta, data, eta):
        data["y"] *= 2
        return pliv_score(theta, data.assign(y=data.y / 2), eta)

    assert_same(as_moment_model(df, score=score).fit(), fit(df))


@pytest.mark.parametrize(
    "score,start,error,message",
    [
        (lambda t, d, e: pliv_score(t, d, e).mean(), [0], fsdml.DataError, r"shape \(\)"),
        (lambda t, d, e: [pliv_score(t, d, e)] * 2, [0], fsdml.DataError, r"shape \(2, 400\)"),
        (lambda t, d, e: np.log(d.y - t[0]), [0], fsdml.DataError, r"not finite .* in \d+ rows"),
        (lambda t, d, e: pliv_score(t, d, e).sort_values(), [0], fsdml.DataError, "another order"),
        (lambda t, d, e: d.yy - t[0], [0], fsdml.DataError, "no column 'yy'"),
        (lambda t, d, e: e["ll"] - t[0], [0], KeyError, "Did you mean 'l'"),
        (pliv_score, [0, 0], fsdml.IdentificationError, "1 moment cannot identify"),
        (
            lambda t, d, e: np.c_[d.y - t[0] - t[1], d.d - t[0] - t[1]],
            [0, 0],
            fsdml.IdentificationError,
            "rank-deficient",
        ),
        (lambda t, d, e: d.y**2 + np.exp(t[0]), [0], fsdml.IdentificationError, "not converge"),
        (lambda t, d, e: d.y**2 + t[0] ** 2, [1], fsdml.IdentificationError, "not converge"),
    ],
)
def test_bad_scores(df, score, start, error, message):
    with pytest.raises(error, match=message):
        as_moment_model(df, score=score, start=start).fit()


def test_a_wrong_jacobian(df):
    with pytest.raises(fsdml.DataError, match="does not match"):
        exponential_model(df, jacobian=lambda *args: 2 * derivative(*args)).fit()


def test_the_orthogonality_check():
    data = fsdml.datasets.make_curved((50, 50), 2, random_state=0).assign(z=lambda d: d.d)

    def naive(theta, data, eta):
        return (data.y - eta["l"] - theta[0] * (data.d - eta["r"])) * data.d

    good, bad = (
        as_moment_model(data, "x1 + x2", score).fit().check_orthogonality()
        for score in (pliv_score, naive)
    )
    assert good.passed
    assert bad.pvalue < 0.01
    assert "NOT orthogonal" in repr(bad)
    scale = as_moment_model(data, "x1 + x2").fit().nuisance_predictions.l.std(ddof=0)
    assert_allclose(bad.table.derivative["l", "a constant", 0], -scale * data.d.mean())


@pytest.mark.parametrize(
    "formula,score",
    [
        ("y ~ t", "ate"),
        ("y ~ t", "att"),
        ("y ~ t | offer", "late"),
        ("t ~ d", "logit"),
        ("count ~ d + fe(firm)", "poisson"),
    ],
)
def test_built_in_scores_pass_the_orthogonality_check(df, formula, score):
    assert fit(df, f"{formula} + nuis(x1 + x2)", score=score).check_orthogonality().passed
