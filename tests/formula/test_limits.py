import numpy as np
import pandas as pd
import pytest
from helpers import fit

import fsdml

WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 42))).add_prefix("x")
FORTY = " + ".join(f"x{j}" for j in range(2, 42))


@pytest.mark.parametrize(
    "controls,message",
    [
        (f"({FORTY})**6", "expands to 4,598,478 terms"),
        ("(.)**6", "expands to"),
        (FORTY.replace("+", "*"), "expands to"),
        ("(x2 + x3)**99999", "limit of 100,000 products"),
        ("x2 + " * 30_000 + "x3", "characters"),
        ("(" * 60 + "x2" + ")" * 60, "nest deeper"),
        (f"I({'x2 + ' * 5000}x3)", "limit"),
    ],
    ids=range(7),
)
def test_formula_limits(controls, message):
    with pytest.raises(fsdml.FormulaError, match=message):
        fsdml.dml(f"x0 ~ x1 + nuis({controls})", WIDE)


@pytest.mark.filterwarnings("ignore:The fixed effects")
def test_a_huge_categorical_points_to_fe():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=60_000), "d": rng.normal(size=60_000)})
    data["worker"] = np.arange(60_000) // 2
    with pytest.raises(fsdml.DataError, match=r"30,000 levels.*fe\("):
        fsdml.dml("y ~ d + nuis(C(worker))", data)
    assert fsdml.dml("y ~ d + fe(worker)", data).fit().nobs == 60_000


def test_a_basis_too_large_names_the_alternative():
    model = fsdml.dml(
        "x0 ~ x1 + nuis(.)", WIDE.iloc[:, :14], learner=fsdml.learners.Ridge("tensor")
    )
    with pytest.raises(fsdml.DataError, match="244,140,624 terms.*basis='pairwise'"):
        model.fit()


def test_cgm_dimensions(df):
    cluster = list(np.random.default_rng(0).integers(0, 20, (11, 400)))
    with pytest.raises(fsdml.DataError, match="limit is 10 dimensions.*psd"):
        fit(df, cluster=cluster).get_robustcov_results("cgm")


def test_dummies_are_counted_before_they_are_built(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(6000, 2)), columns=["y", "d"]).assign(
        x=np.arange(6000) // 9
    )
    result = fsdml.dml("y ~ d + nuis(x)", data, learner="ols").fit()
    monkeypatch.delattr("fsdml.formula.indicators._Levels.dummies")
    monkeypatch.delattr("fsdml.formula.matrix.Materialiser._encode")
    with pytest.raises(fsdml.DataError, match="6,000 columns"):
        fsdml.dml("y ~ i(d)", data)
    with pytest.raises(fsdml.DataError, match="444,889 columns"):
        fsdml.dml("y ~ i(x, C(x))", data)
    with pytest.raises(fsdml.DataError, match="666 columns, and the limit is 200"):
        result.cate("C(x)")
