"""Learners whose complexity we do not control: any scikit-learn estimator, forests, networks."""

from __future__ import annotations

import functools
import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fsdml._borrowed import network_stopped_by_likelihood
from fsdml._typing import Array
from fsdml.errors import DataError, Note, check_count
from fsdml.learners import adapter
from fsdml.learners.auto import Auto
from fsdml.learners.base import Fit, Learner, Report, Task, checked_options
from fsdml.learners.ols import OLS
from fsdml.sample.controls import Controls, no_controls
from fsdml.support import budgets
from fsdml.support.parallel import progress

_BATCHES = 20  # steps of a large forest's progress bar
PredictFunction = Callable[[Controls], Array]


class TrainedEstimator(NamedTuple):
    """A fitted estimator's prediction function, with its report and any warnings."""

    predict: PredictFunction
    report: Report
    notes: tuple[Note, ...] = ()


class Flexible(Learner):
    """A learner that is not linear in a basis, and so fits one target at a time.

    Subclasses train an estimator without fixed effects, which are handled here.
    """

    @abstractmethod
    def _train(self, task: Task) -> TrainedEstimator:
        """Train on a task with one target and no fixed effects."""

    def _frozen(self, report: Report) -> Learner:
        """Return the learner to refit with, which holds fixed whatever tuning it can."""
        return self

    def _fit(self, task: Task) -> Fit:
        if not task.controls.size:
            return OLS()._fit(task)
        if task.controls.is_linear.any():
            raise ValueError(
                f"linear() holds a control linear in a basis, and learner {self._label} has none. "
                "Use 'auto', 'ols', 'ridge', 'elastic-net' or 'mpb-lasso', or leave out linear()."
            )
        if task.sample.effects:
            return self._backfit(task)
        predict, report, notes = self._train(task)
        return Fit(
            lambda: predict(task.controls)[:, None],
            lambda controls, forced: predict(controls)[:, None],
            [report],
            self._frozen(report),
            notes=notes,
        )

    def _backfit(self, task: Task) -> Fit:
        """Fit g(x) and fixed effects by one round of backfitting.

        The default learner gives pilot fixed effects, which are therefore net of a nonlinear g. The
        estimator learns g from the target less those. Least squares on its residuals then refits
        the fixed effects and the linear terms, which makes a linear estimator exact.
        """
        pilot = Auto(grow=False)._fit(task)
        effects = pilot.in_sample() - pilot.predict(task.controls, None)
        pooled = replace(task.sample, effects=())
        fit = self._fit(replace(task, targets=task.targets - effects, sample=pooled))
        curve = fit.in_sample()
        linear = no_controls(len(curve)) if task.controls.is_wide else task.controls
        rest = OLS()._fit(replace(task, targets=task.targets - curve, controls=linear))

        def predict(controls: Controls, forced: Array | None) -> Array:
            return fit.predict(controls, None) + rest.predict(controls, None)

        return replace(fit, in_sample=lambda: curve + rest.in_sample(), predict=predict)


def _train_estimator(
    model: Any, task: Task, features: adapter.Form, label: str, target: Array
) -> TrainedEstimator:
    """Fit a scikit-learn `model` in place, with a seed, cluster folds and any weights."""
    from sklearn.base import is_classifier

    inputs, is_binary = features(task.controls), bool(np.isin(target, (0, 1)).all())
    if is_classifier(model):
        _require_binary(model, is_binary, task)
        target = target.astype(int)
    adapter.seed(model, task.seed)
    folded = adapter.give_cluster_folds(model, task.sample.clusters, inputs, target)
    notes: list[Note] = []
    try:
        if task.sample.weights is None:
            model.fit(inputs, target.copy())
        else:
            model, notes = adapter.fit_weighted(
                model, inputs, target.copy(), task.sample.weights.copy()
            )
    except DataError:
        raise
    except Exception as error:  # each library has errors of its own
        raise _Failed(
            f"The learner {label} failed on {task.names[0]!r}, with {len(target):,} training "
            f"rows: {error}"
        ) from error
    classifies = _classifies(model, is_binary, task)

    def predict(controls: Controls) -> Array:
        new = features(controls)
        values = model.predict_proba(new)[:, -1] if classifies else model.predict(new)
        return np.asarray(values, dtype=float).reshape(controls.n_rows)

    chosen, family, sizes = adapter.describe(model, task.controls.size)
    tuning = ", ".join([*chosen, "cluster folds"] if folded else chosen)
    dof = sizes.get("s")
    n_terms = task.controls.size if dof is None else int(dof) - 1
    report = Report(label, tuning, n_terms, dof, family, sizes)
    return TrainedEstimator(predict, report, (*notes, *adapter.unseen_controls(model, inputs)))


class _Failed(DataError):
    """An estimator's own fit raised an error."""


def _classifies(fitted: Any, is_binary: bool, task: Task) -> bool:
    """Say whether to predict by `predict_proba`. An estimator's class and tags can mislead."""
    if not (hasattr(fitted, "classes_") or hasattr(fitted, "predict_proba")):
        return False
    _require_binary(fitted, is_binary, task)
    if not hasattr(fitted, "predict_proba"):
        name = adapter.title(fitted)
        raise ValueError(f"The classifier {name} has no predict_proba. Choose one that has.")
    return True


def _require_binary(model: Any, is_binary: bool, task: Task) -> None:
    if not is_binary:
        raise DataError(
            f"{adapter.title(model)} is a classifier, but {task.names[0]!r} is not binary "
            "(0/1), or fe() has made it continuous. Give each role its own learner: "
            "learner={'outcome': a regressor, 'treatment': ...}."
        )


@dataclass(frozen=True, eq=False)
class Estimator(Flexible):
    """A user's estimator or pipeline. It is cloned, and never fitted itself."""

    estimator: Any

    @property
    def _label(self) -> str:
        return adapter.title(self.estimator)

    def _train(self, task: Task) -> TrainedEstimator:
        from sklearn.base import clone

        target = task.targets[:, 0]
        failures = []
        for form in adapter.forms(self.estimator, task.controls):
            try:
                return _train_estimator(clone(self.estimator), task, form, self._label, target)
            except _Failed as error:
                failures.append(error)
        raise DataError(str(failures[0])) from failures[0].__cause__


class Standardised(Flexible):
    """A learner whose `_model` is trained on standardised controls and, for a mean, target."""

    @abstractmethod
    def _model(self, task: Task) -> Any:
        """Return the unfitted scikit-learn regressor or classifier."""

    def _train(self, task: Task) -> TrainedEstimator:
        from sklearn.exceptions import ConvergenceWarning

        target = task.targets[:, 0]
        center, scale = (target.mean(), target.std()) if task.kind == "mean" else (0.0, 1.0)

        def features(controls: Controls) -> Array:
            return (controls.values - task.controls.center) / task.controls.scale

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the epoch limit is deliberate
            predict, report, notes = _train_estimator(
                self._model(task), task, features, self._label, (target - center) / (scale or 1)
            )
        return TrainedEstimator(lambda controls: center + scale * predict(controls), report, notes)


@functools.cache
def _with_progress(forest: type) -> type:
    """Return a forest class that grows the same trees in batches, under a progress bar."""

    def fit(self: Any, X: Array, y: Array, sample_weight: Array | None = None) -> Any:
        sizes = np.unique(np.linspace(0, self.n_estimators, _BATCHES + 1).round().clip(1))
        for size in progress(sizes, len(sizes), "Growing a forest", always=True):
            self.set_params(n_estimators=int(size), warm_start=True)
            forest.fit(self, X, y, sample_weight)  # type: ignore[attr-defined]
        return self

    return type(forest.__name__, (forest,), {"fit": fit})


@checked_options
@dataclass(frozen=True)
class Forest(Standardised):
    """A random forest on the controls as written: ``learner="forest"``.

    Parameters
    ----------
    n_estimators : int, default 500
        The number of trees.
    max_features : int, optional
        Controls tried at each split; by default the floor of the square root of their number.
    min_samples_leaf : int, default 5
        The fewest rows in a leaf. Small leaves overfit, which biases a full-sample estimate.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.Forest(n_estimators=10, min_samples_leaf=20)
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.8
    """

    n_estimators: int = 500
    max_features: int | None = None
    min_samples_leaf: int = 5

    _name = "forest"

    def __post_init__(self) -> None:
        check_count("n_estimators", self.n_estimators, 1)
        check_count("min_samples_leaf", self.min_samples_leaf, 1)

    def _model(self, task: Task) -> Any:
        from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

        forest = RandomForestRegressor if task.kind == "mean" else RandomForestClassifier
        is_long = task.sample.n_rows * self.n_estimators > budgets.LONG_FOREST
        return (_with_progress(forest) if is_long else forest)(
            n_estimators=self.n_estimators,
            max_features=self.max_features or "sqrt",
            min_samples_leaf=self.min_samples_leaf,
            n_jobs=1,
        )


@checked_options
@dataclass(frozen=True)
class MLP(Standardised):
    """A ReLU network trained by Adam, with early stopping: ``learner="mlp"``.

    Parameters
    ----------
    hidden_layer_sizes : tuple of int, default (64, 32)
        The units in each hidden layer.
    learning_rate : float, default 0.001
        Adam's initial step size.
    max_epochs : int, default 30
        The most passes over the training rows.
    batch_size : int, default 32
        The rows in each gradient step.
    validation_fraction : float, default 0.2
        The share of rows held out to decide when to stop.
    patience : int, default 5
        Epochs without improvement on those rows before stopping.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.MLP(hidden_layer_sizes=(8,), learning_rate=0.05, max_epochs=5)
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.8
    """

    hidden_layer_sizes: tuple[int, ...] = (64, 32)
    learning_rate: float = 1e-3
    max_epochs: int = 30
    batch_size: int = 32
    validation_fraction: float = 0.2
    patience: int = 5

    _name = "mlp"

    def _model(self, task: Task) -> Any:
        from sklearn.neural_network import MLPRegressor

        n_training = int(task.sample.n_rows * (1 - self.validation_fraction))
        return (MLPRegressor if task.kind == "mean" else network_stopped_by_likelihood())(
            hidden_layer_sizes=self.hidden_layer_sizes,
            learning_rate_init=self.learning_rate,
            max_iter=self.max_epochs,
            batch_size=max(1, min(self.batch_size, n_training - 1)),
            early_stopping=True,
            validation_fraction=self.validation_fraction,
            n_iter_no_change=self.patience,
            alpha=0.0,
        )
