"""The cross-validated ridge and elastic net of Chen and Chiang (2026)."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.errors import check_count
from fsdml.learners.base import Task, checked_options
from fsdml.learners.linear.basis import Basis, BasisName, check_basis, spline_basis
from fsdml.learners.linear.gram import System
from fsdml.learners.linear.paths import best_ridge_penalties, cross_validated_net
from fsdml.learners.linear.rules import Reduced, Rule, cross_validation
from fsdml.learners.smoother import BasisLearner
from fsdml.sample.folds import tuning_folds
from fsdml.support.parallel import progress


@dataclass(frozen=True)
class _CrossValidated(BasisLearner):
    """A learner on a spline basis that penalises every term, and is tuned on cluster folds."""

    basis: BasisName | None = None
    tuning: str = "fewest"
    n_folds: int = 5

    def __post_init__(self) -> None:
        check_basis(self.basis)
        check_count("n_folds", self.n_folds, 2)

    def _basis(self, task: Task) -> Basis:
        return spline_basis(task.controls, self.basis)

    def _tune(self, system: System, task: Task) -> list[Rule]:
        partitions, folds = tuning_folds(task.sample.clusters, self.tuning, self.n_folds)
        return self._choose(*cross_validation(system, 1 + system.terms.n_forced, partitions), folds)

    @abstractmethod
    def _choose(self, reduced: Reduced, train: Array, valid: Array, folds: str) -> list[Rule]:
        """Return each target's rule, given the results of `cross_validation`."""


@checked_options
@dataclass(frozen=True)
class Ridge(_CrossValidated):
    """Ridge regression on a standardised spline basis: ``learner="ridge"``.

    Each target gets the penalty of least cross-validated squared error.

    Parameters
    ----------
    basis : {"tensor", "pairwise", "additive", "linear"}, optional
        By default the tensor basis up to four controls, then the richest with at most 700 terms.
    tuning : {"fewest", "strict"} or str, default "fewest"
        Folds group the dimension with the fewest clusters, every dimension, or the one named.
    n_folds : int, default 5
        The folds in each such dimension.

    References
    ----------
    Chen, K. and H. D. Chiang (2026). Cross-fitting-free debiased machine learning with multiway
    dependence. arXiv:2602.11333.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.Ridge(basis="pairwise", tuning="strict")
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.8
    """

    _name = "ridge"

    def _choose(self, reduced: Reduced, train: Array, valid: Array, folds: str) -> list[Rule]:
        penalties = best_ridge_penalties(train, valid, reduced.size)
        return [reduced.rule(f"penalty {each:.2g}, {folds}", ridge=each) for each in penalties]


@checked_options
@dataclass(frozen=True)
class ElasticNet(_CrossValidated):
    """The elastic net on a standardised spline basis: ``learner="elastic-net"``.

    Each target gets the penalty of least cross-validated squared error.

    Parameters
    ----------
    basis : {"tensor", "pairwise", "additive", "linear"}, optional
        By default the tensor basis up to four controls, then the richest with at most 700 terms.
    tuning : {"fewest", "strict"} or str, default "fewest"
        Folds group the dimension with the fewest clusters, every dimension, or the one named.
    n_folds : int, default 5
        The folds in each such dimension.
    l1_ratio : float, default 0.5
        The l1 share of the penalty, in (0, 1]. At 1 it is the lasso.

    References
    ----------
    Chen, K. and H. D. Chiang (2026). Cross-fitting-free debiased machine learning with multiway
    dependence. arXiv:2602.11333.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.ElasticNet(basis="additive", n_folds=3)
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.9
    """

    l1_ratio: float = 0.5

    _name = "elastic-net"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.l1_ratio <= 1:
            raise ValueError(f"l1_ratio must be in (0, 1], not {self.l1_ratio!r}; for 0 use Ridge.")

    def _choose(self, reduced: Reduced, train: Array, valid: Array, folds: str) -> list[Rule]:
        gram, size, rules = reduced.gram, reduced.size, []
        for j in progress(range(len(gram) - size), len(gram) - size, "Elastic net"):
            alpha, beta = cross_validated_net(gram, train, valid, size, j, self.l1_ratio, size)
            used, ridge = np.flatnonzero(beta), alpha * (1 - self.l1_ratio)
            # The l1 subgradient at the solution, so that the rule reproduces it exactly.
            gradient = gram[used, size + j] - gram[used, :size] @ beta - ridge * beta[used]
            shift = gradient * reduced.scale[size + j]
            rules.append(reduced.rule(f"penalty {alpha:.2g}, {folds}", used, ridge, shift))
        return rules
