import numpy as np
import pytest
import statsmodels.api as sm
from helpers import double_sum, fit, model, ols
from numpy.testing import assert_allclose

import fsdml


def svd_solution(y, columns):
    """Least squares by SVD on standardised columns, with the rows that make up each estimate."""
    x = np.asarray(columns, float)
    scale = x.std(axis=0)
    inverse = np.linalg.pinv((x - x.mean(axis=0)) / scale, 1e-15)
    theta = inverse @ (y - y.mean()) / scale
    return theta, (inverse * (y - y.mean() - (x - x.mean(axis=0)) @ theta)).T / scale


@pytest.fixture
def panel(df):
    df["year"] = 1980 + np.arange(400) % 30
    t = (df.year - 1995) / 10
    return df.assign(t=t, y=df.y + t**3 - t**4, d=df.d + t**4)


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_raw_polynomials_in_the_year_as_controls(panel, degree):
    raw = " + ".join(f"I(year**{k})" for k in range(1, degree + 1))
    result = ols(panel, f"y ~ d + nuis({raw})")
    columns = np.column_stack([panel.d, *(panel.t**k for k in range(1, degree + 1))])
    theta, rows = svd_solution(panel.y.to_numpy(), columns)
    assert_allclose(result.params, theta[0], rtol=1e-7)
    assert_allclose(
        result.cov_params(), double_sum(rows[:, :1], panel[["firm", "market"]]), rtol=1e-6
    )
    assert result.nuisance_summary().n_terms["y"] == degree
    centred = model(panel, f"y ~ d + nuis({raw.replace('year', 't')})", learner="ols")
    assert_allclose(
        result.get_robustcov_results("jackknife").bse, centred.fit("jackknife").bse, rtol=1e-6
    )


def test_raw_polynomials_as_treatments(panel):
    result = ols(panel, "y ~ year + I(year**2) + I(year**3)")
    expected = ols(panel, "y ~ t + I(t**2) + I(t**3)")
    assert_allclose(result.params.iloc[2], expected.params.iloc[2] / 1000, rtol=1e-7)
    assert_allclose(result.bse.iloc[2], expected.bse.iloc[2] / 1000, rtol=1e-7)


def test_the_default_learner_keeps_raw_polynomials_unpenalised(panel):
    result = fit(panel, "y ~ d + nuis(year + I(year**2) + I(year**3) + I(year**4))")
    residual = panel.d - result.nuisance_predictions["d"]
    assert abs(np.corrcoef(residual, panel.t**4)[0, 1]) < 1e-6


def test_longley():
    data = sm.datasets.longley.load_pandas().data
    names = list(data.columns[1:])
    theta, _ = svd_solution(data.TOTEMP.to_numpy(), data[names])
    together = ols(data, f"TOTEMP ~ {' + '.join(names)}", cluster=None)
    assert_allclose(together.params, theta, rtol=1e-9)
    assert_allclose(
        together.params["GNPDEFL"], 15.0618722713733, rtol=1e-9
    )  # NIST's certified value
    for name, expected in zip(names, theta, strict=True):
        assert_allclose(
            ols(data, f"TOTEMP ~ {name} + nuis(.)", cluster=None).params, expected, rtol=1e-8
        )


@pytest.mark.parametrize("scale", [1e-12, 1e-6, 1e10, 1e13])
def test_a_root_far_from_the_start_is_found(df, scale):
    def score(theta, data, eta):
        return scale * data["pop"] - np.exp(theta[0])

    result = fsdml.MomentModel(score, df, nuisances={}, start=[0.0]).fit()
    assert result.params.iloc[0] == pytest.approx(np.log(scale * df["pop"].mean()), abs=1e-8)
