"""Controls that the fixed effects or other controls determine."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fsdml


def panel(firms=100):
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(firms), range(2001, 2009)], names=["firm", "year"])
    data = data.to_frame(index=False)
    data["d"], data["x"] = rng.normal(size=(2, len(data)))
    data["listed"], data["region"] = data.firm % 2, data.firm // (firms // 4)
    data["age"] = data.year - rng.uniform(1950, 1980, firms)[data.firm]
    data["tenure"] = data.age + data.x
    data["size"] = np.exp(data.age / 10)
    data["rare"] = 1.0 * (data.index == 11)
    data["y"] = data.d + 0.3 * data.x + 0.5 * (data.year - 2001) + rng.normal(size=len(data))
    return data


def fit(data, controls, learner="ols"):
    formula = f"y ~ d + nuis({controls}) + fe(firm + year)"
    return fsdml.dml(formula, data, cluster="firm", learner=learner).fit()


def absorbed(result):
    return [note.partition(": ")[2] for note in result.notes if "fe() absorbs" in note]


@pytest.mark.parametrize("firms", [100, 1000])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("listed", "listed"),
        ("age", "age"),
        ("tenure", "tenure"),
        ("scale(age)", "age"),
        ("np.log(size)", "size"),
    ],
)
def test_an_absorbed_control_is_named_and_has_no_effect(term, column, dtype, firms):
    data = panel(firms).astype({column: dtype})
    result, without = fit(data, f"x + rare + {term}"), fit(data, "x + rare")
    assert absorbed(result) == [f"{term!r}."]
    assert_allclose([result.params, result.bse], [without.params, without.bse], rtol=1e-6)
    moved = data.assign(d=1, x=data.x + 1, tenure=data.tenure + 1)
    assert_allclose(result.predict(moved), without.predict(moved), atol=1e-4)
    with pytest.raises(fsdml.DataError, match="not identified"):
        result.predict(data.assign(**{column: data[column] + 1}))


def test_the_default_learner_treats_float32_as_float64():
    data = panel()
    single, double = (fit(d, "age + x", "auto") for d in (data.astype({"age": "f4"}), data))
    assert_allclose(single.predict(data), double.fittedvalues, atol=1e-3)


def test_powers_of_a_float32_column_are_not_absorbed():
    data = panel().assign(lat=lambda d: (14 + d.x).astype("float32"))
    result = fit(data, "lat + I(lat**2) + I(lat**3) + I(lat**4)")
    assert absorbed(result) == []
    assert_allclose(result.params, fit(data, "poly(lat, 4)").params, rtol=1e-6)


def test_a_dropped_control_cannot_be_changed_alone():
    data = panel(20)
    result = fsdml.dml("y ~ d + nuis(x + C(firm) + C(region))", data, learner="ols").fit()
    assert_allclose(result.predict(data.tail(9)), result.fittedvalues.tail(9), rtol=1e-9)
    with pytest.raises(fsdml.DataError, match=r"C\(region\).*not identified"):
        result.predict(data.assign(region=1))


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
@pytest.mark.parametrize("learner", ["ols", "ridge"])
@pytest.mark.parametrize(
    ("controls", "name", "rest"),
    [
        ("x + C(region) + C(firm)", "region", "x + C(firm)"),
        ("x + age + tenure", "x", "age + tenure"),
        ("x + age + I(x - x.mean()):age", "age", "x"),
        ("C(region) + C(listed) + C(region):C(listed)", "C(region)", "C(listed)/C(region)"),
        ("x + age + size", "x", "age + size"),
    ],
)
def test_a_benchmark_equals_the_refit(controls, name, rest, learner):
    data = panel(20).assign(d=lambda d: d.d + d.region + d.x, y=lambda d: d.y + 3 * d.region)
    long, short = (
        fsdml.dml(f"y ~ d + nuis({each})", data, learner=learner).fit() for each in (controls, rest)
    )
    found = long.sensitivity().benchmark(name)
    assert found.delta_theta == pytest.approx(short.params["d"] - long.params["d"], abs=1e-9)
    if abs(found.delta_theta) < 1e-9:
        assert found.tolist() == [0, 0, 0, 0]


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
@pytest.mark.parametrize("held", ["linear(x)", "linear(x + x:C(listed))"])
def test_a_benchmark_keeps_controls_linear(held):
    data = panel(40).assign(d=lambda d: d.d + d.x**2 + d.age / 9, y=lambda d: d.y + 3 * d.x**2)
    long, short = (
        fsdml.dml(f"y ~ d + nuis({each})", data, cluster="firm").fit()
        for each in (f"{held} + age + year", f"{held} + year")
    )
    found = long.sensitivity().benchmark("age")
    assert found.delta_theta == pytest.approx(short.params["d"] - long.params["d"], abs=1e-9)


@pytest.mark.parametrize("firms", [100, 1000])
@pytest.mark.parametrize("rest", ["nuis(x) + fe(firm + year)", "nuis(x + age)"])
def test_a_treatment_is_not_estimated_from_its_inputs_rounding(rest, firms):
    data = panel(firms).assign(size=lambda d: d["size"].astype("float32"))
    with pytest.raises(fsdml.IdentificationError, match="collinear"):
        fsdml.dml(f"y ~ np.log(size) + {rest}", data, learner="ols").fit()
    data["size"] = np.exp(data.age / 10 + data.d / 1000).astype("float32")
    found, expected = (
        fsdml.dml(f"y ~ {term} + {rest}", data, learner="ols").fit().params.item()
        for term in ("np.log(size)", "I(d / 1000)")
    )
    assert found == pytest.approx(expected, rel=1e-4)


def test_logs_of_float32_columns_are_collinear_as_in_float64():
    data = panel().assign(gdp=lambda d: np.exp(d.x + 9), per_head=lambda d: d.gdp / d["size"])
    formula = "y ~ d + nuis(np.log(gdp) + np.log(size) + np.log(per_head))"
    single, double = (
        fsdml.dml(formula, each, learner="ols").fit() for each in (data.astype("float32"), data)
    )
    assert single.notes == double.notes != []
    assert_allclose(single.params, double.params, rtol=1e-6)
    with pytest.raises(fsdml.DataError, match="not identified"):
        single.predict(data.assign(gdp=2 * data.gdp))
