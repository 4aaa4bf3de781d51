"""linear() keeps a control out of every expansion, and found terms go back into nuis()."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import CLUSTER, assert_same, fit, ols
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import fsdml
from fsdml import datasets
from fsdml.learners import OLS, Auto
from fsdml.learners.linear.added import SHAPES, ShapeFactor, choose_variables, term_values
from fsdml.learners.linear.term_text import describe

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")


@pytest.mark.parametrize(
    "controls", ["linear(x1 + x2 + g)", "linear(x1) + linear(x2) + g + linear(g)", "linear(.)"]
)
@pytest.mark.parametrize(("score", "roles"), [("linear", "y ~ d"), ("ate", "y ~ offer")])
@pytest.mark.parametrize("learner", ["auto", OLS("tensor")])
def test_controls_all_held_linear_give_least_squares(df, controls, score, roles, learner):
    data = df[["firm", "market", "x1", "x2", "g", *roles.split(" ~ ")]]
    held = fit(data, f"{roles} + nuis({controls})", score=score, learner=learner)
    assert_same(held, ols(data, f"{roles} + nuis(x1 + x2 + g)", score=score), 1e-6)


@pytest.mark.parametrize("learner", ["auto", "ridge", "mpb-lasso", OLS("pairwise")])
@pytest.mark.parametrize("score", ["linear", "ame"])
def test_predictions_are_linear_in_a_held_control_with_one_slope(df, learner, score):
    if score == "ame" and learner == "mpb-lasso":
        learner = Auto(grow=False)
    data = df.assign(y=df.y + df.x1 * df.x2 + 3 * (df.x1 > 0) + df.d * df.x1)
    result = fit(data, "y ~ d + nuis(linear(x1) + x2 + x3)", learner=learner, score=score)
    result = pickle.loads(pickle.dumps(result))
    steps = np.diff([result.predict(data.head(20).assign(x1=x)) for x in (-2, 0, 2)], axis=0)
    assert np.ptp(steps) < 1e-8
    assert np.ptp(result.predict(data.head(20))) > 1


def test_did_and_user_scores_hold_controls_linear(df):
    units = pd.DataFrame({"id": range(400), "x": df.x1, "first": 2 * df.offer})
    panel = units.merge(pd.DataFrame({"t": [1, 2, 3]}), how="cross")
    panel["y"] = panel.x**2 * panel.t + np.random.default_rng(0).normal(size=1200)
    options = {"unit": "id", "time": "t", "cohort": "first"}
    plain = fsdml.did("y ~ nuis(x)", panel, learner="ols", **options).fit()
    assert_same(fsdml.did("y ~ nuis(linear(x))", panel, **options).fit(), plain, 1e-6)

    def score(theta, data, eta):
        return (data.d - eta["m"]) * (data.y - eta["l"] - theta[0] * (data.d - eta["m"]))

    nuisances = {"l": "y ~ x1 + x2", "m": "d ~ linear(x1 + x2)"}
    own = fsdml.MomentModel(score, df, nuisances=nuisances, start={"d": 0}, cluster=CLUSTER).fit()
    assert_same(own, ols(df, "y ~ d + nuis(x1 + x2)"), 1e-6)


def test_a_column_or_function_called_linear_wins(df):
    column = fit(df.rename(columns={"x1": "linear"}), "y ~ d + nuis(linear + linear(x2))")
    assert_same(column, fit(df, "y ~ d + nuis(x1 + linear(x2))"))

    def linear(x):
        return x**3

    own = fsdml.dml("y ~ d + nuis(linear(x1))", df, cluster=CLUSTER).fit()
    assert_same(own, fit(df, "y ~ d + nuis(I(x1**3))"))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ linear(d) + nuis(x1)", "stands alone inside nuis"),
        ("y ~ d + nuis(linear(x1):g)", "stands alone inside nuis"),
        ("y ~ d + nuis(linear(x1, x2))", "as a sum"),
        ("y ~ d + nuis(x1 + linear())", "as a sum"),
    ],
)
def test_misplaced_linear_is_refused(df, formula, words):
    with pytest.raises(fsdml.FormulaError, match=words):
        fit(df, formula)


@pytest.mark.parametrize("learner", ["forest", ["auto", "boost"]])
def test_a_learner_without_a_basis_refuses_linear(df, learner):
    with pytest.raises(ValueError, match="has none"):
        fit(df, "y ~ d + nuis(x1 + linear(x2))", learner=learner)


@pytest.mark.parametrize("name", ["tree", "index", "triple", "friedman"])
def test_pasted_terms_remove_the_bias_of_least_squares(name):
    data = getattr(datasets, f"make_{name}")(random_state=1)
    formula = f"y ~ d + nuis({' + '.join(c for c in data if c.startswith('x'))}{{}})"
    plain, grown = ols(data, formula.format("")), fit(data, formula.format(""))
    missed = plain.check_lack_of_fit().terms
    pasted = ols(data, formula.format("".join(f" + {term}" for term in missed)))
    assert abs(plain.params["d"] - grown.params["d"]) > 0.15
    assert abs(pasted.params["d"] - grown.params["d"]) < 0.03
    own = grown.nuisance_summary().added_terms["d"].replace(";", " +")
    again = fit(data, formula.format(f" + linear({own})"))
    assert abs(again.params["d"] - grown.params["d"]) < 0.01


def awkward():
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame({"y": rng.normal(size=n), "d": rng.normal(size=n), "x": rng.normal(size=n)})
    data["my income"] = rng.lognormal(10, 1, n).astype("float32")
    data["year"] = rng.integers(1990, 2020, n).astype("int16")
    data["tiny"] = rng.normal(size=n) * 1e-7
    data["flag"] = rng.random(n) < 0.4
    data["half"] = rng.choice([0.1, 0.7], n).astype("float32")
    data["text"] = rng.choice(["it's", 'a "b"', "c:d", "[e]"], n)
    data["stata"] = pd.Categorical(rng.choice(["no", "yes"], n), ["yes", "no"], ordered=True)
    data["code"] = rng.choice([1.0, 2.0, 7.0], n)
    data["day"] = pd.to_datetime(rng.choice(["2020-01-01", "2020-02-01", "2020-03-01"], n))
    return data.assign(band=pd.cut(rng.normal(size=n), 3))


AWKWARD = awkward()
CONTROLS = [
    "x + `my income` + year + tiny + flag + half",
    "np.log(`my income`) + I(x**2 - year) + I(x > 0) + text + stata",
    "C(code) + C(day) + band + center(x)",
    "x:text + flag:stata + year:x + C(code, contr.treatment(7))",
    "poly(x, 2) + bs(year, df=4) + i(code, ref=1) + C(text, contr.helmert)",
]


@settings(max_examples=40)
@given(st.sampled_from(CONTROLS), st.integers(0, 10**6))
def test_any_term_is_written_as_the_column_that_it_is(controls, seed):
    def built(text):
        return fsdml.dml(f"y ~ d + nuis({text})", AWKWARD)._score.design.controls

    rng, own = np.random.default_rng(seed), built(controls)
    variables = choose_variables(own, *rng.normal(size=(2, 1, own.n_rows)))
    x, factors = np.array([each.values(own.values.T) for each in variables]), []
    for j in rng.choice(len(x), rng.integers(1, 4), replace=False).tolist():
        shape, values = rng.choice(list(SHAPES)), np.unique(x[j])
        cut = values[len(values) // 2 - 1 :][:2] @ [0.7, 0.3]  # midway, a dummy's bump is constant
        factor = ShapeFactor.of(shape, j, cut, rng.choice([-1, 1]) * rng.uniform(0.5, 3))
        if not factor.jumps and (other := int(rng.integers(2 * len(x)))) < j:
            factor = ShapeFactor(shape, (other, j), (0.7, *factor.weights), factor.offset)
        factors.append(factor)
    expected = term_values([tuple(factors)], x, own.n_rows)[0]
    pasted = built(describe(tuple(factors), variables, x)).values
    if np.ptp(expected):
        assert_allclose(abs(np.corrcoef(pasted[:, 0], expected)[0, 1]), 1, atol=2e-3)
    else:
        assert not pasted.size


def test_a_minus_inside_linear_stays_inside(df):
    data = df[["y", "d", "x1", "x2", "x3", "firm", "market"]]
    expected = fit(data, "y ~ d + nuis(x1 + linear(x2 + x3))")
    for controls in ("x1 + linear(. - x1)", "linear(. - x1) + x1"):
        assert_allclose(fit(data, f"y ~ d + nuis({controls})").params, expected.params, rtol=1e-9)
