"""The default learner, which docs/methods/default-learner.md defines."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Codes
from fsdml.errors import Note, check_flag, check_option, counted
from fsdml.learners.base import Fit, Task, checked_options
from fsdml.learners.linear.basis import (
    Basis,
    BasisName,
    check_basis,
    dictionary_basis,
    spline_basis,
)
from fsdml.learners.linear.gram import System, Terms
from fsdml.learners.linear.paths import best_ridge_penalties, cross_validated_net, least_penalty
from fsdml.learners.linear.penalty import leave_out_penalty
from fsdml.learners.linear.rules import Rule, cross_validation
from fsdml.learners.smoother import BasisLearner, Tuned
from fsdml.sample.folds import tuning_folds
from fsdml.support import budgets

LEAVE_ONE_OUT = "leave-one-out"
_FOLDS = 5
_FEWER_FOLDS = 3  # for a large basis, since each block of folds holds a Gram matrix
# The lasso that selects among very many controls stops at this many for each target, or once all
# targets' selections could reach a quarter of the rows. Both are rules of thumb: the selected
# controls are unpenalised, so more would add variance, and fewer could omit confounders.
_MOST_SELECTED = 500
_ROWS_PER_SELECTED = 4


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
    grow : bool, default True
        Search for missed terms. `check_lack_of_fit` runs that search on any result.

    References
    ----------
    The learner is this package's own, and docs/methods/default-learner.md defines it. It borrows
    from these works.

    Breiman, L. (1996). Bagging predictors. *Machine Learning* 24(2), 123–140.

    Li, K.-C. (1992). On principal Hessian directions for data visualization and dimension
    reduction: Another application of Stein's lemma. *Journal of the American Statistical
    Association* 87(420), 1025–1039.

    Rubin, D. B. (1981). The Bayesian bootstrap. *The Annals of Statistics* 9(1), 130–134.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.Auto(tuning="strict")
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.8
    """

    basis: BasisName | None = None
    tuning: str | None = None
    grow: bool = True

    _name = "auto"
    _keeps_linear = True
    _shares_passes = True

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
        # A start from a subsample moves the estimate slightly. A dictionary that does not grow is
        # the documented way to reproduce earlier estimates exactly, so it forgoes that speed.
        return self._grower is not None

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
        # One row's worth of penalty steadies an added term that is rarely nonzero in some arm.
        added = slice(first, first + system.terms.basis.n_added)
        rule.ridge[added] = system.gram[0, 0] / system.n_rows
        return [rule] * system.n_targets

    def _rule(self, system: System, task: Task) -> Rule:
        """Leave the free terms unpenalised, and choose the dictionary's one ridge penalty."""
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
            n_folds = _FOLDS if terms.size <= budgets.FIVE_FOLD_TERMS else _FEWER_FOLDS
            partitions, method = tuning_folds(clusters, self._tuning, n_folds)
            reduced, train, valid = cross_validation(system, n_free, partitions)
            penalty = best_ridge_penalties(train, valid, reduced.size).min()
        # The dictionary may use half of the residual degrees of freedom, so it never interpolates.
        n_levels = max((effect.count for effect in task.sample.effects), default=0)
        max_dof = (task.sample.n_rows - n_levels - n_free) / 2
        penalty = max(penalty, least_penalty(reduced.gram[: reduced.size, : reduced.size], max_dof))
        # Not sooner: tuning sums `system.gram` from its blocks, which saves a pass over the rows.
        linear = _describe_linear(system, n_free, task)
        tuning = f"{linear}; ridge {penalty:.2g} on {reduced.size} more, {method}"
        return reduced.rule(tuning, ridge=penalty)


def _describe_linear(system: System, n_free: int, task: Task) -> str:
    n_linear = system.terms.basis.n_linear
    text = f"{counted(n_linear, 'linear term')} unpenalised"
    absorbed = int((np.diagonal(system.gram)[n_free - n_linear : n_free] == 0).sum())
    if task.sample.effects and absorbed:
        text += f" ({absorbed} absorbed by the fixed effects)"
    return text


def _select_controls(task: Task) -> Codes:
    """Return the union, over targets, of the controls that a cross-validated lasso keeps."""
    sample = task.sample
    targets = task.targets if task.forced is None else np.hstack([task.targets, task.forced])
    terms = Terms(spline_basis(task.controls, "linear"), task.controls)
    system = System(terms, targets, sample.weights, sample.effects)
    partitions, _ = tuning_folds(sample.clusters, "fewest", _FOLDS)
    reduced, train, valid = cross_validation(system, 1, partitions)
    limit = max(1, min(sample.n_rows // (_ROWS_PER_SELECTED * system.n_targets), _MOST_SELECTED))
    selected = np.zeros(reduced.size, dtype=bool)
    for j in range(system.n_targets):
        _, beta = cross_validated_net(reduced.gram, train, valid, reduced.size, j, 1, limit)
        selected |= beta != 0
    return np.union1d(reduced.columns[: reduced.size][selected] - 1, task.controls.effect_dummies)
