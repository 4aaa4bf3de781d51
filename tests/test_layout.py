"""The rules on the package's layout that docs/contributing.md states."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import fsdml
from fsdml.scores.registry import SCORES

ROOT = Path(fsdml.__file__).parent
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path.stem not in ("__init__", "__main__")
}


def imports(tree):
    """Yield our modules that a file imports, also inside functions or for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("fsdml."):
            source = node.module.removeprefix("fsdml.")
            yield from FILES.keys() & {source, *(f"{source}.{each.name}" for each in node.names)}


def folder(module):
    return module.rpartition(".")[0] or module


def test_no_import_circle_among_modules_or_folders():
    modules = {name: set(imports(tree)) for name, tree in FILES.items()}
    folders = {}
    for name, used in modules.items():
        folders.setdefault(folder(name), set()).update({*map(folder, used)} - {folder(name)})
    for graph in (modules, folders):
        assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_folder_is_crowded():
    assert max(Counter(map(folder, FILES)).values()) <= 15


def test_no_two_files_or_classes_share_a_name():
    files = Counter(name.rpartition(".")[2] for name in FILES)
    classes = Counter(
        node.name for tree in FILES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    assert {name for name, count in (files + classes).items() if count > 1} == {"base", "registry"}


def test_no_code_outside_scores_tests_the_name_of_a_score():
    names = "|".join([*SCORES, "custom", "did"])
    pattern = re.compile(rf"(score|name) (==|!=|in|not in) \(?'({names})'")
    outside = {n: ast.unparse(t) for n, t in FILES.items() if folder(n) in ("models", "results")}
    outside |= {n: ast.unparse(t) for n, t in FILES.items() if "about.score" in ast.unparse(t)}
    found = [n for n, text in outside.items() if folder(n) != "scores" and pattern.search(text)]
    assert found == []
