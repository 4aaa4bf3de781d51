"""Large samples absorb effects from sums by level. The iterative solver is the reference."""

import numpy as np
import pytest
from helpers import assert_same, model
from numpy.testing import assert_allclose

from fsdml import fixed_effects as levels
from fsdml.learners.linear.basis import _quartiles
from fsdml.sample.clusters import Grouping
from fsdml.support import budgets
from fsdml.support.linalg import GOLDEN


@pytest.mark.parametrize(
    ("formula", "score"),
    [
        ("y ~ d | z + nuis(x1 + x2 + by_firm) + fe(firm + market)", "linear"),
        ("y ~ d + nuis(x1 + by_firm) + fe(firm)", "linear"),
        ("y ~ d + nuis(x1) + fe(g + firm:g + market)", "linear"),
        ("count ~ d + nuis(x1 + by_firm) + fe(firm + market)", "poisson"),
        ("y ~ d + nuis(x1) + fe(firm + market)", "ame"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fixed effects")
def test_sums_by_level_give_the_same_fit(df, monkeypatch, formula, score):
    def run():
        result = model(df, formula, score=score, weights="pop").fit("adaptive")
        return result, result.predict(df.loc[result.resid.index])

    df["by_firm"] = np.sin(df.firm)
    expected = run()
    monkeypatch.setattr(budgets, "BY_LEVEL_ROWS", 0)
    found = run()
    assert_same(found[0], expected[0], rtol=1e-7)
    assert_allclose(found[1], expected[1], rtol=1e-6, atol=1e-8)
    assert found[0].nuisance_summary().tuning.equals(expected[0].nuisance_summary().tuning)


def test_a_barely_connected_design_is_left_to_the_solver():
    half = np.arange(20_001) // 10_000
    left, right = Grouping("a", half.clip(0, 1), 2), Grouping("b", half % 2, 2)
    assert levels.Levels.of([left, right], None) is not None
    assert levels.Levels.of([left, right], np.where(half == 2, 1e-4, 1)) is None


@pytest.mark.parametrize("size", [20_000, 20_001])
def test_quartiles_of_a_large_sample(size):
    values = np.random.default_rng(0).normal(size=size)
    misleading = values.copy()
    misleading[(np.arange(10_000) * GOLDEN % 1 * size).astype(int)] += 9  # a second mode
    for each in (values, values.round(), misleading):
        expected = np.quantile(each, np.linspace(0, 1, 5), method="averaged_inverted_cdf")
        assert_allclose(_quartiles(each), expected)
