"""The default learner."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Codes
from fsdml.errors import Note, check_flag, check_option, counted
from fsdml.learners.base import Fit, Task, checked_options
from fsdml.learners.linear.basis import Basis, check_basis, dictionary_basis, spline_basis
from fsdml.learners.linear.gram import System, Terms
from fsdml.learners.linear.paths import best_ridge_penalties, cross_validated_net, least_penalty
from fsdml.learners.linear.penalty import leave_out_penalty
from fsdml.learners.linear.rules import Reduced, Rule, cross_validation
from fsdml.learners.smoother import BasisLearner, Tuned
from fsdml.sample.clusters import Clusters
from fsdml.sample.folds import tuning_folds
from fsdml.support import budgets

LEAVE_ONE_OUT = "leave-one-out"
_FOLDS = 5


@checked_options
@dataclass(frozen=True)
class Auto(BasisLearner):
    """Linear controls unpenalised, plus a ridge-penalised dictionary: ``learner="auto"``.

    The dictionary holds natural cubic splines, squares and pairwise products, and shrinks as
    controls multiply. All targets share one cross-validated penalty. Where the controls are too
    many to leave unpenalised, it first keeps those that a cross-validated lasso selects for any
    target. It then searches the residuals for thresholds, interactions and indices that the
    dictionary misses, and adds those that the clusters support. The same data always give the
    same fit.

    Parameters
    ----------
    basis : {"tensor", "pairwise", "additive", "linear"}, optional
        Fix the dictionary: the paper's tensor basis; splines, squares and products; the same
        without products; or none. A fixed dictionary does not grow.
    tuning : {"leave-one-out", "strict", "fewest"} or str, optional
        "leave-one-out" predicts each cluster from the others, and adds only terms that still pass
        without any one cluster. The rest use five folds, which share no cluster with their
        training rows in any dimension, in the dimension with the fewest clusters, or in the
        dimension named. By default "leave-one-out", or "strict" if the dictionary does not grow.
    grow : bool
        Search for missed terms. `check_lack_of_fit` runs that search on any result.
    """

    basis: str | None = None
    tuning: str | None = None
    grow: bool = True

    _name = "auto"
    _keeps_linear = True

    def __post_init__(self) -> None:
        check_basis(self.basis)
        check_flag("grow", self.grow)

    @property
    def _grower(self) -> Auto | None:
        return self if self.grow and self.basis is None else None

    @property
    def _tuning(self) -> str:
        return self.tuning or (LEAVE_ONE_OUT if self._grower else "strict")

    @property
    def _leaves_one_out(self) -> bool:
        return self._tuning == LEAVE_ONE_OUT

    @property
    def _starts_small(self) -> bool:
        return self._grower is not None  # without growth, every digit stays as released

    def _fit(self, task: Task) -> Fit:
        fit = super()._fit(task)
        assert isinstance(fit.frozen, Tuned)
        kept = fit.frozen.basis.n_linear
        if kept == task.controls.size:
            return fit
        text = (
            f"The controls are too many to leave unpenalised, so {kept:,} were selected by lasso "
            f"from {task.controls.size:,}. Inference assumes that the rest matter little."
        )
        return replace(fit, notes=(*fit.notes, Note(text)))

    def _basis(self, task: Task) -> Basis:
        controls = task.controls
        select = controls.is_wide and self.basis != "tensor"
        columns = _select_controls(task) if select else np.arange(controls.size)
        basis = dictionary_basis(controls, self.basis, columns, task.sample.clusters)
        return replace(basis, added=task.added) if self._grower else basis

    def _tune(self, system: System, task: Task) -> list[Rule]:
        rule, first = self._rule(system, task), 1 + system.terms.n_forced
        # One row's worth of penalty steadies an added term that an arm or a class barely meets.
        added = slice(first, first + system.terms.basis.n_added)
        rule.ridge[added] = system.gram[0, 0] / system.n_rows
        return [rule] * system.n_targets

    def _rule(self, system: System, task: Task) -> Rule:
        terms, clusters = system.terms, task.sample.clusters
        names = [dimension.name for dimension in clusters]
        check_option("tuning", self._tuning, [LEAVE_ONE_OUT, "strict", "fewest", *names])
        n_free = 1 + terms.n_forced + terms.basis.n_added + terms.basis.n_linear
        if n_free == terms.size:
            return Rule.unpenalised(np.arange(n_free), _describe_linear(system, n_free, task))
        if self._leaves_one_out:
            reduced, penalty = leave_out_penalty(system, n_free, clusters)
            method = "leaving clusters out"
        else:
            reduced, penalty, method = _by_folds(system, n_free, clusters, self._tuning)
        room = _room(task) - n_free  # the dictionary may use half of it, and never interpolates
        floor = least_penalty(reduced.gram[: reduced.size, : reduced.size], room / 2)
        penalty, linear = max(penalty, floor), _describe_linear(system, n_free, task)
        tuning = f"{linear}; ridge {penalty:.2g} on {reduced.size} more, {method}"
        return reduced.rule(tuning, ridge=penalty)


def _by_folds(
    system: System, n_free: int, clusters: Clusters, tuning: str
) -> tuple[Reduced, float, str]:
    """Return the dictionary net of the free terms, its penalty, and the folds in words."""
    n_folds = (
        _FOLDS if system.terms.size <= budgets.FIVE_FOLD_TERMS else 3
    )  # each block holds a Gram matrix
    partitions, folds = tuning_folds(clusters, tuning, n_folds)
    reduced, train, valid = cross_validation(system, n_free, partitions)
    return reduced, best_ridge_penalties(train, valid, reduced.size).min(), folds


def _describe_linear(system: System, n_free: int, task: Task) -> str:
    n_linear = system.terms.basis.n_linear
    text = f"{counted(n_linear, 'linear term')} unpenalised"
    absorbed = int((np.diagonal(system.gram)[n_free - n_linear : n_free] == 0).sum())
    if task.sample.effects and absorbed:
        text += f" ({absorbed} absorbed by the fixed effects)"
    return text


def _room(task: Task) -> int:
    """Count the rows, less the levels of the largest fixed effect."""
    return task.sample.n_rows - max((effect.count for effect in task.sample.effects), default=0)


def _select_controls(task: Task) -> Codes:
    """Return the union, over targets, of the controls that a cross-validated lasso keeps."""
    sample = task.sample
    targets = task.targets if task.forced is None else np.hstack([task.targets, task.forced])
    terms = Terms(spline_basis(task.controls, "linear"), task.controls)
    system = System(terms, targets, sample.weights, sample.effects)
    partitions, _ = tuning_folds(sample.clusters, "fewest", _FOLDS)
    reduced, train, valid = cross_validation(system, 1, partitions)
    limit = max(1, min(sample.n_rows // (4 * system.n_targets), 500))
    selected = np.zeros(reduced.size, dtype=bool)
    for j in range(system.n_targets):
        selected |= (
            cross_validated_net(reduced.gram, train, valid, reduced.size, j, 1, limit)[1] != 0
        )
    return np.union1d(reduced.columns[: reduced.size][selected] - 1, task.controls.effect_dummies)
