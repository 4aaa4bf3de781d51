"""time() and dyad(), against literal sums over every two rows, refits and other software."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from dependent_samples import FORMULA, network, panel
from helpers import assert_same, partial_out
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LassoCV

import fsdml
from fsdml.sample.folds import holdout, tuning_folds

PLAIN = "y ~ d + x1 + x2 + x3"


@pytest.fixture(scope="module")
def trade():
    """Sparse and directed, with gaps in time, self-pairs, repeats and nodes that only import."""
    rng = np.random.default_rng(0)
    data = network(0, n_nodes=16, n_years=16, rho=0.5).sample(700, replace=True, random_state=0)
    data = data[(data.a < 14) & ~data.year.isin([3, 8, 9])].reset_index(drop=True)
    n = len(data)
    data.loc[:20, "b"] = data.a[:21]
    data["y"] += rng.normal(size=n)
    data["z"], data["z2"] = data.d + rng.normal(size=n), data.d + rng.normal(size=n)
    data["offer"] = 1.0 * (data.t + rng.normal(size=n) / 2 > 0.5)
    data["count"] = rng.poisson(np.exp(0.2 * data.d + 0.2 * data.x1))
    data["good"], data["w"] = rng.integers(12, size=n), rng.uniform(0.5, 2, n)
    return data.assign(y=data.y + 0.5 * np.sin(data.good) * data.d)


def ols(data, cluster, cov_type="psd", formula=FORMULA, weights=None, **options):
    model = fsdml.dml(formula, data, cluster=cluster, learner="ols", weights=weights)
    return model.fit(cov_type, **options)


def influence(data, weights=None):
    y, d = partial_out(data[["y", "d"]], data[["x1", "x2", "x3"]], weights).T
    z = d if weights is None else d * weights.to_numpy()
    return z * (y - d * (z @ y) / (z @ d)) / (z @ d)


def same(left, right):
    return left.to_numpy()[:, None] == right.to_numpy()


def kernels(data, lags):
    """Each dimension's dependence between every two rows."""
    distance = np.abs(data.year.to_numpy()[:, None] - data.year.to_numpy())
    a, b = data.a, data.b
    return {
        "good": 1.0 * same(data.good, data.good),
        f"time(year, lags={lags})": np.maximum(1 - distance / (lags + 1), 0),
        "dyad(a, b)": 1.0 * (same(a, a) | same(a, b) | same(b, a) | same(b, b)),
    }


def bartlett_factor(width, span):
    return 1 - width / span + (width / span) ** 2 / 3


@pytest.mark.parametrize("lags", [0, 2])
@pytest.mark.parametrize("chosen", [[1], [2], [0, 1], [0, 2], [2, 1], [1, 0, 2]])
def test_the_sandwiches_are_literal_double_sums(trade, chosen, lags):
    s, every = influence(trade, trade.w), kernels(trade, lags)
    names, matrices = ([list(part)[k] for k in chosen] for part in (every, every.values()))
    either = 1 - np.prod([1 - matrix for matrix in matrices], axis=0)
    cgm = ols(trade, names, "cgm-raw", weights="w")
    assert_allclose(cgm.bse**2, s @ either @ s, rtol=1e-8)
    by_node = sum(s[(trade.a == n) | (trade.b == n)].sum() ** 2 for n in range(16))
    h, (by_good, by_time, _) = bartlett_factor(lags + 1, 16), (s @ m @ s for m in every.values())
    psd = np.array([by_good, by_time / h, by_node])[chosen].sum()
    assert_allclose(ols(trade, " + ".join(names), weights="w").bse ** 2, psd, rtol=1e-8)
    if 1 in chosen:
        corrected = cgm.get_robustcov_results("cgm-raw", use_correction=True)
        assert_allclose(corrected.bse**2, cgm.bse**2 / h, rtol=1e-8)


def test_the_chosen_lags_follow_andrews_rule():
    data = panel(3, 0.8)
    sums = np.bincount(data.year - 1980, influence(data))
    rho = sums[1:] @ sums[:-1] / (sums[:-1] @ sums[:-1])
    lags = int(1.8171 * (rho**2 / (1 - rho**2) ** 2 * 40) ** (1 / 3))
    assert lags > 2
    for kind in ("psd", "cgm"):
        result = ols(data, "firm + time(year)", kind)
        assert_same(result, ols(data, f"firm + time(year, lags={lags})", kind))
        assert f"{lags} lags with Bartlett weights" in str(result.summary())
    assert any("act like about" in note and "adaptive" in note for note in result.notes)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in pyfixest
def test_the_time_forms_equal_statsmodels_and_pyfixest():
    data = panel(1, 0.6, n_firms=15, n_years=20)

    def variance(kind, **options):
        options = {"use_correction": False, **options}
        return smf.ols(PLAIN, data).fit(cov_type=kind, cov_kwds=options).bse["d"] ** 2

    by_firm = variance("cluster", groups=data.firm)
    kraay = variance("hac-groupsum", time=(data.year - 1980).to_numpy(), maxlags=3)
    newey = variance("hac-panel", groups=data.firm.to_numpy(), maxlags=3)
    assert_allclose(ols(data, "time(year, lags=3)", "cgm").bse ** 2, kraay, rtol=1e-8)
    both = ols(data, "firm + time(year, lags=3)", "cgm")
    assert_allclose(both.bse**2, by_firm + kraay - newey, rtol=1e-8)
    options = {"time_id": "year", "panel_id": "firm", "lag": 3}
    pf = pytest.importorskip("pyfixest")
    plain = pf.ssc(k_adj=False, G_adj=False)
    peer = pf.feols(PLAIN, data, vcov="DK", vcov_kwargs=options, ssc=plain)
    assert_allclose(peer.se()["d"] ** 2, kraay, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The fixed effects")
@pytest.mark.parametrize("effects", ["", "a", "a + b", "good + year", "a:b"])
def test_the_jackknife_deletes_nodes_and_blocks(trade, effects):
    formula = FORMULA + (f" + fe({effects})" if effects else "")
    result = ols(trade, "dyad(a, b) + time(year)", "jackknife", formula, "w")
    block = trade.year.rank(method="dense").sub(1) * 4 // 13
    nodes = [(trade.a == n) | (trade.b == n) for n in range(16)]
    variance = 0
    for sets in (nodes, [block == k for k in range(4)]):
        refits = [ols(trade[~rows], None, "psd", formula, "w").params["d"] for rows in sets]
        variance += (1 - 1 / len(sets)) * ((refits - result.params["d"]) ** 2).sum()
    assert_allclose(result.bse**2, variance, rtol=1e-7)
    assert result.df_resid == 3
    assert "4 blocks" in str(result.summary())


def test_the_adaptive_rule(trade):
    s = pd.Series(influence(trade))
    pairs = s[trade.a != trade.b].groupby(
        [trade[["a", "b"]].min(axis=1), trade[["a", "b"]].max(axis=1)]
    )
    nodes = ols(trade, "dyad(a, b)", "jackknife").bse["d"] ** 2
    expected = max(nodes - (pairs.sum() ** 2).sum(), nodes / 2)
    assert_allclose(ols(trade, "dyad(a, b)", "adaptive").bse ** 2, expected, rtol=1e-8)
    data = panel(0, 0.6)
    cells = pd.Series(influence(data)).groupby([data.firm, (data.year - 1980) // 8]).sum()
    one_way = [ols(data, each, "jackknife").bse["d"] ** 2 for each in ("firm", "time(year)")]
    result = ols(data, "firm + time(year)", "adaptive")
    assert_allclose(result.bse**2, max(sum(one_way) - cells @ cells, *one_way), rtol=1e-8)
    assert result.df_resid == 4
    assert ols(data, "firm + time(year, lags=12)", "adaptive").df_resid == 2


@pytest.mark.filterwarnings("ignore:The CGM terms nearly cancel")
def test_the_gmm_weight_uses_them(trade):
    y, d, *z = partial_out(trade[["y", "d", "z", "z2"]], trade[["x1", "x2", "x3"]]).T
    z, matrices = np.transpose(z), list(kernels(trade, 2).values())
    weight = np.linalg.inv(z.T @ z)
    for _ in range(2):
        theta = (d @ z @ weight @ z.T @ y) / (d @ z @ weight @ z.T @ d)
        scores = z * (y - theta * d)[:, None]
        weight = np.linalg.inv(scores.T @ (1 - (1 - matrices[1]) * (1 - matrices[2])) @ scores)
    formula = "y ~ d | z + z2 + nuis(x1 + x2 + x3)"
    result = ols(trade, "time(year, lags=2) + dyad(a, b)", "cgm", formula)
    assert_allclose(result.params, theta, rtol=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_time_limits_the_degrees_of_freedom_as_far_as_it_matters(seed):
    """Shocks to years of growing size take the weight of the units' t from 1 to 0."""
    data = panel(seed, 0.6)
    shocks = data.groupby("year")[["y", "d"]].transform("mean")
    data[["y", "d"]] -= (1 - seed / 5) * shocks
    cells = pd.Series(influence(data)).groupby([data.firm, (data.year - 1980) // 8]).sum()
    ratio = cells @ cells / ols(data, "time(year)", "jackknife").bse["d"] ** 2
    s = pd.Series(influence(data))
    by_years = s @ s / (s.groupby(data.year).sum() ** 2).sum()
    weight = np.clip(min(4 * ratio - 1, 4.8 * by_years - 3), 0, 1)
    units = stats.t.ppf(0.975, ols(data, "firm", "adaptive").df_resid)
    result = ols(data, "firm + time(year)", "adaptive")
    blocks = stats.t.ppf(0.975, 4)
    critical = (result.conf_int().iloc[0, 1] - result.params["d"]) / result.bse["d"]
    assert_allclose(critical**2, weight * units**2 + (1 - weight) * blocks**2, rtol=1e-6)
    assert_allclose(result.t_test("d = 0").pvalue, result.pvalues["d"], rtol=1e-8)


def own_score(data, cluster):
    def score(theta, data, eta):
        return (data.y - eta["l"] - theta[0] * (data.d - eta["r"])) * (data.d - eta["r"])

    nuisances = {"l": "y ~ x1", "r": "d ~ x1"}
    return fsdml.MomentModel(score, data, nuisances=nuisances, start={"d": 0}, cluster=cluster)


@pytest.mark.parametrize("cluster", ["good + time(year)", "dyad(a, b)", "dyad(a, b) + time(year)"])
@pytest.mark.parametrize(
    ("formula", "score"),
    [
        ("y ~ d | z + z2", "linear"),
        ("yt ~ t", "ate"),
        ("yt ~ t", "att"),
        ("yt ~ t | offer", "late"),
        ("t ~ d", "logit"),
        ("count ~ d + fe(good)", "poisson"),
        (None, None),
    ],
)
@pytest.mark.filterwarnings("ignore:The coefficient on")
def test_every_score_and_covariance_takes_them(trade, cluster, formula, score, tmp_path):
    options = {"cluster": cluster, "score": score, "weights": "w", "learner": "ols"}
    model = (
        fsdml.dml(f"{formula} + nuis(x1)", trade, **options) if score else own_score(trade, cluster)
    )
    psd, adaptive, refits = (model.fit(kind) for kind in ("psd", "adaptive", "jackknife"))
    for quick, exact in zip(adaptive._record.replicates, refits._record.replicates, strict=True):
        spread = exact.estimates.std()
        assert_allclose(quick.estimates, exact.estimates, atol=0.1 * spread)
    assert 0.5 < (adaptive.bse / psd.bse).item() < 2
    adaptive.save(tmp_path / "result")
    loaded = fsdml.load(tmp_path / "result")
    assert str(loaded.summary()) == str(adaptive.summary())
    assert_same(loaded.get_robustcov_results("psd"), psd)
    assert cluster.split(" + ")[-1] in fsdml.regtable(loaded).as_text()
    assert len(loaded.cluster_influence()) == sum(psd.n_clusters.values())
    if adaptive._record.about.instrumented:
        assert adaptive.params.item() in adaptive.weak_iv_conf_set()
        assert psd.params.item() in psd.weak_iv_conf_set()


@pytest.mark.parametrize("learner", ["auto", "mpb-lasso", "ridge", "boost", LassoCV(cv=2)])
@pytest.mark.filterwarnings("ignore::fsdml.OverfitWarning")
def test_learners_take_them(learner):
    data = network(0, n_nodes=20, directed=False, n_years=12, node_scale=0.3)
    result = fsdml.dml(FORMULA, data, cluster="dyad(a, b) + time(year)", learner=learner).fit()
    assert abs(result.params["d"] - 1) < 3 * result.bse["d"]


def test_folds_keep_nodes_and_blocks_apart(trade):
    model = fsdml.dml(FORMULA, trade, cluster="dyad(a, b) + time(year)", learner="ols")
    clusters = model._score.sample.clusters
    (folds,), _ = tuning_folds(clusters, "strict", 5)
    for train, test in [*folds.splits(), map(np.flatnonzero, holdout(clusters[:1]))]:
        assert not set(trade[["a", "b"]].values[train].flat) & set(
            trade[["a", "b"]].values[test].flat
        )
    for train, test in folds.splits():
        assert not trade.year[train].between(trade.year[test].min(), trade.year[test].max()).any()
    result = model.fit(cross_fit=4)
    left, right, block = result.cross_fit_folds[0].to_numpy().T
    held = [left[30], right[30]]
    train = ~np.isin(left, held) & ~np.isin(right, held) & (block != block[30])
    expected = smf.ols("y ~ x1 + x2 + x3", trade[train]).fit().predict(trade)[30]
    assert_allclose(result.nuisance_predictions.y[30], expected)
    with pytest.raises(fsdml.DataError, match="Use 3 folds or more"):
        model.fit(cross_fit=2)


def test_a_network_around_a_hub_can_be_tuned(trade):
    star = trade.assign(a=0, b=np.arange(len(trade)) % 40)
    result = fsdml.dml(FORMULA, star, cluster="dyad(a, b)").fit()
    assert_allclose(result.bse, result.get_robustcov_results(cluster="b").bse, rtol=0.1)


@pytest.mark.parametrize(
    "recode",
    [
        lambda t: 1900 + 5 * t,
        lambda t: t.astype(float),
        lambda t: pd.period_range("2000Q1", periods=16, freq="Q")[t],
        lambda t: pd.period_range("2000-01", periods=16, freq="M").to_timestamp(how="end")[t],
        lambda t: pd.date_range("2021-03-01", periods=16, freq="7D", tz="Europe/Paris")[t],
        lambda t: pd.date_range("2021-03-01", periods=16).date[t],
        lambda t: pd.date_range("2021-10-30 20:00", periods=16, freq="60min", tz="Europe/Paris")[t],
        lambda t: pd.date_range("2021-03-01", periods=16, freq="100ms")[t],
        lambda t: pd.Categorical(pd.date_range("2021-03-01", periods=16)[t]),
        lambda t: pd.Categorical.from_codes(t, list("qwertyuiopasdfgh"), ordered=True),
        lambda t: pd.Categorical.from_codes(t, [*range(9, 17), *range(1, 9)], ordered=True),
        lambda t: (2000 + t // 12) * 100 + t % 12 + 1,
        lambda t: (2000 + t // 4) * 10 + t % 4 + 1,
        lambda t: pd.date_range("2020-12-25", periods=16).strftime("%Y%m%d").astype(int)[t],
    ],
)
def test_time_may_be_held_in_any_ordered_form(trade, recode):
    other = trade.assign(year=recode(trade.year)).sample(frac=1, random_state=0)
    for cluster, kind in (("good + time(year, lags=3)", "cgm"), ("time(year)", "adaptive")):
        assert_same(ols(other, cluster, kind), ols(trade, cluster, kind))


def test_irregular_times_keep_their_dependence():
    data = panel(0, 0.8)
    seconds = 86_400 * np.arange(40) + np.random.default_rng(0).integers(3600, size=40)
    stamps = pd.Timestamp("2020") + pd.to_timedelta(seconds[data.year - 1980], unit="s")
    jittered = ols(data.assign(year=stamps), "time(year)")
    assert_allclose(jittered.bse, ols(data, "time(year)").bse, rtol=0.1)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_labels_order_and_sides_do_not_matter(trade, seed):
    rng = np.random.default_rng(seed)
    names, swap = rng.permutation(16).astype(str), rng.random(len(trade)) < 0.5
    a, b = np.where(swap, trade.b, trade.a), np.where(swap, trade.a, trade.b)
    other = trade.assign(a=names[a], b=pd.Categorical(names[b])).sample(frac=1, random_state=seed)
    options = {"cluster": "dyad(a, b) + time(year)", "learner": fsdml.learners.Auto(grow=False)}
    assert_same(*(fsdml.dml(FORMULA, each, **options).fit("adaptive") for each in (trade, other)))


def test_other_ways_to_ask(trade):
    expected = ols(trade, "dyad(a, b) + time(year)")
    assert expected.n_clusters == {"dyad(a, b)": 16, "time(year)": 13}
    assert_same(
        ols(trade, None).get_robustcov_results(cluster=["time (year)", "dyad(b,a)"]), expected
    )
    arrays = {"dyad(a, b)": (trade.a, trade.b.to_numpy()), "time(year)": trade.year}
    controls = trade[["x1", "x2", "x3"]]
    assert_same(
        fsdml.DML(trade.y, trade.d, None, controls, cluster=arrays, learner="ols").fit(), expected
    )
    with pytest.warns(fsdml.FsdmlWarning, match="leading zeros"):
        ols(trade.assign(a=trade.a.astype(str), b=trade.b.astype(str).str.zfill(2)), "dyad(a, b)")
    spaced = trade.rename(columns={"a": "from, to"}).set_index("year")
    assert_same(ols(spaced, "dyad(`from, to`, b) + time(year)"), expected)
    shadowed = trade.assign(**{"time(year)": trade.good})
    assert_same(ols(shadowed, "a + time(year)"), ols(trade, "a + good"))
    assert ols(trade.assign(b=trade.b.mask(trade.index < 5)), "dyad(a, b)").nobs == len(trade) - 5
    assert any("'a' is nested in 'dyad(a, b)'" in n for n in ols(trade, "dyad(a, b) + a").notes)


@pytest.mark.parametrize(
    ("cluster", "message"),
    [
        ("time(text)", "no order in time"),
        ("time(missorted)", "alphabetical order"),
        ("time(few)", "too few periods"),
        ("time(year, lags=16)", "too few for lags=16"),
        ("time(year, lags=-1)", "whole number"),
        ("time(year, 3)", "Cannot read"),
        ("time(yaer)", "Did you mean 'year'"),
        ("times(year)", "Did you mean 'time'"),
        ("time(year) + time(good)", "one place in time"),
        ("time(year) + year", "listed twice"),
        ("good:time(year)", "must stand alone"),
        ("dyad(a)", "Cannot read"),
        ("dyad(a, a)", "same column twice"),
        ("dyad(a, copy)", "equal in every row"),
        ("dyad(a, b_text)", "share no label.*differ in type"),
        ("dyad(a, text)", "share no label.*different kinds of unit"),
        ("dyad(a, b) + dyad(a, good)", "one network"),
    ],
)
def test_what_has_no_meaning_is_refused(trade, cluster, message):
    data = trade.assign(text="2001Q" + trade.year.astype(str), few=trade.year % 3)
    data["missorted"] = pd.Categorical(data.text, ordered=True)
    with pytest.raises(ValueError, match=message):
        ols(data.assign(copy=trade.a, b_text=trade.b.astype(str)), cluster)


def test_variance_components_are_for_plain_clusters(trade):
    with pytest.raises(fsdml.DataError, match="plain columns"):
        ols(trade, "dyad(a, b)").variance_components()


def test_a_note_suggests_them():
    def suggested(data, cluster, form):
        return any(form in note for note in ols(data, cluster).notes)

    panels = [panel(seed, 0.8) for seed in range(6)]
    assert sum(suggested(data, "firm + year", "time(year)") for data in panels) >= 5
    assert suggested(panels[0].assign(year=panels[0].year.astype(str) + "Q1"), "year", "time(year)")
    assert all(suggested(network(s, directed=s % 2), "a + b", "dyad(a, b)") for s in range(4))
    ids = panels[0].assign(id=panels[0].year - 1979)
    assert not suggested(ids, "id", "time(")
    released = [fsdml.datasets.make_pliv(random_state=seed) for seed in range(20)]
    assert sum(suggested(data, "firm + market", "cluster by") for data in released) <= 2
