import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from helpers import OVER, assert_same, fit, model, ols
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import fsdml

NAMES = ["d", "w", "g[T.b]", "g[T.c]"]


@pytest.fixture(params=[False, True], ids=["normal", "t"])
def pair(df, request):
    ours = model(df, "y ~ d + w + g + nuis(x1)", cluster="firm", learner="ols").fit(
        use_t=request.param
    )
    groups = {"groups": df.firm, "use_correction": False}
    return ours, smf.ols("y ~ d + w + g + x1", df).fit(
        cov_type="cluster", cov_kwds=groups, use_t=request.param
    )


def test_members_mean_what_they_do_in_statsmodels(pair):
    ours, theirs = pair
    for name in ("params", "bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name)[NAMES])
    pd.testing.assert_series_equal(ours.resid, theirs.resid)
    pd.testing.assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1).loc[NAMES])
    pd.testing.assert_frame_equal(ours.cov_params(), theirs.cov_params().loc[NAMES, NAMES])
    assert (ours.nobs, ours.df_resid, ours.use_t) == (
        theirs.nobs,
        theirs.df_resid_inference,
        theirs.use_t,
    )
    assert (ours.model.endog_names, ours.model.exog_names) == ("y", NAMES)


@pytest.mark.parametrize("hypothesis", ["d = 1", "d = -1", "d = 2*w, g[T.b] = 0", "w = g[T.c] = 0"])
def test_tests_equal_statsmodels(pair, hypothesis):
    ours, theirs = pair
    constraint = patsy.DesignInfo(list(theirs.params.index)).linear_constraint(hypothesis)
    matrices = constraint.coefs, constraint.constants
    for mine, other in (
        (ours.t_test(hypothesis), theirs.t_test(matrices)),
        (ours.wald_test(hypothesis), theirs.wald_test(matrices, scalar=True)),
        (ours.f_test(hypothesis), theirs.f_test(matrices)),
    ):
        assert type(mine) is type(other)
        assert np.shape(mine.statistic) == np.shape(other.statistic)
        assert_allclose(mine.statistic, other.statistic)
        assert_allclose(mine.pvalue, other.pvalue, rtol=1e-7)
    assert_allclose(ours.t_test(hypothesis).conf_int(), theirs.t_test(matrices).conf_int())


def test_term_tests_and_matrix_hypotheses(pair):
    ours, _ = pair
    table = ours.wald_test_terms().table
    assert list(table.index) == ["d", "w", "g"]
    assert_allclose(table.statistic["g"], ours.wald_test(np.eye(4)[2:]).statistic)
    assert list(ours.wald_test_terms(skip_single=True).table.index) == ["g"]
    assert ours.wald_test(([1, 0, 0, 0], 1)).statistic == ours.wald_test("d = 1").statistic
    with pytest.raises(fsdml.FormulaError, match="'dd' is not a coefficient. Did you mean 'd'"):
        ours.wald_test("dd = 1")


def test_hypotheses_ignore_spacing_and_units(df):
    result = ols(df, "y ~ I(d*1e9) + I(w/1e9)")
    assert_allclose(
        result.wald_test("I(d*1000000000.0) = 0, I(w/1000000000.0) = 0").statistic,
        ols(df, "y ~ d + w").wald_test("d, w").statistic,
    )


def test_delta_method(df):
    result = ols(df, "y ~ d + z2")
    (a, b), test = result.params, result.delta_method(lambda p: p["d"] / p[1])
    gradient = np.array([1 / b, -a / b**2])
    assert_allclose(
        [test.effect.item(), test.sd.item()],
        [a / b, np.sqrt(gradient @ result.cov_params() @ gradient)],
    )


def test_other_covariances_and_clusters(df):
    df.loc[0, "y"] = np.nan
    result = ols(df)
    for cov_type in ("cgm", "jackknife"):
        assert_same(result.get_robustcov_results(cov_type), model(df, learner="ols").fit(cov_type))
        other = model(df, learner="ols", cluster="firm").fit(cov_type)
        assert_same(result.get_robustcov_results(cov_type, cluster="firm"), other)
    assert (result.cov_type, result.n_clusters) == ("psd", {"firm": 14, "market": 12})
    with pytest.raises(fsdml.DataError, match="missing in 1 row"):
        result.get_robustcov_results(cluster=df.firm.where(df.index != 5))


def test_the_summary(df):
    df.loc[0, "y"] = np.nan
    summary = fit(df, OVER).summary()
    assert isinstance(summary, Summary)
    for text in (summary.as_text(), summary._repr_html_()):
        for words in (
            "z2 + z3",
            "399",
            "1 missing",
            "firm (14), market (12)",
            "auto",
            "psd",
            "normal",
            "chi2(2)",
            "Notes",
        ):
            assert words in text


def test_the_summary_fits_80_columns(df):
    long = "a_very_long_name_" * 7
    df = df.assign(**{long: df.d * 1e-14, long + "c": df.firm, "big": df.w * 1e14})
    result = fit(
        df, f"y ~ {long} + big + g + nuis(x1) + fe({long}c)", cluster=[long + "c", "market"]
    )
    assert max(map(len, str(result.summary(alpha=0.001)).split("\n"))) <= 80
    assert "0.0000" not in str(result.summary())


def test_other_table_packages_work_and_cannot_corrupt_a_result(df):
    result = fit(df)
    before = result.summary_frame()
    assert f"{result.params['d']:.4f}" in str(summary_col([result, smf.ols("y ~ d", df).fit()]))
    maketables = pytest.importorskip("maketables")
    assert f"{result.params['d']:.3f}" in maketables.ETable([result]).make("tex")
    for member in (result.params, result.cov_params(), result.score_obs, result.resid):
        member.iloc[0] = 0
        member.index.name = "spoilt"
    pd.testing.assert_frame_equal(result.summary_frame(), before)
    assert result.resid.index.name is None
