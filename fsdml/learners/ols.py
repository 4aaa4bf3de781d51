"""Least squares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fsdml.errors import IdentificationError
from fsdml.learners.base import Task, checked_options
from fsdml.learners.linear.basis import Basis, BasisName, check_basis, spline_basis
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
    basis : {"linear", "additive", "pairwise", "tensor"}, default "linear"
        The controls as written, or a spline expansion of them.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_pliv((20, 20), random_state=0)  # the true effect is 1
    >>> learner = fsdml.learners.OLS(basis="pairwise")
    >>> model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", df, cluster="firm", learner=learner)
    >>> round(float(model.fit().params["d"]), 1)
    0.8
    """

    basis: BasisName = "linear"

    _name = "ols"
    _keeps_linear = True
    _shares_passes = True
    _tuning_rounds = 1
    _starts_small = True

    def __post_init__(self) -> None:
        check_basis(self.basis)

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
