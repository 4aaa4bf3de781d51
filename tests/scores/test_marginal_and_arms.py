import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import CLUSTER, assert_same, double_sum, fit, model, ols
from numpy.testing import assert_allclose

import fsdml


def uneven_slopes(seed):
    """The slope is larger where d varies more, so the linear coefficient overstates its mean."""
    rng = np.random.default_rng(seed)
    x1, x2, v, u = rng.standard_normal((4, 6000))
    d = 0.5 * x2 + np.exp(0.35 * x1) * v
    frame = pd.DataFrame({"x1": x1, "x2": x2, "d": d, "y": d * (1 + x1) + np.sin(d) + x2**2 + u})
    return frame.assign(firm=rng.integers(40, size=6000), slope=1 + x1 + np.cos(d))


@pytest.fixture
def curved():
    return uneven_slopes(0)


def test_the_marginal_effect_is_not_the_linear_coefficient():
    errors = []
    for data in map(uneven_slopes, range(8)):
        linear, marginal = (
            fit(data, "y ~ d + nuis(x1 + x2)", cluster="firm", score=s) for s in ("linear", "ame")
        )
        errors.append(marginal.params["d"] - data.slope.mean())
        assert linear.params["d"] > data.slope.mean() + 0.3
    assert abs(np.mean(errors)) < marginal.bse["d"] < 0.03
    best_line = np.polyfit(data.x1, data.slope, 1)[0]
    assert_allclose(marginal.cate("x1").params["x1"], best_line, atol=0.1)


def test_a_binary_outcome(curved):
    chance = 1 / (1 + np.exp(-curved.d - curved.x1))
    curved["y"] = np.random.default_rng(1).random(len(curved)) < chance
    result = model(curved, "y ~ d + nuis(x1 + x2)", cluster="firm", score="ame").fit("adaptive")
    assert abs(result.params["d"] - (chance * (1 - chance)).mean()) < 2.5 * result.bse["d"] < 0.03


def test_without_a_penalty_it_is_the_least_squares_plug_in(df):
    formula = "y ~ d + nuis(x1 + g) + fe(firm)"
    assert_same(ols(df, formula, score="ame", weights="pop"), ols(df, formula, weights="pop"))
    df["dose"] = df.d.round().clip(-3, 3)  # too few values for splines
    learner = fsdml.learners.OLS("additive")
    result = fit(df, "y ~ dose + nuis(offer)", score="ame", learner=learner)
    peer = smf.ols("y ~ offer * (dose + I(dose**2))", df).fit()
    slopes = (
        peer.predict(df.assign(dose=df.dose + 1)) - peer.predict(df.assign(dose=df.dose - 1))
    ) / 2
    assert_allclose(result.params, slopes.mean(), rtol=1e-8)


def test_it_ignores_units_and_row_order(df):
    other = df.assign(d=5 - 100 * df.d, y=df.y / 10, x1=3 * df.x1).sample(frac=1, random_state=0)
    first, second = (
        model(x, "y ~ d + nuis(x1 + g)", score="ame").fit("adaptive") for x in (df, other)
    )
    assert_allclose(
        [first.params, first.bse], [-1000 * second.params, 1000 * second.bse], rtol=1e-6
    )


@pytest.mark.parametrize(("formula", "score", "rtol"), [("d", "ame", 1e-7), ("g", "ate", 0.02)])
def test_quick_deletions_equal_refits(df, monkeypatch, formula, score, rtol):
    def errors():
        built = model(df, f"y ~ {formula} + nuis(x1 + x2)", score=score, weights="pop")
        return built.fit("adaptive").bse

    quick = errors()
    monkeypatch.setattr(
        type(model(df, f"y ~ {formula}", score=score)._score), "shortcut", lambda *_: None
    )
    assert_allclose(quick, errors(), rtol=rtol)


@pytest.mark.parametrize(("formula", "score"), [("d", "ame"), ("g", "ate")])
def test_they_cross_fit_and_save(df, formula, score, tmp_path):
    built = model(df, f"y ~ {formula} + nuis(x1)", score=score, cluster="dyad(firm, market)")
    result = built.fit(cross_fit=6)
    assert (abs(result.params - built.fit().params) < 2 * result.bse).all()
    result.save(tmp_path / "result")
    assert str(fsdml.load(tmp_path / "result").summary()) == str(result.summary())


def test_each_arm_is_set_against_the_base(df):
    signals = {}
    for arm in "abc":
        chosen = 1.0 * (df.g == arm)
        mean = smf.ols("y ~ x1 + x2", df[df.g == arm]).fit().predict(df)
        chance = smf.logit("chosen ~ x1 + x2", df).fit(disp=0, tol=1e-12).predict(df)
        signals[arm] = mean + chosen * (df.y - mean) / chance
    contrasts = pd.DataFrame(signals).eval("b = b - a\nc = c - a")[["b", "c"]]
    result = ols(df, "y ~ g + nuis(x1 + x2)", score="ate")
    assert list(result.params.index) == ["g[T.b]", "g[T.c]"]
    assert_allclose(result.params, contrasts.mean(), rtol=1e-7)
    influence = (contrasts - contrasts.mean()).to_numpy() / len(df)
    assert_allclose(result.cov_params(), double_sum(influence, df[CLUSTER]), rtol=1e-7)
    other = ols(df, "y ~ C(g, contr.treatment('c')) + nuis(x1 + x2)", score="ate")
    assert_allclose(other.params.iloc[0], -result.params.iloc[1])
    assert_allclose(
        other.sensitivity().robustness_value, result.sensitivity(param="g[T.c]").robustness_value
    )
    halves = result.group_effects("x1 > 0")
    assert_allclose(halves.params, contrasts.groupby(df.x1 > 0).mean().T.stack(), rtol=1e-7)


def test_an_arm_without_overlap_is_named(df):
    df["g"] = df.g.where((df.g != "c") | (df.x1 + df.w / 2 > 1.5), "b")
    with pytest.warns(fsdml.FsdmlWarning) as caught:
        ols(df, "y ~ g + nuis(x1)", score="ate")
    assert any("Overlap is poor" in str(w.message) and "g[T.c]" in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("t", {"score": "ame"}, "score='ate'"),
        ("d + w", {"score": "ame"}, "one treatment"),
        ("d | z", {"score": "ame"}, "no instruments"),
        ("d", {"score": "ame", "learner": "forest"}, "'auto', 'ols' or 'ridge'"),
        ("count", {"score": "ate"}, r"one C\(\) term"),
        ("t + offer", {"score": "ate"}, "several columns"),
        ("g", {"score": "att"}, "several columns"),
    ],
)
def test_what_they_refuse(df, formula, options, message):
    with pytest.raises(ValueError, match=message):
        model(df, f"y ~ {formula} + nuis(x1)", **options)
