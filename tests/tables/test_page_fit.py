"""pdflatex compiles each table, and its log says how wide the table came out."""

import os
import re
import shutil
import subprocess

import pytest
from helpers import ols

import fsdml

pytestmark = [
    pytest.mark.skipif(
        not shutil.which("pdflatex") and not os.environ.get("CI"), reason="needs pdflatex"
    ),
    pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning"),
]
PAGE = 469.0  # points between margins of one inch
LONG = "The change in the share of manufacturing in the working-age population"
# threeparttable has just set \hsize to the tabular's width.
PROBE = r"\typeout{WIDTH \the\hsize FONT \csname f@size\endcsname}"


def compiled(tables, folder, packages="booktabs,threeparttable"):
    """Return the log, and each float's width and font size."""
    notes = r"\begin{tablenotes}"
    body = "\\clearpage\n".join(each.as_latex().replace(notes, PROBE + notes) for each in tables)
    start = (
        rf"\documentclass{{article}}\usepackage{{{packages}}}\textwidth={PAGE}pt\begin{{document}}"
    )
    (folder / "a.tex").write_text(f"{start}\n{body}\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "a.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    sizes = re.findall(r"WIDTH ([\d.]+)ptFONT ([\d.]+)", done.stdout)
    return done.stdout, [(float(width), float(font)) for width, font in sizes]


def test_wide_tables_fit_legibly_with_booktabs_and_threeparttable_alone(df, tmp_path):
    result = ols(df, "y ~ d | z + nuis(x1) + fe(market)")
    wordy = {"labels": {"y": LONG, "d": LONG}, "notes": LONG * 9, "caption": LONG * 2}
    tables = [
        fsdml.regtable([result] * 8),
        fsdml.regtable([result] * 6, below="ci"),
        fsdml.regtable([result] * 12),
        fsdml.regtable([result] * 19, groups={LONG: 10, "B": 9}),
        fsdml.regtable([result] * 5, names=[f"{LONG} {k}" for k in range(5)], **wordy),
        fsdml.regtable([result] * 3, groups=[f"long_name_{k}_" * 5 for k in range(3)]),
        fsdml.regtable([result] * 2, panels={LONG * 3: "first stage"}, **wordy),
    ]
    log, sizes = compiled(tables, tmp_path)
    assert "Overfull" not in log
    assert len(sizes) == len(tables)
    assert all(width <= PAGE + 0.1 and font >= 7 for width, font in sizes)


def test_a_narrow_table_keeps_its_size_and_a_width_is_met(df, tmp_path):
    results = [ols(df, "y ~ d")] * 4
    widths = [None, "natural", 1, 0.5, "12cm", r"0.9\textwidth"]
    tables = [
        fsdml.regtable(results, width=each, groups=["A b c d e f g h", *"BBB"]) for each in widths
    ]
    log, (default, natural, *given) = compiled(tables, tmp_path)
    assert "Overfull" not in log
    assert default == pytest.approx(natural) and natural[1] == 10
    expected = [PAGE, PAGE / 2, 12 * 72.27 / 2.54, 0.9 * PAGE]
    assert [width for width, _ in given] == pytest.approx(expected, abs=0.5)
    assert "fsdml" not in tables[1].as_latex() + fsdml.regtable(results, bare=True).as_latex()


def test_scaling_is_the_last_resort_where_graphicx_is_loaded(df, tmp_path):
    table = fsdml.regtable([ols(df, "y ~ d")] * 8, width=0.4)
    _, [(width, _)] = compiled([table], tmp_path, "booktabs,threeparttable,graphicx")
    assert width == pytest.approx(0.4 * PAGE, abs=0.1)
    _, [(_, font)] = compiled([table], tmp_path)
    assert font == 5


def test_the_users_own_latex_survives_wrapping(df, tmp_path):
    labels = [
        r"The elasticity $\beta_1 + \beta_2$ of \emph{demand for goods} \( a + b \) [sic] *",
        r"\bfseries A bold label that is long enough to be wrapped",
        r"\shortstack{Two lines of \\ text that the user has broken}\tnote{a}",
        r"The code \verb|a_b#c| in a label that is rather long",
    ]
    results = [ols(df, "y ~ d + d:w")] * 8
    options = {"raw_latex": True, "stars": {"a": 0.5, "†": 0.01}, "stats": ["r2", "linear"]}
    compiled([fsdml.regtable(results, labels={"d": x}, **options) for x in labels], tmp_path)


def test_a_long_table_runs_over_pages_and_fits(df, tmp_path):
    result = ols(df.assign(k=df.index % 40), "y ~ i(k, d)", cluster=None)
    options = {"longtable": True, "notes": "Last words. " * 40}
    tables = [
        fsdml.regtable([result] * 9, caption="Slopes", label="tab:long", **options),
        fsdml.regtable(result, panels={"Again": [result]}, width="natural", **options),
    ]
    log, _ = compiled(tables, tmp_path, "booktabs,longtable")
    assert "Overfull" not in log
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext to read the pages")
    command = ["pdftotext", "-layout", "a.pdf", "-"]
    text = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    first, *later = [page for page in text.split("\f") if "(9)" in page]
    assert later and all("Table 1 (continued)" in page for page in later)
    assert "Table 1: Slopes" in first
    assert "Last words" in later[-1] and "Last words" not in first


def test_the_notes_are_no_larger_than_the_cells(df, tmp_path):
    probe = r"\typeout{NOTES \csname f@size\endcsname}"
    result = ols(df, "y ~ d")
    options = {"notes": probe, "raw_latex": True}
    tables = [fsdml.regtable([result] * 8, width=width, **options) for width in (None, 0.63)]
    log, sizes = compiled(tables, tmp_path)
    assert sizes[1][1] <= 7
    assert re.findall(r"NOTES (\d+)", log) == ["8", "7"]
