"""Look inside a scikit-learn estimator: seed it, give it cluster folds, and describe its fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.sample.clusters import Clusters, fewest
from fsdml.sample.folds import tuning_folds

# These fit their inner estimators on other rows, or take only a number of folds.
_OWN_ROWS = ("Bagging", "AdaBoost", "RANSAC", "TargetEncoder")


def _parts(value: Any) -> Iterator[Any]:
    """Yield the estimators in an option's value, which may be a list or a dict of them."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        yield value
    elif isinstance(value, list | tuple | dict):  # a search's candidates are in a dict
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item)


def walk(estimator: Any) -> Iterator[Any]:
    """Yield an estimator and every estimator inside it."""
    yield estimator
    for inner in _parts(list(estimator.get_params(deep=False).values())):
        yield from walk(inner)


def seed(estimator: Any, value: int) -> None:
    """Seed every part that the user left unseeded. Parts of one class get different seeds."""
    seen: Counter[type] = Counter()

    def next_seed(part: Any) -> int:
        seen[type(part)] += 1
        later = np.random.SeedSequence([value, seen[type(part)]]).generate_state(1)[0] // 2
        return value if seen[type(part)] == 1 else int(later)

    for part in walk(estimator):
        options = part.get_params(deep=False)
        if options.get("random_state", 0) is None:
            part.set_params(random_state=next_seed(part))
        if getattr(options.get("cv"), "random_state", 0) is None:
            part.cv.random_state = next_seed(part.cv)  # the clone's own copy of the splitter


def give_cluster_folds(estimator: Any, clusters: Clusters, features: Any, target: Array) -> bool:
    """Set each outermost unset or integer `cv` to cluster folds. Returns whether any was set."""
    options = estimator.get_params(deep=False)
    if type(estimator).__name__.startswith(_OWN_ROWS):
        return False
    if "cv" not in options:
        inner = _parts(list(options.values()))
        found = [give_cluster_folds(part, clusters, features, target) for part in inner]
        return any(found)
    cv = options["cv"]
    if cv is None or isinstance(cv, Integral):
        (folds,), _ = tuning_folds(clusters, "fewest", 5 if cv is None else int(cv))
        estimator.set_params(cv=list(folds.splits()))
        return True
    if "Group" in type(cv).__name__:  # the user's splitter, which needs to be told the groups
        groups = fewest(clusters).deletions()[1].margins[0].codes
        estimator.set_params(cv=list(cv.split(features, target, groups)))
    return False


def title(estimator: Any) -> str:
    """Name an estimator in a few words."""
    inner = estimator.steps[-1][1] if hasattr(estimator, "steps") else None
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        inner = estimator.estimator
    return type(estimator).__name__ + ("" if inner is None else f"({title(inner)})")


def describe(fitted: Any, n_features: int) -> tuple[list[str], str | None, dict[str, float]]:
    """Return what tuning chose, and the family and sizes that the paper's Theorem 2 uses."""
    chosen = []
    while True:
        chosen += [f"{name}={value}" for name, value in getattr(fitted, "best_params_", {}).items()]
        inner = fitted.steps[-1][1] if hasattr(fitted, "steps") else None
        inner = getattr(fitted, "best_estimator_", getattr(fitted, "regressor_", inner))
        if inner is None:
            break
        fitted = inner
    if isinstance(getattr(fitted, "alpha_", None), float):
        chosen.append(f"alpha={fitted.alpha_:.3g}")
    return chosen, *_capacity(fitted, float(getattr(fitted, "n_features_in_", n_features)))


def _capacity(fitted: Any, width: float) -> tuple[str | None, dict[str, float]]:
    """Return the family and sizes of a fitted network, linear model, tree or forest.

    They are the nonzero coefficients s among p; a tree's mean leaves L; or a network's layers L,
    weights W and hidden units U. See `fsdml.diagnostics.complexity`.
    """
    if hasattr(fitted, "coefs_"):
        units = sum(len(bias) for bias in fitted.intercepts_)
        weights = sum(layer.size for layer in fitted.coefs_) + units
        layers = len(fitted.coefs_) + 1
        return "network", {"L": layers, "W": weights + 1, "U": units - 1, "p": width}
    if hasattr(fitted, "coef_"):
        return "sparse", {"s": float(np.count_nonzero(fitted.coef_) + 1), "p": width + 1}
    trees = getattr(fitted, "estimators_", [fitted])
    if isinstance(trees, list) and all(hasattr(tree, "get_n_leaves") for tree in trees):
        return "tree", {"L": float(np.mean([tree.get_n_leaves() for tree in trees])), "p": width}
    return None, {}
