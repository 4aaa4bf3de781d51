"""Short ways to fit and compare, and slow literal versions of the formulas to test against."""

import importlib.metadata
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fsdml

CLUSTER = ["firm", "market"]
IV = "y ~ d | z + nuis(x1 + x2 + x3)"
OVER = "y ~ d | z + z2 + z3 + nuis(x1 + x2 + x3)"


def model(data, formula=IV, **options):
    return fsdml.dml(formula, data, **{"cluster": CLUSTER, **options})


def fit(data, formula=IV, **options):
    return model(data, formula, **options).fit()


def ols(data, formula=IV, **options):
    return fit(data, formula, learner="ols", **options)


def assert_same(first, second, rtol=1e-8):
    assert_allclose(first.params, second.params, rtol=rtol)
    assert_allclose(first.bse, second.bse, rtol=rtol)
    assert first.nobs == second.nobs


def partial_out(values, controls, weights=None):
    values = np.asarray(values, float).reshape(len(values), -1)
    x = np.column_stack([np.ones(len(values)), np.asarray(controls, float)])
    root = np.ones((len(x), 1)) if weights is None else np.sqrt(np.asarray(weights))[:, None]
    return values - x @ np.linalg.lstsq(root * x, root * values, rcond=1e-11)[0]


def double_sum(scores, labels, kind="psd", correct=False):
    """Sum over all pairs of rows, with an explicit M by M indicator for each set of dimensions."""
    labels, total = np.asarray(labels), 0
    for size in range(1, 2 if kind == "psd" else labels.shape[1] + 1):
        for members in itertools.combinations(range(labels.shape[1]), size):
            own = labels[:, members]
            same = (own[:, None] == own[None]).all(axis=2)
            count = len(np.unique(own, axis=0))
            factor = (-1) ** (size + 1) * (count / (count - 1) if correct else 1)
            total = total + factor * scores.T @ same @ scores
    return total


def literal_gmm(y, x, z, labels, kind="psd", steps=2, first="2sls", weights=None, correct=False):
    """Algorithm 1 of the paper on residualised variables. Returns θ, its covariance, J and Υ."""
    rows, y = len(y), y.ravel()
    z_w = z if weights is None else z * (np.asarray(weights) / np.mean(weights))[:, None]
    jacobian, at_zero = z_w.T @ x / rows, z_w.T @ y / rows

    def solve(weight):
        return np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight @ at_zero)

    def middle(theta):
        return double_sum(z_w * (y - x @ theta)[:, None], labels, kind, correct) / rows**2

    weight = first
    if isinstance(first, str):
        weight = np.linalg.inv(z_w.T @ z) if first == "2sls" else np.eye(z.shape[1])
    theta = solve(weight)
    for _ in range(steps - 1):
        weight = np.linalg.inv(middle(theta))
        theta = solve(weight)
    a = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
    gap = at_zero - jacobian @ theta
    return theta, a @ middle(theta) @ a.T, gap @ weight @ gap, weight


def residualised(data, treatments, instruments, controls=("x1", "x2", "x3"), weights=None):
    x = pd.get_dummies(data[list(controls)], dtype=float)
    return [partial_out(data[names], x, weights) for names in (["y"], treatments, instruments)]


def pliv_score(theta, data, eta):
    return (data.y - eta["l"] - theta[0] * (data.d - eta["r"])) * (data.z - eta["m"])


def as_moment_model(data, controls="x1 + x2 + x3", score=pliv_score, **options):
    nuisances = {"l": f"y ~ {controls}", "r": f"d ~ {controls}", "m": f"z ~ {controls}"}
    options = {"cluster": CLUSTER, "start": {"d": 0.0}, **options}
    return fsdml.MomentModel(score, data, nuisances=nuisances, **options)


def packaged_file(distribution, path):
    """Locate public data inside another package, which need not import."""
    try:
        return importlib.metadata.distribution(distribution).locate_file(path)
    except importlib.metadata.PackageNotFoundError:
        pytest.skip(f"needs `pip install --no-deps {distribution}` for its data")
