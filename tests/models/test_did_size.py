"""Very many group-time effects give the numbers of few, and the limits refuse more."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose
from staggered_samples import FORMULA, ROLES, staggered

import fsdml
from fsdml.support import budgets


def long_panel(n_units, n_periods, n_cohorts):
    unit, year = np.indices((n_units, n_periods)).reshape(2, -1)
    first = (unit % 2) * (2 + unit // 2 % n_cohorts)
    y = np.random.default_rng(0).normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "year": year + 1, "first": first, "y": y, "x1": unit % 7})


@pytest.mark.filterwarnings("ignore:The CGM")
@pytest.mark.parametrize("cov_type", ["psd", "cgm", "adaptive", "jackknife"])
def test_variances_in_blocks_are_those_of_the_whole_matrix(monkeypatch, cov_type, tmp_path):
    options = {"cluster": "state + industry", "learner": "ols", **ROLES}
    data = staggered(0, 400, 12, 10)
    whole = fsdml.did(FORMULA, data, **options).fit(cov_type)
    monkeypatch.setattr(budgets, "MAX_JOINT", 12)
    monkeypatch.setattr(budgets, "VARIANCES_PER_BLOCK", 14 if cov_type == "cgm" else 4)
    monkeypatch.setattr(budgets, "REGRESSIONS_PER_GRAM", 2)
    fsdml.did(FORMULA, data, **options).fit(cov_type).save(tmp_path / "result")
    result = fsdml.load(tmp_path / "result")
    pd.testing.assert_frame_equal(result.summary_frame(), whole.summary_frame())
    for kind in ("event", "group", "calendar", "simple"):
        assert_same(result.aggregate(kind), whole.aggregate(kind))
    contrast = np.eye(15)[3] - np.eye(15)[9]
    assert_allclose(result.t_test(contrast).sd, whole.t_test(contrast).sd)
    assert "too many effects" in str(result.summary())
    for call in (result.cov_params, result.pretrend_test, result.adjusted_pvalues):
        with pytest.raises(fsdml.DataError, match="15 effects.*aggregate"):
            call()


@pytest.mark.filterwarnings("ignore:Cohort")
def test_thousands_of_effects_are_differences_of_means():
    data = long_panel(120, 100, 60)
    result = fsdml.did("y ~ 1", data, **ROLES).fit()
    wide = data.pivot(index=["first", "unit"], columns="year", values="y")
    treated, never = ((wide[90] - wide[40])[cohort] for cohort in (41, 0))
    assert len(result.params) == 60 * 99
    assert_allclose(result.params[41, 90], treated.mean() - never.mean())
    assert_allclose(result.bse[41, 90] ** 2, never.var(ddof=0) / len(never))


@pytest.mark.parametrize(
    ("shape", "formula", "message"),
    [
        ((220, 1000, 110), "y ~ 1", "109,890 group-time effects, and the limit is 100,000"),
        ((1500, 240, 239), "y ~ 1", "for 1,500 units the limit is 53,333"),
        ((1100, 240, 100), "y ~ nuis(x1)", "units with controls the limit is 22,727"),
    ],
)
def test_too_many_effects_are_refused(shape, formula, message):
    with pytest.raises(fsdml.DataError, match=f"{message}.*Coarsen time"):
        fsdml.did(formula, long_panel(*shape), **ROLES)
