"""What every learner must do."""

import pickle

import numpy as np
import pytest
from helpers import assert_same, fit, model, ols
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.utils.validation import has_fit_parameter

from fsdml.learners import MLP, OLS, Auto, Boost, ElasticNet, Forest, MultiplierLasso, Ridge, Stack

LEARNERS = [
    Auto(),
    OLS("pairwise"),
    MultiplierLasso(),
    Ridge(),
    ElasticNet("pairwise"),
    Forest(15),
    Boost(learning_rate=0.3, max_iter=25),
    Stack(["auto", Forest(5)]),
    MLP(max_epochs=10, learning_rate=0.01),
    RandomForestRegressor(10, min_samples_leaf=8),
]
pytestmark = [
    pytest.mark.parametrize("learner", LEARNERS, ids=lambda each: type(each).__name__),
    pytest.mark.filterwarnings("ignore::fsdml.OverfitWarning"),  # the guard has its own tests
]


def test_the_same_seed_gives_the_same_result(df, learner):
    first, second = (fit(df, learner=learner, random_state=5) for _ in range(2))
    assert first.summary_frame().equals(second.summary_frame())
    assert pickle.loads(pickle.dumps(first)).summary_frame().equals(first.summary_frame())


def test_it_learns_what_least_squares_cannot(df, learner):
    table, linear = fit(df, learner=learner).nuisance_summary(), ols(df).nuisance_summary()
    assert list(table.index) == ["y", "d", "z"]
    assert table.r2["z"] > linear.r2["z"] + 0.2
    assert (table.n_terms > 0).all()


def test_without_controls_only_the_mean_is_removed(df, learner):
    assert_same(fit(df, "y ~ d | z", learner=learner), ols(df, "y ~ d | z"))


def test_weights_reach_the_learner(df, learner):
    if isinstance(learner, MLP) and not has_fit_parameter(MLPRegressor(), "sample_weight"):
        pytest.skip("networks take weights from scikit-learn 1.7")
    df = df.assign(y=df.y + 40 * df.t, heavy=np.where(df.t == 1, 1000.0, 1.0))
    predictions = fit(
        df, learner=learner, weights="heavy", check_overfit=False
    ).nuisance_predictions
    assert predictions.y.mean() > df.y.mean() + 5


def test_it_has_a_probability_form(df, learner):
    learner = OLS() if isinstance(learner, OLS) else learner
    result = fit(df, "y ~ offer + nuis(x1 + x2)", score="ate", learner=learner)
    chance = result.nuisance_predictions.propensity
    assert chance.between(0, 1).all()
    assert abs(chance.mean() - df.offer.mean()) < 0.06


def test_it_absorbs_fixed_effects(df, learner):
    formula = "y ~ d + nuis(x1 + x2) + fe(firm + market)"
    result = fit(df, formula, learner=learner, check_overfit=False)
    assert_allclose(result.resid.groupby(df.firm).mean(), 0, atol=1e-8)
    assert_allclose(result.resid.groupby(df.market).mean(), 0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:Predictions of")  # unpenalised splines extrapolate
def test_it_cross_fits(df, learner):
    built = model(df, learner=learner)
    full, crossed = built.fit(), built.fit(cross_fit=2)
    assert (crossed.nuisance_summary().rmse > full.nuisance_summary().rmse).all()
