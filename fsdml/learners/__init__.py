"""Learners for the nuisance functions.

Pass a name, such as ``learner="ridge"``, or one of these classes to set its options.
"""

from fsdml.learners.auto import Auto
from fsdml.learners.boost import Boost
from fsdml.learners.flexible import MLP, Forest
from fsdml.learners.ols import OLS
from fsdml.learners.penalised import ElasticNet, MultiplierLasso, Ridge
from fsdml.learners.stack import Stack

__all__ = [
    "MLP",
    "OLS",
    "Auto",
    "Boost",
    "ElasticNet",
    "Forest",
    "MultiplierLasso",
    "Ridge",
    "Stack",
]
