import numpy as np
import pytest
from helpers import CLUSTER, assert_same, fit, model
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import scale
from sklearn.tree import DecisionTreeRegressor

import fsdml
from fsdml.learners import Boost, Stack
from fsdml.sample.folds import tuning_folds

FORMULA = "y ~ d + nuis(x1 + x2)"


def strict_folds(built, count):
    return tuning_folds(built._score.sample.clusters, "strict", count)[0][0]


def test_boosting_stops_where_the_loss_on_unseen_clusters_is_least(df):
    built = model(df, FORMULA, learner=Boost(0.2, 40), check_overfit=False)
    result, folds, x, d = built.fit(), strict_folds(built, 4), df[["x1", "x2"]], df.d.to_numpy()

    def grow(rows, n_trees):
        options = {"learning_rate": 0.2, "max_leaf_nodes": 8, "early_stopping": False}
        return HistGradientBoostingRegressor(max_iter=n_trees, **options).fit(x[rows], d[rows])

    losses = 0
    for train, test in map(folds.split, folds.diagonal()):
        assert not any(set(df[name][train]) & set(df[name][test]) for name in CLUSTER)
        staged = np.array(list(grow(train, 40).staged_predict(x[test])))
        losses += ((staged - d[test]) ** 2).sum(axis=1)
    n_trees = 1 + losses.argmin()
    assert result.nuisance_summary().tuning["d"] == f"{n_trees} trees, strict folds"
    expected = grow(np.full(len(df), True), n_trees).predict(x)
    assert_allclose(result.nuisance_predictions.d, expected, atol=1e-4)


def test_boosting_refuses_bad_options():
    with pytest.raises(ValueError, match="learning_rate"):
        Boost(learning_rate=0)
    with pytest.raises(TypeError, match="Did you mean 'max_iter'"):
        Boost(max_iters=5)


def test_a_stack_equals_its_recipe(df):
    members = [LinearRegression(), DecisionTreeRegressor(max_depth=3, min_samples_leaf=10)]
    built = model(df, FORMULA, learner=members, weights="pop", check_overfit=False)
    result, x, d, w = built.fit(), df[["x1", "x2"]].to_numpy(), df.d.to_numpy(), df["pop"].values
    held = np.empty((2, len(df)))
    for train, test in strict_folds(built, 3).splits():
        for row, member in zip(held, members, strict=True):
            row[test] = member.fit(x[train], d[train], sample_weight=w[train]).predict(x[test])
    share = minimize_scalar(lambda a: w @ (d - [a, 1 - a] @ held) ** 2, bounds=(0, 1)).x
    weights = result.nuisance_summary().filter(like="weight[").loc["d"]
    assert list(weights.index) == ["weight[LinearRegression]", "weight[DecisionTreeRegressor]"]
    assert 0.01 < share < 0.99
    assert_allclose(weights, [share, 1 - share], atol=1e-4)
    whole = [member.fit(x, d, sample_weight=w).predict(x) for member in members]
    assert_allclose(result.nuisance_predictions.d, weights.to_numpy() @ whole)


def test_a_stack_of_one_is_that_learner(df):
    stacked, alone = (model(df, FORMULA, learner=each) for each in (["ols"], "ols"))
    assert_same(stacked.fit("jackknife"), alone.fit("jackknife"))


def test_strict_folds_give_no_weight_to_a_learner_that_memorises_clusters():
    data = fsdml.datasets.make_firm_treatment(random_state=0)
    formula = "y ~ d + nuis(x1 + x2 + x3)"
    result = fit(data, formula, learner=["ols", KNeighborsRegressor(3)], check_overfit=False)
    assert result.nuisance_summary()["weight[ols]"]["d"] > 0.7


def test_a_stack_passes_added_terms_to_its_default_member_and_saves_its_weights(tmp_path):
    data = fsdml.datasets.make_tree((30, 25), random_state=1)
    result = fit(data, "y ~ d + nuis(x1 + x2 + x3 + x4)", learner=["ols", "auto", "ols"])
    table = result.nuisance_summary()
    assert " & " in table.added_terms["d"]
    assert table["weight[auto]"]["d"] > 0.8
    assert_allclose(table[["weight[ols #1]", "weight[auto]", "weight[ols #3]"]].sum(axis=1), 1)
    result.save(tmp_path / "stack")
    assert fsdml.load(tmp_path / "stack").nuisance_summary().equals(table)


def test_the_guard_covers_both(df):
    noise = df.assign(d=df.d + 8 * np.sin(9 * scale(df.x1) * scale(df.x2)))
    for learner in (Boost(0.5, 8, 60, 2), [DecisionTreeRegressor(min_samples_leaf=2)]):
        with pytest.warns(fsdml.OverfitWarning):
            result = fit(noise, FORMULA, learner=learner)
        assert result.nuisance_summary().holdout_ratio.min() < 0.6


def test_what_cannot_be_stacked_is_refused(df):
    for empty in ([], "auto"):
        with pytest.raises(ValueError, match="needs a list of at least one learner"):
            Stack(empty)
    with pytest.raises(ValueError, match="Did you mean 'boost'"):
        model(df, learner=["auto", "bost"])
    with pytest.raises(ValueError, match="linear in a basis, and stack"):
        model(df, "count ~ d + nuis(x1)", score="poisson", learner=["auto", "ols"])
