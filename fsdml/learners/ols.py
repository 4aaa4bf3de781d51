"""Least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fsdml.errors import IdentificationError
from fsdml.learners.base import Task, checked_options
from fsdml.learners.linear.basis import Basis, check_basis, spline_basis
from fsdml.learners.linear.gram import System
from fsdml.learners.linear.rules import Rule
from fsdml.learners.smoother import BasisLearner


@checked_options
@dataclass(frozen=True)
class OLS(BasisLearner):
    """Unpenalised least squares, logit or Poisson regression: ``learner="ols"``.

    With the linear basis the estimate is that of OLS, 2SLS or the GLM with linear controls.

    Parameters
    ----------
    basis : {"linear", "additive", "pairwise", "tensor"}
        The controls as written, or a spline expansion of them.
    """

    basis: str = "linear"

    _name = "ols"
    _keeps_linear = True
    _tuning_rounds = 1

    def __post_init__(self) -> None:
        check_basis(self.basis)

    @property
    def _starts_small(self) -> bool:
        return True

    def _basis(self, task: Task) -> Basis:
        basis = spline_basis(task.controls, self.basis, rotate=True)
        if basis.size + 1 >= task.sample.n_rows:
            raise IdentificationError(
                f"learner='ols' would overfit: it has {basis.size + 1:,} terms for "
                f"{task.sample.n_rows:,} rows. Use the default learner, or 'mpb-lasso'."
            )
        return basis

    def _tune(self, system: System, task: Task) -> list[Rule]:
        return [Rule.unpenalised(np.arange(system.terms.size))] * system.n_targets
