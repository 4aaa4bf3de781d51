"""Carry sampling weights to every part of a user's estimator that can take them."""

from __future__ import annotations

import inspect
from typing import Any

from fsdml._typing import Array
from fsdml.errors import DataError, Note, listing, warning
from fsdml.learners.adapter.estimators import title, walk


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
        return model, _notes(model, missed)
    try:
        with config_context(enable_metadata_routing=True):
            routed = clone(model)
            for part in walk(routed):
                _request_weights(part)
            routed.fit(inputs, target, sample_weight=weights)
            return routed, _notes(model, missed + _passed_over(routed))
    except (NotImplementedError, UnsetMetadataPassedError, TypeError, AttributeError):
        with config_context(enable_metadata_routing=False):  # some part cannot route
            model.fit(inputs, target, **{keyword: weights})
    reached = list(walk(_predictor(model)))
    unreached = [p for p in walk(model) if p not in reached and (_takes_weights(p) or _searches(p))]
    return model, _notes(model, missed + unreached)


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


def _notes(model: Any, missed: list[Any]) -> list[Note]:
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
