"""Variances that do not exist: one that a deletion cannot identify, and one that is negative."""

import json
import warnings
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import fsdml

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
LEAD, EVENTS = "event::-6", "i(event, ref=[-1, -1000])"


def states():
    """One state adopts last, so it alone has the earliest lead."""
    rng, first = np.random.default_rng(0), np.repeat([4, 5, 6, 7, np.nan], [6, 6, 6, 1, 7])
    data = pd.MultiIndex.from_product([range(26), range(1, 9)], names=["state", "year"])
    data = data.to_frame(index=False)
    data["event"] = (data.year - first[data.state]).fillna(-1000).astype(int)
    data["x"], data["z"], noise = rng.normal(size=(3, len(data)))
    data["price"] = data.z + noise / 2
    return data.assign(y=1 + rng.poisson(np.exp(2 + 0.3 * (data.event >= 0) + data.x / 5)))


def thin(cov_type="adaptive", score="linear"):
    formula = f"y ~ {EVENTS} + nuis(x) + fe(state + year)"
    built = fsdml.dml(formula, states(), cluster="state", score=score, learner="ols")
    with pytest.warns(fsdml.FsdmlWarning, match=f"of '{LEAD}' is NaN.*without state 18"):
        return built.fit(cov_type)


@pytest.mark.parametrize("score", ["linear", "poisson"])
def test_the_other_coefficients_stand(score):
    result, data = thin("jackknife", score), states()
    assert result.bse.index[result.bse.isna()].tolist() == [LEAD]
    family, names = sm.families.Poisson() if score == "poisson" else None, result.bse.index[1:]

    def without(state):
        rows = data[data.state != state]
        events = pd.get_dummies(rows.event, prefix="event", prefix_sep="::")
        events = events.drop(columns=["event::-1", "event::-1000"])
        years = pd.get_dummies(rows.year, prefix="year", drop_first=True)
        design = pd.concat([events, rows.x, pd.get_dummies(rows.state), years], axis=1)
        return sm.GLM(rows.y, design.astype(float), family).fit(tol=1e-12).params[names]

    deviations = np.array([without(state) - result.params[names] for state in range(26)])
    assert_allclose(result.bse[names], np.sqrt(25 / 26 * (deviations**2).sum(axis=0)), rtol=1e-6)
    assert_allclose(thin("adaptive", score).bse[names], result.bse[names], rtol=0.1)


@pytest.mark.parametrize("cov_type", ["adaptive", "jackknife"])
def test_only_what_uses_it_is_missing(cov_type, tmp_path):
    result, unit = thin(cov_type), np.eye(10)
    known = (result.params.index != LEAD).tolist()
    for table in (result.summary_frame(), result.conf_int(joint=True), result.adjusted_pvalues()):
        assert pd.DataFrame(table).notna().all(axis=1).tolist() == known
    assert_allclose(result.t_test(unit).sd, result.bse)
    assert_allclose(np.diag(result.cov_params(unit)), result.bse**2)
    assert_allclose(result.delta_method(lambda p: 2 * p["event::0"]).sd, 2 * result.bse["event::0"])
    assert result.wald_test(unit[[5]]).statistic == pytest.approx(result.tvalues["event::0"] ** 2)
    with pytest.warns(fsdml.FsdmlWarning, match=f"NaN, since '{LEAD}'"):
        assert np.isnan(result.wald_test(unit[:3]).pvalue)
    assert (
        result.df_resid > 1
        and np.isfinite(result.sensitivity(param="event::0").conf_int()).all().all()
    )
    result.save(tmp_path / "result")
    assert str(fsdml.load(tmp_path / "result").summary()) == str(result.summary())
    assert LEAD in str(fsdml.regtable([result]))
    for figure in (result.plot_event_study(), result.plot_coefs(), result.plot_diagnostics()):
        assert np.isfinite(figure.axes[0].get_ylim()).all()
        plt.close(figure)


def test_with_an_instrument():
    formula = f"y ~ price + {EVENTS} | z + {EVENTS} + fe(state + year)"
    result = fsdml.dml(formula, states(), cluster="state").fit("adaptive")
    assert result.bse.index[result.bse.isna()].tolist() == [LEAD]
    assert_allclose(
        result.weak_iv_conf_set().intervals[0], result.conf_int().loc["price"], atol=0.1
    )


def test_a_lone_treated_cluster_is_refused_by_name():
    data = states().assign(law=lambda d: 1 * (d.state == 18) * (d.year > 4))
    with pytest.raises(
        fsdml.IdentificationError, match="without state 18, the coefficient of 'law'"
    ):
        fsdml.dml("y ~ law + fe(state + year)", data, cluster="state").fit("adaptive")


def cancelling(cov_type):
    rng, n = np.random.default_rng(25), 900
    data = pd.DataFrame({"a": np.arange(n) // 30, "b": np.arange(n) % 30})
    data["x"], data["d"] = rng.normal(size=(2, n))
    data["y"] = 0.3 * data.d + data.x + rng.normal(size=n)
    rows = data.query("a < 12 and b < 12")
    return fsdml.dml("y ~ d + nuis(x)", rows, cluster="a + b", learner="ols").fit(cov_type)


def test_bounds_with_a_negative_variance_fall_back_on_psd():
    bounds = cancelling("cgm").sensitivity(0.3, 0.3)
    with pytest.warns(fsdml.FsdmlWarning, match="limits use the PSD"):
        assert_allclose(bounds.conf_int(), cancelling("psd").sensitivity(0.3, 0.3).conf_int())
    assert "(psd covariance)" in " ".join(bounds.summary().split())


def test_a_negative_variance_is_never_zero():
    for seed in range(50):
        data = fsdml.datasets.make_pliv((8, 8), random_state=seed)
        data["y"], data["d"], data["z"] = np.random.default_rng(seed).normal(size=(3, 64))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = fsdml.dml("y ~ d + z", data, cluster="firm + market").fit("cgm-raw")
            except fsdml.IdentificationError:
                continue
        if any("some contrasts have a negative" in str(each.message) for each in caught):
            break
    worst = np.linalg.eigh(result.cov_params())[1][:, 0]
    with pytest.warns(fsdml.FsdmlWarning, match="is negative"):
        assert np.isnan(result.t_test(worst).sd).all()


@pytest.mark.parametrize("cluster", [None, "state", "state + year"])
def test_a_first_release_file_with_effects(cluster, tmp_path):
    built = fsdml.dml("y ~ x + fe(state)", states().query("year < 4"), cluster=cluster)
    built.fit("jackknife").save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        manifest = json.loads(new.read("result.json")) | {"version": 1}
        for name in new.namelist():
            old.writestr(name, json.dumps(manifest) if name == "result.json" else new.read(name))
    loaded = fsdml.load(tmp_path / "old")
    assert_allclose(loaded.get_robustcov_results("jackknife").bse, built.fit("jackknife").bse)
    if cluster:
        assert_allclose(loaded.get_robustcov_results("adaptive").bse, built.fit("adaptive").bse)
    else:
        with pytest.raises(fsdml.DataError, match="lacks what that needs for its fixed effects"):
            loaded.get_robustcov_results("adaptive")
