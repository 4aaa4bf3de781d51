"""Rows are matched by meaning and by label, and footnotes say only what is true of them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ols

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")


def rows(results, **options):
    return list(fsdml.regtable(results, below=None, **{"stats": [], **options}).to_frame().index)


def words(results, **options):
    return " ".join(str(fsdml.regtable(results, **options)).split())


@pytest.fixture
def panel():
    data = fsdml.datasets.make_dense((90, 6), 1, random_state=0).rename(columns={"market": "year"})
    data["first"] = (data.firm % 3).map({0: np.nan, 1: 3, 2: 4})
    data["event"] = data["rel"] = (data.year - data["first"]).fillna(-1).astype(int)
    return data.assign(treated=1 * data["first"].notna())


def test_the_order_of_factors_does_not_matter(df):
    first = ols(df, "y ~ d:x1 + fe(g:t)", cluster="g:firm")
    second = ols(df, "y ~ x1:d + fe(t:g)", cluster="firm:g")
    expected = ["d:x1", "Fixed effects: g:t", "Clusters: g:firm"]
    assert rows([first, second], stats=["effects", "clusters"]) == expected
    frame = fsdml.regtable([first, second], keep="x1:d", labels={"x1:d": "Both"}).to_frame()
    assert frame.loc["Both"].nunique() == 1
    assert rows(first, labels={"d": "Price", "x1": "Income"}) == ["Price × Income"]


def test_spellings_of_a_categorical_share_rows_unless_the_base_differs(df):
    other_base = ols(df, "y ~ C(g, contr.treatment('b'))")
    results = [ols(df, "y ~ g"), ols(df, "y ~ C(g)"), other_base]
    results.append(smf.ols("y ~ C(g, Treatment(reference='b'))", df).fit())
    assert rows(results, keep="g") == ["g[T.b]", "g[T.c]", "g: a vs b", "g: c vs b"]
    labelled = rows(results, drop="Intercept", labels={"g": "Class"})
    assert labelled == ["Class: b", "Class: c", "Class: a vs b", "Class: c vs b"]
    assert rows(other_base, keep=other_base.params.index[1]) == ["g: c vs b"]
    by_group = ols(df, "y ~ d + nuis(g)").group_effects("g")  # effects of d, and no contrasts of g
    assert len(rows([results[0], by_group], labels={"g": "Class"})) == 5


def test_an_i_term_is_kept_by_its_variable(panel):
    plain = ols(panel, "y ~ d + i(year, ref=3) + fe(firm)", cluster="firm")
    assert rows(plain, keep="year") == [name for name in plain.params.index if name != "d"]
    assert rows(plain, drop="year") == ["d"]
    crossed = ols(panel, "y ~ d + i(year, treated, ref=3) + fe(firm + year)", cluster="firm")
    assert rows(crossed, keep="year") == rows(crossed, keep="treated:year") == rows(crossed)[1:]
    assert rows(crossed, labels={"year:treated": "Year"})[-1] == f"Year: {panel.year.max()}"


def test_one_label_is_one_row_unless_a_column_has_both(df):
    df = df.assign(clipped=df.d.clip(-2, 2), company=df.firm)
    first = ols(df, "y ~ d + fe(firm)", cluster="firm")
    second = ols(df, "y ~ clipped + fe(company)", cluster="company")
    labels = {"d": "Price", "clipped": "Price", "firm": "Firm", "company": "Firm"}
    options = {"labels": labels, "stats": ["clusters", "effects"], "below": None, "stars": None}
    frame = fsdml.regtable([first, second], **options).to_frame()
    assert {title: list(row) for title, row in frame.iterrows()} == {
        "Price": [f"{each.params.item():.3f}" for each in (first, second)],
        "Clusters: Firm": ["14", "14"],
        "Fixed effects: Firm": ["Yes", "Yes"],
    }
    assert rows(ols(df, "y ~ d + clipped"), labels=labels) == ["Price", "Price"]


def test_event_times_of_i_and_did_share_rows_in_order(panel):
    did = fsdml.did("y ~ 1", panel, unit="firm", time="year", cohort="first").fit()
    event = did.aggregate("event")
    for name, labels in (("event", None), ("rel", {"rel": "Time", "event": "Time"})):
        twoway = ols(panel, f"y ~ i({name}, ref=-1) + fe(firm + year)", cluster="firm")
        frame = fsdml.regtable([twoway, event], labels=labels, stats=[], below=None, stars=None)
        frame = frame.to_frame()
        frame.index = [int(re.search(r"-?\d+", title)[0]) for title in frame.index]
        assert list(frame.index) == list(range(panel.event.min(), panel.event.max() + 1))
        assert list(frame.loc[-1]) == ["", f"{event.params[-1]:.3f}"]
        assert list(frame.loc[1]) == [
            f"{twoway.params[f'{name}::1']:.3f}",
            f"{event.params[1]:.3f}",
        ]
    assert rows(event, keep=["event[1]", "event[0]"]) == ["event[1]", "event[0]"]


def test_stars_can_be_any_marks(df):
    result = ols(df, "y ~ d + z3")
    level = (1 + result.pvalues["z3"]) / 2
    table = fsdml.regtable(result, stars={"<b>": 0.01, "+": level}, below=None)
    assert [cell.lstrip("-.0123456789") for cell in table.to_frame().iloc[:2, 0]] == ["<b>", "+"]
    assert "<b>" not in table.as_html() + table.as_latex() + table.as_markdown()


@pytest.fixture
def one_treated(df):
    df = df.assign(law=1.0 * (df.firm == df.firm[0]) * df.t).rename(columns={"firm": "st_name"})
    return ols(df, "y ~ law + d + fe(st_name)", cluster="st_name")


def test_footnotes_use_the_labels_and_can_be_hidden(one_treated):
    labels = {"law": "Active choice", "st_name": "State"}
    text = words(one_treated, labels=labels)
    assert (
        "† (1): The coefficient on Active choice rests on 1.0 effective clusters of State" in text
    )
    assert "law" not in text and "st_name" not in text
    latex = fsdml.regtable(one_treated, labels={"law": r"$\beta$"}, raw_latex=True).as_latex()
    assert r"coefficient on $\beta$ rests on 1.0 effective clusters of `st\_name'" in latex
    assert "†" not in words(one_treated, warnings=False)
    assert "‡ (1): The coefficient" in words(one_treated, stars={"†": 0.1})


def test_a_warning_on_a_hidden_coefficient_leaves_no_mark(df, one_treated):
    assert "†" not in words(one_treated, keep="d")
    firms = df.firm.unique()
    thin = df.assign(a=df.t * (df.firm == firms[0]), b=df.t * df.firm.isin(firms[1:3]))
    both = ols(thin, "y ~ a + b + d", cluster="firm")
    assert "coefficient on 'a'" in words(both)
    assert "coefficient on 'b'" in words(both, keep="b")


def test_a_cosmetic_warning_leaves_no_mark(df):
    df["name"] = "firm" + df.firm.astype(str)
    df.loc[0, "name"] = df.name[0].upper()
    with pytest.warns(fsdml.FsdmlWarning, match="case"):
        result = ols(df, "y ~ d", cluster="name")
    assert "†" not in words(result)


def test_columns_with_like_warnings_share_one_footnote(df):
    noise = np.random.default_rng(0).normal(size=(2, len(df)))
    weak = [ols(df.assign(u=each), "y ~ d | u") for each in noise]
    text = words([weak[0], weak[0], weak[0], weak[1], ols(df)])
    assert text.count("The first stage is weak") == 1
    strength = weak[0].first_stage().effective_f["d"]
    assert re.search(rf"† \(1\)–\(3\): [^†]*F = {strength:.2f}[^†]* Likewise \(4\)\.", text)


def test_did_gives_one_warning_of_a_kind():
    rng = np.random.default_rng(0)
    data = pd.MultiIndex.from_product([range(60), range(6)], names=["unit", "t"]).to_frame(False)
    data["first"] = np.where(data.unit < 20, 2 + data.unit % 2, np.nan)
    data["x"] = rng.normal(size=60)[data.unit] + 30 * (data.unit < 20)
    data["y"] = data.x * data.t + rng.normal(size=len(data))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        roles = {"unit": "unit", "time": "t", "cohort": "first", "learner": "ols"}
        result = fsdml.did("y ~ nuis(x)", data, **roles).fit()
    for kind in ("extrapolates, most for", "Overlap is poor"):
        (message,) = [str(each.message) for each in caught if kind in str(each.message)]
        assert "; likewise" in message
        assert words(result.aggregate("simple")).count(kind) == 1
