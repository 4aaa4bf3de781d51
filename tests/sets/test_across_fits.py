"""Tests across a set, against stacked regressions and literal deletions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from set_samples import outcomes

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
NAMES = ["y0", "y1", "y2"]


def long(data):
    kept = data.assign(row=range(len(data))).drop(columns=NAMES)
    return pd.concat([kept.assign(y=data[name], which=name) for name in NAMES]).dropna(subset="y")


def stacked(data, cluster, cov_type, **options):
    """Test equal slopes in one regression, in which everything is interacted with `which`."""
    formula = "y ~ C(which):d + nuis(C(which) + C(which):x1)"
    result = fsdml.dml(formula, data, cluster=cluster, learner="ols", **options).fit(cov_type)
    return result.wald_test(np.diff(np.eye(len(result.params)), axis=0))


@pytest.mark.parametrize("by_sample", [False, True])
def test_equality_is_statsmodels_test_in_a_stacked_regression(by_sample):
    data = outcomes(gaps=True)
    options = {"cluster": "firm + market", "learner": "ols", "weights": "w"}
    if by_sample:
        fits = fsdml.dml("y2 ~ d + nuis(x1)", data, split="region", **options).fit("cgm-raw")
        rows = data.assign(y=data.y2, which=data.region).dropna(subset="y")
    else:
        fits = fsdml.dml("y0 + y1 + y2 ~ d + nuis(x1)", data, **options).fit("cgm-raw")
        rows = long(data)
    keywords = {"groups": rows[["firm", "market"]].to_numpy(), "use_correction": False}
    model = smf.wls("y ~ C(which) * (d + x1)", rows.reset_index(), weights=rows.w.to_numpy())
    theirs = model.fit(cov_type="cluster", cov_kwds=keywords)
    matrix = np.eye(9)[[name.endswith(":d") for name in theirs.params.index]]
    expected = theirs.wald_test(matrix, use_f=False, scalar=True)
    assert_allclose(fits.equality_test("d").statistic, expected.statistic, rtol=1e-8)
    assert_allclose(fits.equality_test("d").pvalue, expected.pvalue, rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["psd", "jackknife"])
@pytest.mark.parametrize(
    "cluster", [None, "firm + market", "firm + time(market, lags=2)", "dyad(firm, partner)"]
)
def test_equality_is_the_stacked_test_under_every_kind_of_dependence(cluster, cov_type):
    data = outcomes(gaps=cov_type == "psd").sample(frac=1, random_state=0)
    data["partner"] = (data.firm + data.market + 1) % 40
    model = fsdml.dml("y0 + y1 + y2 ~ d + nuis(x1)", data, cluster=cluster, learner="ols")
    ours, expected = (
        model.fit(cov_type).equality_test("d"),
        stacked(long(data), cluster or "row", cov_type),
    )
    assert_allclose([ours.statistic, ours.pvalue], [expected.statistic, expected.pvalue], rtol=1e-7)


def test_the_adaptive_test_of_two_outcomes_is_that_of_their_difference():
    options = {"data": outcomes(), "cluster": "firm + market", "learner": "ols"}
    fits = fsdml.dml("y0 + y1 ~ d + nuis(x1) + fe(firm + market)", **options).fit("adaptive")
    gap = fsdml.dml("I(y1 - y0) ~ d + nuis(x1) + fe(firm + market)", **options).fit("adaptive")
    assert_allclose(fits.equality_test().pvalue, gap.pvalues["d"], rtol=1e-7)


@pytest.mark.parametrize("options", [{"cov_type": "adaptive"}, {"cross_fit": 2, "n_rep": 1}, {}])
def test_the_variances_of_disjoint_samples_add(options):
    fits = fsdml.dml("y0 ~ d + nuis(x1)", outcomes(), cluster="firm", split="region").fit(**options)
    first, second = pair = fits[["East", "West"]]
    wald = (first.params - second.params) ** 2 / (first.bse**2 + second.bse**2)
    assert_allclose(pair.equality_test("d").statistic, wald["d"], rtol=1e-8)


def test_part_of_a_set_is_tested_as_if_it_were_all():
    data = outcomes()
    data["partner"] = (data.firm + data.market + 1) % 40
    for cluster in ("firm + time(market)", "dyad(firm, partner)"):
        options = {"cluster": cluster, "learner": "ols", "split": "region"}
        part = fsdml.dml("y0 ~ d", data, **options).fit("adaptive")[1:]
        alone = fsdml.dml("y0 ~ d", data, subset="region != 'East'", **options).fit("adaptive")
        assert_allclose(part.equality_test().pvalue, alone.equality_test().pvalue, rtol=1e-9)


def test_romano_wolf_is_sidak_for_independent_fits_and_costs_nothing_for_copies():
    data = outcomes().assign(y=lambda frame: frame.y0 - 0.85 * frame.d)
    fits = fsdml.dml("y ~ d", data, cluster="firm", split="region").fit("adaptive")
    own = fits.summary_frame().pvalue.to_numpy()
    order = np.argsort(own)
    sidak = np.maximum.accumulate(1 - (1 - own[order]) ** np.array([3, 2, 1]))
    assert_allclose(fits.adjusted_pvalues("d").to_numpy()[order], sidak, atol=0.005)
    copies = fsdml.dml("y + I(2 * y) + I(1 - y) ~ d", data, cluster="firm").fit("adaptive")
    assert_allclose(copies.adjusted_pvalues(), copies[0].pvalues["d"], atol=0.005)
    with pytest.raises(fsdml.IdentificationError, match="same estimate"):
        fsdml.dml("y + I(1 + y) ~ d", data).fit().equality_test()


def test_romano_wolf_uses_the_stacked_regressions_correlations(tmp_path):
    data = outcomes(gaps=True)
    data[NAMES] = data[NAMES].sub(0.9 * data.d, axis=0)
    options = {"cluster": "firm + market", "learner": "ols"}
    fits = fsdml.dml("y0 + y1 + y2 ~ d + nuis(x1)", data, **options).fit()
    whole = fsdml.dml("y ~ C(which):d + nuis(C(which) + C(which):x1)", long(data), **options).fit()
    assert_allclose(fits.adjusted_pvalues("d"), whole.adjusted_pvalues(), atol=1e-4)
    largest = whole.tvalues.abs().max()
    correlation = whole.cov_params() / np.outer(whole.bse, whole.bse)
    normal = stats.multivariate_normal(cov=correlation, seed=0)
    inside = normal.cdf(np.full(3, largest), lower_limit=np.full(3, -largest))
    assert_allclose(fits.adjusted_pvalues("d").min(), 1 - inside, atol=0.005)
    fits.save(tmp_path / "fits")
    loaded = fsdml.load(tmp_path / "fits")
    assert loaded.adjusted_pvalues("d").equals(fits.adjusted_pvalues("d"))
    assert loaded.equality_test("d").pvalue == fits.equality_test("d").pvalue


def test_a_family_is_the_fits_that_have_the_coefficient():
    data = outcomes().assign(flat=1.0)
    fits = fsdml.dml("y0 + flat ~ csw(d, x3) + nuis(x1)", data, cluster="firm").fit()
    with pytest.warns(fsdml.FsdmlWarning, match="Left out.*'flat, d'"):
        found = fits.adjusted_pvalues(["d", "x3"])
    assert found.notna().tolist() == [True, False, True, True, *4 * [False]]
    with pytest.raises(ValueError, match="Name the coefficient"):
        fits.adjusted_pvalues()
    with pytest.raises(ValueError, match="Did you mean 'x3'"):
        fits.adjusted_pvalues("x33")
    with pytest.raises(ValueError, match="at least two fits"):
        fits.equality_test("x3")


@pytest.mark.filterwarnings("error")
def test_many_fits_on_few_clusters_get_a_warning():
    model = fsdml.dml("y0 + y1 + y2 + x2 + x3 ~ d", outcomes(), cluster="firm + market")
    fits = model.fit("adaptive")
    fits[:3].equality_test()
    with pytest.warns(fsdml.FsdmlWarning, match="4 constraints for about 1[45] effective clusters"):
        fits.equality_test()


def test_early_and_late_periods_keep_their_own_variances():
    data = outcomes().assign(year=lambda frame: frame.firm)
    fits = fsdml.dml("y0 ~ d", data, cluster="time(year)", split="year >= 20").fit("jackknife")
    early, late = fits  # the union's five blocks are not their four each, and one holds both
    gap = (early.params - late.params)["d"] ** 2
    variance = gap / fits.equality_test().statistic
    errors = np.array([early.bse["d"], late.bse["d"]])
    assert abs(variance - errors @ errors) < 0.3 * errors.prod()
