"""Learners for the nuisance functions.

Pass a name, such as ``learner="ridge"``, or one of these classes to set its options.
"""

from fsdml.learners.auto import Auto
from fsdml.learners.flexible import MLP, Forest
from fsdml.learners.lasso import MultiplierLasso
from fsdml.learners.ols import OLS
from fsdml.learners.penalised import ElasticNet, Ridge

__all__ = ["MLP", "OLS", "Auto", "ElasticNet", "Forest", "MultiplierLasso", "Ridge"]
