"""The basis learners against slow versions that hold the whole basis and loop over folds."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit, model, partial_out
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.preprocessing import scale

import fsdml
from fsdml.learners import Auto, ElasticNet, MultiplierLasso, Ridge
from fsdml.learners.linear import gram
from fsdml.learners.linear.basis import dictionary_basis, spline_basis
from fsdml.learners.linear.paths import RIDGE_GRID
from fsdml.sample.controls import screen_controls
from fsdml.sample.folds import holdout, tuning_folds
from fsdml.support import budgets

FORMULA = "y ~ d | z + nuis(x1 + x2)"


def natural_spline(x):
    """1, x and d_k − d_{K−1}, as in Hastie, Tibshirani and Friedman, equations 5.4 and 5.5."""
    x = scale(x)
    knots = np.quantile(x, [0, 0.25, 0.5, 0.75, 1], method="averaged_inverted_cdf")
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    d = (cubes[:, :4] - cubes[:, [4]]) / (knots[4] - knots[:4])
    return [np.ones(len(x)), x, *(d[:, :3] - d[:, [3]]).T]


def tensor(data):
    pairs = itertools.product(natural_spline(data.x1), natural_spline(data.x2))
    return scale(np.column_stack([a * b for a, b in pairs][1:]))


def clusters_of(data, **options):
    return model(data, FORMULA, **options)._score.sample.clusters


def penalty(result, name):
    return float(result.nuisance_summary().tuning[name].split("penalty ")[1].split(",")[0])


def test_ridge_equals_scikit_learn_on_the_textbook_basis(df):
    basis, (folds,) = tensor(df), tuning_folds(clusters_of(df), "fewest", 5)[0]

    def ridge(penalty, rows, target):
        return linear_model.Ridge(penalty * len(rows)).fit(basis[rows], target[rows]).predict(basis)

    def loss(penalty, target):
        return sum(((ridge(penalty, a, target) - target)[b] ** 2).sum() for a, b in folds.splits())

    predictions = fit(df, FORMULA, learner="ridge").nuisance_predictions
    for name in "yz":
        target = df[name].to_numpy()
        best = min(RIDGE_GRID, key=lambda each, target=target: loss(each, target))
        assert_allclose(predictions[name], ridge(best, np.arange(400), target), atol=1e-7)


def test_elastic_net_equals_scikit_learn_at_its_penalty(df):
    result, basis = fit(df, FORMULA, learner="elastic-net"), tensor(df)
    grid = 2 * np.abs(basis.T @ scale(df.d) / 400).max() * np.geomspace(1, 1e-4, 40)
    alpha = grid[np.abs(grid - penalty(result, "d")).argmin()]
    expected = linear_model.ElasticNet(alpha, tol=1e-10, max_iter=10**6).fit(basis, scale(df.d))
    assert_allclose(
        (result.nuisance_predictions.d - df.d.mean()) / df.d.std(ddof=0),
        expected.predict(basis),
        atol=1e-3,
    )


def test_multiplier_lasso_equals_the_papers_recipe(df):
    basis, target, clusters = tensor(df), scale(df.d), clusters_of(df)

    def post_lasso(penalty):
        lasso = linear_model.Lasso(penalty / 2, tol=1e-10, max_iter=10**6).fit(basis, target)
        return partial_out(target, basis[:, lasso.coef_ != 0])[:, 0]

    scores = basis * post_lasso(np.log(400) * np.sqrt(np.log(25) / 400))[:, None]
    rng = np.random.default_rng(0)
    draws = sum(rng.standard_normal((d.count, 500))[d.codes].T @ scores for d in clusters) / 400
    expected = 2 * 1.1 * np.quantile(np.abs(draws).max(axis=1), 0.9)
    result = fit(df, FORMULA, learner="mpb-lasso")
    assert penalty(result, "d") == float(f"{expected:.2g}")
    assert_allclose(
        (df.d - result.nuisance_predictions.d) / df.d.std(ddof=0), post_lasso(expected), atol=1e-8
    )


def test_auto_equals_its_recipe(df):
    controls = screen_controls(np.asfortranarray(df[["x1", "x2"]]), ["x1", "x2"])
    terms = gram.Terms(dictionary_basis(controls, None, np.arange(2), ()), controls).whole().T
    squares = np.column_stack([df.x1**2, df.x2**2, df.x1 * df.x2])
    span = np.column_stack([*natural_spline(df.x1), *natural_spline(df.x2), squares])
    assert terms.shape[1] == 12
    assert_allclose(partial_out(terms, span), 0, atol=1e-8)
    x = np.column_stack([terms[:, :3], scale(partial_out(terms[:, 3:], terms[:, 1:3]))])
    targets, (folds,) = (
        df[["y", "d", "z"]].to_numpy(),
        tuning_folds(clusters_of(df), "strict", 5)[0],
    )

    def smooth(penalty, rows):
        ridge = np.diag([0] * 3 + [penalty * len(rows)] * 9)
        return x @ np.linalg.solve(x[rows].T @ x[rows] + ridge, x[rows].T @ targets[rows])

    losses = [
        sum(((smooth(p, a) - targets)[b] ** 2).sum(axis=0) for a, b in folds.splits())
        for p in RIDGE_GRID
    ]
    expected = smooth(RIDGE_GRID[np.argmin(losses, axis=0).min()], np.arange(400))
    result = fit(df, FORMULA, learner=Auto(grow=False))
    assert_allclose(result.nuisance_predictions, expected, atol=1e-8)


@pytest.mark.parametrize("learner", ["auto", "ridge", "mpb-lasso"])
def test_chunked_work_equals_whole(learner, monkeypatch):
    data = fsdml.datasets.make_pliv((60, 50), random_state=0).assign(pop=lambda d: 1 + d.firm % 3)
    whole = model(data, learner=learner, weights="pop").fit("jackknife")
    monkeypatch.setattr(budgets, "HELD_BASIS_CELLS", 0)
    monkeypatch.setattr(budgets, "DELETION_BATCH_CELLS", 1)
    monkeypatch.setattr(gram, "chunk_rows", lambda width: 37)
    monkeypatch.setattr("fsdml.support.linalg.chunk_rows", lambda width: 37)
    assert_same(model(data, learner=learner, weights="pop").fit("jackknife"), whole)


@pytest.mark.parametrize(
    "n_controls,name,size",
    [
        (3, "tensor", 124),
        (4, "tensor", 624),
        (5, "pairwise", 180),
        (12, "additive", 48),
        (200, "linear", 200),
    ],
)
def test_the_default_basis_follows_the_number_of_controls(n_controls, name, size):
    values = np.random.default_rng(0).normal(size=(n_controls, 500)).T
    basis = spline_basis(screen_controls(values, list(map(str, range(n_controls)))), None)
    assert (basis.name, basis.size) == (name, size)


def test_dummies_and_few_values_get_no_splines_and_ties_are_handled(df):
    df = df.assign(few=df.firm % 4, mostly_zero=np.maximum(df.x1 - 2.5, 0))
    assert (df.mostly_zero == 0).mean() > 0.75
    for controls, size in (("t + few", 2), ("mostly_zero", 4)):
        result = fit(df, f"y ~ d + nuis({controls})", learner=Ridge("additive"))
        assert result.nuisance_summary().n_terms["y"] == size


def test_auto_selects_among_too_many_controls():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 500))
    d = x[:, 0] + x[:, 1] + rng.normal(size=300)
    result = fsdml.DML(d + x[:, 0] + 2 * x[:, 2] + rng.normal(size=300), d, controls=x).fit()
    assert abs(result.params["d"] - 1) < 2.5 * result.bse["d"] < 0.25
    assert "selected by lasso from 500" in " ".join(result.notes)
    with pytest.raises(fsdml.IdentificationError, match="501 terms for 300 rows"):
        fsdml.DML(x[:, 0] + d**2, d, controls=x, learner="ols").fit()


def shares_no_cluster(data, train, test, names):
    return all(not set(data[name].iloc[train]) & set(data[name].iloc[test]) for name in names)


@pytest.mark.parametrize(
    "tuning,names", [("strict", ["firm", "market"]), ("fewest", ["market"]), ("firm", ["firm"])]
)
def test_tuning_folds_keep_clusters_whole(df, tuning, names):
    (folds,), _ = tuning_folds(clusters_of(df), tuning, 5)
    splits = list(folds.splits())
    assert all(shares_no_cluster(df, train, test, names) for train, test in splits)
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(400))
    assert (
        names[0] in fit(df, learner=Ridge(tuning=tuning)).nuisance_summary().tuning["y"]
        or tuning == "strict"
    )


def test_the_holdout_shares_no_cluster(df):
    train, test = holdout(clusters_of(pd.concat([df, df])))
    assert shares_no_cluster(pd.concat([df, df]), train, test, ["firm", "market"])
    assert test.sum() >= 30


def test_many_dimensions_are_tuned_one_at_a_time():
    data = fsdml.datasets.make_pliv((12,) * 4, n_rows=500, random_state=0)
    result = fit(data, cluster="firm + market + year + cluster4", learner=Auto(tuning="strict"))
    assert "each dimension in turn" in result.nuisance_summary().tuning["y"]


@pytest.mark.parametrize(
    "make,message",
    [
        (lambda: Auto(basis="tensr"), "Did you mean 'tensor'"),
        (lambda: Ridge(tunning="strict"), "Did you mean 'tuning'"),
        (lambda: ElasticNet(l1_ratio=0), "l1_ratio"),
        (lambda: MultiplierLasso(n_draws=1), "n_draws"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_unknown_tuning_dimension(df):
    with pytest.raises(ValueError, match="Did you mean 'firm'"):
        fit(df, learner=Auto(tuning="frim"))


def short_panel(periods=3):
    rng, firm = np.random.default_rng(0), np.repeat(np.arange(150), periods)
    effect, x = rng.normal(size=150)[firm], rng.normal(size=len(firm))
    d = effect + rng.normal(size=len(firm))
    columns = {"y": d + 2 * effect + x + rng.normal(size=len(firm)), "d": d, "x": x, "t": effect}
    return pd.DataFrame({**columns, "firm": firm, "year": np.arange(len(firm)) % periods})


@pytest.mark.parametrize("periods", [2, 3])
def test_auto_keeps_every_dummy_of_a_short_panel(periods):
    data = short_panel(periods)
    dummies = fit(data, "y ~ d + nuis(x + C(firm))", cluster="firm")
    assert_allclose(
        dummies.params, fit(data, "y ~ d + nuis(x) + fe(firm)", cluster="firm").params, atol=0.01
    )
    with pytest.raises(fsdml.IdentificationError, match="determined by the controls"):
        fit(data, "y ~ t + nuis(x + C(firm))", cluster="firm")


@pytest.mark.parametrize("cluster", ["firm", "market", None])
def test_auto_does_not_saturate_two_sets_of_dummies(cluster):
    data, formula = (
        fsdml.datasets.make_pliv((30, 10), random_state=0),
        "y ~ d + nuis(C(firm) + C(market))",
    )
    assert_same(
        fit(data, formula, cluster=cluster), fit(data, formula, cluster=cluster, learner="ols")
    )


def test_auto_learns_slopes_that_differ_by_a_small_category(df):
    df["d"] = df.w + 3 * df.x1 * (df.g == "a")
    assert fit(df, "y ~ d + nuis(x1 + g)").nuisance_summary().rmse["d"] < 1.1 * df.w.std()


def test_cluster_dummies_that_cannot_be_learned_give_a_warning(df):
    formula = "y ~ d + nuis(x1 + C(firm))"
    with pytest.warns(fsdml.FsdmlWarning, match=r"single clusters of 'firm'.*in full.*fe\(\)"):
        fit(df, formula, learner="ridge")
    with pytest.warns(fsdml.FsdmlWarning, match=r"single clusters of 'firm'.*cross-fitting"):
        model(df, formula, learner="ols").fit(cross_fit=2)
