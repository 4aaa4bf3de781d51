"""Let pickles from earlier releases find the classes that have since moved or been renamed.

A pickle names each class by its module. Only classes that a model, a result or something derived
from one can hold are listed. tests/results/test_old_pickles.py opens each release's pickles.
"""

from __future__ import annotations

import functools
import importlib
import sys
import types
from typing import Any

# For each old module, the modules that now hold its classes.
_MODULES = {
    "clusters": ["sample.clusters"],
    "controls": ["sample.controls"],
    "design": ["sample.design"],
    "gmm": ["engine.gmm"],
    "moments": ["engine.moments"],
    "formula.dimensions": ["dependence.base", "dependence.time", "dependence.dyads"],
    "formula.groups": ["dependence.base"],
    "formula.modifiers": ["data.modifiers"],
    "formula.nuisances": ["data.user_nuisances"],
    "formula.offsets": ["data.offsets"],
    "formula.recipe": ["data.recipe"],
    "formula.sample": ["data.selection"],
    "formula.table": ["frames.table"],
    "inference.adaptive": ["covariance.adaptive"],
    "inference.anderson_rubin": ["inference.instruments"],
    "inference.contrasts": ["inference.joint"],
    "inference.covariance": ["covariance.cov_types"],
    "inference.estimand": ["covariance.linearised"],
    "inference.lack_of_fit": ["search.rounds"],
    "inference.orthogonality": ["diagnostics.orthogonality"],
    "learners.basis": ["learners.linear.basis"],
    "learners.flexible": ["learners.flexible"],
    "learners.glm": ["learners.linear.irls"],
    "learners.gram": ["learners.linear.gram"],
    "learners.growth.added": ["learners.linear.added"],
    "learners.growth.terms": ["learners.linear.added"],
    "learners.growth.variables": ["learners.linear.added"],
    "learners.inputs": ["learners.adapter"],
    "learners.lasso": ["learners.penalised"],
    "learners.levels": ["fixed_effects"],
    "learners.linear.shapes": ["learners.linear.added"],
    "learners.linear.variables": ["learners.linear.added"],
    "learners.rules": ["learners.linear.rules"],
    "learners.slopes": ["learners.riesz"],
    "models.base": ["models.pipeline"],
    "models.growth": ["scores.training"],
    "models.refitter": ["models.pipeline"],
    "models.run": ["models.run"],
    "report.column": ["tables.table_column"],
    "report.events": ["plots.event_study"],
    "report.layout": ["tables.layout"],
    "report.models": ["tables.table_column"],
    "report.summary": ["tables.summary"],
    "report.table": ["tables.regression_table"],
    "results.effects": ["results.derived_effects"],
    "results.summary": ["tables.summary"],
    "sample.dyads": ["dependence.dyads"],
    "sample.periods": ["dependence.time"],
    "scores.custom": ["scores.custom"],
    "search.lack_of_fit": ["search.rounds"],
}
_CLASSES = {
    "Estimand": "Linearised",
    "Factor": "ShapeFactor",
    "Nuisances": "NuisanceValues",
    "Options": "CovarianceOptions",
    "Run": "FitOptions",
    "Settings": "ModelOptions",
    "Trained": "TrainedEstimator",
    "Training": "TrainedScore",
    "_Refitter": "Refitter",
    "_Standardised": "Standardised",
}


def register_old_paths() -> None:
    """Give each old module a `__getattr__` that looks in the new ones when it is first asked."""
    for old, new in _MODULES.items():
        name = f"fsdml.{old}"
        module = sys.modules.setdefault(name, types.ModuleType(name))
        vars(module)["__getattr__"] = functools.partial(_find, name, new)


def _find(old: str, modules: list[str], name: str) -> Any:
    for module in () if name.startswith("__") else modules:
        members = vars(importlib.import_module(f"fsdml.{module}"))
        if _CLASSES.get(name, name) in members:
            return members[_CLASSES.get(name, name)]
    raise AttributeError(f"module {old!r} has no attribute {name!r}")
