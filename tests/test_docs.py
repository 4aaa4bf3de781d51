"""The manual's code runs, and what it says of the package is true."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from helpers import assert_same, fit, model, ols
from nbclient import NotebookClient
from numpy.testing import assert_allclose

import fsdml
from fsdml.data import cluster_spec
from fsdml.scores.registry import SCORES

ROOT = Path(__file__).parents[1]
GENERATED = {"_build", "generated"}  # the folders that Sphinx writes
PAGES = [ROOT / "README.md"] + [
    page
    for page in sorted((ROOT / "docs").rglob("*.md"))
    if GENERATED.isdisjoint(page.relative_to(ROOT).parts)
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in blocks(page, "python"):
        exec(code, namespace)
    plt.close("all")
    shown = [each for each in namespace.values() if isinstance(each, fsdml.DMLResults)]
    assert [each for each in shown if not (each.bse > 0).all()] == []


def test_the_dask_example_gives_the_serial_numbers(df):
    distributed, namespace = pytest.importorskip("distributed"), {}
    (code,) = [c for c in blocks(ROOT / "docs" / "large-data.md", "python") if "fit_on_dask" in c]
    exec(code.replace('"forest"', "fsdml.learners.Forest(3), check_overfit=False"), namespace)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        found = namespace["fit_on_dask"](df, cluster)
    serial = model(df, learner=fsdml.learners.Forest(3), check_overfit=False)
    assert_same(found, serial.fit("adaptive"))


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub("[,:]", "", each.lower()).replace(" ", "-") for each in headings
            ]


def test_only_index_pages_have_directives():
    """GitHub shows a MyST directive as a block of code."""
    with_directives = {page.name for page in PAGES if blocks(page, r"\{[\w-]+\}[^\n]*")}
    assert with_directives == {"index.md"}


def test_the_readme_shows_the_real_output(capsys):
    runpy.run_module("fsdml", run_name="__main__")
    assert capsys.readouterr().out == blocks(ROOT / "README.md", "text")[0]


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
def test_the_contributors_recipes_work(df, monkeypatch):
    namespace = {}
    exec("\n".join(blocks(ROOT / "docs" / "contributing.md", "python")), namespace)
    monkeypatch.setitem(SCORES, "partialled", namespace["Partialled"])
    monkeypatch.setattr(cluster_spec, "KINDS", [namespace["Ladder"]])
    formula = "y ~ d + nuis(x1 + x2)"
    assert_same(fit(df, formula, score="partialled"), fit(df, formula))
    result = ols(df, formula, cluster="ladder(firm)")
    sums = result.score_obs["d"].groupby(df.firm).sum().to_numpy()
    ratio = 1 + sums[1:] @ sums[:-1] / (sums @ sums)
    assert_allclose(result.bse**2, ratio * ols(df, formula, cluster="firm").bse ** 2)


def test_the_tutorial_shows_the_real_output(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs" / "tutorial.md"
    exec("\n".join(blocks(page, "python")[:3]), {})
    plt.close("all")
    printed = capsys.readouterr().out
    assert [text in printed for text in blocks(page, "text")] == [True, True, True]


def test_no_table_of_results_is_empty():
    for page in PAGES:
        for table in re.findall(r"<!-- [^>]* -->\n(.*?)\n<!-- end", page.read_text("utf-8"), re.S):
            assert len({line.count("|") for line in table.split("\n")}) == 1 < table.count("\n")


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [name for name in dir(fsdml.DMLResults) if not name.startswith("_")]
    for module in (fsdml, fsdml.learners, fsdml.datasets, fsdml.simulation):
        names += module.__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", reference)] == []


def test_the_automobile_script(capsys):
    result = runpy.run_path(str(ROOT / "docs" / "examples" / "automobiles.py"))["result"]
    printed = capsys.readouterr().out
    assert all(
        words in printed for words in ("clustering_ids (999)", "F test", "Hansen's J: chi2(2)")
    )
    assert result.conf_int().loc["prices", 1] < 0


def test_the_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "examples" / "automobiles.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell("dml.plot_coefs()"))  # shown once, not twice
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert [sum(kind in data for data in shown) for kind in ("text/html", "image/png")] == [2, 2]
    assert r"\toprule" in (tmp_path / "demand.tex").read_text(encoding="utf-8")
