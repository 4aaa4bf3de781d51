"""Added terms: products of factors h(a′x + a₀), where h is one of a few simple shapes.

See "Candidate terms" in docs/methods/default-learner.md.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from fsdml._typing import Array
from fsdml.learners.linear.variables import Variable


@dataclass(frozen=True)
class Shape:
    """A function h of one number, and its derivative unless it jumps.

    `cost` is about the squared t that tuning the shape can find in pure noise. The costs are rules
    of thumb: a higher one makes the search ask more evidence of that shape.
    """

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array] | None
    cost: float
    has_scale: bool  # whether stretching the argument changes more than the coefficient
    is_readable: bool = False  # whether an economist would write it into a regression


SHAPES = {
    "linear": Shape(np.asarray, np.ones_like, 2.5, False, True),
    "step": Shape(lambda u: 1.0 * (u > 0), None, 7.0, False, True),
    "sign": Shape(lambda u: 2.0 * (u > 0) - 1, None, 8.0, False),
    "hinge": Shape(lambda u: np.maximum(u, 0), lambda u: 1.0 * (u > 0), 6.0, False, True),
    "logistic": Shape(expit, lambda u: expit(u) * expit(-u), 9.0, True),
    "sine": Shape(np.sin, np.cos, 9.0, True),
    "bump": Shape(lambda u: np.exp(-(u**2)), lambda u: -2 * u * np.exp(-(u**2)), 9.0, True),
}
Columns = Array | Mapping[int, Array]  # standardised variables, by position


@dataclass(frozen=True)
class ShapeFactor:
    """One factor of an added term: shape(Σ weight × variable + offset).

    `shape` is a key of `SHAPES`, and `variables` are positions among the standardised variables.
    """

    shape: str
    variables: tuple[int, ...]
    weights: tuple[float, ...]
    offset: float

    @classmethod
    def of(cls, shape: str, variable: int, at: float = 0.0, slope: float = 1.0) -> ShapeFactor:
        """Return shape(slope × (variable − at))."""
        return cls(shape, (int(variable),), (float(slope),), -float(slope * at))

    @property
    def knot(self) -> float:
        """Where the argument of a factor in one variable is zero."""
        return -self.offset / (self.weights[0] or 1.0)

    @property
    def jumps(self) -> bool:
        return SHAPES[self.shape].slope is None

    @property
    def is_readable(self) -> bool:
        """Whether it is a line, step or hinge in one variable."""
        return SHAPES[self.shape].is_readable and len(self.variables) == 1

    def argument(self, x: Columns) -> Array:
        total = self.weights[0] * x[self.variables[0]] + self.offset
        for variable, weight in zip(self.variables[1:], self.weights[1:], strict=True):
            total += weight * x[variable]
        return total

    def values(self, x: Columns) -> Array:
        return SHAPES[self.shape].value(self.argument(x))

    def stretched(self, by: float, shift: float = 0.0) -> ShapeFactor:
        """Return the factor with its argument u replaced by `by` × u + `shift`."""
        weights = tuple(by * weight for weight in self.weights)
        return replace(self, weights=weights, offset=by * self.offset + shift)

    def rounded(self) -> ShapeFactor:
        """Drop the digits in which a search on the same data in other units might differ."""
        if self.jumps:
            return self
        weights = tuple(round(weight, 4) for weight in self.weights)
        return replace(self, weights=weights, offset=round(self.offset, 4))

    def sides(self) -> list[ShapeFactor]:
        """Return this factor and, if it is zero on one side, its mirror image."""
        return [self, self.stretched(-1)] if self.shape in ("step", "hinge", "logistic") else [self]


AddedTerm = tuple[ShapeFactor, ...]  # the product of these factors


def term_values(terms: Sequence[AddedTerm], x: Columns, n_rows: int) -> Array:
    """Evaluate terms, as (terms, rows). A factor that several share is computed once."""
    values, known = np.ones((len(terms), n_rows)), {}
    for row, term in zip(values, terms, strict=True):
        for factor in term:
            if factor not in known:
                known[factor] = factor.values(x)
            row *= known[factor]
    return values


def variables_in(term: AddedTerm) -> set[int]:
    """Return the positions of the variables that a term reads."""
    return {variable for factor in term for variable in factor.variables}


def without(term: AddedTerm, position: int) -> AddedTerm:
    """Return the term less one factor."""
    return term[:position] + term[position + 1 :]


def swapped(term: AddedTerm, position: int, factor: ShapeFactor) -> AddedTerm:
    """Return the term with one factor replaced."""
    return (*term[:position], factor, *term[position + 1 :])


@dataclass(frozen=True, eq=False)
class Added:
    """The terms that the search found, with the centre and scale that standardise each.

    The factors of `terms` refer to `variables` by position. `texts` are the terms as nuis() accepts
    them.
    """

    variables: tuple[Variable, ...]
    terms: tuple[AddedTerm, ...]
    center: Array
    scale: Array
    texts: tuple[str, ...]

    def controls_of(self, position: int) -> list[int]:
        """Return the columns of the controls that one term reads."""
        used = variables_in(self.terms[position])
        return sorted({column for j in used for column in self.variables[j].columns})

    def fill(self, controls: Array, out: Array) -> None:
        """Write the terms into `out`, (terms, rows), from `controls`, (controls, rows)."""
        used = set().union(*map(variables_in, self.terms))
        x = {j: self.variables[j].values(controls) for j in used}
        np.subtract(term_values(self.terms, x, out.shape[1]), self.center[:, None], out=out)
        out /= self.scale[:, None]


Additions = Mapping[tuple[str, ...], Added]  # by the names of the controls
