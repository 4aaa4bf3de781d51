"""Added terms rest on no single cluster, spare a cutoff rule, and are found in rare arms."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit
from numpy.testing import assert_allclose

import fsdml
from fsdml import datasets
from fsdml.learners import Auto
from fsdml.sample.clusters import Grouping, each_row
from fsdml.sample.design import Sample
from fsdml.search.nuisance_residuals import spread_rows
from fsdml.support import budgets

UNGROWN = Auto(grow=False, tuning="leave-one-out")
quiet = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")


def added(result):
    return result.nuisance_summary().added_terms.iloc[0]


def classes(seed):
    """Class sizes follow Maimonides' rule, which splits a cohort at each multiple of 40."""
    rng = np.random.default_rng(seed)
    enrol = np.clip(rng.gamma(3.5, 19, 1000), 8, 225).round()
    count = ((enrol - 1) // 40 + 1).astype(int)
    schools = {"school": range(1000), "enrol": enrol, "rule": enrol / count}
    schools |= {"poor": rng.gamma(1.3, 11, 1000).round(), "u": rng.normal(size=1000)}
    data = pd.DataFrame(schools).loc[np.repeat(range(1000), count)].reset_index(drop=True)
    data["size"] = 10 + 0.55 * data.rule + 0.04 * data.enrol + 2 * data.u
    data["size"] += rng.normal(0, 3, len(data))
    data["score"] = 85 - 0.27 * data["size"] - 0.35 * data.poor + 2 * data.u
    data["score"] += rng.normal(0, 5, len(data))
    return data.assign(junk=rng.normal(size=len(data)))


@pytest.mark.parametrize(
    ("seed", "learner"), [(9, "auto"), (13, "auto"), (10, Auto(tuning="strict"))]
)
def test_a_cutoff_instrument_keeps_its_first_stage(seed, learner):
    formula = "score ~ size | rule + nuis(poor + enrol + junk)"
    with pytest.warns(fsdml.FsdmlWarning, match=r"determine 'rule'.*linear\(enrol"):
        result = fit(classes(seed), formula, cluster="school", learner=learner)
    assert not added(result)
    assert result.first_stage().effective_f.iloc[0] > 100


def test_a_running_variable_held_linear_leaves_the_others_to_the_search():
    data = classes(9)
    jump = 1.0 * (data.junk > 0.5)
    data = data.assign(rule=data.rule + 5 * jump, size=data["size"] + 3 * jump)
    data["score"] += 6 * jump
    result = fit(data, "score ~ size | rule + nuis(poor + linear(enrol) + junk)", cluster="school")
    assert "junk" in added(result)
    assert "enrol" not in added(result)
    assert abs(result.params["size"] + 0.27) < 2 * result.bse["size"]


def districts():
    """One small untreated district lies outside the box that holds all the others."""
    rng = np.random.default_rng(0)
    own = pd.DataFrame({"district": range(70), "lon": rng.uniform(-1, 1, 70)})
    own["lat"] = rng.uniform(-1, 1, 70)
    own["mita"] = 1 - ((own.lon < 0.3) & (own.lat > 0)).astype(int)
    own = own.assign(u=rng.normal(0, 0.3, 70), n=21)
    own.loc[((own.lon - 0.6) ** 2 + (own.lat + 0.5) ** 2).idxmin(), ["mita", "n"]] = 0, 12
    data = own.loc[own.index.repeat(own.n)].reset_index(drop=True)
    data["adults"] = rng.poisson(2, len(data))
    return data.assign(y=-0.3 * data.mita + 0.2 * data.lon + data.u + rng.normal(size=len(data)))


@quiet
@pytest.mark.parametrize("tuning", ["leave-one-out", "strict"])
def test_no_term_may_be_the_treatment_in_all_clusters_but_one(tuning):
    data, formula = districts(), "y ~ mita + nuis(lon + lat + adults)"
    grown, plain = (
        fsdml.dml(formula, data, cluster="district", learner=Auto(None, tuning, grow)).fit(
            "adaptive"
        )
        for grow in (True, False)
    )
    assert_same(grown, plain)
    assert grown.df_resid > 8


def with_a_shape_in(n_states):
    """Treatment and outcome jump with x in some states only, which `size` marks out."""
    rng = np.random.default_rng(0)
    state = np.repeat(np.arange(30), 200)
    data = pd.DataFrame({"state": state, "size": state + 0.0, "x": rng.normal(size=6000)})
    shape = 4.0 * (data.x > 0.3) * (state < n_states)
    data["d"] = shape + rng.normal(size=6000)
    return data.assign(y=data.d + shape + rng.normal(size=6000))


@quiet
def test_a_term_must_pass_without_any_one_cluster():
    formula = "y ~ d + nuis(size + x) + fe(state)"
    two, many = with_a_shape_in(2), with_a_shape_in(12)
    assert added(fit(two, formula, cluster="state", learner=Auto(tuning="strict")))
    assert_same(*(fit(two, formula, cluster="state", learner=each) for each in ("auto", UNGROWN)))
    assert abs(fit(many, formula, cluster="state").params["d"] - 1) < 0.04


@quiet
@pytest.mark.parametrize("n_markets", [2, 3, 5])
def test_a_dimension_of_very_few_clusters_does_not_stop_the_search(n_markets):
    data = datasets.make_tree((2000 // n_markets, n_markets), random_state=0)
    result = fit(data, "y ~ d + nuis(x1 + x2 + x3 + x4 + x5) + fe(market)")
    assert abs(result.params["d"] - 1) < 0.12


def test_heavy_tails_beside_a_strong_confounder_are_no_cutoff_rule():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": rng.integers(0, 60, 3000), "x": rng.normal(size=3000)})
    shape = 8.0 * (data.x > 0.4)
    data["d"] = shape + rng.standard_t(3, 3000)
    data["y"] = data.d + shape + rng.normal(size=3000)
    assert abs(fit(data, "y ~ d + nuis(x)", cluster="g").params["d"] - 1) < 0.04


@quiet
@pytest.mark.parametrize("n_rows", [150_000, 240_000])
def test_a_confounder_of_a_rare_arm_is_found(n_rows):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"f": rng.integers(0, 300, n_rows), "x": rng.normal(size=n_rows)})
    data = data.assign(x2=rng.normal(size=n_rows), x3=rng.uniform(size=n_rows))
    step = 1.0 * (data.x > 0.7) * (data.x2 > 0)
    data["d"] = 1 * (rng.logistic(size=n_rows) + 2 * step > 7)
    data["y"] = data.d + 2 * step + rng.normal(size=n_rows)
    result = fit(data, "y ~ d + nuis(x + x2 + x3)", cluster="f", score="att")
    assert added(result)
    assert abs(result.params["d"] - 1) < 2.5 * result.bse["d"]


@pytest.mark.parametrize("has_effects", [False, True])
def test_a_subsample_keeps_a_rare_arm_whole_and_weights_the_rest(has_effects):
    rng, n_rows = np.random.default_rng(0), 120_000
    rare, residual = rng.random(n_rows) < 0.002, rng.normal(size=n_rows)
    effects = (Grouping("unit", np.arange(n_rows) // 4, n_rows // 4),) * has_effects
    sample = Sample((each_row(n_rows),), None, effects)
    rows, sampling = spread_rows([residual], sample, [rare, ~rare])
    assert rare[rows].sum() == rare.sum()
    assert budgets.SEARCH_ROWS < len(rows) < 1.1 * budgets.SEARCH_ROWS
    assert_allclose(sampling.sum(), n_rows, rtol=1e-3)
    assert spread_rows([residual], sample, [residual > 0])[1] is None


@pytest.mark.filterwarnings("ignore:The first stage is weak")
@pytest.mark.parametrize("strength", [0.0, 0.07])
def test_a_term_that_exposes_a_spurious_first_stage_is_kept(strength):
    rng, n = np.random.default_rng(2), 2000
    x1, x2, x3, e, v, u = rng.normal(size=(6, n))
    box = 1.0 * ((x1 > 0.5) & (x2 > 0) & (x3 > -0.5))
    d = strength * e + 2 * box + v
    data = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "z": 3 * box + e, "d": d})
    data = data.assign(y=d + 2 * box + u, state=np.arange(n) % 100)
    result = fit(data, "y ~ d | z + nuis(x1 + x2 + x3)", cluster="state")
    assert added(result)
    assert 1 in result.weak_iv_conf_set()


def test_the_remedy_for_a_cutoff_can_be_pasted():
    data = classes(9).rename(columns={"enrol": "in school"})
    with pytest.warns(fsdml.FsdmlWarning, match=r"linear\(`in school`"):
        fit(data, "score ~ size | rule + nuis(poor + `in school`)", cluster="school")
