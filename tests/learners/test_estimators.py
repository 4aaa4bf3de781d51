"""scikit-learn estimators as learners, and the overfitting guard."""

import pickle
from typing import ClassVar

import numpy as np
import pytest
from helpers import assert_same, fit, model, ols
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import ExtraTreesRegressor, GradientBoostingRegressor, StackingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fsdml


class Spy(RegressorMixin, BaseEstimator):
    """Records the `cv` and the rows of each fit."""

    seen: ClassVar[list] = []

    def __init__(self, cv=None, level=0):
        self.cv, self.level = cv, level

    def fit(self, x, y):
        self.seen.append((self.cv, x))
        self.mean_ = y.mean()
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)


@pytest.fixture
def seen():
    Spy.seen.clear()
    return Spy.seen


@pytest.mark.parametrize(
    "formula", ["y ~ d | z + nuis(x1 + g)", "y ~ d + nuis(x1 + x2) + fe(firm + market)"]
)
@pytest.mark.parametrize("weights", [None, "pop"])
def test_linear_regression_equals_ols(df, formula, weights):
    learner = make_pipeline(StandardScaler(), LinearRegression())
    assert_same(
        fit(df, formula, learner=learner, weights=weights), ols(df, formula, weights=weights)
    )
    assert not hasattr(learner[-1], "coef_")


def test_classifiers_give_probabilities(df):
    learner = {"outcome": "ols", "treatment": LogisticRegression()}
    result = fit(df, "y ~ t + nuis(x1 + x2)", learner=learner)
    x = df[["x1", "x2"]].to_numpy()
    assert_allclose(
        result.nuisance_predictions.t, LogisticRegression().fit(x, df.t).predict_proba(x)[:, 1]
    )
    with pytest.raises(fsdml.DataError, match="classifier, but 'y' is not binary"):
        fit(df, "y ~ t + nuis(x1)", learner=LogisticRegression())


def test_each_variable_is_learned_once_on_all_rows(df, seen):
    built = model(df, "y ~ d + w | z + w + nuis(x1)", learner=Spy(), check_overfit=False)
    built.fit()
    built.fit("cgm", method="one-step")
    assert [len(x) for _, x in seen] == [400] * 4


@pytest.mark.parametrize("cv,count", [(None, 5), (3, 3)])
@pytest.mark.parametrize("wrap", [lambda e: e, lambda e: make_pipeline(StandardScaler(), e)])
def test_an_unset_or_integer_cv_gets_cluster_folds(df, seen, cv, count, wrap):
    fit(df, learner=wrap(Spy(cv)), check_overfit=False)
    splits = seen[0][0]
    assert len(splits) == count
    assert all(not set(df.market[train]) & set(df.market[test]) for train, test in splits)


def test_a_grid_search_trains_on_whole_clusters(df, seen):
    search = GridSearchCV(Spy(cv=7), {"level": [0, 1]}, cv=3)
    result = fit(df, "y ~ d + nuis(x1)", learner=search, check_overfit=False)
    for cv, x in seen:
        rows = df[df.x1.isin(x[:, 0])]
        assert len(rows) == df.market.isin(rows.market).sum()
        assert cv == 7  # row numbers would not apply to the inner subsets
    assert result.nuisance_summary().tuning["y"] == "level=0, cluster folds"


def test_the_users_splitter_is_respected(df, seen):
    fit(df, learner=Spy(KFold(4)), check_overfit=False)
    assert isinstance(seen[0][0], KFold)
    assert fit(df, learner=LassoCV(cv=GroupKFold(3))).nobs == 400
    shuffled = LassoCV(cv=KFold(3, shuffle=True))
    assert_same(fit(df, learner=shuffled), fit(df, learner=shuffled), rtol=0)


def test_a_column_transformer_sees_names(df):
    learner = make_pipeline(ColumnTransformer([("a", "passthrough", ["x2"])]), LinearRegression())
    with pytest.warns(fsdml.FsdmlWarning, match="never sees the controls 'x1', 'x3'"):
        result = fit(df, learner=learner)
    assert_same(result, ols(df, "y ~ d | z + nuis(x2)"))


def test_weights_pass_through_a_search_or_are_refused(df):
    search = GridSearchCV(make_pipeline(StandardScaler(), Ridge()), {"ridge__alpha": [1e-9]})
    assert_same(fit(df, learner=search, weights="pop"), ols(df, weights="pop"))
    with pytest.raises(fsdml.DataError, match="KNeighborsRegressor cannot take weights"):
        fit(df, learner=KNeighborsRegressor(), weights="pop")


def test_a_result_pickles_although_its_learner_does_not(df):
    result = fit(df, learner=make_pipeline(FunctionTransformer(lambda x: x), LinearRegression()))
    assert_same(pickle.loads(pickle.dumps(result)), result)


PAPER = fsdml.datasets.make_pliv((30, 30), random_state=0)


@pytest.mark.parametrize("learner", [KNeighborsRegressor(1), ExtraTreesRegressor(20)])
def test_vanishing_residuals_are_an_error(learner):
    for check in (True, False):
        with pytest.raises(fsdml.IdentificationError, match="overfit.*cross_fit="):
            fit(PAPER, learner=learner, check_overfit=check)
    assert model(PAPER, learner=learner).fit(cross_fit=2).bse["d"] > 0


def test_long_boosting_warns_unless_switched_off():
    learner = {"outcome": GradientBoostingRegressor(n_estimators=600)}
    with pytest.warns(fsdml.OverfitWarning, match="overfits 'y'.*cross_fit=") as caught:
        result = fit(PAPER, learner=learner)
    assert str(caught[0].message) in result.notes
    assert_same(fit(PAPER, learner=learner, check_overfit=False), result)


@pytest.mark.parametrize("learner", [LinearRegression(), LassoCV()])
@pytest.mark.parametrize("seed", range(4))
def test_simple_learners_pass_the_guard(learner, seed):
    result = fit(fsdml.datasets.make_pliv((30, 30), random_state=seed), learner=learner)
    assert (result.nuisance_summary().holdout_ratio > 0.5).all()


def test_stacking(df):
    result = fit(
        df, learner=StackingRegressor([("a", LassoCV()), ("b", Ridge())]), check_overfit=False
    )
    assert "cluster folds" in result.nuisance_summary().tuning["y"]


def test_a_failing_learner_is_named_with_its_nuisance(df):
    with pytest.raises(fsdml.DataError, match="Ridge failed on 'y', with 400 training rows"):
        fit(df, learner=Ridge(alpha=-1))
