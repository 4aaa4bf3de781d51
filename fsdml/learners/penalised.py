"""The penalised learners of Chen and Chiang (2026).

Ridge and the elastic net are cross-validated. The multiplier-bootstrap post-lasso (their Section
5.1) is extended here to any number of dimensions, and to cells of uneven size.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.errors import check_alpha, check_count
from fsdml.learners.base import Task, checked_options
from fsdml.learners.linear.basis import Basis, BasisName, check_basis, spline_basis
from fsdml.learners.linear.gram import System
from fsdml.learners.linear.paths import Descent, best_ridge_penalties, cross_validated_net
from fsdml.learners.linear.rules import Reduced, Rule, cross_validation, solve_rules
from fsdml.learners.smoother import BasisLearner
from fsdml.sample.clusters import Dimension
from fsdml.sample.folds import tuning_folds
from fsdml.support.linalg import row_chunks, weighted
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


@checked_options
@dataclass(frozen=True)
class MultiplierLasso(BasisLearner):
    """Post-lasso with a multiway multiplier-bootstrap penalty: ``learner="mpb-lasso"``.

    It minimises mean(r²) + λ‖β‖₁ for a standardised target, then refits the selected terms by
    least squares. λ is 2c times the 1 − alpha quantile of the bootstrapped sup-norm of the
    score. With few clusters λ is high, and real confounders can be dropped.

    Parameters
    ----------
    basis : {"tensor", "pairwise", "additive", "linear"}, optional
        The spline basis. By default the tensor basis up to four controls, then the richest with
        at most 700 terms.
    n_draws : int, default 500
        The number of bootstrap draws.
    alpha : float, default 0.1
        The quantile's tail probability.
    c : float, default 1.1
        The slack constant. A larger one selects fewer terms.

    References
    ----------
    Chen, K. and H. D. Chiang (2026). Cross-fitting-free debiased machine learning with multiway
    dependence. arXiv:2602.11333.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.MultiplierLasso(basis="pairwise")
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.7
    """

    basis: BasisName | None = None
    n_draws: int = 500
    alpha: float = 0.10
    c: float = 1.1

    _name = "mpb-lasso"

    def __post_init__(self) -> None:
        check_basis(self.basis)
        check_count("n_draws", self.n_draws, 2)
        check_alpha(self.alpha)
        if not self.c > 0:
            raise ValueError(f"c must be positive, not {self.c!r}.")

    def _basis(self, task: Task) -> Basis:
        return spline_basis(task.controls, self.basis)

    def _tune(self, system: System, task: Task) -> list[Rule]:
        reduced = Reduced(system, 1 + system.terms.n_forced)
        n_rows, targets = system.n_rows, range(system.n_targets)
        # A pilot fit gives the residuals whose scores are bootstrapped.
        pilot = np.log(n_rows) * np.sqrt(np.log(max(reduced.size + 1, 2)) / n_rows)
        rules = [_post_lasso(reduced, j, pilot) for j in targets]
        residuals = system.residuals(solve_rules(system.gram, rules))
        scores = weighted(residuals / reduced.scale[reduced.size :], system.weights) / n_rows
        rng = np.random.default_rng(task.seed)
        sets = [dimension.deletions()[1] for dimension in task.sample.clusters]
        draws = sum(_draws(system, scores, each, self.n_draws, rng) for each in sets)
        norms = np.abs(reduced.project(np.asarray(draws))[..., : reduced.size]).max(-1, initial=0)
        penalties = 2 * self.c * np.quantile(norms, 1 - self.alpha, axis=0)
        return [_post_lasso(reduced, j, penalties[j]) for j in targets]


def _post_lasso(reduced: Reduced, target: int, penalty: float) -> Rule:
    """Return the rule of least squares on the terms that the lasso selects at `penalty`."""
    descent = Descent(reduced.gram, reduced.size, target, l1_ratio=1)
    selected = np.flatnonzero(descent.solve(penalty / 2, tol=1e-8, max_iter=10_000))
    return reduced.rule(f"penalty {penalty:.2g}, {len(selected)} of {reduced.size} kept", selected)


def _draws(
    system: System, scores: Array, dimension: Dimension, n_draws: int, rng: np.random.Generator
) -> Array:
    """Return Σ_g ξ_g Σ_{i in g} score_i × column_i, as (draws, targets, the system's columns).

    The ξ_g are standard normal multipliers, one for each cluster g and draw. `scores` is (rows,
    targets).
    """
    total = np.zeros((n_draws, system.n_targets * system.width))
    order, sorted_rows = dimension.by_cluster()
    multipliers, last = np.empty((0, n_draws)), -1
    for chunk in row_chunks(len(order), system.width):
        rows = sorted_rows[chunk]
        codes, block = dimension.entries[1].codes[order[chunk]], system.columns(rows)
        starts = np.flatnonzero(np.r_[True, np.diff(codes) > 0])
        sums = np.vstack([np.add.reduceat(block * s, starts, axis=1) for s in scores[rows].T])
        carried = multipliers[-1:] if codes[0] == last else multipliers[:0]  # a cluster cut in two
        fresh = rng.standard_normal((len(starts) - len(carried), n_draws))
        multipliers, last = np.vstack([carried, fresh]), codes[-1]
        total += multipliers.T @ sums.T
    return total.reshape(n_draws, system.n_targets, system.width)
