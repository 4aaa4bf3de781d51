"""The calendar, as time(), panel_lag and the plots use it."""

import os
import pickle
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose

import fsdml

FRIDAYS = pd.date_range("2015-01-02", periods=60, freq="W-FRI")
MONTHS = pd.date_range("2015-01-01", periods=60, freq="MS")


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    firm, k = np.indices((12, 60)).reshape(2, -1)
    a, b = (np.convolve(rng.normal(size=69), 0.8 ** np.arange(10), "valid") for _ in range(2))
    x = a[k] + rng.normal(size=len(k))
    y = x + b[k] + rng.normal(size=len(k))
    return pd.DataFrame({"firm": firm, "k": k, "x": x, "y": y, "month": MONTHS[k]})


def fit(formula, data, cluster="firm", cov_type="psd"):
    return fsdml.dml(formula, data, cluster=cluster, learner="ols").fit(cov_type)


def summary(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("firms", [12, 5])
def test_a_holiday_leaves_four_lags_four_weeks(panel, firms):
    moved = (panel.k == 13) & (panel.firm < firms)
    data = panel.assign(week=FRIDAYS[panel.k] - pd.to_timedelta(1 * moved.to_numpy(), unit="D"))
    x = data.x - data.x.mean()
    sums = (x * (data.y - data.y.mean() - x * (x @ data.y) / (x @ x))).groupby(data.k).sum()
    bartlett = np.maximum(1 - abs(np.subtract.outer(range(60), range(60))) / 5, 0)
    result = fit("y ~ x", data, "time(week, lags=4)", "cgm")
    assert_allclose(result.bse, np.sqrt(sums @ bartlett @ sums) / (x @ x))
    assert_same(*(fit(f"y ~ panel_lag(x, firm, {t}, 1)", data) for t in ("week", "k")))


def test_two_dates_of_one_unit_stay_two_periods(panel):
    extra = panel[panel.k == 13].assign(week=FRIDAYS[13] + pd.Timedelta(days=1))
    data = pd.concat([panel.assign(week=FRIDAYS[panel.k]), extra])
    assert fit("y ~ panel_lag(x, firm, week, 7)", data).nobs == 12 * 59


@pytest.mark.parametrize(
    ("labels", "step"),
    [
        (1700 + 5 * np.arange(60), "5"),
        (MONTHS, "1 month"),
        (MONTHS.strftime("%Y%m").astype(int), "1 month"),
        (pd.period_range("2000Q1", periods=60, freq="Q"), "1 quarter"),
        (pd.date_range("2015-01-02", periods=60, freq="91D"), "13 weeks"),
        (pd.bdate_range("2015-01-02", periods=60), "1 working day"),
        (pd.bdate_range("2015-01-04", periods=60, freq="C", weekmask="1111001"), "1 working day"),
        (pd.date_range("2015-01-02", periods=60, freq="15min"), "15 minutes"),
        (pd.date_range("2015-11-01", periods=420).strftime("%Y%W").astype(int).unique(), "1 week"),
    ],
)
def test_the_summary_states_the_step(panel, labels, step, tmp_path):
    result = fit("y ~ x", panel.assign(t=labels[panel.k])).get_robustcov_results(cluster="time(t)")
    result.save(tmp_path / "result")
    for each in (result, fsdml.load(tmp_path / "result")):
        assert f"on 60 periods; the step is {step} " in summary(each)


def test_a_week_without_working_days_is_a_gap(panel):
    data = panel.assign(day=pd.bdate_range("2015-01-05", periods=60)[panel.k])
    data = data[~data.k.between(20, 24)]
    assert_same(*(fit("y ~ x", data, f"time({t}, lags=6)") for t in ("day", "k")))


@pytest.mark.parametrize(
    ("labels", "stray"),
    [(1960 + np.arange(60), 9999), (1960 + np.arange(60), -9), (MONTHS, pd.Timestamp(0))],
)
def test_a_period_far_from_all_others_is_named(panel, labels, stray):
    data = panel.assign(t=labels[panel.k])
    data.loc[0, "t"] = stray
    with pytest.warns(fsdml.FsdmlWarning, match=f"'{str(stray)[:4]}.*far from its other periods"):
        fit("y ~ x", data, "firm + time(t)")


def test_two_eras_are_no_slip(panel):
    result = fit("y ~ x", panel.assign(t=panel.k + 500 * (panel.k >= 30)), "time(t, lags=2)")
    assert "in a span of 560" in summary(result)


@pytest.mark.parametrize("code", [8.988e307, 1.701e38, -(2.0**63)])
def test_a_missing_code_beyond_any_period_is_refused(panel, code):
    with pytest.raises(fsdml.DataError, match="too large to be a period"):
        fit("y ~ x", panel.assign(t=(1.0 * panel.k).mask(panel.index == 0, code)), "time(t)")


def test_lags_on_uneven_dates_warn(panel):
    days = np.cumsum(np.random.default_rng(0).integers(3, 25, 60))
    data = panel.assign(t=pd.Timestamp("2015") + pd.to_timedelta(days[panel.k], unit="D"))
    with pytest.warns(fsdml.FsdmlWarning, match="lags=4 counts steps of 1 day"):
        fit("y ~ x", data, "time(t, lags=4)")


def test_codes_that_could_be_read_otherwise_say_how_they_were(panel):
    def coded(parts):
        return panel.assign(t=100 * (2000 + panel.k // parts) + panel.k % parts + 1)

    assert "read as quarters" in fit("y ~ panel_lag(x, firm, t)", coded(4)).notes[0]
    with pytest.warns(fsdml.FsdmlWarning, match="more than 13, and are read as weeks"):
        fit("y ~ x", coded(13), "time(t)")


def test_a_list_of_lags_gives_a_column_for_each(panel):
    shifted = {f"x{k}": panel.groupby("firm").x.shift(k) for k in (-1, 0, 12)}
    data = panel.assign(ym=panel.month.dt.strftime("%Y%m").astype(int), **shifted)
    data = data.rename(columns={"x-1": "lead"}).sample(frac=1, random_state=0)
    result = fit("y ~ panel_lag(x, firm, ym, [-1, 0, 12])", data)
    assert_same(result, fit("y ~ lead + x0 + x12", data))
    assert result.params.index[-1].endswith("[12]")
    assert "Lag step: 1 month of ym" in summary(result)
    controls = ("panel_lag(x=x, unit=firm, time=ym, k=range(0, 13, 12))", "x0 + x12")
    assert_same(*(fit(f"y ~ lead + nuis({each})", data) for each in controls))
    for lags, message in (("[]", "whole number"), ("[1.5]", "whole"), ("range(999)", "limit")):
        with pytest.raises(fsdml.DataError, match=message):
            fit(f"y ~ panel_lag(x, firm, ym, {lags})", data)


def test_new_rows_are_read_on_the_calendar_of_the_fit(panel):
    result = fit("y ~ panel_lag(x, firm, month, 3)", panel)
    quarters = panel[panel.k % 3 == 2]
    expected = result.fittedvalues.reindex(quarters.index)
    later = quarters.month + pd.DateOffset(years=9, days=14)
    for month in (quarters.month, quarters.month.dt.to_period("M"), later):
        assert_allclose(result.predict(quarters.assign(month=month)), expected)
    with pytest.raises(fsdml.DataError, match="a lag of 1 is 1 month"):
        fit("y ~ panel_lag(x, firm, month, 1)", panel).predict(quarters)
    with pytest.raises(fsdml.DataError, match="1 quarter apart.*falls between two"):
        fit("y ~ panel_lag(x, firm, month, 1)", quarters).predict(panel)
    with pytest.raises(fsdml.DataError, match="in the same form"):
        result.predict(panel.assign(month=panel.k))


def test_a_pickle_predicts_in_another_process(panel, tmp_path):
    result = fit("y ~ panel_lag(x, firm, month, [3, 6])", panel)
    quarters = panel[panel.k % 3 == 2]
    (tmp_path / "in").write_bytes(pickle.dumps((result, quarters)))
    code = "import sys, pandas; r, x = pandas.read_pickle(sys.argv[1]); print(r.predict(x).sum())"
    environment = os.environ | {"PYTHONHASHSEED": "random", "PYTHONPATH": os.pathsep.join(sys.path)}
    total = subprocess.check_output([sys.executable, "-c", code, tmp_path / "in"], env=environment)
    assert_allclose(float(total), result.fittedvalues.reindex(quarters.index).sum())


def test_i_knows_an_instant_in_any_zone(panel):
    data = panel[panel.k < 4].assign(t=lambda x: x.month.dt.tz_localize("America/New_York"))
    result = fit("y ~ i(t, ref='2015-02-01')", data)
    assert_same(result, fit("y ~ i(k, ref=1)", data))
    assert_allclose(result.predict(data.assign(t=data.t.dt.tz_convert("UTC"))), result.fittedvalues)


@pytest.mark.parametrize("labels", [MONTHS[10:], MONTHS[10:].strftime("%Y%m").astype(int)])
def test_a_plot_shows_the_gaps_of_the_calendar(panel, labels):
    data = panel[panel.k.isin([0, 1, 2, 4, 5])].assign(t=lambda x: labels[x.k])
    result = fsdml.dml("y ~ i(t, ref=labels[0])", data, cluster="firm").fit()
    assert list(result.plot_event_study().axes[0].lines[0].get_xdata()) == [1, 2, 4, 5]
    plt.close("all")


def test_a_reference_in_words_leaves_event_times_in_order(panel):
    data = panel[panel.k < 5].assign(e=lambda x: (x.k - 3).astype(object).where(x.firm > 3, "no"))
    line = fit("y ~ i(e, ref=[-1, 'no'])", data).plot_event_study().axes[0].lines[0]
    assert list(line.get_xdata()) == [-3, -2, 0, 1]
    plt.close("all")
