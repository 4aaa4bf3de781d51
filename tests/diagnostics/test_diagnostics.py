import numpy as np
import pandas as pd
import pytest
from helpers import CLUSTER, OVER, assert_same, double_sum, fit, model, ols, partial_out
from numpy.testing import assert_allclose
from scipy import stats

import fsdml
from fsdml import datasets


def array(size, seed, firm=0.0, market=0.0):
    """d and the error share the given standard deviations of firm and market effects."""
    rng, (i, j) = np.random.default_rng(seed), np.indices((size, size)).reshape(2, -1)
    d, y = (
        firm * rng.normal(size=size)[i]
        + market * rng.normal(size=size)[j]
        + rng.normal(size=size**2)
        for _ in range(2)
    )
    return pd.DataFrame({"y": y, "d": d, "firm": i, "market": j})


def test_a_negative_cgm_variance_falls_back_with_a_warning():
    data = array(10, 0).assign(d=lambda f: (-1.0) ** (f.firm + f.market))
    data["y"] = (
        data.d * partial_out(data.y, pd.get_dummies(data[CLUSTER].astype(str)))[:, 0] + 0.1 * data.y
    )
    with pytest.warns(fsdml.FsdmlWarning, match="not positive semi-definite.*cov_type='psd'"):
        result = model(data, "y ~ d").fit("cgm")
    assert result.cov_type == "psd"
    assert_same(result, fit(data, "y ~ d"))


def test_joint_bands_equal_the_literal_multiplier_bootstrap(df):
    result = ols(df, "y ~ d + z2 + w + z3")
    x = partial_out(df[["d", "z2", "w", "z3"]], df[[]])
    influence = x * result.resid.to_numpy()[:, None] @ np.linalg.inv(x.T @ x)
    rng = np.random.default_rng(1)
    draws = sum(
        rng.normal(size=(200_000, df[c].nunique()))
        @ pd.DataFrame(influence).groupby(df[c]).sum().to_numpy()
        for c in CLUSTER
    )
    draws = np.abs(draws / result.bse.to_numpy())
    bands = result.conf_int(joint=True)
    assert_allclose(
        (bands[1] - result.params) / result.bse, np.quantile(draws.max(axis=1), 0.95), rtol=0.01
    )
    order, expected = np.argsort(-result.tvalues.abs().to_numpy()), [0]
    for k, j in enumerate(order):
        expected.append(
            max(
                expected[-1],
                (draws[:, order[k:]].max(axis=1) >= abs(result.tvalues.iloc[j])).mean(),
            )
        )
    assert_allclose(result.adjusted_pvalues().iloc[order], expected[1:], atol=0.005)
    assert bands.equals(result.conf_int(joint=True))


def test_joint_inference_on_one_coefficient_is_pointwise(df):
    result = fit(df)
    assert_allclose(result.conf_int(joint=True), result.conf_int())
    assert_allclose(result.adjusted_pvalues(), result.pvalues)


def test_cluster_influence(df):
    formula = "y ~ d + nuis(x1)"
    table = ols(df, formula).cluster_influence().loc["market"].sort_index()
    squares = pd.Series(partial_out(df.d, df[["x1"]])[:, 0] ** 2)
    shares = squares.groupby(df.market).sum() / squares.sum()
    assert table["size"].tolist() == df.groupby("market").size().tolist()
    assert_allclose(table.leverage, shares)
    assert_allclose(table.effective_clusters, 1 / (shares**2).sum())
    assert_allclose(table["estimate[d]"][4], ols(df[df.market != 4], formula).params["d"])


def test_variance_components_equal_the_balanced_formula():
    data = array(30, 0, firm=1, market=1)
    result = ols(data, "y ~ d")
    scores = result.score_obs.to_numpy()
    own = (scores**2).sum()
    firm, market = (
        (double_sum(scores, data[[name]]).item() - own) / (900 * 29) for name in CLUSTER
    )
    parts = np.array([firm * 900 * 30, market * 900 * 30, own - 900 * (firm + market)])
    table = result.variance_components()
    assert list(table.index) == ["firm", "market", "firm:market"]
    assert_allclose(table.d, parts / parts.sum())


def test_variance_components_find_the_dimension_that_matters():
    assert ols(array(60, 1, firm=1), "y ~ d").variance_components().d["firm"] > 0.85
    shares = [ols(array(60, seed), "y ~ d").variance_components().d for seed in range(10)]
    assert pd.concat(shares)["firm:market"].mean() > 0.8


def test_complexity_follows_theorems_one_and_two(df):
    row = fit(df, learner="mpb-lasso").complexity().loc["d"]
    s = fit(df, learner="mpb-lasso").nuisance_summary().n_terms["d"] + 1
    entropy = 2 * (s + 1) * np.log(np.e * 125 / s)
    assert_allclose(
        [row.v_n, row.rate_1, row.rate_2], [2 * (s + 1), entropy / 12**0.5, entropy / 12**0.75]
    )
    learners = {"outcome": fsdml.learners.Forest(5), "treatment": fsdml.learners.MLP(max_epochs=2)}
    table = fit(df, learner=learners, check_overfit=False).complexity()
    assert table.family.tolist() == ["tree", "network", "sparse"]
    assert_allclose(table.v_n["d"], 2 * 4 * (4 * 64 + 65 * 32 + 33 + 1) * np.log(3 * 96))


@pytest.mark.parametrize(
    "data,formula,words",
    [
        (datasets.make_unbalanced(random_state=0), "y ~ d + nuis(x1)", "few or uneven"),
        (datasets.make_dense((40, 40), random_state=0), "y ~ d + nuis(.)", "degrees of freedom"),
        (datasets.make_pliv(instrument_strength=0, random_state=0), "y ~ d | z + nuis(.)", "weak"),
        (array(40, 0), "y ~ d", "degenerate"),
    ],
)
@pytest.mark.filterwarnings("ignore:The first stage is weak")
def test_notes_appear_when_they_apply(data, formula, words):
    assert sum(words in note for note in fit(data, formula).notes) == 1


def test_notes_are_absent_otherwise(df):
    (note,) = fit(datasets.make_pliv(random_state=0)).notes  # its confounding is not linear
    assert "far from that with linear controls" in note
    assert not any("adaptive" in note for note in model(df).fit("adaptive").notes)
    assert not any("many moments" in note for note in fit(df, OVER).notes)
    assert any("many moments" in note for note in fit(df, OVER + " + w").notes)


def test_t_reference(df):
    result = model(df).fit(use_t=True)
    assert_allclose(result.pvalues, 2 * stats.t.sf(abs(result.tvalues), 11))
    assert_allclose(result.conf_int(0.1)[1], result.params + stats.t.ppf(0.95, 11) * result.bse)
