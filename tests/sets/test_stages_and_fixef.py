"""First stages, reduced forms and the values of fixed effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same
from numpy.testing import assert_allclose
from set_samples import outcomes

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")


@pytest.mark.parametrize("cov_type", ["psd", "cgm", "adaptive", "jackknife"])
def test_a_linear_stage_is_that_regression_on_the_same_rows(cov_type, tmp_path):
    data = outcomes(gaps=True)
    data["e"] = data.x2 + data.y0 / 9
    options = {"cluster": "firm + market", "learner": "ols", "weights": "w"}
    rest = "z + x2 + t + x3 + nuis(x1) + fe(market)"
    stages = fsdml.dml(f"y2 ~ d + x3 + e | {rest}", data, **options).fit(cov_type).stages()
    assert stages.labels == ["d", "e", "y2"]
    stages.save(tmp_path / "stages")
    for name, stage in zip(stages.labels, fsdml.load(tmp_path / "stages"), strict=True):
        expected = fsdml.dml(f"{name} ~ {rest}", data.dropna(), **options).fit(cov_type)
        assert_same(stage, expected, 1e-7)
        assert stage.model.endog_names == name
        assert ("Reduced form" if name == "y2" else "First stage") in str(stage.summary())


@pytest.mark.parametrize(
    ("options", "fitting"),
    [
        ({}, {"cov_type": "adaptive"}),
        ({}, {"cross_fit": 2}),
        ({"learner": {"outcome": "ridge", "treatment": "ols", "instrument": "auto"}}, {}),
        ({"score": "late"}, {"cov_type": "adaptive"}),
    ],
)
def test_the_ratio_of_the_stages_is_the_estimate(options, fitting):
    data = outcomes().assign(z=lambda f: 1.0 * (f.z > 0), d=lambda f: 1.0 * (f.d > 0))
    result = fsdml.dml("y0 ~ d | z + nuis(x1 + x2)", data, cluster="firm", **options).fit(**fitting)
    first, reduced = result.stages()
    assert_allclose(reduced.params["z"] / first.params["z"], result.params["d"], rtol=1e-10)
    sandwich = first.get_robustcov_results("psd")
    assert_allclose(sandwich.tvalues["z"] ** 2, result.first_stage().f_statistic["d"], rtol=1e-8)
    with pytest.raises(ValueError, match="model of its own"):
        first.predict(data)


def test_a_flexible_stage_deletes_and_explains_as_any_fit_does():
    data, options = outcomes(), {"cluster": "firm", "learner": fsdml.learners.OLS("pairwise")}
    first = fsdml.dml("y0 ~ d | z + nuis(x1 + x2)", data, **options).fit("jackknife").stages()[0]
    assert_same(first, fsdml.dml("d ~ z + nuis(x1 + x2)", data, **options).fit("jackknife"), 1e-8)
    why = first.explain()
    assert_allclose(why.linear["z"], smf.ols("d ~ z + x1 + x2", data).fit().params["z"])
    assert_allclose(why.contributions.sum()["z"], first.params["z"] - why.linear["z"], atol=1e-10)


def test_stages_need_an_instrument_and_the_model(tmp_path):
    with pytest.raises(ValueError, match="no excluded instruments"):
        fsdml.dml("y0 ~ d", outcomes()).fit().stages()
    fsdml.dml("y0 ~ d | z", outcomes()).fit().save(tmp_path / "fit")
    with pytest.raises(fsdml.DataError, match=r"stages\(\) needs a refit"):
        fsdml.load(tmp_path / "fit").stages()


@pytest.mark.parametrize("score", ["linear", "poisson"])
def test_fixed_effects_are_the_coefficients_of_dummies(score):
    data = outcomes().sample(frac=0.8, random_state=0)
    data = data.assign(y=np.round(np.exp(1 + data.y0 / 4)), x1=data.x1 + 5, firm=-data.firm)
    formula = "y ~ d + nuis(x1 + x2) + fe(firm + market)"
    found = fsdml.dml(formula, data, learner="ols", score=score).fit().fixef()
    reference = smf.ols if score == "linear" else smf.poisson
    params = reference("y ~ 0 + C(firm) + C(market) + d + x1 + x2", data).fit(disp=0).params
    assert list(found) == ["firm", "market"]
    assert found["firm"].index.tolist() == list(range(-39, 1))
    assert_allclose(found["firm"], params.filter(like="firm"), atol=1e-5)
    assert_allclose(found["market"], [0, *params.filter(like="market")], atol=1e-5)


def test_flexible_fixed_effects_rebuild_the_predictions():
    data = outcomes()
    result = fsdml.dml("y0 ~ d | z + nuis(x1 + x2) + fe(region:market)", data, weights="w").fit()
    (effects,) = result.fixef().values()
    cells = effects.index.to_frame(index=False, name=["region", "market"])
    gaps = result.predict(cells.assign(d=1.0, x1=0.3, x2=-1.0)).to_numpy() - effects.to_numpy()
    assert np.ptp(gaps) < 1e-8 < effects.std()


@pytest.mark.filterwarnings("error")
def test_fixed_effects_that_are_not_connected_say_so():
    data = outcomes()
    data["market"] += 100 * (data.firm >= 20)
    result = fsdml.dml("y0 ~ d + fe(firm + market)", data, cluster="firm").fit("adaptive")
    with pytest.warns(fsdml.FsdmlWarning, match="more than one reference"):
        found = result.fixef()
    assert found["market"][[0, 100]].tolist() == [0, 0]
    rebuilt = sum(data[name].map(found[name]) for name in found) + result.params["d"] * data.d
    pd.testing.assert_series_equal(rebuilt, result.fittedvalues, atol=1e-7)
    with pytest.raises(ValueError, match="has no fe"):
        fsdml.dml("y0 ~ d", data).fit().fixef()
