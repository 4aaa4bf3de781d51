import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import CLUSTER, assert_same, double_sum, fit, ols
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression

import fsdml

ATE, LATE = "y ~ offer + nuis(x1 + x2)", "y ~ t | offer + nuis(x1 + x2)"


@pytest.mark.parametrize("score", ["ate", "att", "late"])
def test_equals_doubleml_given_the_same_predictions(df, score):
    dml = pytest.importorskip("doubleml")
    result = fit(df, LATE if score == "late" else ATE, score=score, cluster=None)
    eta = result.nuisance_predictions.rename(columns={"propensity": "m"})
    given = {f"ml_{name}": eta[[name]].to_numpy() for name in eta}
    given.setdefault("ml_g1", given["ml_g0"])  # the ATT does not use it
    learners = LinearRegression(), LogisticRegression()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if score == "late":
            data = dml.DoubleMLData(df, "y", "t", ["x1", "x2"], "offer")
            other = dml.DoubleMLIIVM(data, *learners, LogisticRegression())
        else:
            data = dml.DoubleMLData(df, "y", "offer", ["x1", "x2"])
            other = dml.DoubleMLIRM(data, *learners, score="ATE" if score == "ate" else "ATTE")
        other.fit(external_predictions={data.d_cols[0]: given})
    assert_allclose([result.params, result.bse], [other.coef, other.se], rtol=1e-9)


def test_weighted_att_equals_the_formula(df):
    result = ols(df, ATE, score="att", weights="pop")
    w, d = df["pop"], df.offer
    g0 = smf.wls("y ~ x1 + x2", df[d == 0], weights=w[d == 0]).fit().predict(df)
    m = smf.glm("offer ~ x1 + x2", df, family=sm.families.Binomial(), var_weights=w).fit().predict()
    contrast = d * (df.y - g0) - m * (1 - d) * (df.y - g0) / (1 - m)
    theta = (w * contrast).sum() / (w * d).sum()
    influence = (w * (contrast - d * theta) / (w * d).sum()).to_numpy()[:, None]
    assert_allclose(result.params, theta, rtol=1e-7)
    assert_allclose(result.cov_params(), double_sum(influence, df[CLUSTER]), rtol=1e-7)


@pytest.mark.parametrize("learner", ["auto", {"treatment": LogisticRegression()}])
def test_late_with_one_sided_non_compliance(df, learner):
    result = fit(df.assign(t=df.t * df.offer), LATE, score="late", learner=learner)
    assert (result.nuisance_predictions.r0 == 0).all()
    assert result.first_stage().f_statistic["t"] > 10
    assert result.params["t"] in result.weak_iv_conf_set()


def test_late_with_full_compliance_is_the_ate(df):
    assert_same(fit(df.assign(t=df.offer), LATE, score="late"), fit(df, ATE, score="ate"))


def test_clipping_is_counted_and_adjustable(df):
    loose, tight = (fit(df, ATE, score="ate", clip=level) for level in (0.01, 0.4))
    chance = tight.nuisance_predictions.propensity
    assert any(f"in {(~chance.between(0.4, 0.6)).sum()} rows" in note for note in tight.notes)
    assert not any("clipped" in note for note in loose.notes)
    assert loose.params["offer"] != tight.params["offer"]
    assert f"propensity {chance.min():.3f} to {chance.max():.3f}" in str(loose.summary())


def test_no_overlap(df):
    with pytest.raises(fsdml.IdentificationError, match="no overlap"):
        fit(df.assign(offer=df.x1 > 0), ATE, score="ate")


@pytest.mark.parametrize(
    "formula,score,error,message",
    [
        ("y ~ d + nuis(x1)", "ate", fsdml.DataError, "binary treatment"),
        ("y ~ I(t + 1)", "att", fsdml.DataError, "coded 0 and 1"),
        ("y ~ g", "att", fsdml.DataError, "several columns"),
        ("y ~ t | z", "late", fsdml.DataError, "binary instrument"),
        ("y ~ t", "late", fsdml.FormulaError, "needs one instrument"),
        ("y ~ t | offer", "ate", fsdml.FormulaError, "take none"),
        ("y ~ t + fe(firm)", "ate", fsdml.FormulaError, "cannot absorb fe"),
        ("t ~ d + fe(firm)", "logit", fsdml.FormulaError, "incidental"),
    ],
)
def test_unsuitable_models(df, formula, score, error, message):
    with pytest.raises(error, match=message):
        fit(df, formula, score=score)


def test_no_controls_is_the_difference_in_means(df):
    means = df.groupby("offer").y.mean()
    assert_allclose(fit(df, "y ~ offer", score="ate").params, np.diff(means))


def test_extrapolation_to_an_extreme_cluster_is_named(df):
    df.loc[df.firm == 3, ["x1", "offer"]] = df.loc[df.firm == 3, ["x1", "offer"]] * [1, 0] + [90, 0]
    df["y"] = np.where(df.firm == 3, 0, df.x1**2) + df.w
    with pytest.warns(fsdml.FsdmlWarning) as caught:
        fit(df, ATE, score="ate")
    assert any("'g1'" in str(w.message) and "most for firm 3" in str(w.message) for w in caught)


def test_few_treated_clusters_count_as_few_clusters():
    data = fsdml.datasets.make_pliv((60, 40), random_state=0).assign(t=lambda f: f.firm < 4)
    result, regression = fit(data, "y ~ t", score="ate"), ols(data, "y ~ t")
    assert any("few or uneven: 'firm'" in note for note in result.notes)
    leverages = (each.cluster_influence().leverage.sort_index() for each in (result, regression))
    assert_allclose(*leverages)
