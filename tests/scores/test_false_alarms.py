"""A warning appears only where the estimand is at risk, and a fit is judged by its own weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import packaged_file

import fsdml


def people(n_rural, arm, n_rows=600):
    """The first `n_rural` rows are rural, and all in one arm."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "rural": 1 * (np.arange(n_rows) < n_rural)})
    data["d"] = np.where(data.rural, arm, rng.integers(0, 2, n_rows))
    return data.assign(y=data.d + data.x + rng.normal(size=n_rows))


def separation(build):
    """Return the notes on separation, and whether each was raised as a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        notes = build().fit().notes
    raised = [str(each.message) for each in caught]
    return {note: note in raised for note in notes if note.startswith("Separation")}


@pytest.mark.parametrize("learner", ["ols", "auto"])
@pytest.mark.parametrize(
    ("score", "arm", "n_rural", "expected"),
    [
        ("att", 0, 50, []),
        ("att", 1, 3, [False]),
        ("att", 1, 25, [True]),
        ("ate", 0, 3, [False]),
        ("ate", 0, 50, [True]),
        ("ate", 1, 50, [True]),
    ],
)
def test_separation_warns_only_if_the_estimand_needs_the_rows(
    score, arm, n_rural, expected, learner
):
    data = people(n_rural, arm)
    found = separation(
        lambda: fsdml.dml("y ~ d + nuis(x + rural)", data, score=score, learner=learner)
    )
    assert list(found.values()) == expected
    assert all(f"predict 'd' perfectly in {n_rural} rows" in note for note in found)


@pytest.mark.parametrize(("score", "arm"), [("ate", 0), ("att", 1), ("att", 0)])
def test_rows_that_are_few_in_the_sample_can_be_many_in_a_group(score, arm):
    data = people(12, arm, 2000).assign(north=lambda d: 1 * (d.index < 60))
    result = fsdml.dml("y ~ d + nuis(x + rural + north)", data, score=score, learner="ols").fit()
    if (score, arm) == ("att", 0):
        assert not result.group_effects("north").notes
        return
    with pytest.warns(fsdml.FsdmlWarning, match=r"Overlap is poor in the group 'north\[1\]':"):
        groups = result.group_effects("north")
    assert "†" in str(fsdml.regtable([groups])) and "†" not in str(fsdml.regtable([result]))


def test_it_names_the_arm_that_cannot_occur():
    data = people(50, 0)
    data["arm"] = np.where(data.index % 2, "b", np.where(data.d, "c", "a"))
    (note,) = separation(
        lambda: fsdml.dml("y ~ arm + nuis(rural)", data, score="ate", learner="ols")
    )
    assert "the absence of 'arm[T.c]' perfectly in 50 rows" in note


def test_take_up_may_be_certain():
    data = people(50, 0).assign(z=lambda d: d.index % 2)
    data["d"] = np.where(data.rural, 0, np.where(data.index % 7, data.z, 1 - data.z))
    formula = "y ~ d | z + nuis(x + rural)"
    assert not separation(lambda: fsdml.dml(formula, data, score="late", learner="ols"))


@pytest.mark.parametrize(("cohort", "expected"), [(0, []), (3, [True])])
def test_a_level_that_only_one_side_of_a_cohort_has(cohort, expected):
    units = people(25, cohort // 3).assign(first=lambda d: 3 * d.d).rename_axis("id").reset_index()
    data = units.merge(pd.DataFrame({"t": [2, 3]}), how="cross")
    data["y"] += np.random.default_rng(1).normal(size=len(data))
    roles = {"unit": "id", "time": "t", "cohort": "first", "learner": "ols"}
    found = separation(lambda: fsdml.did("y ~ nuis(x + rural)", data, **roles))
    assert list(found.values()) == expected
    assert all("predict cohort 3 perfectly" in note for note in found)


@pytest.mark.parametrize(("number", "expected"), [(1, []), (4, [1])])
def test_rare_levels_in_the_acic_data_raise_nothing(number, expected):
    folder = packaged_file("causallib", "causallib/datasets/data/acic_challenge_2016")
    controls, outcomes = (pd.read_csv(folder / n) for n in ("x.csv", f"zymu_{number}.csv"))
    data = controls.assign(z=outcomes.z, y=outcomes.y1.where(outcomes.z == 1, outcomes.y0))
    result = fsdml.dml("y ~ z + nuis(.)", data, score="att", learner="ols").fit()
    assert [note.count("in 4 rows") for note in result.notes if "Separation" in note] == expected


def test_a_poisson_treatment_is_judged_by_its_own_weights():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"size": rng.normal(0, 2, 2000), "dist": rng.normal(size=2000)})
    data["euro"] = 1 * ((data["size"] > 2.5) & (data.dist < 0.5))
    data["flow"] = np.exp(data["size"] - data.dist + 0.2 * data.euro) * rng.gamma(4, 0.25, 2000)
    built = fsdml.dml("flow ~ euro + nuis(dist + size)", data, score="poisson", learner="ols")
    result = built.fit()
    expected = smf.wls("euro ~ dist + size", data, weights=result.fittedvalues).fit().rsquared
    assert result.nuisance_summary().r2["euro"] == pytest.approx(expected, rel=1e-6)
    assert built.fit(cross_fit=5).nuisance_summary().r2["euro"] == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize(
    ("change", "score", "is_marked"),
    [
        ({"g": ["a", "A", "b"] * 200}, "linear", False),
        ({"g": ["EU", "NA", "AS"] * 200}, "linear", False),
        ({"y": [0] * 9 + [1, 2, 3] * 197, "g": ["a"] * 9 + ["b"] * 591}, "poisson", False),
        ({"g": ["a", "b"] * 300, "d": [1] + [0] * 599}, "linear", True),
    ],
)
def test_only_a_threat_to_the_estimate_marks_a_table(change, score, is_marked):
    data = people(0, 0).assign(**change)
    with pytest.warns(fsdml.FsdmlWarning):
        result = fsdml.dml("y ~ d + nuis(x + g)", data, score=score, learner="ols").fit()
    assert ("†" in str(fsdml.regtable([result]))) == is_marked
