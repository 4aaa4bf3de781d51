"""Group effects and curves, against statsmodels, linearmodels and literal refits."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix
from helpers import CLUSTER, as_moment_model, double_sum, fit, model, ols, partial_out
from numpy.testing import assert_allclose

import fsdml

CONTROLS = "nuis(x1 + x2 + g)"
pytestmark = pytest.mark.filterwarnings("ignore:The coefficient on")


def residuals(df, names, weights=None):
    return partial_out(df[names], pd.get_dummies(df[["x1", "x2", "g"]], dtype=float), weights).T


def dummies(df):
    return pd.get_dummies(df.g, dtype=float).to_numpy()


def test_linear_group_effects_equal_statsmodels(df):
    y, d = residuals(df, ["y", "d"], df["pop"])
    options = {"groups": df[CLUSTER].to_numpy(), "use_correction": False}
    peer = sm.WLS(y, d[:, None] * dummies(df), df["pop"]).fit(cov_type="cluster", cov_kwds=options)
    result = model(df, f"y ~ d + {CONTROLS}", learner="ols", weights="pop").fit("cgm-raw")
    effects = result.group_effects("g")
    assert list(effects.params.index) == ["a", "b", "c"]
    assert_allclose(effects.params, peer.params, rtol=1e-8)
    assert_allclose(effects.cov_params(), peer.cov_params(), rtol=1e-8)
    expected = peer.wald_test("x1 = x2, x1 = x3", scalar=True)
    assert_allclose(effects.equality_test().pvalue, expected.pvalue, rtol=1e-8)
    assert_allclose(effects.wald_test("a = b, b = c").pvalue, expected.pvalue, rtol=1e-8)
    assert f"p-value = {expected.pvalue:.4f}" in str(effects.summary())


def test_instrumented_group_effects_equal_linearmodels(df):
    iv = pytest.importorskip("linearmodels.iv")
    y, d, z = residuals(df, ["y", "d", "z"])
    peer = iv.IV2SLS(y, None, d[:, None] * dummies(df), z[:, None] * dummies(df))
    peer = peer.fit(cov_type="clustered", clusters=df.firm)
    effects = (
        ols(df, f"y ~ d | z + {CONTROLS}").get_robustcov_results(cluster="firm").group_effects("g")
    )
    assert_allclose(effects.params, peer.params, rtol=1e-8)
    assert_allclose(effects.bse, peer.std_errors, rtol=1e-8)


@pytest.mark.parametrize(("formula", "score"), [("t", "ate"), ("t", "att"), ("t | offer", "late")])
def test_treatment_effects_are_ratios_within_groups(df, formula, score):
    result = ols(df, f"y ~ {formula} + {CONTROLS}", score=score)
    eta, assigned = result.nuisance_predictions, df.offer if score == "late" else df.t
    m = eta.propensity.clip(0.01, 0.99)

    def robust(target, low, high):
        return (
            high - low + assigned * (target - high) / m - (1 - assigned) * (target - low) / (1 - m)
        )

    if score == "att":
        a, b = (df.t - m) / (1 - m) * (df.y - eta.g0), df.t
    else:
        a, b = (
            robust(df.y, eta.g0, eta.g1),
            robust(df.t, eta.r0, eta.r1) if score == "late" else 1 + 0 * m,
        )
    totals, effects = b.groupby(df.g).sum(), result.group_effects("g")
    expected = a.groupby(df.g).sum() / totals
    influence = ((a - b * df.g.map(expected)) / df.g.map(totals)).to_numpy()[:, None] * dummies(df)
    assert_allclose(effects.params, expected, rtol=1e-8)
    assert_allclose(effects.cov_params(), double_sum(influence, df[CLUSTER]), rtol=1e-8)


@pytest.mark.parametrize("cov_type", ["psd", "cgm", "jackknife", "adaptive"])
@pytest.mark.parametrize(
    ("formula", "score"), [("d | z + z2", "linear"), ("t", "att"), ("d", "ame"), ("C(arm)", "ate")]
)
def test_a_constant_curve_is_the_estimate_itself(df, formula, score, cov_type):
    df["arm"] = np.arange(len(df)) % 3
    result = model(df, f"y ~ {formula} + nuis(x1)", score=score, learner="ols").fit(cov_type)
    assert_allclose(result.cate("1").summary_frame(), result.summary_frame(), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "score", "cluster", "rtol"),
    [
        ("d | z", "linear", "firm + market", 1e-7),
        ("d + w", "linear", "dyad(firm, market)", 1e-7),
        ("d + fe(firm)", "linear", "firm", 1e-7),
        ("t", "ate", "firm + time(market)", 0.03),
    ],
)
def test_deletions_refit_the_nuisances(df, formula, score, cluster, rtol):
    def effects(data, cov_type):
        options = {"cluster": cluster if cov_type != "psd" else None, "weights": "pop"}
        built = fsdml.dml(
            f"y ~ {formula} + {CONTROLS}", data, score=score, learner="ols", **options
        )
        result = built.fit(cov_type)
        return result.group_effects("half" if "fe" in formula else "g"), result.cate("x1")

    df["half"] = df.firm % 2
    found = effects(df, "adaptive")
    dimension = found[0]._record.clusters[0]
    refits = [effects(df[~dimension.members(k)], "psd") for k in range(3)]
    for j, each in enumerate(found):
        quick = each._record.replicates[0].estimates
        assert_allclose(
            quick[:3], [refit[j].params for refit in refits], atol=rtol * each.bse.max()
        )


def short_panel(n_periods, staggered):
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(3000 * n_periods), n_periods)
    data = pd.DataFrame({"firm": firm, "year": year, "big": rng.integers(2, size=len(firm))})
    data["d"] = rng.normal(size=len(data)) + rng.normal(size=3000)[firm]
    if staggered:  # the second group is treated sooner and more often
        data["big"] = firm % 2
        data["d"] = 1.0 * (year >= rng.integers(2, np.where(np.arange(3000) % 2, 6, 30))[firm])
    return data.assign(y=(1 + 2 * data.big) * data.d + rng.normal(size=len(data)))


@pytest.mark.parametrize(("periods", "staggered"), [(3, False), (8, True)])
def test_fixed_effects_do_not_blur_the_groups(periods, staggered):
    data = short_panel(periods, staggered)
    result = ols(
        data,
        "y ~ d + nuis(big) + fe(firm + year)" if not staggered else "y ~ d + fe(firm + year)",
        cluster="firm",
    )
    effects = result.group_effects("big")
    assert (abs(effects.params - [1, 3]) < 3 * effects.bse).all()
    assert effects.bse.max() < 0.08
    assert "net of the fixed effects" in str(effects.summary())
    assert any("d:C(g)" in note for note in effects.notes)


def test_a_curve_and_its_bands(df):
    result = ols(df, f"y ~ d + {CONTROLS}", cluster="firm")
    curve, new = (
        result.cate("bs(x1, df=4)"),
        pd.DataFrame({"x1": [-1, 0, np.nan, 1.5]}, list("pqrs")),
    )
    basis, (y, d) = model_matrix("bs(x1, df=4)", df), residuals(df, ["y", "d"])
    options = {"groups": df.firm, "use_correction": False}
    peer = sm.OLS(y, d[:, None] * basis.to_numpy()).fit(cov_type="cluster", cov_kwds=options)
    expected = peer.get_prediction(basis.model_spec.get_model_matrix(new.dropna()).to_numpy())
    table = curve.predict(new)
    assert table.loc["r"].isna().all()
    table = table.dropna()
    assert_allclose(table[["ci_lower", "ci_upper"]], expected.conf_int(), rtol=1e-8)
    critical = (table.band_upper - table.coef) / table.std_err
    assert_allclose(critical, critical.iloc[0])
    assert 2.3 < critical.iloc[0] < np.sqrt(11.07)  # under Scheffé's value for five terms
    assert curve.predict().index.equals(df.index)
    assert len(curve.plot().axes[0].collections) == 3
    plt.close("all")


def test_the_adaptive_curve_agrees_with_t_test(df):
    curve = model(df, f"y ~ d + {CONTROLS}").fit("adaptive").cate("x1 + g")
    table = curve.predict(pd.DataFrame({"x1": [0.5, -2], "g": ["c", "a"]}))
    test = curve.t_test([[1, 0.5, 0, 1], [1, -2, 0, 0]])
    assert_allclose(table[["ci_lower", "ci_upper"]], test.conf_int(), rtol=1e-8)
    assert (table.band_upper > table.ci_upper).all()
    assert "at g = " in curve.plot().axes[0].get_xlabel()
    plt.close("all")


def test_levels_keep_their_order_and_type(df):
    df["size"] = pd.Categorical(df.g, ["c", "unused", "a", "b"], ordered=True)
    df["old"] = (df.x3 > 0).astype(int)
    result = fit(df, "y ~ d + nuis(np.exp(x1 / 9) + size + old)")
    assert list(result.group_effects("size").params.index) == ["c", "a", "b"]
    by_number = result.group_effects("old")
    assert list(by_number.conf_int(joint=True).index) == [0, 1]
    assert_allclose(by_number.t_test(pd.Series({1: 1.0})).effect, by_number.params[1])
    assert result.group_effects(["size", "old"]).params.index[1] == ("c", 1)
    assert list(result.group_effects("x1 > 0").params.index) == [False, True]
    assert "old[1]" in fsdml.regtable([result, by_number]).as_text()
    assert_allclose(pickle.loads(pickle.dumps(by_number)).bse, by_number.bse)
    by_number.plot(), fsdml.coefplot([by_number], joint=True)
    plt.close("all")


def test_they_follow_cross_fitting_and_any_learner(df):
    built = model(df, f"y ~ d + {CONTROLS}", learner=fsdml.learners.Forest(10), check_overfit=False)
    result = built.fit(cross_fit=2, n_rep=3)
    assert_allclose(result.cate("1").summary_frame(), result.summary_frame(), rtol=1e-8)


def test_a_group_in_few_clusters_is_named(df):
    df["lone"] = np.where(df.firm.isin([3, 4]), "alone", "rest")
    result = ols(df, "y ~ d + nuis(x1) + fe(firm)", cluster="firm")
    df["lone"] = "later edits do not count"
    with pytest.warns(fsdml.FsdmlWarning, match="'alone' rests on [12].. effective"):
        result.group_effects("lone")


def test_what_is_refused(df, tmp_path):
    df["t"] = df.t.where(df.g != "c", 0)
    result = ols(df, "y ~ d + nuis(x1 + I(x2**2 > 1) + g)")
    for call, message in [
        (lambda: result.group_effects("offer"), r"neither a control nor absorbed.*Add C\(offer\)"),
        (lambda: result.cate("x2"), "neither a control"),
        (lambda: result.group_effects("x1"), "400 levels.*cate"),
        (lambda: result.group_effects("gg"), "Did you mean 'g'"),
        (lambda: result.group_effects(df.g), "must name a column"),
        (lambda: result.cate("x1 + I(2 * x1)"), "collinear"),
        (lambda: result.cate("y ~ x1"), "right side"),
        (lambda: result.cate("x1").predict(df[["x2"]]), "lack 'x1'"),
        (lambda: result.cate("g").predict({"g": ["z"]}), "unseen levels"),
        (lambda: result.group_effects("g").predict(df), "cate"),
        (lambda: result.group_effects("g").save(tmp_path / "x"), "no file format"),
        (lambda: ols(df, "y ~ t + nuis(g)").group_effects("g"), "does not vary in the group 'c'"),
        (lambda: ols(df, "offer ~ d + nuis(g)", score="logit").cate("g"), "score='ame'"),
        (lambda: as_moment_model(df).fit().group_effects("g"), "Fit each group apart"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    result.save(tmp_path / "result")
    with pytest.raises(fsdml.DataError, match="loaded without"):
        fsdml.load(tmp_path / "result").group_effects("g")


def test_a_block_design_identifies_only_its_treated_periods():
    firm, year = np.divmod(np.arange(1600), 8)
    data = pd.DataFrame({"firm": firm, "year": year, "big": firm % 2, "late": year > 5})
    data["d"] = data.big * (year >= 4)
    data["y"] = data.d * (1 + 2 * data.late) + np.random.default_rng(1).normal(size=1600)
    result = ols(data, "y ~ d + fe(firm + year)", cluster="firm")
    expected = ols(data, "y ~ d:C(late) + fe(firm + year)", cluster="firm")
    assert_allclose(result.group_effects("late").params, expected.params, atol=0.1)
    for formula in ("C(year)", "big", "bs(year, df=4)"):
        with pytest.raises(fsdml.IdentificationError, match="does not vary"):
            result.cate(formula)


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_curve_needs_variation_of_its_own(df):
    df["t"] = df.t.where(df.g != "c", 0)
    for result in (ols(df, "y ~ t + nuis(g)", score="att"), ols(df, "y ~ d:g + nuis(g)")):
        with pytest.raises(fsdml.IdentificationError, match="does not vary"):
            result.cate("g")
    by_level = ols(df, "y ~ d + fe(market)").cate("C(market)").plot()
    assert len(by_level.axes[0].lines[0].get_xdata()) == 12
    plt.close("all")


def test_a_small_blur_is_divided_out():
    data = short_panel(16, False)
    data["y"] = data.y + 50 * data.d * (data.year == 0) * (
        data.firm % 2 - 0.5
    )  # noise that hides it
    formula = "y ~ d + nuis(big) + fe(firm)"
    plain, divided = (
        model(data[data.firm < 300], formula, cluster="firm", learner=each).fit("adaptive")
        for each in ("ols", "auto")
    )
    plain, divided = (each.group_effects("big").t_test([-1, 1]) for each in (plain, divided))
    assert_allclose(
        [divided.effect / plain.effect, divided.sd[0] / plain.sd[0]], 15 / 14, rtol=0.01
    )
