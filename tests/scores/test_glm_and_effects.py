import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import CLUSTER, assert_same, double_sum, fit, model, ols
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor

import fsdml

FAMILIES = {"logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}


@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize(
    "score,outcome", [("logit", "t"), ("poisson", "count"), ("poisson", "I(count / 7)")]
)
def test_ols_learner_equals_statsmodels_glm(df, score, outcome, weights):
    w = np.ones(400) if weights is None else df["pop"].to_numpy()
    other = smf.glm(f"{outcome} ~ d + w + x1 + g", df, family=FAMILIES[score], var_weights=w).fit(
        tol=1e-13
    )
    rows = (
        other.model.exog
        * (w * other.resid_response.to_numpy())[:, None]
        @ other.cov_params()[["d", "w"]]
    )
    result = ols(df, f"{outcome} ~ d + w + nuis(x1 + g)", score=score, weights=weights)
    assert_allclose(result.params, other.params[["d", "w"]], rtol=1e-8)
    assert_allclose(result.cov_params(), double_sum(rows.to_numpy(), df[CLUSTER]), rtol=1e-6)
    assert_allclose(result.resid, other.resid_response, atol=1e-7)


def confounded(learner, score):
    """Return the bias of a learner, that of linear controls, and the learner's standard error."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    d = 0.6 * x**2 + rng.normal(size=4000)
    index = 0.3 * d + 0.5 * x**2 - 1.5
    y = rng.poisson(np.exp(index)) if score == "poisson" else rng.logistic(size=4000) < index
    flexible, linear = (
        fsdml.DML(y, d, controls=x, score=score, learner=each).fit() for each in (learner, "ols")
    )
    return abs(flexible.params["d"] - 0.3), abs(linear.params["d"] - 0.3), flexible.bse["d"]


@pytest.mark.parametrize("learner", ["auto", "ridge", fsdml.learners.ElasticNet("additive")])
@pytest.mark.parametrize("score", ["logit", "poisson"])
def test_basis_learners_remove_nonlinear_confounding(learner, score):
    bias, linear_bias, error = confounded(learner, score)
    assert bias < min(linear_bias / 3, 3 * error)


@pytest.mark.parametrize("score", ["logit", "poisson"])
def test_the_plug_in_lasso_removes_most_of_it(score):
    bias, linear_bias, _ = confounded("mpb-lasso", score)
    assert bias < linear_bias / 3


TOO_SPARSE = pytest.mark.xfail(strict=True, reason="Its penalty keeps two of four spline terms.")


@pytest.mark.parametrize("score", ["logit", pytest.param("poisson", marks=TOO_SPARSE)])
def test_the_plug_in_lasso_is_within_three_standard_errors(score):
    bias, _, error = confounded("mpb-lasso", score)
    assert bias < 3 * error


def test_poisson_ignores_units_and_shifts(df):
    formula = "count ~ d + nuis(x1 + x2)"
    moved = fit(
        df.assign(count=df["count"] * 1e9, d=(df.d + 1000) * 1e-6), formula, score="poisson"
    )
    base = fit(df, formula, score="poisson")
    assert_allclose([moved.params, moved.bse], [base.params * 1e6, base.bse * 1e6], rtol=1e-7)


@pytest.mark.parametrize("score,outcome", [("logit", "t"), ("poisson", "count")])
def test_separation(df, score, outcome):
    df["flag"] = 1.0 * ((df[outcome] == 0) & (df.index < 60))
    with pytest.raises(fsdml.IdentificationError, match="Separation"):
        fit(df, f"{outcome} ~ flag + nuis(x1)", score=score)
    with pytest.warns(fsdml.FsdmlWarning, match=f"Separation.* {df.flag.sum():.0f} rows"):
        result = ols(df, f"{outcome} ~ d + nuis(x1 + flag)", score=score)
    expected = ols(df[df.flag == 0], f"{outcome} ~ d + nuis(x1)", score=score)
    assert_allclose([result.params, result.bse], [expected.params, expected.bse], rtol=1e-6)


def test_complete_separation(df):
    with pytest.raises(fsdml.IdentificationError, match="Separation"):
        ols(df.assign(t=df.d + df.x1 > 1), "t ~ d + nuis(x1)", score="logit")


def test_unsuitable_glms(df):
    with pytest.raises(ValueError, match="linear in a basis.*forest"):
        fit(df, "count ~ d + nuis(x1)", score="poisson", learner="forest")
    with pytest.raises(fsdml.DataError, match="negative in"):
        fit(df, "y ~ d", score="poisson")
    with pytest.raises(fsdml.DataError, match="binary outcome"):
        fit(df, "count ~ d", score="logit")
    with pytest.raises(fsdml.FormulaError, match="no instruments"):
        fit(df, "count ~ d | z", score="poisson")
    with pytest.raises(ValueError, match="cross_fit= cannot"):
        model(df, "count ~ d + fe(firm)", score="poisson").fit(cross_fit=2)


@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize("left,score", [("y ~ d | z + z2", "linear"), ("count ~ d", "poisson")])
@pytest.mark.parametrize(
    "effects,dummies",
    [
        ("firm", "C(firm)"),
        ("firm + C(market)", "C(firm) + C(market)"),
        ("firm + market + g:offer", "C(firm) + C(market) + g:C(offer)"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fixed effects")
def test_effects_equal_explicit_dummies(df, effects, dummies, left, score, weights):
    df["size"] = df.firm**2  # absorbed
    absorbed = ols(df, f"{left} + nuis(x1 + size) + fe({effects})", score=score, weights=weights)
    assert_same(absorbed, ols(df, f"{left} + nuis(x1 + {dummies})", score=score, weights=weights))


def test_singletons_and_all_zero_groups_are_dropped_and_counted(df):
    df.loc[[0, 1], "firm"] = [50, 51]
    df.loc[[1, 2], "market"] = 60  # a singleton once row 1 has gone
    df.loc[df.firm == 3, "count"] = 0
    zeros = (df.firm[3:] == 3).sum()
    formula = "count ~ d + nuis(x1) + fe(firm + market)"
    assert "3 singleton" in str(fit(df, formula).summary())
    result = fit(df, formula, score="poisson")
    assert_same(result, fit(df[3:].query("firm != 3"), formula, score="poisson"))
    assert f"{zeros} all-zero group" in str(result.summary())


@pytest.mark.parametrize(
    "learner", ["auto", "ridge", RandomForestRegressor(40, min_samples_leaf=20)]
)
def test_effects_with_a_nonlinear_function_of_correlated_controls(learner):
    rng, firm = np.random.default_rng(0), np.arange(3000) % 100
    effect = rng.normal(size=100)[firm]
    x = effect + rng.normal(size=3000)
    d = np.abs(x) + 3 * effect + rng.normal(size=3000)
    data = {
        "y": d + 2 * np.abs(x) + 5 * effect + rng.normal(size=3000),
        "d": d,
        "x": x,
        "firm": firm,
    }
    flexible, linear = (
        fit(data, "y ~ d + nuis(x) + fe(firm)", cluster="firm", learner=each)
        for each in (learner, "ols")
    )
    assert abs(flexible.params["d"] - 1) < 0.06 < 0.5 < linear.params["d"] - 1
