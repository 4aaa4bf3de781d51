"""Labelled input is read by its labels, and other packages by what their results say."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, fit, model, ols
from numpy.testing import assert_allclose

import fsdml


def test_an_exact_name_wins_and_an_ambiguous_one_is_refused(df):
    df = df.assign(s=df.g.map({"a": "Base", "b": "Far East", "c": "FarEast"}), **{"d-w": df.z})
    result = ols(df, "y ~ s + d + w + `d-w` + I(x1**2)")
    p = result.params
    texts = ["s[T.FarEast]", "s[T.Far East]", "d - w", "d-w", "I(x1**2) + s[T.FarEast]"]
    expected = [p.iloc[1], p.iloc[0], p["d"] - p["w"], p["d-w"], p.iloc[5] + p.iloc[1]]
    assert_allclose([result.t_test(text).effect[0] for text in texts], expected)
    with pytest.raises(fsdml.FormulaError, match="could mean"):
        result.t_test("s[T.Far  East]")


def test_labelled_matrices_are_read_by_their_labels(df):
    built, names = model(df, "y ~ d + w | z + z2 + w"), ["w", "z", "z2"]
    weight = pd.DataFrame(np.diag([1.0, 50, 7]), names, names)
    by_position = built.fit(method="one-step", initial_weight=np.diag([50.0, 7, 1]))
    result = built.fit(method="one-step", initial_weight=weight)
    assert_same(result, by_position)
    with pytest.raises(ValueError, match="the label 'zz'"):
        built.fit(initial_weight=weight.rename(columns={"z": "zz"}))
    for contrast in (pd.DataFrame({"w": [2], "d": [1]}), pd.Series({"w": 2, "d": 1})):
        assert result.t_test(contrast).effect == result.t_test("d + 2*w").effect
    reversed_cov = result.cov_params().iloc[::-1, ::-1]
    assert result.t_test("d", cov_p=reversed_cov).sd == result.t_test("d").sd
    table = fsdml.regtable(
        {"A": result, "B": result}, extra_rows={"N": pd.Series({"B": 2, "A": 1})}
    )
    assert table.to_frame().loc["N"].tolist() == ["1", "2"]


@pytest.mark.parametrize("zone", ["dateutil/Europe/Paris", "America/Argentina/Salta", "+05:30"])
def test_a_time_zone_survives_saving(df, zone, tmp_path):
    df.index = pd.date_range("2020-01-01", periods=len(df), tz=zone)
    fit(df, "y ~ d").save(tmp_path / "result")
    index = fsdml.load(tmp_path / "result").resid.index
    assert list(map(str, index)) == list(map(str, df.index))


def test_every_greek_letter_becomes_latex(df):
    letters = (
        "".join(map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3CF)])) + "ϵϕϑϖϱµθ\u0302x\u0304"
    )
    latex = fsdml.regtable(fit(df, "y ~ d"), labels={"d": letters}).as_latex()
    assert latex.isascii()
    assert r"$\hat{\theta}$$\bar{x}$" in latex


def test_the_arguments_that_statsmodels_takes(df):
    ours = ols(df, "y ~ d + w", cluster=None)
    theirs = smf.ols("y ~ d + w", df).fit(cov_type="HC0")
    double, r = 2 * theirs.cov_params(), np.array([[1.0, -1.0]])
    own, padded = double.iloc[1:, 1:], np.array([[0, 1.0, -1.0]])
    assert_allclose(ours.t_test("d = 1", own).sd, theirs.t_test("d = 1", double).sd)
    assert_allclose(ours.f_test("d, w", own).fvalue, theirs.f_test("d, w", double).fvalue)
    for option in ({"df_constraints": 1}, {"invcov": np.eye(2)}):
        tests = (each.wald_test("d = 1, w = 0", scalar=True, **option) for each in (ours, theirs))
        assert_allclose(*(test.pvalue for test in tests))
    assert_allclose(
        ours.cov_params(r_matrix=r, scale=3), 3 * padded @ theirs.cov_params().values @ padded.T
    )
    assert ours.cov_params(column="w") == pytest.approx(ours.cov_params(column=1))
    text = str(ours.summary(yname="Wage", xname=["School", "Age"], title="Returns"))
    assert all(word in text for word in ("Wage", "School", "Returns"))


def cell(results, row):
    return fsdml.regtable(results).to_frame().loc[row].iloc[-1]


def test_tables_state_only_what_statsmodels_says(df):
    ours = ols(df, "y ~ d + fe(firm)", weights="pop")
    effects = {"y ~ d": "No", "y ~ d + C(firm)": "Yes", "y ~ d + I(firm > 3)": ""}
    for formula, expected in effects.items():
        assert cell([ours, smf.ols(formula, df).fit()], "Fixed effects: firm") == expected
    assert cell([ours, ols(df, "y ~ d + nuis(C(firm))")], "Fixed effects: firm") == "Yes"
    assert cell([ours, smf.wls("y ~ d", df, weights=df["pop"]).fit()], "Weights") == "Yes"
    assert cell([ours, smf.glm("y ~ d", df, var_weights=df["pop"]).fit()], "Weights") != ""
    assert cell([ours, smf.quantreg("y ~ d", df).fit(vcov="robust")], "Covariance") == ""
    assert cell([ours, smf.logit("t ~ d", df).fit(disp=0)], "Covariance") == "Classical"
    mixed = smf.mixedlm("y ~ d", df, groups="firm").fit()
    assert "firm Var" not in fsdml.regtable(mixed).to_frame().index
    with pytest.raises(TypeError, match="several equations"):
        fsdml.regtable(smf.mnlogit("I(t + offer) ~ d", df).fit(disp=0))


@pytest.mark.filterwarnings("ignore")
def test_tables_read_effects_and_weights_from_linearmodels_and_pyfixest(df):
    linearmodels, pyfixest = pytest.importorskip("linearmodels"), pytest.importorskip("pyfixest")
    ours, effects = ols(df, "y ~ d + fe(firm)", weights="pop"), df[["firm"]].astype("category")
    indexed = df.set_axis(pd.MultiIndex.from_arrays([df.index // 2, df.index % 2]))
    y, x, w = indexed.y, indexed[["d"]], indexed["pop"]
    peers = {
        linearmodels.iv.AbsorbingLS(
            df.y, df[["d"]], absorb=effects, weights=df["pop"]
        ).fit(): "Yes",
        linearmodels.PanelOLS(y, x, other_effects=indexed[["firm"]], weights=w).fit(): "Yes",
        linearmodels.RandomEffects(y, x, weights=w).fit(): "",
        linearmodels.IV2SLS(df.y, None, df.d, df.z, weights=df["pop"]).fit(): "No",
        pyfixest.feols("y ~ d | C(firm)", df, weights="pop"): "Yes",
    }
    for peer, expected in peers.items():
        assert cell([ours, peer], "Fixed effects: firm") == expected
        assert cell([ours, peer], "Weights") in ("Yes", "pop")


def test_monte_carlo_scores_linearmodels_at_the_level_asked_for():
    linearmodels = pytest.importorskip("linearmodels")
    estimators = {
        "theirs": lambda data: linearmodels.IV2SLS.from_formula("y ~ 1 + d", data).fit(),
        "ours": lambda data: fsdml.dml("y ~ d", data).fit(),
    }
    table = fsdml.simulation.monte_carlo(fsdml.datasets.make_step, estimators, 2, param="d")
    assert table.mean_length["theirs"] == pytest.approx(table.mean_length["ours"])


def test_tables_name_the_estimand_and_no_idle_learner(df):
    results = [fit(df, "y ~ offer"), fit(df, "y ~ offer + nuis(x1)", score="att")]
    frame = fsdml.regtable(results).to_frame()
    assert frame.loc["Estimand"].tolist() == ["Linear", "ATT"]
    assert frame.loc["Learner"].tolist() == ["", "auto"]
    keyed = fsdml.regtable({"x2": fit(df, "x2 ~ d"), "x3": fit(df, "x3 ~ d")})
    assert str(keyed).count("x2") == 1


def test_summaries_keep_one_notation_and_always_describe_the_nuisances(df):
    assert "e+" not in str(fit(df.assign(y=12_000 * df.y), "y ~ d").summary())
    for formula, score in (("y ~ offer", "ate"), ("count ~ d", "poisson")):
        assert "Nuisances:" in str(fit(df, f"{formula} + nuis(x1)", score=score).summary())
