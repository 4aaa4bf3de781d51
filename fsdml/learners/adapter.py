"""Adapt a scikit-learn estimator to a clustered, weighted sample.

It is seeded and given cluster folds, and is offered the controls in a form that it can take.
Sampling weights are carried to every part of it that can take them. Its fit is then described.
"""

from __future__ import annotations

import functools
import inspect
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.errors import DataError, Note, listing, warning
from fsdml.sample.clusters import Clusters, fewest
from fsdml.sample.controls import Controls
from fsdml.sample.folds import tuning_folds

# These fit their inner estimators on other rows, or take only a number of folds.
_OWN_ROWS = ("Bagging", "AdaBoost", "RANSAC", "TargetEncoder")

Form = Callable[[Controls], Any]  # turns controls into an estimator's X
_AWKWARD = r'[\[\]<>:,"{}]'  # what XGBoost or LightGBM refuses in a name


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


def forms(estimator: Any, controls: Controls) -> Iterator[Form]:
    """Yield the forms to try, in turn: an array, or frames with dummies or the user's columns."""
    selectors = [each[-1] for part in walk(estimator) for each in getattr(part, "transformers", ())]
    if selectors and controls.dropped:
        raise DataError(
            f"The controls {listing(controls.dropped)} are constant or collinear and were "
            "dropped, which would mislead the ColumnTransformer. Remove them from nuis()."
        )
    every = [original.name for original in controls.originals]
    if selectors:
        picked = _picked(selectors, _frame(controls, every))
        choices = [[name for name in every if name in picked], []]
    else:
        yield _array
        choices = [[], every]
    for own in dict.fromkeys(map(tuple, choices)):
        for plain_names in _namings(selectors, controls, own):
            yield functools.partial(_frame, own=own, plain_names=plain_names)


def _namings(selectors: list[Any], controls: Controls, own: Collection[str]) -> list[bool]:
    """Return the values of `plain_names` to try, in order.

    Plain names come first only if there are selectors, and they pick the same columns either way.
    """
    if not any(map(_is_awkward, controls.names)):
        return [False]
    frames = (_frame(controls, own, plain_names) for plain_names in (False, True))
    written, plain = (each.columns.isin(_picked(selectors, each)) for each in frames)
    return [True, False] if selectors and (written == plain).all() else [False, True]


def _array(controls: Controls) -> Array:
    return controls.values.copy(order="C")  # estimators may work in place


def _frame(controls: Controls, own: Collection[str], plain_names: bool = False) -> Any:
    """Return the controls as a DataFrame.

    The user's columns named in `own` replace the controls that were coded from them. With
    `plain_names`, characters that some libraries refuse in a name become underscores.
    """

    originals = {n: each for each in controls.originals if each.name in own for n in each.coded}
    columns: dict[str, Any] = {}
    for name, values in zip(controls.names, controls.values.T, strict=True):
        if name in originals:
            columns[originals[name].name] = originals[name].values
            continue
        while (plain_names and _is_awkward(name)) or name in columns:
            suffix = "_" if name in columns else ""
            name = re.sub(_AWKWARD, "_", name.replace("[T.", "[")).rstrip("_") + suffix
        columns[name] = values
    return pd.DataFrame(columns, copy=True)


def _is_awkward(name: str) -> bool:
    return re.search(_AWKWARD, name) is not None


def _picked(selectors: list[Any], frame: Any) -> set[Any]:
    """Return the columns of `frame` that some ColumnTransformer selectors name."""
    picked: set[Any] = set()
    for selector in selectors:
        try:
            chosen = selector(frame) if callable(selector) else selector
        except (ValueError, TypeError, AttributeError, KeyError):  # it is meant for a later step
            continue
        if not isinstance(chosen, slice):
            chosen = np.atleast_1d(chosen)
            is_mask = chosen.dtype == bool and callable(selector)
            picked |= set(frame.columns[chosen] if is_mask else chosen.tolist())
    return picked


def unseen_controls(fitted: Any, inputs: Any) -> list[Note]:
    """Warn of columns that a leading ColumnTransformer drops."""
    first = fitted
    while not hasattr(first, "transformers_"):
        inner = first.steps[0][1] if hasattr(first, "steps") else None
        first = getattr(first, "best_estimator_", getattr(first, "regressor_", inner))
        if first is None:
            return []
    seen = set()
    for _, step, chosen in first.transformers_:
        if not (isinstance(step, str) and step == "drop"):
            seen.update(_names(inputs, chosen))
    unseen = [name for name in inputs.columns if name not in seen]
    text = (
        f"The learner {title(fitted)} never sees the controls {listing(unseen)}, so any "
        "confounding through them remains. Select them in the ColumnTransformer, or set "
        "remainder='passthrough'."
    )
    return [warning(text)] if unseen else []


def _names(frame: Any, chosen: Any) -> list[str]:
    """Return the names of the columns that a fitted selector chose, by label, position or mask."""
    if isinstance(chosen, slice):
        by_label = isinstance(chosen.start, str) or isinstance(chosen.stop, str)
        return list((frame.loc if by_label else frame.iloc)[:, chosen].columns)
    chosen = np.atleast_1d(chosen if np.isscalar(chosen) else list(chosen))
    return list(frame.columns[chosen] if chosen.dtype.kind in "bi" else chosen)


def fit_weighted(model: Any, inputs: Any, target: Array, weights: Array) -> tuple[Any, list[Note]]:
    """Return the fitted estimator, and a warning that names any step that learns unweighted.

    The weights go to its own `sample_weight` if it has one, else through scikit-learn's metadata
    routing, and failing that to its final step alone.
    """
    from sklearn import config_context
    from sklearn.base import clone
    from sklearn.exceptions import UnsetMetadataPassedError

    keyword, missed = _keyword(model), [p for p in walk(model) if _learns_unweighted(p)]
    if _takes_weights(model):
        with config_context(enable_metadata_routing=False):
            model.fit(inputs, target, sample_weight=weights)
        return model, _unweighted_notes(model, missed)
    try:
        with config_context(enable_metadata_routing=True):
            routed = clone(model)
            for part in walk(routed):
                _request_weights(part)
            routed.fit(inputs, target, sample_weight=weights)
            return routed, _unweighted_notes(model, missed + _passed_over(routed))
    except (NotImplementedError, UnsetMetadataPassedError, TypeError, AttributeError):
        with config_context(enable_metadata_routing=False):  # some part cannot route
            model.fit(inputs, target, **{keyword: weights})
    reached = list(walk(_predictor(model)))
    unreached = [p for p in walk(model) if p not in reached and (_takes_weights(p) or _searches(p))]
    return model, _unweighted_notes(model, missed + unreached)


def _passed_over(routed: Any) -> list[Any]:
    """Return the steps that want weights and get none, as SelectFromModel in older versions."""
    from sklearn.utils.metadata_routing import process_routing

    return [
        step
        for pipeline in walk(routed)
        for name, step in getattr(pipeline, "steps", ())[:-1]
        if hasattr(step, "get_params") and any(map(_takes_weights, walk(step)))
        if not any(process_routing(pipeline, "fit", sample_weight=True)[name].values())
    ]


def _unweighted_notes(model: Any, missed: list[Any]) -> list[Note]:
    text = (
        f"The weights do not reach {listing(dict.fromkeys(type(p).__name__ for p in missed))} in "
        f"the learner {title(model)}, so that step fits or chooses for the unweighted sample. "
        "Replace it with one that takes sample_weight."
    )
    return [warning(text)] if missed else []


def _parameters(part: Any, method: str = "fit") -> Any:
    return inspect.signature(getattr(part, method)).parameters if hasattr(part, method) else {}


def _takes_weights(part: Any) -> bool:
    return "sample_weight" in _parameters(part)


def _searches(part: Any) -> bool:
    """Say whether a part chooses among fits by a score, as a grid search does."""
    return hasattr(part, "scoring") and hasattr(part, "estimator")


def _learns_unweighted(part: Any) -> bool:
    """Say whether a part reads the target, and can neither take weights nor pass them on."""
    own = _parameters(part)
    passes_on = any(each.kind is each.VAR_KEYWORD for each in own.values())
    y = own.get("y")
    reads_target = y is not None and (y.default is y.empty or hasattr(part, "score_func"))
    return reads_target and not (passes_on or _takes_weights(part))


def _request_weights(part: Any) -> None:
    """Ask metadata routing to send the weights to a part's fit, score and scorer."""
    from sklearn.metrics import get_scorer

    for method in ("fit", "score"):
        if "sample_weight" in _parameters(part, f"set_{method}_request"):
            getattr(part, f"set_{method}_request")(sample_weight=True)
    if _searches(part) and part.scoring is not None:
        scorer = get_scorer(part.scoring) if isinstance(part.scoring, str) else part.scoring
        if not hasattr(scorer, "set_score_request"):
            raise NotImplementedError
        part.set_params(scoring=scorer.set_score_request(sample_weight=True))


def _inner(estimator: Any) -> Any:
    """Return the part to which an estimator must pass the weights, unless it takes them itself."""
    if _takes_weights(estimator):
        return None
    if hasattr(estimator, "steps"):
        return estimator.steps[-1][1]
    inner = getattr(estimator, "estimator", None)
    return getattr(estimator, "regressor", None) if inner is None else inner


def _predictor(estimator: Any) -> Any:
    """Return the innermost part that the weights reach without metadata routing."""
    inner = _inner(estimator)
    return estimator if inner is None else _predictor(inner)


def _keyword(estimator: Any) -> str:
    """Return the argument that carries weights to the part that predicts, or refuse."""
    inner = _inner(estimator)
    if inner is not None:
        prefix = f"{estimator.steps[-1][0]}__" if hasattr(estimator, "steps") else ""
        return prefix + _keyword(inner)
    if not _takes_weights(estimator):
        if not any(each.kind is each.VAR_KEYWORD for each in _parameters(estimator).values()):
            raise DataError(
                f"The learner {type(estimator).__name__} cannot take weights: its fit() has no "
                "sample_weight. Choose a learner that has, or leave out weights=."
            )
        for _, member in getattr(estimator, "estimators", []):
            if not isinstance(member, str):
                _keyword(member)
    return "sample_weight"
