"""The default learner's search for terms that its dictionary misses."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import as_moment_model, assert_same, fit, model, partial_out
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import fsdml
from fsdml import datasets
from fsdml.learners import Auto, Forest
from fsdml.search import forward as search
from fsdml.support import budgets

FIXED = Auto(tuning="leave-one-out", grow=False)
BOX = "I((age > 64.5) & (income < "
PLR = "y ~ d + nuis(age + income + g)"


def people(seed=0, counts=(30, 24), jump=2.0):
    """Confounding by one box in age and income, with every kind of target."""
    data = datasets.make_dense(counts, 4, random_state=seed)
    rng, n = np.random.default_rng(seed), len(data)
    data["age"], data["income"] = (62 + 8 * data.x1).round(), 30_000 * np.exp(0.5 * data.x2)
    data["g"], data["pop"] = rng.choice(["a", "b", "c"], n), rng.uniform(0.5, 2, n)
    data["box"] = box = jump * ((data.age > 64) & (data.income < 36_000))
    data["z"] = box + 0.6 * rng.normal(size=n)
    data["d"] = data.z + box + 0.6 * data.x3
    data["y"] = data.d + box + 0.6 * data.x4
    data["t"] = 1.0 * (rng.random(n) < expit(1.5 * box - 1.5))
    data["took"] = data.t * (rng.random(n) < 0.8)
    data["yt"], data["yl"] = (data[c] + 2 * box + 0.6 * data.x4 for c in ("t", "took"))
    data["count"] = rng.poisson(np.exp(0.3 * data.z + 0.4 * box))
    data["won"] = 1.0 * (rng.random(n) < expit(0.3 * data.z + box - 1))
    return data


@pytest.fixture(scope="module")
def data():
    return people()


@pytest.fixture(scope="module")
def grown(data):
    return fit(data, PLR)


def added(result):
    return [term for term in result.nuisance_summary().added_terms.iloc[-1].split("; ") if term]


def test_it_finds_the_box_and_names_it_in_the_users_units(data, grown):
    (term,) = added(grown)
    assert term.startswith(BOX)
    assert (data.eval(term[1:]) == (data.box > 0)).mean() > 0.997
    assert f"1 term added by search: {term}" in " ".join(str(grown.summary()).split())
    assert (grown.nuisance_summary().added_terms == term).all()


def test_the_result_is_that_of_writing_the_term_into_the_controls(data, grown):
    written = data.assign(term=1.0 * data.eval(added(grown)[0][1:]))
    y, d = partial_out(written[["y", "d"]], written[["term", "age", "income"]]).T
    assert grown.params["d"] == pytest.approx(y @ d / (d @ d), abs=0.02)
    assert fit(data, PLR, learner=FIXED).params["d"] > grown.params["d"] + 0.1


@pytest.mark.parametrize("name", ["step", "tree", "triple", "index", "max", "friedman"])
def test_each_design_is_fitted_as_if_its_confounder_were_known(name):
    make = getattr(datasets, f"make_{name}")
    frame, width = make(random_state=1), {"friedman": 10, "index": 6, "max": 6}.get(name, 5)
    layout = datasets._layout((50, 40), 1)
    layout.mix(width)
    v, u = (each - each.mean() for each in layout.mix(2))
    assert np.std(frame.d - v) == pytest.approx(1)
    assert np.std(frame.y - 2 * frame.d + v - u) == pytest.approx(0, abs=1e-9)
    x = frame.filter(like="x")
    result = fit(frame, f"y ~ d + nuis({' + '.join(x)})")
    v, u = partial_out(np.column_stack([v, u]), x).T
    assert added(result)
    assert result.params["d"] == pytest.approx(1 + v @ u / (v @ v), abs=0.04)


@pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
@pytest.mark.parametrize(
    ("formula", "score", "options"),
    [
        ("y ~ d | z + nuis(age + income + g)", "linear", {}),
        ("y ~ d + nuis(age + income) + fe(firm + market)", "linear", {"weights": "pop"}),
        ("y ~ d + nuis(age + income)", "linear", {"cluster": None}),
        ("yt ~ t + nuis(age + income)", "ate", {"weights": "pop"}),
        ("yt ~ t + nuis(age + income)", "att", {}),
        ("yl ~ took | t + nuis(age + income)", "late", {}),
        ("won ~ z + nuis(age + income)", "logit", {}),
        ("count ~ z + nuis(age + income) + fe(market)", "poisson", {}),
    ],
)
def test_it_grows_for_every_score(data, formula, score, options, tmp_path):
    result = fit(data, formula, score=score, **options)
    known = fit(
        data, formula.replace("nuis(", "nuis(box + "), score=score, learner=FIXED, **options
    )
    assert added(result)[0].startswith(BOX)
    assert abs(result.params.iloc[0] - known.params.iloc[0]) < 0.7 * known.bse.iloc[0]
    result.save(tmp_path / "grown")
    assert added(fsdml.load(tmp_path / "grown")) == added(result)


def test_a_users_score_grows_like_the_built_in_one(data):
    built_in = fit(data, "y ~ d | z + nuis(age + income)")
    assert_same(as_moment_model(data, "age + income").fit(), built_in, rtol=1e-6)
    assert added(built_in)


def test_cross_fitting_searches_the_training_rows_alone(data):
    result = model(data, PLR).fit(cross_fit=2)
    assert "in a typical block" in str(result.summary())
    held = (result.cross_fit_folds[0] == 0).all(axis=1)
    # The folds stay as they are, since the controls alone order the clusters.
    shifted = data.assign(d=data.d + 5 * held * (data.age < 58))
    other = model(shifted, PLR).fit(cross_fit=2)
    assert_allclose(other.nuisance_predictions[held], result.nuisance_predictions[held])


def test_the_jackknife_holds_the_added_terms_fixed(data, monkeypatch):
    built = model(data, PLR)
    fast = built.fit("jackknife")
    assert added(fast)
    monkeypatch.setattr(type(built._score), "shortcut", lambda *arguments: None)
    monkeypatch.setattr(Auto, "_fit", lambda *arguments: pytest.fail("It was tuned again."))
    assert_same(built.fit("jackknife"), fast, 1e-7)
    # Deletions that lost the added terms would fall back to the biased estimate.
    monkeypatch.undo()
    bias = abs(fit(data, PLR, learner=FIXED).params["d"] - fast.params["d"])
    assert (fast.cluster_influence()["estimate[d]"] - fast.params["d"]).abs().max() < bias / 5


def test_a_level_of_a_categorical_enters_a_term(data):
    box = 3.0 * ((data.g == "a") & (data.age > 60))
    frame = data.assign(d=box + 0.6 * data.x3, y=2 * box + 0.6 * (data.x3 + data.x4))
    assert re.fullmatch(r"I\(\(age [<>] 60.5\) & \(g == 'a'\)\)", added(fit(frame, PLR))[0])
    recoded = frame.assign(g=frame.g.map({"a": "z", "b": "b", "c": "c"}))
    assert re.fullmatch(r"I\(\(age [<>] 60.5\) & \(g == 'z'\)\)", added(fit(recoded, PLR))[0])
    assert_same(fit(recoded, PLR), fit(frame, PLR))


@pytest.mark.parametrize("name", ["pliv", "curved", "unbalanced", "firm_treatment"])
def test_where_nothing_is_found_nothing_changes(name):
    frame = getattr(datasets, f"make_{name}")(random_state=0)
    formula = f"y ~ d{' | z' if 'z' in frame else ''} + nuis({' + '.join(frame.filter(like='x'))})"
    result = fit(frame, formula)
    assert result.summary_frame().equals(fit(frame, formula, learner=FIXED).summary_frame())
    assert "Added" not in str(result.summary())


def test_a_fixed_dictionary_and_other_roles_do_not_grow(data):
    assert not added(fit(data, PLR, learner=Auto("pairwise")))
    table = fit(data, PLR, learner={"outcome": "ols"}).nuisance_summary()
    assert table.added_terms.str.startswith(BOX).to_dict() == {"y": False, "d": True}
    with pytest.raises(ValueError, match="grow must be True or False"):
        Auto(grow="no")


@given(st.integers(0, 10**6), st.sampled_from([-1e6, 1e-7]))
@settings(max_examples=4)
def test_growth_ignores_order_labels_and_units(seed, unit):
    frame, rng = people(seed, (24, 20)), np.random.default_rng(seed)
    frame["d"] += np.sin(2 * frame.x1 + 2 * frame.x2)
    other = frame.iloc[rng.permutation(len(frame))].assign(
        firm=lambda f: rng.permutation(24)[f.firm], age=unit * (frame.age - 7), y=-frame.y
    )
    first = fit(frame, PLR, weights="pop")
    second = fit(other, "y ~ d + nuis(g + income + age)", weights="pop", cluster="market + firm")
    assert added(first)
    assert_allclose([-second.params, second.bse], [first.params, first.bse], rtol=1e-7)


@pytest.mark.parametrize("effects", ["", " + fe(pair)"])
def test_a_large_sample_is_searched_on_rows_that_ignore_its_order(effects, monkeypatch):
    monkeypatch.setattr(budgets, "SEARCH_ROWS", 700)
    frame = people(3, (60, 40)).assign(pair=lambda f: f.index // 2)
    result = fit(frame, PLR + effects)
    assert added(result)[0].startswith(BOX)
    assert_same(fit(frame.sample(frac=1, random_state=0), PLR + effects), result)


@pytest.mark.filterwarnings("ignore:.*(overlap|Separation|Predictions of)")
@pytest.mark.parametrize(("score", "tuning"), [("linear", "leave-one-out"), ("ate", "strict")])
def test_a_treatment_that_follows_a_rule_keeps_the_ungrown_fit(data, score, tuning):
    frame = data.assign(d=1.0 * ((data.age > 64) ^ (data.income < 30_000)))
    with pytest.warns(fsdml.FsdmlWarning, match="The controls determine 'd'.*64.5"):
        result = fit(frame, PLR, score=score, learner=Auto(tuning=tuning))
    assert_same(result, fit(frame, PLR, score=score, learner=Auto(tuning=tuning, grow=False)))
    assert not added(result)


def test_a_rule_that_the_dictionary_already_fits_is_reported_as_poor_overlap(data):
    frame = data.assign(d=1.0 * ((data.age > 64) ^ (data.income < 30_000)))
    with pytest.warns(fsdml.FsdmlWarning, match="Overlap is poor: 9.% of the rows"):
        assert not added(fit(frame, PLR, score="ate"))


def test_a_rule_with_exceptions_is_not_called_determined(data):
    flips = np.random.default_rng(0).random(len(data)) < 0.05
    assert (
        added(fit(data.assign(d=1.0 * ((data.age > 64) ^ flips), y=data.x4), PLR))[0]
        == "I(age > 64.5)"
    )


def test_it_warns_at_its_cap_only_with_structure_left(data, monkeypatch):
    monkeypatch.setattr(search, "MAX_TERMS", 1)
    fit(data, PLR)
    with pytest.warns(fsdml.FsdmlWarning, match="cap of 1 term with structure still left"):
        result = fit(data.assign(d=data.d + 3 * (data.age < 56)), PLR)
    assert len(added(result)) == 1


@pytest.mark.parametrize("learner", [FIXED, "ols", "ridge", Forest(20, min_samples_leaf=60)])
def test_the_lack_of_fit_check_names_what_a_learner_missed(data, learner):
    check = fit(data, PLR, learner=learner, check_overfit=False).check_lack_of_fit()
    assert not check.passed
    assert re.search("age > 64.5.*income . 3[56]", check.terms[0])
    assert check.table.d.iloc[0] > 5
    assert "FAILED" in repr(check)


def test_the_lack_of_fit_check_passes_a_sound_fit_and_refuses_with_reasons(data, grown, tmp_path):
    assert grown.check_lack_of_fit().passed
    assert "passed" in repr(fit(people(jump=0), PLR, learner="ols").check_lack_of_fit())
    assert fit(data, "y ~ d").check_lack_of_fit().passed
    with pytest.raises(ValueError, match="without cross_fit"):
        model(data, PLR, learner="ols").fit(cross_fit=2).check_lack_of_fit()
    grown.save(tmp_path / "grown")
    with pytest.raises(fsdml.DataError, match="Fit the model again"):
        fsdml.load(tmp_path / "grown").check_lack_of_fit()


@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_a_small_sample_is_told_what_linear_controls_give():
    rng = np.random.default_rng(2)
    x, e, v, u = rng.normal(size=(4, 70))
    frame = pd.DataFrame({"x": x, "z": x**2 + 0.5 * e, "d": x**2 + 0.5 * e + v})
    frame["y"] = frame.d + u
    linear = fsdml.dml("y ~ d | z + nuis(x)", frame, learner="ols").fit()
    (note,) = (n for n in fsdml.dml("y ~ d | z + nuis(x)", frame).fit().notes if "flexible" in n)
    assert f"{linear.params['d']:.4g}" in note
    assert f"F is {linear.first_stage().effective_f['d']:.2f}" in note
    for quiet in (linear, fsdml.dml("y ~ d | z + nuis(x)", frame.assign(x=u + v)).fit()):
        assert not any("flexible" in note for note in quiet.notes)
