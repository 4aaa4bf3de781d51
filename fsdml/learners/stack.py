"""A weighted average of learners, and the reading of a `learner` argument that may ask for one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.errors import check_option
from fsdml.fixed_effects import absorb
from fsdml.learners.base import Fit, Learner, Report, Task, checked_options
from fsdml.learners.registry import resolve_single
from fsdml.sample.controls import Controls
from fsdml.sample.folds import Folds, tuning_folds
from fsdml.support.linalg import root_weighted, triangular_factor

_FOLDS = 5  # for one dimension
_CROSSED_FOLDS = 3  # in each of several, since every block of folds refits every member
_NEGLIGIBLE = 1e-6  # a weight below this share of the largest is set to zero

ROLES = ("outcome", "treatment", "instrument")


@checked_options
@dataclass(frozen=True, eq=False)
class Stack(Learner):
    """A weighted average of learners: ``learner=["auto", "boost", my_pipeline]``.

    Each nuisance gets the non-negative weights, summing to one, with the least squared error on
    blocks of rows that share no cluster with their training rows. The members are then averaged
    as fitted on all rows. `nuisance_summary` gives the weights.

    Parameters
    ----------
    learners : sequence
        The members: names, learners or scikit-learn estimators.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.Stack(["ols", "ridge"])
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.7
    """

    learners: Sequence[Any]

    _name = "stack"

    def __post_init__(self) -> None:
        if not isinstance(self.learners, list | tuple) or not self.learners:
            raise ValueError(
                "A stack needs a list of at least one learner, such as ['auto', 'boost'], "
                f"not {self.learners!r}."
            )
        object.__setattr__(self, "learners", tuple(map(resolve, self.learners)))

    @property
    def _label(self) -> str:
        return f"stack({', '.join(member._label for member in self.learners)})"

    @property
    def _grower(self) -> Learner | None:
        return next(filter(None, (member._grower for member in self.learners)), None)

    def _fit(self, task: Task) -> Fit:
        fits = [member._fit(task) for member in self.learners]
        clusters = task.sample.clusters
        n_folds = _FOLDS if len(clusters) == 1 else _CROSSED_FOLDS
        partitions, folds = tuning_folds(clusters, "strict", n_folds)
        members = [fit.frozen for fit in fits]
        residuals = np.hstack([_held_out_residuals(members, task, each) for each in partitions])
        weights = _simplex_weights(residuals)
        return replace(_average(fits, weights), reports=[self._report(fits, weights, folds)])

    def _report(self, fits: list[Fit], weights: Array, folds: str) -> Report:
        labels = _distinct([member._label for member in self.learners])
        shares = tuple(zip(labels, weights.tolist(), strict=True))
        used = [(w, fit.reports[0]) for w, fit in zip(weights, fits, strict=True) if w > 0]
        dofs = [w * report.dof for w, report in used if report.dof is not None]
        return Report(
            self._label,
            f"{' + '.join(f'{weight:.2f} {label}' for label, weight in shares)}, {folds}",
            max(report.n_terms for _, report in used),
            float(sum(dofs)) if len(dofs) == len(used) else None,
            added=max((report.added for _, report in used), key=len),
            stack=shares,
        )


@dataclass(frozen=True, eq=False)
class _Blend(Learner):
    """A stack with its weights, and whatever tuning its members can hold, fixed."""

    members: tuple[Learner, ...]
    weights: Array

    @property
    def _label(self) -> str:
        return "stack"

    def _fit(self, task: Task) -> Fit:
        return _average([member._fit(task) for member in self.members], self.weights)


def _average(fits: list[Fit], weights: Array) -> Fit:
    """Return the weighted average of the fits that have any weight."""
    used, weights = [fit for fit, w in zip(fits, weights, strict=True) if w], weights[weights > 0]

    def predict(controls: Controls, forced: Array | None) -> Array:
        return np.tensordot(weights, [fit.predict(controls, forced) for fit in used], axes=1)

    return Fit(
        lambda: np.tensordot(weights, [fit.in_sample() for fit in used], axes=1),
        predict,
        [Report("stack")],
        _Blend(tuple(fit.frozen for fit in used), weights),
        notes=tuple(dict.fromkeys(note for fit in used for note in fit.notes)),
    )


def _held_out_residuals(members: list[Learner], task: Task, folds: Folds) -> Array:
    """Return out-of-fold residuals (members, rows), net of fixed effects, times root weights."""
    residuals, sample = np.zeros((len(members), task.sample.n_rows)), task.sample
    for train, test in folds.splits() if len(members) > 1 else ():
        seen, held = task.take(train), task.take(test)
        if np.ptp(seen.targets) > 0:  # otherwise every member predicts the same
            for row, member in zip(residuals, members, strict=True):
                row[test] = (held.targets - member._fit(seen).predict(held.controls, None))[:, 0]
    if sample.effects:
        # Each block's fit has its own intercept, which the fixed effects alone would not remove.
        absorb(residuals, (*sample.effects, folds.blocks), sample.weights)
    return root_weighted(residuals.T, sample.weights).T


def _simplex_weights(residuals: Array) -> Array:
    """Return the w ≥ 0 with Σw = 1 that minimises ‖w′ residuals‖.

    Non-negative least squares, with one more equation that asks for Σw = 1, gives a multiple of it.
    """
    from scipy.optimize import nnls

    factor = triangular_factor([residuals.T])
    factor /= np.linalg.norm(factor, axis=0).min() or 1.0
    system = np.vstack([factor, np.ones(len(residuals))])
    weights = nnls(system, np.r_[np.zeros(len(factor)), 1.0])[0]
    weights[weights < _NEGLIGIBLE * weights.max()] = 0
    return weights / weights.sum()


def _distinct(labels: list[str]) -> list[str]:
    counts = Counter(labels)
    return [f"{label} #{k}" if counts[label] > 1 else label for k, label in enumerate(labels, 1)]


def resolve(learner: Any) -> Learner:
    """Return the learner that a `learner=` argument names. A list is a stack."""
    return Stack(learner) if isinstance(learner, list | tuple) else resolve_single(learner)


def resolve_roles(learner: Any) -> dict[str, Learner]:
    """Return a learner for each role. A dict's missing roles get the default."""
    if not isinstance(learner, Mapping):
        return dict.fromkeys(ROLES, resolve(learner))
    for role in learner:
        check_option("learner role", role, ROLES)
    return {role: resolve(learner.get(role, "auto")) for role in ROLES}
