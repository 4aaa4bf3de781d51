"""Histogram gradient boosting, stopped on cluster folds."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.errors import check_count
from fsdml.learners.base import Learner, Report, Task, checked_options
from fsdml.learners.flexible import Standardised, TrainedEstimator
from fsdml.sample.folds import tuning_folds
from fsdml.support.parallel import one_openmp_thread

_FOLDS = 4  # in each dimension; more would train on more rows, and take longer
_FIRST_TREES = 60
_MORE_TREES = 1.6  # the factor by which the trees then grow between looks at the validation loss
# They stop once they exceed the best count by this factor. A larger one could find a later minimum.
_PAST_THE_BEST = 1.25


@checked_options
@dataclass(frozen=True)
class Boost(Standardised):
    """Histogram gradient boosting on the controls as written: ``learner="boost"``.

    The number of trees has the least loss on blocks of rows that share no cluster with their
    training rows. That many are then grown on all rows.

    Parameters
    ----------
    learning_rate : float, default 0.1
        The factor by which each tree's prediction is shrunk, in (0, 1].
    max_iter : int, default 1000
        The most trees.
    max_leaf_nodes : int, default 8
        The most leaves in a tree.
    min_samples_leaf : int, default 20
        The fewest rows in a leaf.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.Boost(max_iter=5, learning_rate=0.5)
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.8
    """

    learning_rate: float = 0.1
    max_iter: int = 1000
    max_leaf_nodes: int = 8
    min_samples_leaf: int = 20

    _name = "boost"

    def __post_init__(self) -> None:
        check_count("max_iter", self.max_iter, 1)
        check_count("max_leaf_nodes", self.max_leaf_nodes, 2)
        check_count("min_samples_leaf", self.min_samples_leaf, 1)
        if not 0 < self.learning_rate <= 1:
            raise ValueError(f"learning_rate must be in (0, 1], not {self.learning_rate!r}.")

    def _model(self, task: Task) -> Any:
        from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

        is_mean = task.kind == "mean"
        model = HistGradientBoostingRegressor if is_mean else HistGradientBoostingClassifier
        return model(**asdict(self), early_stopping=False, random_state=task.seed)

    def _train(self, task: Task) -> TrainedEstimator:
        with one_openmp_thread():
            n_trees, folds = self._stop(task)
        predict, report, _ = self._stopped_at(n_trees)._train(task)
        limit = " (the limit)" if n_trees == self.max_iter else ""
        tuning, sizes = f"{n_trees} trees{limit}, {folds}", {"trees": float(n_trees)}
        report = replace(report, learner=self._label, tuning=tuning, sizes=sizes)
        return TrainedEstimator(predict, report)

    def _frozen(self, report: Report) -> Learner:
        return self._stopped_at(int(report.sizes["trees"]))

    def _stopped_at(self, n_trees: int) -> _Stopped:
        return _Stopped(**{**asdict(self), "max_iter": n_trees})

    def _stop(self, task: Task) -> tuple[int, str]:
        """Return the number of trees with the least validation loss, and the folds in words.

        Every block's model grows in step, until their summed loss has passed its minimum.
        """
        partitions, name = tuning_folds(task.sample.clusters, "strict", _FOLDS)
        splits = [folds.split(block) for folds in partitions for block in folds.diagonal()]
        pairs = [(task.take(train), task.take(test)) for train, test in splits]
        runs = [_Run(self._model(task), *pair) for pair in pairs if np.ptp(pair[0].targets) > 0]
        n_trees = min(_FIRST_TREES, self.max_iter)
        while runs:
            best = 1 + int(np.argmin(sum(run.losses(n_trees) for run in runs)))
            if _PAST_THE_BEST * best <= n_trees or n_trees == self.max_iter:
                return best, name
            n_trees = min(int(_MORE_TREES * n_trees), self.max_iter)
        return 1, "no fold has a target that varies"


class _Stopped(Boost):
    """Boosting with exactly `max_iter` trees, for refits."""

    def _train(self, task: Task) -> TrainedEstimator:
        with one_openmp_thread():
            predict, report, _ = Standardised._train(self, task)
        return TrainedEstimator(one_openmp_thread()(predict), report)

    def _frozen(self, report: Report) -> Learner:
        return self


class _Run:
    """One block's model, which keeps its trees as more are asked for."""

    def __init__(self, model: Any, train: Task, test: Task) -> None:
        self._model, self._is_mean = model.set_params(warm_start=True), train.kind == "mean"
        self._weights = train.sample.weights, test.sample.weights
        controls, target = train.controls, train.targets[:, 0]
        self._x = [(t.controls.values - controls.center) / controls.scale for t in (train, test)]
        center = target.mean() if self._is_mean else 0.0
        self._scale = float(target.std()) if self._is_mean else 1.0
        self._y = [(each.targets[:, 0] - center) / self._scale for each in (train, test)]

    def losses(self, n_trees: int) -> Array:
        """Return the validation loss after each of the first `n_trees` trees."""
        model, x, y = self._model.set_params(max_iter=n_trees), self._x[1], self._y[1]
        model.fit(self._x[0], self._y[0], sample_weight=self._weights[0])
        if self._is_mean:
            by_row = (((y - fit) * self._scale) ** 2 for fit in model.staged_predict(x))
        else:
            indices = map(np.ravel, model.staged_decision_function(x))
            by_row = (np.logaddexp(0, index) - y * index for index in indices)
        return len(y) * np.array([np.average(e, weights=self._weights[1]) for e in by_row])
