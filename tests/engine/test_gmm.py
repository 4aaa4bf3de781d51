import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import (
    CLUSTER,
    OVER,
    assert_same,
    fit,
    literal_gmm,
    model,
    ols,
    partial_out,
    residualised,
)
from numpy.testing import assert_allclose
from scipy import stats

import fsdml

INSTRUMENTS = ["z", "z2", "z3"]


@pytest.mark.parametrize("correct", [False, True])
@pytest.mark.parametrize("kind", ["psd", "cgm"])
@pytest.mark.parametrize("counts", [(40,), (24, 20), (24, 20, 22), (24, 20, 22, 18)])
def test_equals_the_literal_double_sum(counts, kind, correct):
    data = fsdml.datasets.make_pliv(counts, n_rows=700, imbalance=0.5, random_state=3)
    data["z2"] = data.z + data.x1 * data.x2
    names = [name for name in data if name in ("firm", "market", "year", "cluster4")]
    data.loc[699, names] = 999  # a singleton cluster, in the last row
    result = model(data, "y ~ d | z + z2 + nuis(x1 + x2 + x3)", cluster=names, learner="ols").fit(
        kind, use_correction=correct
    )
    parts = residualised(data, ["d"], ["z", "z2"])
    theta, cov, j, _ = literal_gmm(*parts, data[names], kind, correct=correct)
    assert_allclose(result.params, theta, rtol=1e-9)
    assert_allclose(result.cov_params(), cov, rtol=1e-9)
    assert_allclose([result.j_test().statistic, result.j_test().pvalue], [j, stats.chi2.sf(j, 1)])
    assert result.n_clusters == {name: data[name].nunique() for name in names}


@pytest.mark.parametrize("method,steps", [("one-step", 1), ("two-step", 2), ("iterated", 300)])
@pytest.mark.parametrize("first", ["2sls", "identity", np.diag([1.0, 5, 0.2, 2])])
def test_methods_and_initial_weights(df, method, steps, first):
    formula = "y ~ d + w | z + z2 + z3 + w + nuis(x1 + x2 + x3)"
    result = model(df, formula, learner="ols", weights="pop").fit(
        method=method, initial_weight=first
    )
    parts = residualised(df, ["d", "w"], [*INSTRUMENTS, "w"], weights=df["pop"])
    theta, cov, *_ = literal_gmm(*parts, df[CLUSTER], steps=steps, first=first, weights=df["pop"])
    assert_allclose(result.params, theta, rtol=1e-7)
    assert_allclose(result.cov_params(), cov, rtol=1e-7)


def test_one_step_reports_the_efficient_j(df):
    one, two = (model(df, OVER).fit(method=method) for method in ("one-step", "two-step"))
    assert one.j_test() == two.j_test()
    assert one.params["d"] != two.params["d"]


def test_no_clusters_is_heteroskedasticity_robust(df):
    expected = smf.ols("y ~ d + x1", df).fit(cov_type="HC0")
    result = ols(df, "y ~ d + nuis(x1)", cluster=None)
    assert_allclose([*result.params, *result.bse], [expected.params["d"], expected.bse["d"]])


@pytest.mark.filterwarnings("ignore:.*has only . clusters")
def test_more_moments_than_clusters_can_support(df):
    df["few"] = df.firm % 3
    built = model(df, OVER, cluster="few")
    with pytest.raises(fsdml.IdentificationError, match="3 moments.*3 clusters.*one-step"):
        built.fit()
    result = built.fit(method="one-step")
    assert result.bse["d"] > 0
    assert "not available" in str(result.summary())
    with pytest.raises(fsdml.IdentificationError, match="singular"):
        result.j_test()


def test_bad_initial_weights(df):
    with pytest.raises(fsdml.IdentificationError, match="singular"):
        model(df, OVER).fit(initial_weight=np.ones((3, 3)))
    with pytest.raises(ValueError, match="3 by 3"):
        model(df, OVER).fit(initial_weight=np.eye(2))


def test_no_j_test_when_just_identified(df):
    with pytest.raises(fsdml.IdentificationError, match="just identified"):
        fit(df).j_test()


def test_a_redundant_instrument_is_dropped_with_a_note(df):
    df["both"] = df.z - 2 * df.z2 + df.x1
    result = fit(df, "y ~ d | z + z2 + z3 + both + nuis(x1 + x2 + x3)")
    assert_same(result, fit(df, OVER))
    assert result.j_test().df == 2
    assert any("'both'" in note and "dropped" in note for note in result.notes)


@pytest.mark.parametrize(
    "formula,message",
    [
        ("y ~ d + nuis(x1 + y)", "outcome 'y' is also among the controls"),
        ("y ~ d + nuis(x1 + I(d**2))", "treatment 'd' is also among the controls"),
        ("y ~ d | z + nuis(z:x1)", "instrument 'z' is also among the controls"),
        ("y ~ y + nuis(x1)", "outcome 'y' is also listed"),
        ("y ~ sum + nuis(x1 + x2)", "'sum' is determined by the controls.*chiefly 'x"),
        ("y ~ size + fe(firm + market)", "'size' is determined .* fixed effects"),
        ("y ~ d + twice + nuis(x1)", "'twice' is collinear with the other treatments"),
        ("y ~ d + w | z + nuis(x1)", "too few instruments.* 1 for the 2"),
        ("y ~ d | sum + nuis(x1 + x2)", "instrument 'sum' is determined.*too few"),
        ("y ~ one + nuis(x1)", "'one' is constant"),
        ("one ~ d + nuis(x1)", "outcome 'one' is constant"),
    ],
)
@pytest.mark.parametrize("learner", ["auto", "ols", "forest"])
def test_unidentified_models(df, formula, message, learner):
    df = df.assign(sum=df.x1 + df.x2, size=df.firm**2, twice=2 * df.d + 1, one=1.0)
    with pytest.raises(fsdml.IdentificationError, match=message):
        fit(df, formula, learner=learner)


def test_a_treatment_that_is_a_nonlinear_function_of_the_controls(df):
    with pytest.raises(fsdml.IdentificationError, match="'product' vanish"):
        fit(df.assign(product=df.x1 * df.x2), "y ~ product + nuis(x1 + x2)")


def test_an_instrument_exactly_unrelated_to_the_treatment(df):
    df["none"] = partial_out(df.z3, df[["d", "x1"]])
    with pytest.raises(fsdml.IdentificationError, match="unrelated"):
        ols(df, "y ~ d | none + nuis(x1)")


def test_float32_rounding_is_not_variation(df):
    single = df.astype({"x1": "float32", "x2": "float32"}).assign(sum=lambda f: f.x1 + f.x2)
    with pytest.raises(fsdml.IdentificationError, match="determined by the controls"):
        fit(single, "y ~ sum + nuis(x1 + x2)")
    assert_same(fit(single, "y ~ d + nuis(x1 + x2 + sum)"), fit(single, "y ~ d + nuis(x1 + x2)"))


def test_an_exact_fit_gives_a_warning(df):
    with pytest.warns(fsdml.FsdmlWarning, match="fits the outcome exactly"):
        assert_allclose(ols(df.assign(y=np.pi * df.d + df.x1), "y ~ d + nuis(x1)").params, np.pi)


def test_exogenous_columns_are_recognised_by_value(df):
    result = fsdml.DML(df.y, np.c_[df.d, df.w], np.c_[df.z, df.w], df.x1, cluster=df[CLUSTER]).fit()
    assert_allclose(result.first_stage(), fit(df, "y ~ d + w | z + w + nuis(x1)").first_stage())


def test_raw_cgm_errors_can_be_had_from_an_indefinite_matrix(df):
    data = df.assign(**{f"n{j}": np.random.default_rng(j).normal(size=len(df)) for j in range(6)})
    names = ["d", *(f"n{j}" for j in range(6))]
    built = model(data, f"y ~ {' + '.join(names)}")
    with pytest.warns(fsdml.FsdmlWarning, match="'cgm-raw' keeps"):
        assert built.fit("cgm").cov_type == "psd"
    with pytest.warns(fsdml.FsdmlWarning, match="replication only"):
        raw = built.fit("cgm-raw")
    y, x, _ = residualised(data.assign(one=1), names, names, ["one"])
    assert_allclose(raw.cov_params(), literal_gmm(y, x, x, data[CLUSTER], "cgm", 1)[1], rtol=1e-8)
