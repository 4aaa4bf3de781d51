"""Write an added term as a formula's term, in the user's names and units, up to a multiple."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.added import SHAPES, AddedTerm, ShapeFactor, Variable

_FORMS = {
    "linear": "({})",
    "hinge": "np.maximum({}, 0)",
    "logistic": "1 / (1 + np.exp({}))",  # of the negated argument
    "sine": "np.sin({})",
    "bump": "np.exp(-({})**2)",
}
_SHIFT = 0.02  # the most that rounding one number may move a curve's argument


def describe(term: AddedTerm, variables: Sequence[Variable], x: Array) -> str:
    """Return text such as "I((age > 64.5) & (income < 30000))", which nuis() accepts.

    `x` holds the standardised variables, as (variables, rows).
    """
    steps, others = [], []
    for factor in sorted(term, key=lambda each: _place(each, variables)):
        variable, values = variables[factor.variables[0]], x[factor.variables[0]]
        if factor.shape == "step":
            steps.append(_condition(factor, variable, values))
        elif factor.shape == "sign" and variable.states is not None:
            others.append(f"(2 * ({variable.states[1]}) - 1)")
        elif factor.shape == "sign":
            offset = -float(_cut(factor, variable, values)) + 0.0  # never "-0"
            others.append(f"np.sign({_sum([variable.name, f'{offset:.15g}'])})")
        else:
            others.append(_curve(factor, variables))
    if len(steps) == 1 and not others:
        return f"I({steps[0]})"
    product = (" * " if others else " & ").join([*(f"({step})" for step in steps), *others])
    return f"I({product.replace(' * 1 / (', ' / (')})"


def _place(factor: ShapeFactor, variables: Sequence[Variable]) -> tuple[tuple[int, ...], float]:
    """Order factors as the formula orders their variables, and then by their cuts."""
    columns = min(variables[j].columns for j in factor.variables)
    return columns, factor.knot * variables[factor.variables[0]].scale


def _condition(step: ShapeFactor, variable: Variable, values: Array) -> str:
    """Write the condition under which a step is one."""
    above = step.weights[0] * variable.scale > 0
    if variable.states is not None:
        return variable.states[above]
    return f"{variable.name} {'>' if above else '<'} {_cut(step, variable, values)}"


def _cut(factor: ShapeFactor, variable: Variable, values: Array) -> str:
    """Return the roundest number near the cut that splits the values as it does."""
    knot, below = factor.knot, values < factor.knot
    lower = values[below].max(initial=knot - 1)
    upper = values[~below].min(initial=knot + 1)
    room = 0.99 * abs(variable.scale) * min(knot - lower, upper - knot)
    cut = variable.center + variable.scale * knot
    precisions = [abs(variable.scale) / 10**k for k in range(12)]
    texts = [_rounded(cut, precision) for precision in precisions]
    return next((text for text in texts if abs(float(text) - cut) < room), texts[-1])


def _curve(factor: ShapeFactor, variables: Sequence[Variable]) -> str:
    """Write a continuous factor in the data's units, with only the digits that matter."""
    unsorted = zip(factor.variables, factor.weights, strict=True)
    pairs = sorted(unsorted, key=lambda pair: variables[pair[0]].columns)
    used, weights = [variables[j] for j, _ in pairs], np.array([weight for _, weight in pairs])
    slopes = weights / [variable.scale for variable in used]
    offset = factor.offset - slopes @ [variable.center for variable in used]
    spread = float(np.linalg.norm(factor.weights))
    if not SHAPES[factor.shape].has_scale:
        chief = slopes[np.abs(weights).argmax()]
        unit = chief if factor.shape == "linear" else abs(chief)
        slopes, offset, shift = slopes / unit, offset / unit, spread / abs(unit) / 100
    else:
        shift = min(spread / 100, _SHIFT)
        if factor.shape == "logistic" or slopes[0] < 0:  # sines are odd, and bumps even
            slopes, offset = -slopes, -offset
    parts = [_multiple(slope, v, shift) for slope, v in zip(slopes, used, strict=True)]
    text = _sum([*parts, _rounded(offset, shift / 2)])
    is_bare_variable = factor.shape == "linear" and text == used[0].name
    return text if is_bare_variable else _FORMS[factor.shape].format(text)


def _multiple(slope: float, variable: Variable, shift: float) -> str:
    """Write slope × variable. One that is far from zero, such as a year, needs more digits."""
    precision = shift / (abs(variable.scale) + abs(variable.center))
    number = _rounded(slope, min(precision, abs(slope) / 10 or precision))
    name = variable.name if variable.is_control else f"({(variable.states or ('', ''))[1]})"
    if variable.states is None and number in ("1", "-1"):  # pandas reads −True as False
        return number[:-1] + name
    return f"{number} * {name}"


def _sum(parts: Sequence[str]) -> str:
    """Join signed parts into a sum, leaving out zeros."""
    first, *others = [part for part in parts if part != "0"]
    return first + "".join(f" - {p[1:]}" if p[0] == "-" else f" + {p}" for p in others)


def _rounded(value: float, precision: float) -> str:
    """Round to the power of ten at or below `precision`."""
    return f"{round(float(value), -math.floor(math.log10(precision))) + 0.0:.15g}"
