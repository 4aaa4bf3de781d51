import csv
import os
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import OVER, fit, ols

import fsdml
from fsdml.tables.markup import number

ODD = "[_%&#$^~{}\\<>é] <script>"


@pytest.fixture
def awkward(df):
    """A result whose outcome, treatment, instruments and cluster have every special character."""
    names = {name: f"{ODD}{name}" for name in ("y", "d", "z", "z2", "market")}
    formula = "`{y}` ~ `{d}` | `{z}` + `{z2}` + nuis(x1) + fe(`{market}`)".format(**names)
    return fit(df.rename(columns=names), formula, cluster=["firm", names["market"]])


def test_columns_from_other_packages(df):
    iv, pf = pytest.importorskip("linearmodels.iv"), pytest.importorskip("pyfixest")
    from linearmodels import PanelOLS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        panel = df.assign(time=df.groupby("firm").cumcount()).set_index(["firm", "time"])
        others = [
            smf.ols("y ~ d + x1", df).fit(cov_type="cluster", cov_kwds={"groups": df.firm}),
            iv.IV2SLS.from_formula("y ~ 1 + x1 + [d ~ z]", df).fit(
                cov_type="clustered", clusters=df.firm
            ),
            PanelOLS.from_formula("y ~ d + EntityEffects", panel).fit(),
            pf.feols("y ~ d | firm", df, vcov={"CRV1": "market"}),
        ]
        frame = fsdml.regtable([*others, ours := fit(df, OVER)], keep="d", stars=None).to_frame()
    estimates = [
        others[0].params,
        others[1].params,
        others[2].params,
        others[3].coef(),
        ours.params,
    ]
    errors = [others[0].bse, others[1].std_errors, others[2].std_errors, others[3].se(), ours.bse]
    assert frame.iloc[0].tolist() == [f"{each['d']:.3f}" for each in estimates]
    assert frame.iloc[1].tolist() == [f"({each['d']:.3f})" for each in errors]
    assert frame.loc["Observations"].tolist() == ["400"] * 5
    assert frame.loc["Fixed effects: firm"].tolist() == ["No", "No", "Yes", "Yes", "No"]
    assert frame.loc["Clusters: market"].tolist() == ["", "", "", "12", "12"]
    assert frame.loc["First-stage F"].iloc[-1] == f"{ours.first_stage().effective_f['d']:.1f}"
    assert frame.loc["J test p-value"].iloc[-1] == f"{ours.j_test().pvalue:.3f}"


def test_choosing_and_naming_rows(df):
    result = ols(df, "y ~ d + w + g")

    def rows(**options):
        return list(fsdml.regtable(result, below=None, **options).to_frame().index[:-4])

    assert rows(keep=["w", "d"]) == ["w", "d"]
    assert rows(drop=re.compile("^g")) == ["d", "w"]
    assert rows(order="w", drop="g[T.b]", labels={"w": "Wage"}) == ["Wage", "d", "g[T.c]"]
    with pytest.raises(ValueError, match="Did you mean 'w'"):
        rows(keep="ww")


def test_statistics_stars_and_extras(df):
    result = ols(df, "y ~ d + w")
    low, high = result.conf_int(0.1).loc["w"]
    expected = {
        "t": f"({result.tvalues['w']:.2f})",
        "p": f"({result.pvalues['w']:.2f})",
        "ci": f"[{low:.2f}, {high:.2f}]",
    }
    for below, text in expected.items():
        assert (
            fsdml.regtable(result, below=below, digits=2, alpha=0.1).to_frame().iloc[3, 0] == text
        )
    table = fsdml.regtable(
        {"A": result, "B": result},
        groups={"Both": 2},
        stars=[0.001],
        extra_rows={"Mean": [1.5, True]},
    )
    frame = table.to_frame()
    assert frame.columns[1] == ("y", "Both", "B", "(2)")
    assert frame.iloc[0, 0] == f"{result.params['d']:.3f}*"
    assert frame.loc["Mean"].tolist() == ["1.500", "Yes"]
    assert r"\multicolumn{2}{c}{Both}" in table.as_latex()
    assert fsdml.regtable(result, bare=True).as_latex().startswith(r"\begin{tabular}")


@pytest.mark.parametrize(
    "value,text",
    [
        (0.1, "0.100"),
        (-0.00041, "-0.00041"),
        (0.000096, "0.000096"),
        (3.21e-12, "3.2e-12"),
        (-0.0, "0.000"),
    ],
)
def test_small_numbers_never_print_as_zero(value, text):
    assert number(value, 3) == text


def test_decimal_points_align_and_minus_signs_are_true(df):
    table = fsdml.regtable(ols(df.assign(a=-df.d / 200, b=df.w * 1e4), "y ~ a + b"))
    assert len({line.index(".") for line in table.as_text().split("\n")[4:8]}) == 1
    assert "$-" in table.as_latex()
    assert "−" in table.as_html()


def test_text_stays_text(awkward):
    table = fsdml.regtable({ODD: awkward}, caption=ODD, notes=ODD, extra_rows={ODD: [ODD]})
    for text in (table.as_html(), table.as_markdown(), awkward.summary().as_html()):
        assert "<script>" not in text
        assert "&lt;script&gt;" in text
    assert f"{ODD}d" in table.as_text()


def test_raw_latex_is_an_opt_in_for_the_users_own_text(awkward):
    options = {"labels": {f"{ODD}d": r"$\beta$"}}
    assert r"\$\textbackslash{}beta\$" in fsdml.regtable(awkward, **options).as_latex()
    raw = fsdml.regtable(awkward, raw_latex=True, **options).as_latex()
    assert r"$\beta$ &" in raw
    assert "<script>" not in raw


def test_saving_by_extension(df, tmp_path):
    table = fsdml.regtable(
        ols(df.assign(d=-df.d), "y ~ d + w"), labels={"d": "=1+1", "w": "@x"}, names=["-a"]
    )
    for name, text in (
        ("t.tex", table.as_latex()),
        ("t.md", table.as_markdown()),
        ("t.html", table.as_html()),
        ("t.txt", str(table)),
    ):
        table.save(tmp_path / name)
        assert (tmp_path / name).read_text(encoding="utf-8").endswith(text)
    table.save(tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert [rows[1][1], rows[3][0], rows[5][0]] == ["'-a", "'=1+1", "'@x"]
    assert np.isclose(float(rows[3][1].rstrip("*")), -ols(df, "y ~ d + w").params["d"], atol=1e-3)
    with pytest.raises(ValueError, match="extension"):
        table.save(tmp_path / "t.docx")


@pytest.mark.skipif(
    not shutil.which("pdflatex") and not os.environ.get("CI"), reason="pdflatex is not installed"
)
def test_latex_compiles(df, awkward, tmp_path):
    tiny = ols(df.assign(d=df.d * 1e12, w=df.w / 1e12), "y ~ d + w")
    parts = [
        fsdml.regtable(
            [awkward, tiny], groups=[ODD, ""], caption=ODD, label="tab:a_b", notes=ODD + " β ≥ 0"
        ).as_latex(),
        fsdml.regtable([awkward, tiny], below="ci", bare=True).as_latex(),
        fsdml.regtable(tiny, below="p", labels={"d": "* first", "w": "[second"}).as_latex(),
        awkward.summary().as_latex(),
        tiny.summary().as_latex(),
    ]
    start = r"\documentclass{article}\usepackage{booktabs,threeparttable}\begin{document}"
    (tmp_path / "a.tex").write_text(
        "\n\n".join([start, *parts, r"\end{document}"]), encoding="utf-8"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert "Missing character" not in (tmp_path / "a.log").read_text(errors="replace")


def test_a_categorical_goes_by_its_own_name_and_weights_show(df):
    df["law"] = df.t.map({0: "no", 1: "yes"})
    results = [ols(df, "y ~ law + g + d"), ols(df, "y ~ law", weights="pop")]
    frame = fsdml.regtable(results, keep=["law", "g"], labels={"law": "Law"}, below=None).to_frame()
    assert list(frame.index[:4]) == ["Law", "g[T.b]", "g[T.c]", "Observations"]
    numeric = ols(df.assign(law=1 - df.t), "y ~ law")  # not the same contrast, so not the same row
    assert {"law", "law[T.yes]"} <= set(fsdml.regtable([*results, numeric]).to_frame().index)
    assert frame.loc["Weights"].tolist() == ["", "pop"]
