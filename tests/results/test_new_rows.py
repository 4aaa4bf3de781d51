"""A term means on new rows what it meant in the fit, or is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fsdml
from fsdml.data.recipe import Recipe

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
YEARS = {"none": 8, "school": 12, "college": 16}


def panel(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(30), range(2001, 2009)], names=["firm", "year"])
    data = data.to_frame(index=False)
    data["d"], data["x"] = rng.normal(size=(2, len(data)))
    data["school"] = rng.integers(8, 19, len(data))
    data["degree"] = rng.choice(list(YEARS), len(data))
    data["y"] = data.d + data.x + data.school + data.degree.map(YEARS) + rng.normal(size=len(data))
    return data


def ols(formula, data, **options):
    return fsdml.dml(formula, data, learner="ols", **options).fit()


def demeaned(x):
    return x - x.mean()


ROW_WISE = [
    *("np.exp({v} / 9)", "center({v})", "bs({v}, df=4)", "poly({v}, 2)", "{v}.clip(0, 12)"),
    *("C(degree)", "degree.map(YEARS)", "degree:{v}", "C({v}.abs() % 2 > 0.5)"),
    *("linear({v})", "I(({v} > 0.1) & (year > 2003))"),
]
POOLED = [
    *("I({v} - {v}.min())", "I({v} / {v}.max())", "I({v} > {v}.median())", "demeaned({v})"),
    *("{v}.rank()", "I({v} - {v}.iloc[0])", "I({v} / {v}.size)", "C(pd.qcut({v}, 3))"),
    *("C(pd.cut({v}, 3, labels=False))", "{v}.groupby(firm).transform('mean')"),
    *("degree.astype('category').cat.codes", "bs({v} / {v}.std(), df=4)"),
    *("panel_lag({v}, firm, year, 1)", "panel_lag({v}, firm, year, 1).fillna(0)"),
    "I(panel_lag({v}, firm, year, 1) - {v}.mean())",
]
ORDERED = ["{v}.shift(1)", "{v}.groupby(firm).shift(-1)", "{v}.cumsum()", "{v}.rolling(3).mean()"]


@given(
    st.lists(st.sampled_from(ROW_WISE + POOLED + ORDERED), min_size=1, max_size=2, unique=True),
    st.sampled_from(["x", "school"]),
    st.sampled_from(["all", "high", "low", "some", "one", "repeated"]),
    st.tuples(st.booleans(), st.booleans(), st.booleans(), st.booleans()),
    st.integers(0, 100),
)
@settings(max_examples=150)
def test_fitted_rows_get_their_fitted_values_or_a_refusal(terms, name, which, flags, seed):
    shuffled, relabelled, pickled, with_gaps = flags
    terms = [f"I({term})" if ")." in term and term[0] != "C" else term for term in terms]
    is_ordered = any(word in "".join(terms) for word in ("shift", "cumsum", "rolling"))
    data, rng = panel(), np.random.default_rng(seed)
    data["y"] = data.y.mask(with_gaps & (data.index % 17 == 3))
    result = ols(f"y ~ d + nuis({' + '.join(terms).format(v=name)})", data)
    rows = data.loc[result.fittedvalues.index]
    rows = {
        "all": rows,
        "high": rows[rows[name] > rows[name].quantile(0.7)],
        "low": rows[rows[name] < rows[name].quantile(0.3)],
        "some": rows[rng.random(len(rows)) < 0.5],
        "one": rows.iloc[[seed]],
        "repeated": rows.iloc[np.sort(rng.integers(0, len(rows), 50))],
    }[which]
    rows = rows.sample(frac=1, random_state=seed) if shuffled else rows
    expected = result.fittedvalues[rows.index].to_numpy()
    # Without labels, only varied values can show that rows in another order are the fit's.
    is_known = name == "x" and which != "repeated"
    has_lag = any("panel_lag" in term for term in terms)
    relabelled = relabelled and (is_known or not (has_lag or is_ordered))
    result = pickle.loads(pickle.dumps(result)) if pickled else result
    try:
        found = result.predict(rows.reset_index(drop=True) if relabelled else rows).to_numpy()
    except fsdml.DataError:
        assert has_lag or (relabelled and not set(terms) <= set(ROW_WISE))
        return
    known = ~np.isnan(found)
    assert known.all() or has_lag or (relabelled and is_ordered)
    assert_allclose(found[known], expected[known], rtol=1e-7)


@pytest.mark.parametrize(
    ("term", "rows"),
    [
        ("I(school - school.min())", "school >= 16"),
        ("I(school / school.max())", "school <= 12"),
        ("I(school > school.median())", "school >= 16"),
    ],
)
def test_a_statistic_of_a_column_is_the_fitted_one(term, rows):
    data = panel()
    result, rows = ols(f"y ~ d + nuis({term})", data), data.query(rows)
    expected = smf.ols(f"y ~ d + {term}", data).fit().fittedvalues[rows.index]
    assert_allclose(result.predict(rows), expected, rtol=1e-9)
    if "median" not in term:
        assert_allclose(result.predict(rows.reset_index(drop=True)), expected, rtol=1e-9)
    with pytest.raises(fsdml.DataError, match="depends on the other rows"):
        result.predict(data.assign(school=data.school + (-30 if "min" in term else 30)))


def test_a_curve_in_a_rescaled_variable_is_the_same_line():
    result, ages = ols("y ~ d + nuis(school)", panel()), {"school": [9, 11.5]}
    expected = result.cate("school").predict(ages)
    assert_allclose(result.cate("I(school / school.max())").predict(ages), expected, rtol=0.02)
    for term in ("I(school / school.max())", "I(school - school.mean())"):
        own = result.cate(term).predict().iloc[:, :2]
        assert_allclose(own, result.cate("school").predict().iloc[:, :2], rtol=1e-8)


@pytest.mark.parametrize(
    "term",
    [
        "x.groupby(firm).shift(1)",
        "x.groupby(firm).shift(-1)",
        "x.groupby(firm).cumsum()",
        "I(x - panel_lag(x, firm, year, 1))",
    ],
)
def test_lags_follow_a_changed_variable_and_new_firms(term):
    def with_column(data):
        by_firm = data.x.groupby(data.firm)
        columns = {"t(1)": by_firm.shift(1), "(-1)": by_firm.shift(-1), "um()": by_firm.cumsum()}
        return data.assign(column=columns.get(term[-4:], by_firm.diff()))

    data = panel()
    result = ols(f"y ~ d + nuis(I({term}))", data)
    peer = smf.ols("y ~ d + column", with_column(data)).fit()
    for new in (data.assign(x=2 * data.x + 1), panel(1).head(24).assign(firm=data.firm + 99)):
        assert_allclose(result.predict(new), peer.predict(with_column(new)), rtol=1e-9)


def test_the_callers_variables_are_those_of_the_fit():
    data, years, knots, cutoff = panel(), dict(YEARS), [10, 12, 14], 0.5  # noqa: F841
    formula = "y ~ d + nuis(degree.map(years) + bs(school, knots=knots) + I(x > cutoff))"
    result = fsdml.dml(formula, data, learner="ols").fit()
    again = pickle.loads(pickle.dumps(result))
    years["none"] = 0
    new = data.iloc[5:8].assign(cutoff=9).reset_index(drop=True)  # as many rows as knots
    for each in (result, again):
        assert_allclose(each.predict(new), result.fittedvalues[5:8], rtol=1e-9)


def test_a_function_that_has_changed_is_refused():
    data, power = panel(), [2]

    def raised(x):
        return x ** power[0]

    result = fsdml.dml("y ~ d + nuis(raised(x))", data, learner="ols").fit()
    power[0] = 3
    for new in (data, data.assign(x=1.0)):
        with pytest.raises(fsdml.DataError, match="no longer gives the values"):
            result.predict(new)


def test_a_pickle_of_the_last_release_still_predicts(monkeypatch):
    """Its recipe has no index, no fitted values and none of the caller's dicts."""
    data, years = panel(), YEARS
    formula = "y ~ d + nuis(degree.map(years) + I(school - school.min())) + fe(firm)"
    result = fsdml.dml(formula, data, cluster="firm", learner="ols").fit()

    def old_state(recipe):
        return {k: v for k, v in vars(recipe).items() if k not in ("index", "fitted")} | {
            "variables": {}
        }

    monkeypatch.setattr(Recipe, "__getstate__", old_state)
    stored, rows = pickle.dumps(result), data.query("school >= 16")
    assert_allclose(pickle.loads(stored).predict(rows), result.fittedvalues[rows.index], rtol=1e-9)
    years = dict.fromkeys(YEARS, 1)  # noqa: F841
    with pytest.raises(fsdml.DataError, match="no longer"):
        pickle.loads(stored).predict(rows)


@pytest.mark.parametrize("effects", ["firm + year", "firm:size + year", "I(firm * 2)"])
def test_dropped_singletons_are_missing_and_unknown_levels_refused(effects):
    data = panel().query("firm > 2 or year == 2001").assign(size=1)
    data.loc[data.firm == 0, "degree"] = "doctor"
    data.loc[100, "y"] = np.nan
    result = ols(f"y ~ d + nuis(x + degree) + fe({effects})", data)
    found = result.predict(data.reset_index(drop=True)).set_axis(data.index)
    assert found.isna().tolist() == (data.firm <= 2).tolist()
    assert_allclose(found[result.fittedvalues.index], result.fittedvalues, rtol=1e-9)
    with pytest.raises(fsdml.DataError, match="unseen levels of the fixed effect"):
        result.predict(data.assign(firm=data.firm + 1))


def test_separated_rows_are_missing():
    data = panel().assign(closed=lambda d: 1 * (d.firm < 3))
    result = ols("I(school * (1 - closed)) ~ d + nuis(x + closed)", data, score="poisson")
    pd.testing.assert_series_equal(result.predict(data), result.fittedvalues.reindex(data.index))


@pytest.mark.parametrize("term", ["x.groupby(firm).shift(1)", "school.cumsum()", "gaps.ffill()"])
def test_shuffled_rows_are_known_although_their_values_tie(term):
    data = panel().assign(gaps=lambda d: d.x.mask(d.index % 11 == 5), x=lambda d: d.x.round(1))
    result = ols(f"y ~ d + nuis(I({term}))", data)
    with pytest.raises(fsdml.DataError, match="depends on the other rows"):
        result.predict(data.sample(frac=1, random_state=0).reset_index(drop=True))


def test_rows_sorted_again_keep_their_lags_within_firms():
    data = panel().assign(x=lambda d: d.x.round(1))
    result, rows = ols("y ~ d + nuis(I(x.groupby(firm).shift(1)))", data), data.sort_values("year")
    found = result.predict(rows.reset_index(drop=True))
    assert_allclose(found, result.fittedvalues.reindex(rows.index), rtol=1e-9)


def test_a_new_row_is_not_a_dropped_one_by_its_label_alone():
    result = ols("y ~ d + nuis(degree)", panel().assign(y=lambda d: d.y.mask(d.index == 0)))
    with pytest.raises(fsdml.DataError, match="unseen levels of 'degree': 'College'"):
        result.predict(pd.DataFrame({"d": 1, "degree": ["College", "college"]}))
