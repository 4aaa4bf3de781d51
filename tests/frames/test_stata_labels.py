"""Data from pandas.read_stata, as they come, and habits from Stata."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same

import fsdml

LABELS = {
    "treated": {0: "Control", 1: "Treated"},
    "post": {0: "Before", 1: "After"},
    "year": {year: str(year) for year in range(2001, 2009)},
}


@pytest.fixture(scope="module")
def panel():
    rng = np.random.default_rng(0)
    firm, k = np.indices((60, 8)).reshape(2, -1)
    data = pd.DataFrame({"firm": firm, "year": 2001 + k, "treated": firm % 2, "post": 1 * (k > 3)})
    data["d"], data["x"], noise = rng.normal(size=(3, len(data)))
    return data.assign(y=data.d + 2 * data.treated * data.post + noise)


def through_stata(data, labels=None, **options):
    file = io.BytesIO()
    data.to_stata(file, value_labels=labels, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()), **options)


def fit(terms, data, cluster="firm"):
    return fsdml.dml(f"y ~ {terms}", data, cluster=cluster, learner="ols").fit()


@pytest.mark.parametrize(
    "terms",
    [
        "treated:post + fe(firm + year)",
        "treated:post + nuis(C(year)) + fe(firm)",
        "treated:I(year > 2004) + fe(firm + year)",
        "I((year - 2004) * d) + fe(firm)",
        "i(year, treated, ref=2004) + fe(firm + year)",
        "i(year, ref=2004):treated + fe(firm + year)",
    ],
)
def test_labelled_columns_give_the_coefficients_of_their_codes(panel, terms):
    labelled = through_stata(panel, LABELS)
    result = fit(terms, labelled)
    assert_same(result, fit(terms, panel))
    np.testing.assert_allclose(result.predict(labelled.tail(20)), result.fittedvalues.tail(20))


def test_a_base_is_chosen_only_of_two_absorbed_levels(panel):
    labelled = through_stata(panel, LABELS)
    assert len(fit("d:post + fe(firm + year)", labelled).params) == 2
    assert len(fit("i(year, treated, ref=2004)", labelled).params) == 14
    with pytest.raises(fsdml.IdentificationError, match="collinear"):
        fit("treated:year + fe(firm + year)", labelled)
    with pytest.raises(fsdml.DataError, match="'treated' holds labels.*a:b"):
        fit("I(treated * post)", labelled)


def test_statas_missing_values_are_missing(panel):
    data = panel.assign(x=panel.x.mask(panel.index < 5), firm=panel.firm.mask(panel.index == 9))
    kept = through_stata(data, convert_missing=True)
    before = kept.copy()
    for terms in ("d + nuis(x)", "d + nuis(I(x**2))"):
        assert_same(fit(terms, kept), fit(terms, data))
    assert fsdml.DML(kept.y, kept.d, controls=kept[["x"]], learner="ols").fit().nobs == 475
    pd.testing.assert_frame_equal(kept, before)


@pytest.mark.filterwarnings("ignore:The first stage")
@pytest.mark.parametrize(
    "term",
    [
        "I(year >= first)",
        "I(year - first >= 0)",
        "I(year == first)",
        "np.less(first, year)",
        "I((year - first).between(0, 2))",
        "x | I(year >= first)",
    ],
)
def test_a_comparison_that_drops_the_never_treated_warns(panel, term):
    data = panel.assign(first=(2003 + panel.firm % 4).where(panel.treated > 0))
    with pytest.warns(fsdml.FsdmlWarning, match="'first' is missing in 240 rows.*never-treated"):
        fit(f"{term} + fe(firm + year)", data)
    assert fit("I(year >= first.fillna(np.inf)) + fe(firm + year)", data).nobs == 480
    scattered = fit("I(x > 0)", data.assign(x=data.x.mask(data.index % 9 == 0)))
    assert "'x' is missing in 54 rows" in scattered.notes[0]


def test_names_against_codes_in_a_dyad_warn(panel):
    names, codes = (np.array(["USA", *(f"{stem}{k}" for k in range(19))]) for stem in "NC")
    a, b = np.random.default_rng(0).integers(20, size=(2, len(panel)))
    with pytest.warns(fsdml.FsdmlWarning, match="share only 1 label of 20"):
        fit("d", panel.assign(a=names[a], b=codes[b]), "dyad(a, b)")
    few_sellers = fit("d", panel.assign(a=names[a % 3], b=names[b]), "dyad(a, b)")
    assert not any("share only" in note for note in few_sellers.notes)
