"""The variables that added terms are made of."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.controls import Controls

MAX_VARIABLES = 30
_LEVEL = re.compile(
    r"(?:C\((?P<inner>[^(),]+)(?:,.*)?\)|(?P<name>[^:\[]+))\[(?:T\.)?(?P<level>.*)\]"
)


@dataclass(frozen=True)
class Variable:
    """A standardised control, or the sum of a categorical's dummies, which marks its base level.

    `scale` may be negative. A two-valued variable has `states`, the words for its lower and its
    higher value before scaling.
    """

    name: str
    columns: tuple[int, ...]
    center: float
    scale: float
    states: tuple[str, str] | None = None
    is_level: bool = False  # one of three or more levels, which have no order

    def values(self, controls: Array) -> Array:
        """Evaluate on controls that are laid out one to a row."""
        first, *others = self.columns
        return (sum((controls[j] for j in others), controls[first]) - self.center) / self.scale


def choose_variables(controls: Controls, targets: Array, errors: Array) -> tuple[Variable, ...]:
    """Return every control and base level, or those most related to any target or error.

    `errors` are absolute residuals, which an interaction widens. They also give the variables
    their order and their signs, so that neither the formula's order nor units can matter.
    """
    center, spread = controls.center.tolist(), controls.spread.tolist()
    found = [
        Variable(controls.names[j], (j,), center[j], spread[j])
        for j in np.flatnonzero(~controls.is_binary).tolist()
    ]
    for run in controls.binary_runs:
        found += _levels(controls, run)
    found = [variable for variable in found if variable.scale > 0]
    errors = errors - errors.mean(axis=1, keepdims=True)
    if len(found) > MAX_VARIABLES:
        signals = np.vstack([targets, errors])
        signals /= np.maximum(np.linalg.norm(signals, axis=1, keepdims=True), 1e-300)
        found.sort(key=lambda variable: -round(_relevance(variable, controls, signals), 10))
    size = errors.sum(axis=0)
    keys = {
        variable: variable.values(controls.values.T) @ size for variable in found[:MAX_VARIABLES]
    }
    ordered = sorted(keys, key=lambda variable: -abs(keys[variable]))
    return tuple(v if keys[v] >= 0 else replace(v, scale=-v.scale) for v in ordered)


def _relevance(variable: Variable, controls: Controls, targets: Array) -> float:
    """Return the largest share of a target that seven bins of the variable explain."""
    x = variable.values(controls.values.T)
    bins = np.searchsorted([-1.31, -0.73, -0.23, 0.23, 0.73, 1.31], x)
    sizes = np.maximum(np.bincount(bins), 1)
    chance = ((sizes > 1).sum() - 1) / len(x)
    return max((np.bincount(bins, target) ** 2 / sizes).sum() for target in targets) - chance


def _levels(controls: Controls, run: list[int]) -> list[Variable]:
    center, spread, several = controls.center, controls.spread, len(run) > 1
    states = [_states(controls.names[j], controls.values[:, j]) for j in run]
    levels = [
        Variable(controls.names[j], (j,), float(center[j]), float(spread[j]), words, several)
        for j, words in zip(run, states, strict=True)
    ]
    share = float(center[run].sum())
    if several and 0 < share < 1 - 1e-9:
        words = _base_states([controls.names[j] for j in run], states)
        levels.append(Variable("", tuple(run), share, (share * (1 - share)) ** 0.5, words, True))
    return levels


def _states(name: str, values: Array) -> tuple[str, str]:
    match = _LEVEL.fullmatch(name)
    if match is None or "]:" in name:
        return f"{name} = {values.min():g}", f"{name} = {values.max():g}"
    variable, level = match["inner"] or match["name"], match["level"]
    return f"{variable} != {level}", f"{variable} = {level}"


def _base_states(names: Sequence[str], states: Sequence[tuple[str, str]]) -> tuple[str, str]:
    parts = [high.partition(" = ") for _, high in states]
    if all(map(_LEVEL.fullmatch, names)) and len({variable for variable, _, _ in parts}) == 1:
        levels = ", ".join(level for _, _, level in parts)
        return f"{parts[0][0]} not in ({levels})", f"{parts[0][0]} in ({levels})"
    return " and ".join(low for low, _ in states), f"({' or '.join(h for _, h in states)})"
