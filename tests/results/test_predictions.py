"""Fitted values, predictions and offsets."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import CLUSTER, as_moment_model, assert_same, fit, model, ols
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import fsdml


@pytest.fixture
def new(df):
    """Other values, with a level and most rows absent, under another index."""
    rows = df[df.g != "a"].head(30)
    return rows.assign(x1=rows.x1 / 2, x2=rows.x2 + 1, d=rows.d - 1, t=1 - rows.t).rename(str)


@pytest.mark.parametrize(
    ("outcome", "score", "family", "effects"),
    [
        ("y", "linear", sm.families.Gaussian(), ""),
        ("y", "linear", sm.families.Gaussian(), "firm + market"),
        ("t", "logit", sm.families.Binomial(), ""),
        ("count", "poisson", sm.families.Poisson(), "firm + market"),
    ],
)
def test_they_equal_statsmodels(df, new, outcome, score, family, effects):
    def squash(x):
        return np.tanh(x / 3)

    df["y"], terms = (
        df.y / 10,
        "center(x1) + g * squash(x2) + C(offer, levels=[1, 0]) + bs(x3, df=4)",
    )
    formula = f"{outcome} ~ d + nuis({terms})" + (f" + fe({effects})" if effects else "")
    result = fsdml.dml(
        formula, df, cluster=CLUSTER, score=score, learner="ols", weights="pop"
    ).fit()
    dummies = " + C(firm) + C(market)" * bool(effects)
    peer = smf.glm(f"{outcome} ~ d + {terms}{dummies}", df, family=family, var_weights=df["pop"])
    peer = peer.fit(tol=1e-13)
    assert_allclose(result.fittedvalues, peer.fittedvalues, rtol=1e-8)
    pd.testing.assert_series_equal(result.predict(new), peer.predict(new), rtol=1e-8)


def test_arms_are_predicted_by_their_own_regressions(df, new):
    expected = smf.ols("y ~ t * (x1 + x2)", df).fit()
    for score in ("ate", "att"):
        result = ols(df, "y ~ t + nuis(x1 + x2)", score=score)
        assert_allclose(result.fittedvalues, expected.fittedvalues, rtol=1e-8)
        assert_allclose(result.predict(new), expected.predict(new), rtol=1e-8)


PIPELINE = make_pipeline(
    make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough"), LinearRegression()
)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ d | z + nuis(x1 + g) + fe(firm:g + market)", {}),
        ("y ~ d * offer + nuis(x1 + I(2 * x1) + g)", {"learner": "mpb-lasso"}),
        ("y ~ d + nuis(x1 + g) + fe(firm)", {"learner": fsdml.learners.Forest(5)}),
        ("y ~ d + nuis(x1 + g)", {"learner": ["ridge", PIPELINE]}),
        ("count ~ d + nuis(x1 + x2)", {"score": "poisson", "exposure": "pop"}),
        ("y ~ d + nuis(x1 + g) + fe(firm)", {"score": "ame"}),
        ("y ~ g + nuis(x1)", {"score": "ate"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The fixed effects")
def test_predicting_the_sample_gives_the_fitted_values(df, formula, options):
    result = fit(df, formula, check_overfit=False, **options)
    some = df.loc[result.fittedvalues.index[::-3]]
    again = pickle.loads(pickle.dumps(result))
    assert_allclose(again.predict(some), result.fittedvalues[some.index], rtol=1e-7, atol=1e-9)


def test_added_terms_and_lags_carry_over():
    data = fsdml.datasets.make_step(random_state=0)
    result = fit(data, "y ~ d + nuis(x1 + x2 + panel_lag(x3, firm, market))")
    assert result.nuisance_summary().added_terms.any()
    predicted = result.predict(data[data.firm < 3].sample(frac=1, random_state=0))
    assert predicted.isna().sum() == 3
    assert_allclose(predicted.dropna(), result.fittedvalues[predicted.dropna().index], rtol=1e-8)


def test_what_cannot_be_predicted_says_why(df, new, tmp_path):
    result = ols(df, "y ~ d + nuis(np.log(pop) + g) + fe(firm)")
    assert result.predict(new.assign(d=[np.nan, *new.d[1:]])).isna().sum() == 1
    apart = df[(df.firm < 7) == (df.market < 6)]
    for call, message in [
        (lambda: result.predict(new.drop(columns=["pop", "firm"])), "lack 'pop', 'firm'"),
        (lambda: result.predict(new.assign(g="z")), "unseen levels of 'g': 'z'"),
        (lambda: result.predict(new.assign(g=1.0)), "unseen levels of 'g'"),
        (lambda: result.predict(new.assign(firm=99)), "unseen levels of the fixed effect 'firm'"),
        (lambda: result.predict(new.assign(pop=-1.0)), "undefined"),
        (lambda: result.predict(np.ones((2, 4))), "must be a table"),
        (lambda: ols(df[df.t == 0], "y ~ d + nuis(t)").predict(df), "'t' was 0 in every row"),
        (lambda: ols(df, "y ~ d + nuis(bs(w, df=4))").predict({"d": 1, "w": 9}), "fitted from"),
        (lambda: result.predict(new, offset="pop"), "without offset="),
        (lambda: ols(df, "y ~ d + nuis(I(x1 - x1.mean()))").predict(new), "depends on the other"),
        (
            lambda: ols(apart, "y ~ d + fe(firm + market)", cluster="firm").predict(df),
            "not connected",
        ),
        (lambda: model(df).fit(cross_fit=2).predict(new), "one fit per block"),
        (lambda: ols(df, "y ~ t | offer", score="late").predict(new), "given the instrument"),
        (lambda: as_moment_model(df).fit().predict(new), "no outcome"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    result.save(tmp_path / "result")
    loaded = fsdml.load(tmp_path / "result")
    pd.testing.assert_series_equal(loaded.predict(), result.fittedvalues)
    with pytest.raises(fsdml.DataError, match="loaded without its data and model"):
        loaded.predict(new)
    with pytest.raises(NotImplementedError, match="score='ame'"):
        result.get_margeff()


@pytest.mark.parametrize("effects", ["", " + fe(firm)"])
def test_offsets_equal_statsmodels(df, new, effects):
    df["pop"] *= 1e4
    options = {"score": "poisson", "learner": "ols", "offset": "w", "exposure": "pop"}
    built = model(df, "count ~ d + nuis(x1 + g)" + effects, cluster="firm", **options)
    text = "count ~ d + x1 + g" + " + C(firm)" * bool(effects)
    peer = smf.glm(text, df, family=sm.families.Poisson(), offset=df.w, exposure=df["pop"])
    clustered = {"groups": df.firm, "use_correction": False}
    peer, result = peer.fit(tol=1e-13, cov_type="cluster", cov_kwds=clustered), built.fit()
    assert_allclose(
        [result.params["d"], result.bse["d"]], [peer.params["d"], peer.bse["d"]], rtol=1e-8
    )
    assert_allclose(result.resid, peer.resid_response, rtol=1e-8)
    assert_allclose(
        result.predict(new), peer.predict(new, offset=new.w, exposure=new["pop"]), rtol=1e-8
    )
    assert "Exposure:" in str(result.summary())


@pytest.mark.parametrize("options", [{"cov_type": "adaptive"}, {"cross_fit": 3}])
def test_an_exposure_is_a_weighted_rate(df, options):
    exposed = model(df, "count ~ d + nuis(x1 + x2)", score="poisson", exposure=df["pop"].to_numpy())
    rate = model(df, "I(count / pop) ~ d + nuis(x1 + x2)", score="poisson", weights="pop")
    assert_same(exposed.fit(**options), rate.fit(**options), rtol=1e-5)


def test_bad_offsets(df):
    def poisson(**options):
        return ols(df, "count ~ d + nuis(x1)", score="poisson", **options)

    assert poisson(offset=df.w.mask(df.index < 4)).nobs == 396
    for call, message in [
        (lambda: poisson(exposure="count"), "must be positive"),
        (lambda: poisson(offset="g"), "must be numbers"),
        (lambda: poisson(offset=1e3 * df["pop"]), "pass exposure="),
        (lambda: poisson(offset=df.w).predict(df), "was an array"),
        (lambda: ols(df, offset="w"), "are for score='poisson'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
