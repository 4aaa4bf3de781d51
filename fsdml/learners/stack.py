"""A weighted average of learners."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.fixed_effects.absorb import absorb
from fsdml.learners.base import Fit, Learner, Report, Task, checked_options
from fsdml.learners.registry import resolve_single
from fsdml.sample.controls import Controls
from fsdml.sample.folds import Folds, tuning_folds
from fsdml.support.linalg import root_weighted, triangular_factor

_FOLDS = 5  # for one dimension; with more, three each
_NEGLIGIBLE = 1e-6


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
        Names, learners or scikit-learn estimators.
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
        partitions, folds = tuning_folds(clusters, "strict", _FOLDS if len(clusters) == 1 else 3)
        members = [fit.frozen for fit in fits]
        errors = np.hstack([_held_out_errors(members, task, each) for each in partitions])
        weights = _simplex_weights(errors)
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


def _held_out_errors(members: list[Learner], task: Task, folds: Folds) -> Array:
    """Return each member's errors as a row, net of any effects and times the root weights."""
    errors, sample = np.zeros((len(members), task.sample.n_rows)), task.sample
    for train, test in folds.splits() if len(members) > 1 else ():
        seen, held = task.take(train), task.take(test)
        if np.ptp(seen.targets) > 0:  # otherwise every member predicts the same
            for row, member in zip(errors, members, strict=True):
                row[test] = (held.targets - member._fit(seen).predict(held.controls, None))[:, 0]
    if sample.effects:
        # Each block's fit has its own intercept, which the effects alone would not remove.
        absorb(errors, (*sample.effects, folds.blocks), sample.weights)
    return root_weighted(errors.T, sample.weights).T


def _simplex_weights(errors: Array) -> Array:
    """Minimise ‖w'errors‖ on the simplex. With a row that asks for Σw = 1, NNLS gives its ray."""
    from scipy.optimize import nnls

    factor = triangular_factor([errors.T])
    factor /= np.linalg.norm(factor, axis=0).min() or 1.0
    system = np.vstack([factor, np.ones(len(errors))])
    weights = nnls(system, np.r_[np.zeros(len(factor)), 1.0])[0]
    weights[weights < _NEGLIGIBLE * weights.max()] = 0
    return weights / weights.sum()


def _distinct(labels: list[str]) -> list[str]:
    counts = Counter(labels)
    return [f"{label} #{k}" if counts[label] > 1 else label for k, label in enumerate(labels, 1)]


def resolve(learner: Any) -> Learner:
    """Return the learner that a `learner=` argument names. A list is a stack."""
    return Stack(learner) if isinstance(learner, list | tuple) else resolve_single(learner)
