"""The estimate with linear controls, and the split of its gap from the flexible one."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import CLUSTER, IV, OVER, fit, model, ols, partial_out
from numpy.testing import assert_allclose

import fsdml
from fsdml import datasets
from fsdml.learners import OLS, Auto
from fsdml.learners.linear.gram import Terms

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
TREE = "y ~ d + nuis(x1 + x2 + x3 + x4 + x5)"


@pytest.fixture
def curved(df):
    shape = df.x1 * df.x2
    return df.assign(y=df.y + 2 * shape, d=df.d + shape, z=df.z + shape)


def line(result):
    return dict(result.summary()._facts).get("Linear fit")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (IV, {}),
        (IV, {"weights": "pop", "learner": Auto(tuning="strict")}),
        (IV + " + fe(firm + market)", {"weights": "pop"}),
        ("y ~ d + w + nuis(x1 + x2 + g + linear(x3)) + fe(firm)", {}),
        ("y ~ d + w | z + w + nuis(x1 + x2 + x3)", {"learner": OLS("pairwise")}),
        (OVER, {}),
    ],
)
def test_contributions_add_up_to_the_gap_from_least_squares(curved, formula, options):
    result = fit(curved, formula, **options)
    why, plain = result.explain(), ols(curved, formula, weights=options.get("weights"))
    pd.testing.assert_series_equal(why.linear, plain.params, rtol=1e-9)
    assert_allclose(why.contributions.sum(), result.params - plain.params, atol=1e-9)
    assert abs(why.contributions.loc["x1 × x2", "d"]) > 1e-3
    assert ("weights on the instruments" in why.contributions.index) == (formula == OVER)
    assert f"d = {plain.params['d']:.4f}" in line(result)


def test_the_split_is_the_literal_formula(curved):
    built = model(curved, "y ~ d | z + nuis(x1 + x2)", weights="pop")
    result = built.fit()
    (tuned,) = built._nuisances(None, 0)[0].training.trainer.learned.frozen.values()
    rule, weights = tuned.rules[0], (curved["pop"] / curved["pop"].mean()).to_numpy()
    values = Terms(tuned.basis, built._score.design.controls).values().T
    assert values.shape[1] == 3 + 6 + 2 + 1  # three splines and a square each, and the product
    both = np.column_stack([values[:, 3:], curved.z, curved.y - result.params["d"] * curved.d])
    net = partial_out(both, curved[["x1", "x2"]], weights) * np.sqrt(weights / 400)[:, None]
    terms, z, u = net[:, :-2], net[:, -2], net[:, -1]
    smoother = np.linalg.solve(terms.T @ terms + np.diag(rule.ridge[3:]), terms.T)
    gamma = smoother @ u
    parts = -(z @ terms) * (gamma + smoother @ (u - terms @ gamma))
    parts /= z @ (curved.d * np.sqrt(weights / 400))
    expected = {
        "x1": parts[[0, 1, 2, 6]].sum(),
        "x2": parts[[3, 4, 5, 7]].sum(),
        "x1 × x2": parts[8],
    }
    assert result.explain().contributions["d"].to_dict() == pytest.approx(expected, rel=1e-6)


def test_a_far_estimate_gets_a_note_that_names_the_terms_and_is_saved(tmp_path):
    data = datasets.make_tree(random_state=1)
    result = fit(data, TREE)
    (note,) = [note for note in result.notes if "linear controls" in note]
    assert all(term in note for term in result.nuisance_summary().added_terms["d"].split("; "))
    assert f"{smf.ols('y ~ d + x1 + x2 + x3 + x4 + x5', data).fit().params['d']:.4f}" in note
    result.save(tmp_path / "tree.fsdml")
    loaded = fsdml.load(tmp_path / "tree.fsdml")
    assert str(loaded.summary()) == str(result.summary())
    with pytest.raises(fsdml.DataError, match=r"explain\(\) needs"):
        loaded.explain()
    again = pickle.loads(pickle.dumps(result.get_robustcov_results("adaptive"))).explain()
    pd.testing.assert_frame_equal(again.contributions, result.explain().contributions)


def test_a_near_estimate_gets_no_note_and_least_squares_no_line():
    data = datasets.make_tree(random_state=1)
    data = data.assign(y=np.random.default_rng(0).normal(size=len(data)))
    near, plain = fit(data, TREE), ols(data, TREE)
    assert line(near)
    assert not any("linear controls" in note for note in near.notes)
    assert line(plain) is None
    assert plain.explain().contributions.empty
    assert "same fit" in plain.explain().summary()


@pytest.mark.parametrize(
    ("roles", "options", "choices"),
    [
        ("y ~ offer", {"score": "ate"}, {}),
        ("y ~ t | offer", {"score": "late"}, {}),
        ("t ~ d", {"score": "logit"}, {}),
        ("count ~ d", {"score": "poisson"}, {}),
        ("y ~ d", {"score": "ame"}, {}),
        ("y ~ d", {"learner": "ridge"}, {}),
        ("y ~ d", {"learner": {"outcome": "ols"}}, {}),
        ("y ~ d", {"learner": fsdml.learners.Forest(n_estimators=20)}, {}),
        ("y ~ d", {}, {"cross_fit": 2}),
    ],
)
def test_other_fits_give_the_linear_estimate_and_leave_the_gap_whole(
    curved, roles, options, choices
):
    formula = f"{roles} + nuis(x1 + x2)"
    result = model(curved, formula, **options).fit(**choices)
    why, plain = result.explain(), ols(curved, formula, score=options.get("score", "linear"))
    assert_allclose(why.linear, plain.params, rtol=1e-7)
    assert_allclose(why.contributions, [result.params - plain.params], atol=1e-7)
    assert "not split" in why.summary()
    assert f"{plain.params.iloc[0]:.4f}" in line(result)
    assert why.plot().axes
    plt.close("all")


def test_did_compares_the_overall_effect(df):
    units = pd.DataFrame({"id": range(400), "x": df.x1, "first": 2 * df.offer + df.offer * df.t})
    panel = units.merge(pd.DataFrame({"t": [1, 2, 3]}), how="cross")
    panel["y"] = panel.x**2 * panel.t + np.random.default_rng(0).normal(size=1200)
    own, plain = (
        fsdml.did("y ~ nuis(x)", panel, unit="id", time="t", cohort="first", learner=each).fit()
        for each in ("auto", "ols")
    )
    pd.testing.assert_series_equal(own.explain().linear, plain.params, rtol=1e-7)
    assert f"ATT = {plain.aggregate('simple').params.iloc[0]:.4f}" in line(own)


def test_too_many_controls_have_no_linear_estimate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.normal(size=(60, 42)), columns=["y", "d", *(f"x{j}" for j in range(40))]
    )
    result = fsdml.dml("y ~ d + nuis(.)", data).fit()
    assert line(result) is None
    with pytest.raises(fsdml.IdentificationError, match="too many"):
        result.explain()


def test_the_path_runs_from_no_penalty_through_the_estimate_to_linear_controls(curved):
    result = fit(curved, IV, cluster=CLUSTER)
    assert not result.nuisance_summary().added_terms.any()
    figure = result.explain().plot()
    bars, path = figure.axes
    penalties, estimates = path.lines[0].get_data()
    level = float(result.nuisance_summary().tuning["d"].split("ridge ")[1].split()[0])
    at = np.abs(np.log(penalties / level)).argmin()
    assert penalties[at] == pytest.approx(level, rel=0.06)
    assert estimates[at] == pytest.approx(result.params["d"], rel=1e-8)
    assert estimates[-1] == pytest.approx(ols(curved).params["d"], rel=0.02)
    assert bars.get_yticklabels()[0].get_text() == "x1 × x2"
    assert "Chosen, ± a standard error" in path.get_legend_handles_labels()[1]
    plt.close(figure)
    with pytest.raises(ValueError, match="param"):
        result.explain().plot(param="x1")
