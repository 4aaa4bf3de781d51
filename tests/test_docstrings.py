"""Every example in a docstring runs, and every public call documents its arguments."""

import doctest
import importlib
import inspect
import pkgutil
import re
from dataclasses import is_dataclass
from typing import get_args

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_array_equal

import fsdml
from fsdml import _options
from fsdml.covariance.cov_types import COVARIANCES
from fsdml.engine.gmm import METHODS
from fsdml.inference.aggregates import KINDS
from fsdml.learners.registry import LEARNERS
from fsdml.scores.registry import SCORES
from fsdml.tables.layout import BELOW


def doctests():
    found = pkgutil.walk_packages(fsdml.__path__, "fsdml.")
    for name in ["fsdml", *(each.name for each in found if each.name != "fsdml.__main__")]:
        tests = doctest.DocTestFinder().find(importlib.import_module(name), globs={})
        yield from (test for test in tests if test.examples)


def public_callables():
    """Yield each exported function and class, and our public methods of those classes."""
    for module in (fsdml, fsdml.learners, fsdml.datasets, fsdml.simulation):
        for exported in filter(callable, (getattr(module, name) for name in module.__all__)):
            yield exported
            members = inspect.getmembers(exported, inspect.isroutine)
            for name, method in members if inspect.isclass(exported) else ():
                is_ours = (getattr(method, "__module__", None) or "").startswith("fsdml.")
                if is_ours and not name.startswith("_"):
                    yield method


def arguments(function):
    if inspect.isclass(function) and not inspect.isfunction(function.__init__):
        return []  # it takes what `object` or an exception does
    return [name for name in inspect.signature(function).parameters if name != "self"]


def sections(function):
    """Return the text under each heading of a NumPy docstring."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(function) or "", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


PUBLIC = {each.__qualname__: each for each in public_callables()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("test", list(doctests()), ids=lambda test: test.name)
def test_the_example_runs(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    failed = runner.run(test, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if arguments(each)])
def test_a_public_call_documents_its_arguments_and_has_an_example(name):
    found = sections(PUBLIC[name])
    entries = re.findall(r"^\S[^:\n]*", found.get("Parameters", ""), re.M)
    if is_dataclass(PUBLIC[name]) and not entries:  # users receive it, and read its fields
        entries = re.findall(r"^\S[^:\n]*", found["Attributes"], re.M)
        entries = [each for each in entries if each.strip() in arguments(PUBLIC[name])]
    assert set(re.findall(r"\w+", " ".join(entries))) == set(arguments(PUBLIC[name]))
    assert ">>>" in found.get("Examples", "")


def test_every_public_call_has_a_docstring():
    assert [name for name, each in PUBLIC.items() if not inspect.getdoc(each)] == []


def test_the_typed_options_are_those_that_are_accepted():
    assert set(get_args(_options.Method)) == set(METHODS)
    assert set(get_args(_options.AggregateKind)) == {*KINDS, "dynamic"}
    assert set(get_args(_options.Below)) == set(BELOW)
    # A contributor's new entry in one of these tables works before it is typed.
    assert set(get_args(_options.CovType)) <= set(COVARIANCES)
    assert set(get_args(_options.ScoreName)) <= set(SCORES)
    assert set(get_args(_options.LearnerName)) <= set(LEARNERS)


def test_dml_is_from_formula_under_its_own_name(df):
    calls = fsdml.dml, fsdml.DML.from_formula
    assert [each.__name__ for each in calls] == ["dml", "from_formula"]
    assert inspect.signature(calls[0]) == inspect.signature(calls[1])
    assert_array_equal(*(each("y ~ d + nuis(x1)", df).fit().params for each in calls))
