import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import CLUSTER, OVER, double_sum, fit, model, ols, residualised
from numpy.testing import assert_allclose
from scipy import stats

import fsdml


def test_the_first_stage_equals_statsmodels(df):
    row = (
        ols(df, "y ~ d + w | z + z3 + w + nuis(x1)", cluster="firm", weights="pop")
        .first_stage()
        .loc["d"]
    )
    groups = {"groups": df.firm, "use_correction": False}
    full = smf.wls("d ~ z + z3 + w + x1", df, weights=df["pop"]).fit(
        cov_type="cluster", cov_kwds=groups
    )
    test = full.wald_test("z = 0, z3 = 0", use_f=False, scalar=True)
    assert_allclose([row.f_statistic, row.f_pvalue], [test.statistic / 2, test.pvalue])
    assert_allclose(
        row.partial_r2, 1 - full.ssr / smf.wls("d ~ w + x1", df, weights=df["pop"]).fit().ssr
    )
    z = residualised(df, ["d"], ["z", "z3"], ["w", "x1"], df["pop"])[2]
    q, slopes = z.T * df["pop"].to_numpy() @ z, full.params[["z", "z3"]]
    cov = full.cov_params().loc[slopes.index, slopes.index].to_numpy()
    assert_allclose(row.effective_f, slopes @ q @ slopes / np.trace(cov @ q))


@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_the_conditional_f_sees_two_treatments_that_share_one_signal(df):
    result = ols(df.assign(e=df.d + df.w), "y ~ d + e | z + z2 + nuis(x1 + x2)")
    table = result.first_stage()
    assert table.f_statistic.min() > 50
    assert table.conditional_f.max() < 10
    assert any("conditional F" in note for note in result.notes)
    assert result.anderson_rubin({"e": 0, "d": 1}) == result.anderson_rubin([1, 0])
    with pytest.raises(fsdml.IdentificationError, match="one endogenous"):
        result.weak_iv_conf_set()


@pytest.mark.parametrize("value", [-3, 1, 2.5])
def test_anderson_rubin_equals_the_formula(df, value):
    y, x, z = residualised(df, ["d"], ["z", "z2", "z3"])
    scores = z * (y - value * x)
    total = scores.sum(axis=0)
    expected = total @ np.linalg.solve(double_sum(scores - total / 400, df[CLUSTER]), total)
    test = ols(df, OVER).anderson_rubin(value)
    assert_allclose([test.statistic, test.pvalue], [expected, stats.chi2.sf(expected, 3)])


@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_the_set_inverts_the_test_in_every_shape():
    shapes = set()
    for seed in range(25):
        data = fsdml.datasets.make_pliv(
            (15, 15), instrument_strength=[0.02, 1][seed % 2], random_state=seed
        )
        data["bad"] = data.y + data.z
        formula = "y ~ d | z + nuis(x1 + x2 + x3)" + (" + bad" if seed % 4 == 1 else "")
        result = model(data, formula).fit(use_t=seed % 3 == 0)
        found = result.weak_iv_conf_set(0.1)
        shapes.add((len(found.intervals), bool(np.isinf(found.intervals).any())))
        for end in filter(np.isfinite, np.ravel(found.intervals)):
            assert_allclose(result.anderson_rubin(end).pvalue, 0.1, rtol=1e-7)
        for value in np.tan(np.linspace(-1.57, 1.57, 30)):
            assert (value in found) == (result.anderson_rubin(value).pvalue >= 0.1)
        assert ("empty" in repr(found)) == (not found.intervals)
        assert ("unbounded" in repr(found)) == np.isinf(found.intervals).any()
    assert shapes >= {(0, False), (1, False), (1, True), (2, True)}


def test_no_first_stage_without_instruments(df):
    with pytest.raises(fsdml.IdentificationError, match="no excluded instruments"):
        fit(df, "y ~ d").first_stage()


@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_an_instrument_that_fails_in_one_group_is_not_hidden(df):
    df["d"] = df.z * (df.g != "c") + df.w
    with pytest.warns(fsdml.FsdmlWarning, match="first stage is weak"):
        result = fit(df, "y ~ d:C(g) | z:C(g) + nuis(C(g))", cluster="firm")
    alone = [fit(part, "y ~ d | z", cluster="firm").first_stage() for _, part in df.groupby("g")]
    assert_allclose(result.first_stage().conditional_f, [t.f_statistic["d"] for t in alone])


@pytest.mark.filterwarnings("ignore:.*has only . clusters", "ignore:The coefficient on")
def test_a_strength_that_cannot_be_computed_says_so(df):
    built = model(df.assign(few=df.firm % 3), "y ~ d + w | z + z2 + z3 + x3", cluster="few")
    with pytest.warns(fsdml.FsdmlWarning, match="strength cannot be computed"):
        result = built.fit(method="one-step")
    assert "F not available" in str(result.summary())
    assert "n/a" in str(fsdml.regtable(result))
