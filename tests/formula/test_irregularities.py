"""Time columns that may not mean what is read in them warn, and ordinary ones do not."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose

import fsdml

MONTHS = pd.date_range("2015-01-01", periods=30, freq="MS")
MONTH_CODES = MONTHS.strftime("%Y%m").astype(int)
YEARS = pd.Index(1990 + np.arange(30))


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    unit, k = np.indices((45, 30)).reshape(2, -1)
    first, x = np.array([-1, 10, 20])[unit % 3], rng.normal(size=len(k)) + rng.normal(size=30)[k]
    y = x + (first > 0) * (k >= first) + rng.normal(size=len(k)) + rng.normal(size=30)[k]
    return pd.DataFrame({"unit": unit, "k": k, "first": first, "x": x, "y": y})


def written(data, labels, starts=None):
    starts = labels if starts is None else starts
    return data.assign(t=labels[data.k], g=starts[data["first"]].where(data["first"] > 0))


def with_time(data):
    return fsdml.dml("y ~ x", data, cluster="time(t)", learner="ols").fit()


def with_lag(data, lag=1):
    formula = f"y ~ panel_lag(x, unit, t, {lag})"
    return fsdml.dml(formula, data, cluster="unit", learner="ols").fit()


def with_did(data, **options):
    return fsdml.did("y ~ 1", data, unit="unit", time="t", cohort="g", **options).fit()


def warnings_of(fit, data):
    with pytest.warns(fsdml.FsdmlWarning) as caught:
        fit(data)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("fit", [with_time, with_lag, with_did])
@pytest.mark.parametrize(
    ("labels", "jump"),
    [
        (MONTH_CODES - 200_000, "1512 and 1601"),
        (pd.date_range("2015-12-15", periods=30).strftime("%Y%j"), "2015365 and 2016001"),
        (pd.date_range("1995-12-15", periods=30).strftime("%y%m%d"), "951231 and 960101"),
    ],
)
def test_codes_that_are_read_as_plain_numbers_warn(panel, fit, labels, jump):
    assert f"{jump} are" in warnings_of(fit, written(panel, labels.astype(int)))


@pytest.mark.parametrize(
    ("fit", "labels", "slip", "step"),
    [
        (with_lag, MONTH_CODES, 999999, "1 month"),
        (with_lag, MONTH_CODES, 20165, "1 month"),
        (with_did, MONTH_CODES, 201613, "1 month"),
        (with_did, MONTHS, pd.Timestamp("2016-04-15"), "1 month"),
        (with_time, MONTHS, pd.Timestamp("2016-04-15"), "1 month"),
        (with_time, 2 * YEARS - 2000, 2011, "2"),
    ],
)
def test_a_slip_that_changes_the_step_is_named(panel, fit, labels, slip, step):
    data = written(panel, labels)
    data.loc[15, "t"] = slip
    found = warnings_of(fit, data)
    assert f"'{str(slip)[:10]}' in 1 row" in found
    assert f"other periods are {step} apart" in found


@pytest.mark.parametrize("fit", [with_time, with_lag])
def test_one_row_decades_away_is_named(panel, fit):
    data = written(panel, YEARS)
    data.loc[15, "t"] = 2050
    assert "'2050', far from" in warnings_of(fit, data)


@pytest.mark.parametrize(
    "labels",
    [
        YEARS,
        YEARS - 1905,
        pd.CategoricalIndex(YEARS.astype(str), ordered=True),
        pd.Index([Decimal(year) for year in YEARS.tolist()]),
        MONTHS.to_period("M"),
        MONTHS.tz_localize("Asia/Tokyo"),
        pd.Index(np.r_[1936:1951, 2000:2015]),
        pd.Index(np.r_[1968:1990, 1991:2007:2]),
        pd.Index((pd.bdate_range("2014-09-22", periods=30) - pd.Timestamp("1960")).days),
        MONTH_CODES,
        MONTHS,
    ],
)
def test_ordinary_columns_are_no_alarm_even_if_the_panel_grows(panel, labels):
    data = written(panel[panel.unit <= 5 + 4 * panel.k], labels, YEARS)
    for fit in (with_time, with_lag):
        assert not [note for note in fit(data).notes if "'t'" in note]


def test_quiet_weekends_are_no_slips(panel):
    data = written(panel, pd.date_range("2015-01-05", periods=30))
    data = data[(data.t.dt.day_of_week < 5) | (data.unit < 2)]
    assert not [note for note in with_time(data).notes if "'t'" in note]


def test_a_lag_that_mostly_falls_in_gaps_warns(panel):
    waves = pd.Index(np.r_[1960, 1961:2019:2])
    with pytest.warns(fsdml.FsdmlWarning, match="falls in a gap of 't' for 1,260 of 1,305 rows"):
        with_lag(written(panel, waves))
    assert with_lag(written(panel, waves), 2).nobs == 45 * 28


def test_dates_stored_as_numbers_warn_in_did(panel):
    days = (MONTHS - pd.Timestamp("1960")).days
    assert "dates stored as numbers" in warnings_of(with_did, written(panel, days))


def test_anticipation_of_less_than_a_period_warns(panel):
    data = written(panel, 5 * YEARS - 8000)
    with pytest.warns(fsdml.FsdmlWarning, match="anticipation=1 is in the units.*5 apart"):
        with_did(data, anticipation=1)
    assert_same(with_did(data, anticipation=5), with_did(written(panel, YEARS), anticipation=1))


@pytest.mark.parametrize(
    "due",
    [
        pd.date_range("2015-01-02", periods=30, freq="7D"),
        MONTHS,
        MONTHS - pd.Timedelta(days=1),
    ],
)
@pytest.mark.parametrize("days", [-2, -1, 1])
def test_a_start_belongs_to_the_period_that_was_due_that_day(panel, due, days):
    held = due + pd.to_timedelta(days * np.isin(np.arange(30), [3, 10]), unit="D")
    result = with_did(written(panel, held, due))
    assert_same(result, with_did(written(panel, YEARS)))
    assert f"{due[10].date()} counts as treated from {held[10].date()}" in result.notes[0]


def test_a_start_after_the_day_that_was_due_waits_for_the_next_period(panel):
    due = pd.date_range("2015-01-02", periods=30, freq="7D")
    held = due - pd.to_timedelta(1 * (np.arange(30) == 9), unit="D")
    result = with_did(written(panel, held, due - pd.Timedelta(days=6)))
    assert_same(result, with_did(written(panel, YEARS)))


def test_rare_weekend_sessions_leave_working_days():
    weekend = pd.to_datetime(["2015-02-28", "2015-03-01"])
    days = pd.bdate_range("2015-01-05", periods=120).union(weekend)
    unit, k = np.indices((10, len(days))).reshape(2, -1)
    x, y = np.random.default_rng(0).normal(size=(2, len(k)))
    data = pd.DataFrame({"unit": unit, "x": x, "y": y})
    assert_same(with_lag(data.assign(t=days[k]), 3), with_lag(data.assign(t=k), 3))


def test_several_lags_of_labels_are_dummies(panel):
    labels = pd.Categorical.from_codes(np.digitize(panel.x, [-1, 1]), ["low", "mid", "high"])
    data = panel.assign(t=panel.k, x=pd.Series(labels).mask(panel.index % 50 == 0))
    result = with_lag(data, [1, 2])
    shifted = data.assign(a=data.groupby("unit").x.shift(1), b=data.groupby("unit").x.shift(2))
    assert_same(result, fsdml.dml("y ~ a + b", shifted, cluster="unit", learner="ols").fit())
    assert result.params.index[-1].endswith("[2, high]")
    rows = data[data.x != "low"]
    predicted = result.predict(rows).dropna()
    assert_allclose(predicted, result.fittedvalues[predicted.index])
    with pytest.raises(fsdml.DataError, match="unseen levels"):
        result.predict(data.assign(x="top"))
