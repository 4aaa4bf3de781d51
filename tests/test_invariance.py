"""Properties that must hold whatever the data."""

import numpy as np
import pytest
from helpers import OVER, assert_same, fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fsdml
from fsdml.learners import Auto, ElasticNet, MultiplierLasso, Ridge

SEEDS = st.integers(0, 10**6)
UNITS = st.sampled_from([-1e6, -1.0, 1e-9, 0.3, 1e9])
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*has only . clusters", "ignore:The first stage is weak"
)


def sample(seed, counts=(14, 11)):
    data = fsdml.datasets.make_pliv(counts, n_rows=300, imbalance=0.5, random_state=seed)
    return data.assign(z2=data.z + data.x1**2, z3=data.z * data.x3)


def disguised(data, seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(100)
    data = data.assign(firm=[f"f{labels[i]}" for i in data.firm], market=labels[data.market] / 7)
    return data.iloc[rng.permutation(len(data))]


def assert_same_search(first, second):
    """Added terms are tuned to four decimals, and the last can round either way."""
    assert_same(first, second, 1e-4 if first.nuisance_summary().added_terms.any() else 1e-8)


@given(SEEDS)
@settings(max_examples=20)
def test_auto_ignores_row_order_and_labels(seed):
    data = sample(seed)
    assert_same(fit(disguised(data, seed), OVER), fit(data, OVER))


@given(SEEDS, st.sampled_from(["x1", "x3", "z", "z2"]), UNITS, st.floats(-100, 100))
@settings(max_examples=30)
def test_auto_ignores_units(seed, column, unit, shift):
    data = sample(seed)
    other = data.assign(**{column: unit * (data[column] + shift)})
    assert_same_search(fit(other, OVER), fit(data, OVER))


@given(SEEDS)
@settings(max_examples=10)
def test_auto_ignores_the_order_of_terms_and_dimensions(seed):
    data = sample(seed)
    other = fit(data, "y ~ nuis(x3 + x1) + d | nuis(x2) + z3 + z2 + z", cluster="market + firm")
    assert_same(other, fit(data, OVER))


@given(SEEDS)
@settings(max_examples=15)
def test_auto_ignores_order_and_labels_with_discrete_and_cluster_level_data(seed):
    data = fsdml.datasets.make_pliv((14, 11), random_state=seed)
    data = data.assign(y=1.0 * (data.y > 0), d=1.0 * (data.d > 1), x1=data.x1.round().clip(-1, 1))
    data["x2"] = data.groupby("market").x2.transform("mean")
    formula = "y ~ d + nuis(x1 + x2)"
    assert_same(fit(disguised(data, seed), formula), fit(data, formula))


@given(SEEDS)
@settings(max_examples=8)
def test_auto_ignores_the_base_level_of_a_categorical(seed):
    data, formula = sample(seed), "y ~ d + nuis(x1 + x2 + C(market))"
    assert_same(fit(disguised(data, seed), formula), fit(data, formula))


@pytest.mark.parametrize("learner", [MultiplierLasso(), Ridge(), ElasticNet("pairwise")])
@given(SEEDS, st.sampled_from([1e-7, 1e7]))
@settings(max_examples=4)
def test_penalised_learners_ignore_order_labels_and_the_outcome_units(learner, seed, unit):
    data = sample(seed)
    base = fit(data, learner=learner)
    other = fit(disguised(data.assign(y=unit * (data.y + 3)), seed), learner=learner)
    assert_allclose([other.params / unit, other.bse / unit], [base.params, base.bse], rtol=1e-6)


@given(SEEDS)
@settings(max_examples=5)
def test_repeating_every_row_changes_no_inference(seed):
    data = sample(seed)
    repeated = data.loc[data.index.repeat(5)]
    once, five = (
        fit(each, "y ~ d + z3 | z + z3 + nuis(x1 + x2 + x3)", learner=Auto(grow=False))
        for each in (data, repeated)
    )
    assert_allclose(five.conf_int(joint=True), once.conf_int(joint=True), rtol=1e-7)
    assert_allclose(five.weak_iv_conf_set().intervals, once.weak_iv_conf_set().intervals, rtol=1e-7)
