"""A term in a formula equals the same column computed beforehand."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, ols
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore:The coefficient on")  # a dozen uneven firms


def panel(seed=0, n_firms=12, n_years=10):
    rng = np.random.default_rng(seed)
    firm, year = np.indices((n_firms, n_years)).reshape(2, -1)
    data = pd.DataFrame(rng.normal(size=(len(firm), 3)), columns=["y", "d", "a"])
    data = data.assign(firm=firm, year=2001 + year, k=rng.integers(1, 90, len(firm)))
    return data.assign(b=data.a > 0, code=10**17 + firm)


def running_peak(x, by):
    return x.groupby(by).cummax()


def imputed(x):
    return pd.Series(np.where(x != x, -2.0, x), x.index)


def positive_or_unknown(x):
    return x.fillna(1) > 0


def regress(formula, data, **options):
    # The helpers would look for the functions above in their own module.
    return fsdml.dml(formula, data, **{"cluster": "firm", "learner": "ols", **options}).fit()


TERMS = [
    "d * (k.astype(str).str.len() == 2)",
    "d.where(b, 0)",
    "d + (code % 1000)",
    "d * k.clip(upper=40)",
    "d.groupby(code).shift()",
    "(1 + d / 50).groupby(firm).cumprod()",
    "d.groupby(firm).cumcount()",
    "d.groupby(firm).transform('cumsum')",
    "d.expanding().mean()",
    "d.ewm(span=3).mean()",
    "np.roll(d, 2)",
    "running_peak(d, firm)",
    "a.combine_first(d)",
    "a.where(a == a, d)",
    "np.fmax(a, d)",
    "imputed(a)",
    "d * positive_or_unknown(a)",
]
INDEXES = {
    "default": lambda data: data,
    "reversed labels": lambda data: data.set_axis(data.index[::-1]),
    "text": lambda data: data.set_axis([f"r{i}" for i in data.index]),
    "repeated": lambda data: data.set_axis(data.index // 3),
    "panel": lambda data: data.set_axis(
        pd.MultiIndex.from_arrays([data.firm.values, data.year.values])
    ),
}
TYPES = [
    {},
    {"k": "uint8", "firm": "int8"},
    {"k": "Int64", "b": "boolean"},
    {"k": "int32[pyarrow]"},
]


@pytest.mark.filterwarnings("ignore:.*uses the row above")
@pytest.mark.parametrize("term", TERMS)
@given(st.integers(0, 10**6), st.sampled_from(list(INDEXES)), st.sampled_from(TYPES))
@settings(max_examples=5)
def test_a_term_equals_its_column(term, seed, index, types):
    data, rng = panel(seed).astype(types), np.random.default_rng(seed)
    data["y"], data["a"] = (data[name].where(rng.random(len(data)) > 0.15) for name in "ya")
    column = eval(term, {**globals(), **dict(data.items())})
    data = INDEXES[index](data.assign(column=np.asarray(column, dtype=float)))
    assert_same(regress(f"y ~ I({term})", data), regress("y ~ column", data))


@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(k**2)", "I(kf**2)"),
        ("I(k**12 / 1e20)", "I(kf**12 / 1e20)"),
        ("I(k**-1)", "I(1 / kf)"),
        ("np.power(k, 12)", "I(kf**12)"),
        ("I(b + (d > 0))", "I(1.0 * b + 1.0 * (d > 0))"),
        ("np.log1p(b)", "np.log1p(1.0 * b)"),
        ("np.exp(-k / 9)", "np.exp(-kf / 9)"),
    ],
)
def test_integers_neither_overflow_nor_round(term, same):
    data = panel().assign(kf=lambda f: 1.0 * f.k, k=lambda f: f.k.astype("uint8"))
    assert_same(regress(f"y ~ {term}", data), regress(f"y ~ {same}", data))


@pytest.mark.parametrize(
    "term",
    [
        "a > 0",
        "np.where(a > 0, 1, 0)",
        "a.round().isin([1])",
        "a > a.median()",
        "a.groupby(firm).transform('mean')",
    ],
)
def test_comparisons_and_statistics_see_the_rows_that_are_kept(term):
    data = panel()
    data.loc[::5, "a"], data.loc[::7, "y"] = np.nan, np.nan
    assert_same(regress(f"y ~ I({term})", data), regress(f"y ~ I({term})", data.dropna()))


def test_index_levels_and_long_ids_can_be_used():
    data, expected = panel(), regress("y ~ I(d.groupby(firm).shift())", panel())
    indexed = data.set_index(["firm", "year"])
    assert_same(regress("y ~ I(d.groupby(level='firm').shift())", indexed), expected)
    assert_same(regress("y ~ d + fe(I(code % 1000))", data), regress("y ~ d + fe(firm)", data))


TIMES = {
    "years": lambda year: year,
    "periods": lambda year: pd.PeriodIndex([pd.Period("2000Q1") + int(t) - 2000 for t in year]),
    "month ends": lambda year: [
        pd.Timestamp("2000-01-31") + pd.offsets.MonthEnd(t - 2000) for t in year
    ],
    "weeks": lambda year: pd.Timestamp("2000-01-03") + pd.to_timedelta(7 * (year - 2000), "D"),
    "ordered": lambda year: pd.Categorical(
        [f"w{t - 2000}" for t in year], [f"w{t}" for t in range(12)], True
    ),
}


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("k", [1, 2, -1])
def test_panel_lag_goes_by_the_value_of_time(time, k):
    data = panel().sample(frac=0.85, random_state=0)
    earlier = data[["firm", "year", "d"]].assign(year=data.year + k).rename(columns={"d": "lagged"})
    data = data.merge(earlier, how="left").assign(t=lambda f: TIMES[time](f.year))
    data.loc[::6, "y"] = np.nan
    assert_same(regress(f"y ~ panel_lag(d, firm, t, {k})", data), regress("y ~ lagged", data))


def test_panel_lag_refuses_what_has_no_lag_and_may_be_a_control():
    data = panel()
    for change, message in (
        ({"year": data.year // 2}, "one row for each firm and year"),
        ({"year": data.year.astype(str) + "Q1"}, "no order in time"),
        ({"year": 2 * data.year}, "spaced more widely"),
    ):
        with pytest.raises(fsdml.DataError, match=message):
            regress("y ~ panel_lag(d, firm, year, 1)", data.assign(**change))
    assert regress("y ~ d + nuis(panel_lag(y, firm, year, 1))", data).nobs == 108
    with pytest.raises(fsdml.IdentificationError, match="also among the controls"):
        regress("y ~ d + nuis(running_peak(y, firm))", data)


@pytest.mark.parametrize("term", ["I(d.groupby(firm).shift())", "running_peak(d, firm)"])
def test_a_term_that_goes_by_row_order_warns_on_an_unsorted_panel(term):
    regress(f"y ~ {term}", panel().sort_values(["year", "firm"]))
    with pytest.warns(fsdml.FsdmlWarning, match="not sorted by 'year'.*panel_lag"):
        regress(f"y ~ {term}", panel().sort_values(["firm", "year"], ascending=[True, False]))


def test_an_event_study_keeps_its_base_period():
    data = panel(n_years=4).assign(treated=lambda f: 1 * (f.firm < 6))
    by_hand = data.assign(**{f"e{t}": data.treated * (data.year == t) for t in (2001, 2003, 2004)})
    term = "treated:C(year, contr.treatment(base=2002))"
    expected = regress("y ~ e2001 + e2003 + e2004 + fe(firm + year)", by_hand)
    assert_same(regress(f"y ~ {term} + fe(firm + year)", data), expected)
    assert len(regress(f"y ~ {term}", data).params) == 4


def test_later_edits_to_the_frame_do_not_reach_a_result(df):
    df["other"] = df.index % 15
    result = ols(df, "y ~ d")
    before = result.get_robustcov_results(cluster="other").bse
    df.loc[:, "other"] = df.firm.to_numpy()
    assert_allclose(result.get_robustcov_results(cluster="other").bse, before)


@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_habits_from_fixest_are_named():
    with pytest.warns(fsdml.FsdmlWarning, match=r"'year' follows the \|"):
        regress("y ~ d | year", panel())
    assert regress("y ~ d | I(year)", panel()).nobs == regress("y ~ d | k + nuis(a)", panel()).nobs
    with pytest.raises(fsdml.FormulaError, match=r"^To interact .* fe\(firm:year\)"):
        regress("y ~ d + fe(firm^year)", panel())
