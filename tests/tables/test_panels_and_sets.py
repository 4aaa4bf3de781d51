"""Panels, and sets of fits as columns."""

import csv
import pickle

import pytest
import statsmodels.formula.api as smf
from helpers import ols

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")


def cells(results, **options):
    frame = fsdml.regtable(results, **{"below": None, "stars": None, **options}).to_frame()
    return [[title, *row] for title, row in frame.iterrows()]


def headers(results, **options):
    return list(map(list, zip(*fsdml.regtable(results, **options).to_frame().columns, strict=True)))


def test_the_stages_are_ordinary_regressions(df):
    results = [ols(df, "y ~ d + nuis(x1)"), ols(df, "y ~ d + w | z + w + nuis(x1)")]
    first, reduced = (smf.ols(f"{v} ~ z + w + x1", df).fit().params["z"] for v in "dy")
    panels = ["first stage", "reduced form"]
    assert cells(results, keep="d", panels=panels, stats=["mean", "nobs"]) == [
        ["Panel A: Estimates", "", ""],
        ["d", *(f"{each.params['d']:.3f}" for each in results)],
        ["Outcome mean", *[f"{df.y.mean():.3f}"] * 2],
        ["Panel B: First stage", "", ""],
        ["", "", "d"],
        ["z", "", f"{first:.3f}"],
        ["Outcome mean", "", f"{df.d.mean():.3f}"],
        ["Panel C: Reduced form", "", ""],
        ["z", "", f"{reduced:.3f}"],
        ["Outcome mean", "", f"{df.y.mean():.3f}"],
        ["Observations", "400", "400"],
    ]


def test_each_endogenous_treatment_has_its_first_stage(df):
    result = ols(df, "y ~ d + w | z + z3")
    found = cells(result, panels={"First": "first stage", "IV": "main"}, stats=[], drop="z3")
    assert [row[0] or row[1] for row in found] == ["First", "d", "z", "w", "z", "IV", "d", "w"]


def test_panels_of_other_results_keep_the_rows_in_which_they_differ(df):
    treated, others = ([ols(df[df.t == t], f) for f in ("y ~ d", "y ~ d + w")] for t in (1, 0))
    options = {"keep": "d", "stats": ["nobs", "covariance"]}
    found = cells(treated, panels={"Treated": treated, "Others": [None, others[1]]}, **options)
    assert [row[0] for row in found] == [
        *("Treated", "d", "Observations", "Others", "d", "Observations", "Covariance")
    ]
    assert found[5] == ["Observations", "", str((df.t == 0).sum())]
    named = dict(zip("AB", treated, strict=True))
    assert cells(named, panels={"Treated": "main", "Others": {"B": others[1]}}, **options) == found


def test_an_outcome_stands_over_the_table_only_if_the_panels_share_it(df):
    table = fsdml.regtable(ols(df, "y ~ d"), panels={"W": [ols(df, "w ~ d")]}, stats=[], below=None)
    frame = table.to_frame()
    assert list(frame.columns) == ["(1)"]
    assert list(frame.loc["", "(1)"]) == ["y", "w"]


@pytest.mark.parametrize(
    "panels,message",
    [
        ("first-stage", "Did you mean 'first stage'"),
        ("first stage", "needs an fsdml fit with instruments"),
        (["main", "main"], "more than once"),
        (3, "panels must be"),
        ({"B": [None, None]}, "one result for each of the 1 columns, and has 2"),
    ],
)
def test_bad_panels_are_refused(df, panels, message):
    with pytest.raises(ValueError, match=message):
        fsdml.regtable(ols(df, "y ~ d"), panels=panels)


def test_every_format_holds_the_panels(df, tmp_path):
    result = ols(df)
    table = fsdml.regtable(
        result, panels={"IV <1>": "main", "Stage & co": "first stage"}, width=0.5
    )
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    estimate = f"{result.stages()[0].params['z']:.3f}"
    table.save(tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert ["Stage & co", ""] in rows
    for text, title in (
        (table.as_text(), "\nStage & co\n"),
        (table.as_markdown(), "| *Stage &amp; co*"),
        (table.as_html(), ">Stage &amp; co</th>"),
        (table.as_latex(), r"Stage \& co"),
    ):
        assert text.index(title) < text.index(estimate) < text.index("Observations")
    assert "width:50%" in table.as_html()


def test_a_set_has_its_samples_and_outcomes_as_headers(df):
    df["side"] = df.t.map({0: "East", 1: "West"})
    fits = ols(df, "y + w ~ d", split="side")
    samples = [each.split(", ")[0].replace("West", "W.") for each in fits.labels]
    found = headers(fits, labels={"West": "W.", "y": "Wage"})
    assert found[:2] == [samples, ["Wage", "w"] * (len(fits) // 2)]
    assert cells(fits)[0] == ["d", *(f"{each.params['d']:.3f}" for each in fits)]
    one_outcome = ols(df, "y ~ d", split="side")
    assert set(headers(one_outcome)[0]) == {"y"}  # the wider span is on top
    assert len(headers([ols(df, "y ~ d"), fits])[0]) == 1 + len(fits)
    assert len(cells(fits, panels={"Again": fits[::-1]})[0]) == 1 + len(fits)


def test_a_key_spans_its_set(df):
    results = {"OLS": ols(df, "y + w ~ d"), "IV": ols(df, "y + w ~ d | z")}
    table = fsdml.regtable(results, extra_rows={"Instrument": {"IV": "z"}})
    assert r"\multicolumn{2}{c}{OLS} & \multicolumn{2}{c}{IV}" in table.as_latex()
    assert table.to_frame().loc["Instrument"].tolist() == ["", "", "z", "z"]
    assert str(table).count("OLS") == 1


def test_a_failed_fit_leaves_an_empty_column_that_says_why(df):
    fits = ols(df.assign(one=1.0), "y ~ sw(d, one) | z + fe(g)")
    options = {"warnings": False, "labels": {"one": "Unity"}, "panels": "first stage"}
    table = fsdml.regtable(fits, stats=[..., "mean", "linear", "controls"], **options)
    frame = table.to_frame()
    assert frame.columns[1] == ("y", "(2)‡")
    assert set(frame.iloc[:, 1]) == {""}
    assert "‡ (2): The fit failed. The treatment Unity" in " ".join(str(table).split())
    with pytest.raises(ValueError, match="Every fit failed"):
        fsdml.regtable(fits[1:])


def test_an_extra_row_is_matched_by_a_sets_labels(df):
    fits = ols(df, "y + w ~ d")
    adjusted = fits.adjusted_pvalues()
    row = cells(fits, extra_rows={"p": adjusted[::-1]}, stats=[])[-1]
    assert row == cells(fits, extra_rows={"p": list(adjusted)}, stats=[])[-1]
    twice = {"A": fits, "B": fits}
    assert cells(twice, extra_rows={"p": {"A": "a", "(4)": "b"}})[1] == ["p", "a", "a", "", "b"]
    with pytest.raises(ValueError, match="Unknown column"):  # it would fill the other set's too
        fsdml.regtable(twice, extra_rows={"p": adjusted})


def test_a_panel_named_for_its_sample_says_so_once(df):
    data = df.assign(sex=df.x1.gt(0).map({True: "Men", False: "Women"}))
    fits = fsdml.dml("y + w ~ d", data, split="sex").fit()
    table = str(fsdml.regtable(fits["Men"], panels={"Men": "main", "Women": fits["Women"]}))
    assert table.count("Men") == table.count("Women") == 1
