"""`subset=` equals filtering the frame, except that lags are made first."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from set_samples import outcomes

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
ROLES = {"unit": "firm", "time": "market", "cohort": "first"}


def fit(data, formula="y0 ~ d + nuis(x1)", **options):
    return fsdml.dml(formula, data, **{"cluster": "firm", "learner": "ols", **options}).fit()


@pytest.mark.parametrize(
    "condition",
    [
        "market > 3 and region != 'West'",
        "market > 3 & region in ['East', 'North']",
        "3 < market <= 14 and not region == 'West'",
        "market > @least and region.str.len() > 0 and region in kept",
        "np.log(market + 1) > np.log(least + 1) and `the region` != 'West'",
        "chosen",
    ],
)
def test_a_condition_is_read_as_pandas_reads_it(condition):
    least, kept = 3, ["East", "North"]  # noqa: F841
    data = outcomes().sample(frac=1, random_state=0)
    data = data.assign(chosen=(data.market > 3) & (data.region != "West"))
    data["the region"] = data.region
    result = fsdml.dml("y0 ~ d", data, cluster="firm", subset=condition).fit()
    assert_same(result, fit(data[data.chosen], "y0 ~ d"))
    assert result.resid.index.equals(data.index[data.chosen])


def test_masks_are_aligned_and_missing_values_give_one_answer():
    data = outcomes().assign(k=lambda frame: (frame.market % 3).mask(frame.index % 5 == 0))
    mask = data.k > 0
    for given in (mask[::-1], mask.to_numpy(), list(mask), 1 * mask, data.k.astype("Int64") > 0):
        assert_same(fit(data, subset=given), fit(data[mask]))
    for condition in ("k > 0", "k != 0", "k.isna() or k == 1"):
        for dtype in ("float", "Int64", "float32[pyarrow]"):
            assert_same(
                fit(data.astype({"k": dtype}), subset=condition), fit(data.query(condition))
            )


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("markt > 3", "no column 'markt'. Did you mean 'market'"),
        ("market > 99", "true in no row"),
        ("market = 3", "write =="),
        ("market >", "Cannot evaluate subset="),
        ("market", "true or false in each row"),
        ("region", "true or false in each row"),
        ("region != 1", "'region' holds 'West', 'East', 'North', so it never equals 1"),
        ("region not in [1, 2]", "never equals 1"),
        ("market != '3'", "never equals '3'"),
        (lambda frame: frame.market > 3, "must be text"),
        ([0, 1, 2], "has 3 values"),
        (True, "one value for each row"),
    ],
)
def test_a_bad_subset_is_refused(subset, message):
    with pytest.raises(ValueError, match=message):
        fit(outcomes(), subset=subset)


@pytest.mark.parametrize("lag", ["panel_lag(x1, firm, market)", "I(x1.groupby(firm).shift())"])
def test_lags_are_made_before_rows_leave(lag):
    data = outcomes().assign(lag=lambda frame: frame.x1.groupby(frame.firm).shift())
    result = fit(data, f"y0 ~ d + nuis({lag})", subset="market % 2 == 1")
    assert result.nobs == 7 * 40
    assert_same(result, fit(data[data.market % 2 == 1], "y0 ~ d + nuis(lag)"))


def test_rows_outside_it_play_no_part():
    data = outcomes().assign(count=lambda frame: np.round(np.exp(frame.y0 / 4)), size=2.0)
    data["start"] = data["first"].replace(0, 99)
    outside = data.market < 4
    data.loc[outside, ["x1", "w", "size", "d", "start"]] = np.nan, -1, 0, np.inf, np.nan
    data["region"] = data.region.mask(outside, "Nowhere").astype("category")
    formula = (
        "count ~ d + I(market >= start) + nuis(x1 + I(x2 - x2.mean()) + C(region)) + fe(market)"
    )
    options = {"score": "poisson", "exposure": "size", "weights": "w", "missing": "raise"}
    part = fit(data, formula, subset="market >= 4", **options)
    filtered = fit(data[~outside], formula, **options)
    assert_same(part, filtered)
    assert part.notes == filtered.notes
    assert "market >= 4 (440 of 600 rows)" in str(part.summary())


def test_did_takes_a_subset_and_gives_sets():
    data = outcomes(gaps=True)
    data["state"] = (data.firm // 2).mask(data.market == 2)
    options = {**ROLES, "cluster": "state", "learner": "ols"}
    fits = fsdml.did("y0 + y2 ~ nuis(sw0(x1))", data, subset="market >= 2", **options).fit()
    for member, formula in zip(fits, ["y0 ~ 1", "y0 ~ nuis(x1)", "y2 ~ 1"], strict=False):
        assert_same(member, fsdml.did(formula, data[data.market >= 2], **options).fit())
    overall = fits.aggregate("simple")
    assert overall["y2, none"].params.equals(fits[2].aggregate("simple").params)
    assert (overall.adjusted_pvalues() >= overall.summary_frame().pvalue.to_numpy() - 1e-12).all()
    with pytest.raises(ValueError, match="Save the fits"):
        overall.save("unused")


def test_the_users_frame_is_untouched():
    data = outcomes()
    fit(data, subset="market > 3", split="region")
    pd.testing.assert_frame_equal(data, outcomes())


@pytest.mark.parametrize(
    "coded",
    [
        lambda day: day,
        lambda day: day.dt.date,
        lambda day: day.dt.tz_localize("Asia/Tokyo"),
        lambda day: day.dt.to_period("D"),
        lambda day: day.astype("category"),
        lambda day: day.astype("date32[pyarrow]"),
        lambda day: day.astype("timestamp[ms][pyarrow]"),
        lambda day: day.astype(str),
    ],
)
def test_a_date_equals_its_text(coded):
    data = outcomes()
    data["day"] = coded(pd.to_datetime(data.market, unit="D", origin="2020-03-01"))
    assert fit(data, subset="day != '2020-03-02'").nobs == 14 * 40
    assert fit(data, subset="day in ['2020-03-02', '2020-03-09']").nobs == 2 * 40


@pytest.mark.parametrize("dtype", ["boolean", "object", "float", "Int8"])
def test_truth_values_with_gaps_can_be_negated(dtype):
    data = outcomes()
    data["late"] = (data.market > 4).astype("boolean").mask(data.market == 0).astype(dtype)
    assert fit(data, subset="not late").nobs == 4 * 40


def test_a_condition_may_read_the_index_and_span_lines():
    condition = "index >= 150  # late\n    and region != '#' and market < 5"
    assert fit(outcomes(), subset=condition).nobs == 5 * 30


def test_a_row_whose_condition_is_unknown_is_in_no_sample():
    data = outcomes().assign(age=lambda frame: frame.market.mask(frame.market < 3))
    assert [each.nobs for each in fit(data, split="age > 9")] == [7 * 40, 5 * 40]
    assert [each.nobs for each in fit(data, split="age.isna()")] == [12 * 40, 3 * 40]


def test_samples_keep_a_categoricals_order_and_short_labels():
    data = outcomes()
    data["size"] = pd.qcut(data.x3, 3, labels=["Small", "Medium", "Large"])
    fits = fit(data, split="size")
    assert fits.labels == ["Small", "Medium", "Large"]
    assert_same(fits["Large"], fit(data[data["size"] == "Large"]))
    data["dose"] = (data.firm % 2 / 10).astype("float32")
    assert fit(data, split="dose").labels == ["dose = 0", "dose = 0.1"]
