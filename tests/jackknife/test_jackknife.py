import numpy as np
import pytest
from helpers import CLUSTER, OVER, assert_same, fit, literal_gmm, model, residualised
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import fsdml
from fsdml.scores.linear import PartiallyLinear


def brute_force(data, estimate, names=CLUSTER):
    full, total = np.asarray(estimate(data)), 0
    for name in names:
        deviations = np.array([estimate(data[data[name] != g]) - full for g in data[name].unique()])
        total = total + (len(deviations) - 1) / len(deviations) * deviations.T @ deviations
    return total


@pytest.mark.filterwarnings("ignore:Separation")
@pytest.mark.parametrize("weights", [None, "pop"])
@pytest.mark.parametrize(
    "formula,score",
    [
        ("y ~ d + w | z + w + nuis(x1 + x2 + g)", "linear"),
        ("y ~ d + nuis(x1 + C(market))", "linear"),
        ("y ~ d + nuis(x1) + fe(firm)", "linear"),
        ("y ~ d | z + nuis(x1) + fe(firm + market)", "linear"),
        ("count ~ d + nuis(x1) + fe(firm + market)", "poisson"),
        ("t ~ d + nuis(x1)", "logit"),
        ("y ~ t + nuis(x1)", "att"),
        ("y ~ t | offer + nuis(x1)", "late"),
    ],
)
def test_equals_brute_force(df, formula, score, weights):
    options = {"learner": "ols", "score": score, "weights": weights}
    expected = brute_force(df, lambda data: fit(data, formula, **options).params.to_numpy())
    assert_allclose(
        model(df, formula, **options).fit("jackknife").cov_params(), expected, rtol=1e-8
    )


def test_the_gmm_weight_is_held_fixed(df):
    instruments = ["z", "z2", "z3"]
    weight = literal_gmm(*residualised(df, ["d"], instruments), df[CLUSTER])[3]

    def estimate(data):
        return literal_gmm(
            *residualised(data, ["d"], instruments), data[CLUSTER], steps=1, first=weight
        )[0]

    result = model(df, OVER, learner="ols").fit("jackknife")
    assert_allclose(result.cov_params(), brute_force(df, estimate), rtol=1e-8)


@pytest.mark.parametrize(
    "learner",
    ["auto", "ridge", "elastic-net", "mpb-lasso", {"outcome": "ridge", "instrument": "ols"}],
)
@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_downdates_equal_refits(df, learner, monkeypatch):
    fast = model(df, OVER, learner=learner, weights="pop").fit("jackknife")
    monkeypatch.setattr(PartiallyLinear, "shortcut", lambda *arguments: None)
    assert_same(model(df, OVER, learner=learner, weights="pop").fit("jackknife"), fast, rtol=1e-7)


def test_other_learners_are_refitted(df):
    refitted = model(df, learner=LinearRegression()).fit("jackknife")
    assert_same(refitted, model(df, learner="ols").fit("jackknife"))


def test_many_clusters_are_deleted_in_groups(df):
    result = model(df, "y ~ d + nuis(x1)", learner=LinearRegression(), cluster=None).fit(
        "jackknife"
    )
    assert any("400 clusters of 'row' in 100 groups" in note for note in result.notes)
    assert result.df_resid == 99
    exact = model(df, "y ~ d + nuis(x1)", learner="ols", cluster=None).fit("jackknife")
    assert_allclose(result.bse, exact.bse, rtol=0.2)
    assert (result.cluster_influence().deleted_together == 4).all()


@pytest.mark.parametrize(
    "extra,options",
    [
        ("", {}),
        (" + fe(market)", {}),
        ("", {"learner": LinearRegression()}),
        ("", {"score": "att", "learner": "ols"}),
    ],
)
def test_a_single_treated_cluster_is_reported(df, extra, options):
    built = model(df.assign(t=df.firm == 5), f"y ~ t + nuis(x2){extra}", **options)
    with pytest.raises(fsdml.IdentificationError, match="not identified: without firm 5"):
        built.fit("jackknife")
    with pytest.warns(fsdml.FsdmlWarning, match="effective clusters"):
        result = built.fit()
    with pytest.warns(fsdml.FsdmlWarning, match="not identified"):
        table = result.cluster_influence()
    assert table.index[table["estimate[t]"].isna()].tolist() == [("firm", 5)]


def test_groups_are_not_stratified_on_discrete_data():
    rng = np.random.default_rng(0)
    y, d, x = rng.integers(0, 2, (3, 3000))
    built = fsdml.DML(y, d, controls=x, learner=LinearRegression())
    assert_allclose(built.fit("jackknife").bse, built.fit().bse, rtol=0.2)
