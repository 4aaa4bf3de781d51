"""Bias, coverage and time of the learners where confounding lies outside the fixed dictionary."""

import warnings
from types import SimpleNamespace

import numpy as np
from common import CLUSTER

SHAPES = ["step", "tree", "triple", "index", "max", "friedman"]


def doubleml(data):
    """DoubleML's PLR with default histogram boosting and its default 5 folds per dimension."""
    import doubleml as dml
    from sklearn.ensemble import HistGradientBoostingRegressor
    from threadpoolctl import threadpool_limits

    np.random.seed(0)  # noqa: NPY002 (DoubleML draws its folds from the global state)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        boost = HistGradientBoostingRegressor()
        inputs = dml.DoubleMLData(data, "y", "d", cluster_cols=CLUSTER)
        fit = dml.DoubleMLPLR(inputs, boost, boost).fit()
    return SimpleNamespace(params=fit.coef, conf_int=lambda alpha: fit.confint(level=1 - alpha))
