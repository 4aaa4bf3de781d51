"""Each release's pickles open with their models. tests/data/write_pickles.py made them."""

import functools
import lzma
import pickle
import runpy
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fsdml

DATA = Path(__file__).parents[1] / "data"
WRITER = runpy.run_path(str(DATA / "write_pickles.py"))
pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")


@functools.cache
def stored(release):
    with lzma.open(DATA / f"{release}.pickle.xz") as file:
        return pickle.load(file)


def opened(release, name):
    if int(pd.__version__.split(".")[0]) < int(stored(release)["pandas"].split(".")[0]):
        pytest.skip("pandas cannot read the pickles of its later versions")
    return pickle.loads(stored(release)["pickles"][name])


CASES = [(each, name) for each in ("c5dd5ac", "817fd4c") for name in stored(each)["pickles"]]


@pytest.mark.parametrize(("release", "name"), CASES)
def test_it_gives_the_numbers_that_it_gave(release, name):
    each, expected = opened(release, name), stored(release)["expected"][name]
    found = WRITER["numbers"](each, WRITER["sample"]())
    for key, values in expected.items():
        assert_allclose(found[key], values, rtol=1e-7, atol=1e-12, err_msg=key)
    assert "=====" in str(each) or str(each.summary())
    assert type(pickle.loads(pickle.dumps(each))) is type(each)


@pytest.mark.parametrize(("release", "name"), [c for c in CASES if c[1] in WRITER["MODELS"]])
def test_its_model_still_works(release, name, tmp_path):
    result = opened(release, name)
    assert_allclose(result.model.fit().params, result.params, rtol=1e-9)
    assert (result.get_robustcov_results("adaptive").bse > 0).all()
    linear = fsdml.dml(
        data=WRITER["sample"](),
        **{"cluster": "firm + market", **WRITER["MODELS"][name], "learner": "ols"},
    )
    assert_allclose(result.explain().linear, linear.fit().params, rtol=1e-7)
    assert result.check_lack_of_fit().table is not None
    result.save(tmp_path / "again")
    assert_allclose(fsdml.load(tmp_path / "again").bse, result.bse, rtol=1e-12)


def test_bounds_that_were_printed_before_pickling_still_open(df):
    """Printing fills a cache, and version 0.1 had other names for two of its fields."""
    bounds = fsdml.dml("y ~ d + nuis(x1)", df, cluster="firm").fit("adaptive").sensitivity()
    expected = bounds.summary()
    contrasts, parts = vars(bounds._contrasts), vars(bounds._contrasts._parts)
    contrasts["_estimand"] = contrasts.pop("_linearised")
    parts["estimand"] = parts.pop("linearised")
    assert pickle.loads(pickle.dumps(bounds)).summary() == expected
