"""From the `learner` argument to learners."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from fsdml.errors import check_option
from fsdml.learners.auto import Auto
from fsdml.learners.base import Learner
from fsdml.learners.boost import Boost
from fsdml.learners.flexible import MLP, Estimator, Forest
from fsdml.learners.ols import OLS
from fsdml.learners.penalised import ElasticNet, MultiplierLasso, Ridge

LEARNERS: dict[str, Callable[[], Learner]] = {
    cls._name: cls for cls in (Auto, OLS, MultiplierLasso, Ridge, ElasticNet, Forest, MLP, Boost)
}


def resolve_single(learner: Any) -> Learner:
    """Return the learner for a name, one of our learners or a scikit-learn estimator."""
    if isinstance(learner, Learner):
        return learner
    if isinstance(learner, type):
        raise ValueError(f"learner must be an instance, not a class: write {learner.__name__}().")
    if hasattr(learner, "fit") and hasattr(type(learner), "predict"):
        if not hasattr(learner, "get_params"):
            raise ValueError(
                f"The learner {type(learner).__name__} has no get_params, so it cannot be cloned. "
                "Derive it from sklearn.base.BaseEstimator."
            )
        from sklearn.base import clone

        return Estimator(clone(learner))
    check_option("learner", learner, LEARNERS)
    return LEARNERS[learner]()
