"""The scikit-learn adapter asks its estimator, and gives it the user's columns and weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import assert_same, fit, ols
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.ensemble import StackingClassifier, VotingRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import ExtraTreeRegressor

import fsdml

ROUTES_TO_SELECTORS = tuple(map(int, sklearn.__version__.split(".")[:2])) >= (1, 9)

FORMULA = "y ~ d + nuis(x1 + g)"


def picking(*steps, last=None, **options):
    return make_pipeline(make_column_transformer(*steps, **options), last or LinearRegression())


@pytest.mark.parametrize(
    "learner",
    [
        picking((OneHotEncoder(drop="first"), ["g"]), (StandardScaler(), ["x1"])),
        picking(
            (OneHotEncoder(drop="first"), make_column_selector(dtype_include="category")),
            (StandardScaler(), make_column_selector(dtype_include=np.number)),
        ),
        picking((StandardScaler(), make_column_selector(dtype_include=np.number))),
        picking((StandardScaler(), ["g[T.b]", "g[T.c]"]), remainder="passthrough"),
        picking((StandardScaler(), [0]), remainder="passthrough"),
        make_pipeline(
            FunctionTransformer(lambda x: x[["x1"]].assign(b=x.g == "b", c=x.g == "c")),
            LinearRegression(),
        ),
    ],
)
def test_a_pipeline_can_pick_the_users_columns_or_our_dummies(df, learner):
    df = df.assign(g=df.g.astype("category"), y=df.y.where(df.index % 9 > 0))
    assert_same(fit(df, FORMULA, learner=learner), ols(df, FORMULA))


@pytest.mark.parametrize("in_pipeline", [False, True])
@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_boosting_libraries(df, library, weights, in_pipeline, capfd):
    module = pytest.importorskip(library)
    prefix, quiet = ("XGB", {}) if library == "xgboost" else ("LGBM", {"verbose": -1})
    options = {"n_estimators": 8, "max_depth": 2, "n_jobs": 1, **quiet}
    models = [getattr(module, prefix + kind)(**options) for kind in ("Regressor", "Classifier")]
    first = make_column_transformer(("passthrough", ["x1"]), remainder="passthrough")
    first.set_output(transform="pandas")
    learners = [make_pipeline(clone(first), each) for each in models] if in_pipeline else models
    roles = dict(zip(("outcome", "treatment"), learners, strict=True))
    result = fit(df, "y ~ t + nuis(x1 + g)", learner=roles, weights=weights, check_overfit=False)
    x = pd.get_dummies(df[["x1", "g"]], drop_first=True, dtype=float)
    w = weights and (df[weights] / df[weights].mean()).to_numpy()
    expected = [
        models[0].fit(x, df.y, sample_weight=w).predict(x),
        models[1].fit(x, df.t.astype(int), sample_weight=w).predict_proba(x)[:, 1],
    ]
    assert_allclose(result.nuisance_predictions.T, expected, rtol=1e-5, atol=1e-6)
    assert not capfd.readouterr().err


class Untagged(BaseEstimator):
    """A classifier that nothing marks as one until it is fitted."""

    def fit(self, x, y):
        self.inner_ = LogisticRegression().fit(x, y)
        self.classes_ = self.inner_.classes_
        return self

    def predict(self, x):
        return self.inner_.predict(x)

    def predict_proba(self, x):
        return self.inner_.predict_proba(x)


def test_the_fitted_estimator_says_whether_it_gives_probabilities(df):
    def with_treatment(learner):
        return fit(df, "y ~ t + nuis(x1)", learner={"treatment": learner}, check_overfit=False)

    assert_same(with_treatment(Untagged()), with_treatment(LogisticRegression()))
    members = [("a", LogisticRegression())]
    spelt_out = StackingClassifier(members, LogisticRegression())
    assert_same(with_treatment(StackingClassifier(members)), with_treatment(spelt_out))
    with pytest.raises(ValueError, match="no predict_proba"):
        with_treatment(LinearSVC(dual=False))


def test_like_parts_get_different_seeds_and_a_searchs_candidates_get_some(df):
    trees = VotingRegressor([(f"t{j}", ExtraTreeRegressor(max_depth=2)) for j in range(6)])
    assert fit(df, learner=trees, check_overfit=False).nuisance_predictions.y.nunique() > 4
    grid = {"ridge": [ExtraTreeRegressor(max_depth=3)]}
    search = GridSearchCV(make_pipeline(Ridge()), grid)
    assert_same(*(fit(df, learner=search, check_overfit=False) for _ in range(2)))


@pytest.mark.parametrize(
    "learner",
    [
        pytest.param(
            make_pipeline(SelectFromModel(Lasso(0.15)), LinearRegression()),
            marks=pytest.mark.skipif(not ROUTES_TO_SELECTORS, reason="a warning says so instead"),
        ),
        GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1e-9, 1e12]}),
        GridSearchCV(Ridge(), {"alpha": [1e-9, 1e12]}, scoring="neg_mean_squared_error"),
        make_pipeline(StandardScaler(), Lasso(0.2, tol=1e-10)),
        VotingRegressor([("a", LinearRegression()), ("b", "drop")]),
        TransformedTargetRegressor(transformer=FunctionTransformer()),
    ],
)
@pytest.mark.parametrize("routing", [False, True])
def test_weights_act_as_repeated_rows_in_every_step(learner, routing):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 4)), columns=["x1", "x2", "u", "v"])
    heavy = rng.random(600) < 0.1
    g = np.where(heavy, 2, -2 / 9) * data.x1  # there only for the weighted sample
    data = data.assign(
        w=np.where(heavy, 20, 1), d=g + data.v, y=2 * g + data.u, firm=data.index % 30
    )
    options = {"cluster": "firm", "learner": learner, "check_overfit": False}
    formula = "y ~ d + nuis(x1 + x2)"
    expected = fit(data.loc[data.index.repeat(data.w)], formula, **options)
    with sklearn.config_context(enable_metadata_routing=routing):
        result = fit(data, formula, weights="w", **options)
        assert_allclose([result.params, result.bse], [expected.params, expected.bse], rtol=1e-5)
        assert sklearn.get_config()["enable_metadata_routing"] == routing


def test_a_step_that_cannot_take_weights_is_named(df):
    learner = make_pipeline(SelectKBest(f_regression, k=2), LinearRegression())
    with pytest.warns(fsdml.FsdmlWarning, match="weights do not reach 'SelectKBest'"):
        fit(df, learner=learner, weights="pop")


def test_a_selector_gets_the_weights_or_is_named(df, monkeypatch):
    seen, plain = [], Lasso.fit

    def spy(self, X, y, sample_weight=None, check_input=True):
        seen.append(sample_weight is not None)
        return plain(self, X, y, sample_weight, check_input)

    monkeypatch.setattr(Lasso, "fit", spy)
    learner = make_pipeline(SelectFromModel(Lasso(1e-4)), LinearRegression())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsdml.FsdmlWarning)
        notes = fit(df, learner=learner, weights="pop", check_overfit=False).notes
    assert set(seen) == {not any("do not reach 'SelectFromModel'" in note for note in notes)}
