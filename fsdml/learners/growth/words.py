"""Write an added term with the user's names and units, up to a constant multiple."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.learners.growth.terms import SHAPES, Factor, Term
from fsdml.learners.growth.variables import Variable

_FORMS = {
    "linear": "({})",
    "hinge": "max({}, 0)",
    "logistic": "logistic({})",
    "sine": "sin({})",
    "bump": "exp(-({})^2)",
}


def describe(term: Term, variables: Sequence[Variable], x: Array) -> str:
    """Return text such as "age > 64.5 and income < 30000" or "(x1 > 0) * sin(2 x2 + x3)".

    `x` holds the standardised variables, one to a row.
    """
    steps, others = [], []
    for factor in sorted(term, key=lambda each: _place(each, variables)):
        variable, values = variables[factor.variables[0]], x[factor.variables[0]]
        if factor.shape == "step":
            steps.append(_condition(factor, variable, values))
        elif factor.shape == "sign" and variable.states is not None:
            others.append(f"(1 if {variable.states[1]} else -1)")
        elif factor.shape == "sign":
            others.append(f"sign({variable.name} - {_cut(factor, variable, values)})")
        else:
            others.append(_curve(factor, variables))
    condition = " and ".join(steps)
    parts = [f"({condition})", *others] if steps else others
    return " * ".join(parts).replace("- -", "+ ").replace(" - 0)", ")") if others else condition


def _place(factor: Factor, variables: Sequence[Variable]) -> tuple[tuple[int, ...], float]:
    """Order factors as the formula orders their variables, and then by their cuts."""
    columns = min(variables[j].columns for j in factor.variables)
    return columns, factor.knot * variables[factor.variables[0]].scale


def _condition(step: Factor, variable: Variable, values: Array) -> str:
    above = step.weights[0] * variable.scale > 0
    if variable.states is not None:
        return variable.states[above]
    return f"{variable.name} {'>' if above else '<'} {_cut(step, variable, values)}"


def _cut(factor: Factor, variable: Variable, values: Array) -> str:
    """Return the roundest number near the cut that splits the values as it does."""
    knot, below = factor.knot, values < factor.knot
    room = min(
        knot - values[below].max(initial=knot - 1), values[~below].min(initial=knot + 1) - knot
    )
    cut, room = variable.center + variable.scale * knot, 0.99 * abs(variable.scale) * room
    precisions = [abs(variable.scale) / 10**k for k in range(12)]
    texts = [_rounded(cut, precision) for precision in precisions]
    return next((text for text in texts if abs(float(text) - cut) < room), texts[-1])


def _curve(factor: Factor, variables: Sequence[Variable]) -> str:
    pairs = sorted(
        zip(factor.variables, factor.weights, strict=True), key=lambda p: variables[p[0]].columns
    )
    used, weights = [variables[j] for j, _ in pairs], np.array([weight for _, weight in pairs])
    slopes = weights / [variable.scale for variable in used]
    offset = factor.offset - slopes @ [variable.center for variable in used]
    spread = float(np.linalg.norm(factor.weights))
    if not SHAPES[factor.shape].has_scale:
        chief = slopes[np.abs(weights).argmax()]
        unit = chief if factor.shape == "linear" else abs(chief)
        slopes, offset, spread = slopes / unit, offset / unit, spread / abs(unit)
    elif factor.shape != "logistic" and slopes[0] < 0:  # sines are odd, and bumps even
        slopes, offset = -slopes, -offset
    parts = [_multiple(slope, v) for slope, v in zip(slopes, used, strict=True)]
    constant = _rounded(offset, spread / 200)
    if constant == "0" and factor.shape == "linear" and len(parts) == 1:
        return parts[0]
    text = " + ".join(parts if constant == "0" else [*parts, constant]).replace("+ -", "- ")
    return _FORMS[factor.shape].format(text)


def _multiple(slope: float, variable: Variable) -> str:
    name = variable.name if variable.is_control else f"({(variable.states or ('', ''))[1]})"
    # A variable far from zero, such as a year, needs more digits in its slope.
    number = _rounded(
        slope, (abs(slope) or 1.0) / (100 * (1 + abs(variable.center / variable.scale)))
    )
    return {"1": "", "-1": "-"}.get(number, f"{number} ") + name


def _rounded(value: float, precision: float) -> str:
    """Round to the power of ten at or below `precision`."""
    return f"{round(float(value), -math.floor(math.log10(precision))) + 0.0:.12g}"
