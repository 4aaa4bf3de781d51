"""One panel, written in every way that users do, gives one answer to everything that reads time."""

import functools
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fsdml

N_PERIODS, N_UNITS, SEEN = 24, 36, 18  # the calendar runs on after the sample


def dates(frequency, start="2015-09-01", **options):
    return pd.date_range(start, periods=N_PERIODS, freq=frequency, **options)


def moved(index, days):
    """Move three of the dates, as holidays do."""
    shifts = np.zeros(N_PERIODS, dtype=int)
    shifts[[0, 7, 12]] = days
    return index + pd.to_timedelta(shifts, unit="D")


def codes(base, parts, first):
    year, part = np.divmod(first + np.arange(N_PERIODS), parts)
    return pd.Index((2015 + year) * base + part + 1)


YEARS = pd.Index(2001 + np.arange(N_PERIODS))
ISO_WEEKS = dates("7D", "2015-11-02").isocalendar().astype(int)
FORMS = {
    "years": YEARS,
    "floats": YEARS.astype("float32"),
    "nullable": YEARS.astype("Int16"),
    "Decimal": pd.Index([Decimal(f"{year}.00") for year in YEARS]),
    "201512": codes(100, 12, 5),
    "201512, by quarter": pd.Index(dates("3MS", "2015-03-01").strftime("%Y%m").astype(int)),
    "20154": codes(10, 4, 2),
    "201504": codes(100, 4, 2),
    "20152": codes(10, 2, 1),
    "201552": codes(100, 52, 44),
    "201553": pd.Index(100 * ISO_WEEKS.year + ISO_WEEKS.week),
    "199900": pd.Index([100 * year + (year + 1) % 100 for year in YEARS - 10]),
    "20151231": pd.Index((dates("MS") - pd.Timedelta(days=1)).strftime("%Y%m%d").astype(int)),
    "month starts": dates("MS"),
    "month starts, with holidays": moved(dates("MS"), [-1, 2, -3]),
    "last working days": dates(pd.offsets.BMonthEnd()),
    "Stata's weeks": pd.DatetimeIndex(
        [pd.Timestamp(c // 100, 1, 1) + pd.Timedelta(weeks=c % 100 - 1) for c in codes(100, 52, 96)]
    ),
    "yearly, on any day": dates("YS") + pd.to_timedelta(np.arange(N_PERIODS) * 137 % 365, unit="D"),
    "half-months": dates("SMS"),
    "Fridays, with holidays": moved(dates("W-FRI"), [-1, 3, -1]),
    "working days, with holidays": pd.bdate_range("2015-12-14", periods=N_PERIODS + 2).drop(
        pd.to_datetime(["2015-12-25", "2016-01-01"])
    ),
    "every 91 days": dates("91D"),
    "every six weeks, with holidays": moved(dates("42D"), [1, -1, 3]),
    "date objects": pd.Index(dates("MS").date),
    "New York": dates("MS", tz="America/New_York"),
    "Berlin, in UTC": dates("MS", tz="Europe/Berlin").tz_convert("UTC"),
    "hours, as clocks go back": dates("60min", "2021-10-30 20:00", tz="Europe/Paris"),
    "quarters": pd.period_range("2015Q3", periods=N_PERIODS, freq="Q"),
    "weeks": pd.period_range("2015-11-02", periods=N_PERIODS, freq="W"),
    "levels": pd.CategoricalIndex(
        (names := [f"wave {k}" for k in range(N_PERIODS)]), names, ordered=True
    ),
    "categorical years": pd.CategoricalIndex(YEARS),
    "labelled years": pd.CategoricalIndex(YEARS.astype(str), ordered=True),
}
# Not every form has gaps: a working day that no row has is a holiday.
WITHOUT_GAPS = {"working days, with holidays", "201553", "yearly, on any day"}
IN_STATA = {"years", "floats", "201512", "20151231", "month starts", "Fridays, with holidays"}
NEVER = {"missing": None, "0": 0, "infinite": np.inf, "late": None, "a label": "Never treated"}


def draw_panel(seed, has_gap):
    rng = np.random.default_rng(seed)
    unit, k = np.indices((N_UNITS, SEEN)).reshape(2, -1)
    first = np.array([-1, 5, 11])[unit % 3]
    x = np.cumsum(rng.normal(size=SEEN))[k] + rng.normal(size=len(k))
    y = x + (first > 0) * (k >= first) + rng.normal(size=SEEN)[k] + rng.normal(size=len(k))
    data = pd.DataFrame({"unit": unit, "k": k, "first": first, "x": x, "y": y})
    kept = (k == 0) | (rng.random(len(k)) < 0.95)
    kept &= k != rng.choice([2, 5, 8, 14]) if has_gap else True
    return (
        data[kept].assign(treated=lambda f: 1.0 * (f["first"] > 0)).sample(frac=1, random_state=0)
    )


def written(data, form, never):
    labels, is_never = FORMS[form], data["first"].to_numpy() < 0
    cohort = pd.Series(labels[np.where(is_never, N_PERIODS - 1, data["first"])], data.index)
    if getattr(labels, "tz", None):
        cohort = cohort.dt.tz_convert("Asia/Tokyo")
    if never == "missing":
        cohort = cohort.mask(is_never)
    elif never != "late":
        cohort = cohort.astype(object).mask(is_never, NEVER[never]).infer_objects()
    return data.assign(t=labels[data.k], g=cohort)


def through_parquet(data):
    file = io.BytesIO()
    data.to_parquet(file)
    return pd.read_parquet(io.BytesIO(file.getvalue()))


def through_stata(data, form, never):
    """Stata has no infinity, shows a date of 0 as 1960, and labels only whole numbers."""
    file, is_dated = io.BytesIO(), isinstance(FORMS[form], pd.DatetimeIndex)
    data = written(data, form, "late" if never == "late" else "missing")
    labels = {"treated": {0: "Control", 1: "Treated"}}
    if never in ("0", "a label"):
        data["g"] = data.g.fillna(pd.Timestamp("1960-01-01") if is_dated else 0)
    if never == "a label" and not is_dated:
        labels |= {"g": {0: "Never treated"}, "t": {int(t): str(int(t)) for t in data.t}}
    data.to_stata(
        file, value_labels=labels, convert_dates=dict.fromkeys("tg", "td") if is_dated else None
    )
    return pd.read_stata(
        io.BytesIO(file.getvalue()), convert_missing=never == "infinite" and not is_dated
    )


def event_study(data):
    model = fsdml.did("y ~ 1", data, unit="unit", time="t", cohort="g", anticipation=1)
    return model.fit().aggregate("event")


def regressions(data):
    reference = data.t[data.k == 4].iloc[0]  # noqa: F841 (the formula reads it)
    return [
        fsdml.dml("y ~ x", data, cluster="unit + time(t, lags=3)").fit(),
        fsdml.dml("y ~ panel_lag(x, unit, t, [1, 4])", data, cluster="unit").fit(),
        fsdml.dml("y ~ i(t, treated, ref=reference) + fe(unit + t)", data, cluster="unit").fit(),
    ]


@functools.cache
def plain_answers(seed, has_gap):
    data = draw_panel(seed, has_gap).eval("t = k + 1\ng = first + 1")
    return regressions(data), event_study(data)


@pytest.mark.parametrize("form", FORMS)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6), has_gap=st.sampled_from([True, False]))
def test_every_way_to_write_a_panel_gives_one_answer(form, seed, has_gap):
    has_gap = has_gap and form not in WITHOUT_GAPS
    data, (fits, events) = draw_panel(seed, has_gap), plain_answers(seed, has_gap)
    turn = (seed + list(FORMS).index(form)) % 4 + 1  # forms take the other codes in turn
    frames = [written(data, form, never) for never in ("missing", list(NEVER)[turn])]
    frames.append(through_parquet(frames[0]))
    frames += [through_stata(data, form, never) for never in NEVER if form in IN_STATA]
    for found in map(event_study, frames):
        assert_same(found, events)
        assert_allclose(found.params.index, events.params.index)
    for frame in (frames[0], frames[-1]):
        for found, expected in zip(regressions(frame), fits, strict=True):
            assert_same(found, expected)
