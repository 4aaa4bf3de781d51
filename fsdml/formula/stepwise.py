"""Expand several outcomes, and fixest's sw(), sw0(), csw() and csw0(), into single formulas."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fsdml.errors import FormulaError
from fsdml.formula.blocks import two_sides
from fsdml.formula.lexing import (
    as_written,
    protect_names,
    shown,
    single_call,
    split,
    summands,
)
from fsdml.support import budgets

_STEPWISE = ("sw", "sw0", "csw", "csw0")
_BLOCKS = ("nuis", "fe", "linear")  # whose contents are sums of terms too
_MOST_NAMED = 3  # terms in the label of a step


@dataclass(frozen=True)
class Choice:
    """One value of a piece of formula: its `text`, and a label for each step that led to it."""

    text: str
    steps: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return "; ".join(self.steps)


@dataclass(frozen=True)
class Alternatives:
    """The left and right sides that a formula stands for. Each pair of them is one model."""

    outcomes: list[Choice]
    right_sides: list[Choice]


def alternatives(formula: str, is_users: Callable[[str], bool]) -> Alternatives | None:
    """Expand a formula, or return None if it is one model's.

    `is_users` says whether the user has a function of some name, which then hides ours.
    """
    sides = two_sides(protect_names(formula))
    expander = _Expander([name for name in _STEPWISE if not is_users(name)], is_users("linear"))
    left = summands(sides[0])
    if any(sign == "-" for sign, _ in left) or not (len(left) > 1 or expander.finds(formula)):
        return None
    outcomes = [text for _, piece in left for text in expander.outcomes(piece)]
    parts = [expander.sum(piece) for _, piece in split(sides[1], "|")]
    right_sides = _crossed(parts, lambda texts: " | ".join(text or "1" for text in texts))
    return Alternatives([Choice(text) for text in dict.fromkeys(outcomes)], right_sides)


def one_formula(formula: str) -> Alternatives:
    """Return an ordinary formula as its own only alternative."""
    left, right = two_sides(protect_names(formula))
    return Alternatives([Choice(left)], [Choice(right)])


def check_combinations(count: int) -> None:
    """Refuse a call for more models than the limit."""
    if count > budgets.MAX_MODELS:
        raise FormulaError(
            f"The call asks for {count:,} models, and the limit is {budgets.MAX_MODELS:,}. "
            "Outcomes, stepwise calls and the levels of split= all multiply. Ask for fewer, or "
            "make several calls."
        )


class _Expander:
    """Expands the stepwise calls in sums of terms."""

    def __init__(self, stepwise: Sequence[str], has_own_linear: bool) -> None:
        self._stepwise = stepwise
        self._blocks = [name for name in _BLOCKS if name != "linear" or not has_own_linear]

    def finds(self, text: str) -> bool:
        """Say whether a stepwise call stands anywhere in the text, outside quotes."""
        code = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", text)
        return any(name in self._stepwise for name in re.findall(r"(?<![\w.])(\w+)\s*\(", code))

    def outcomes(self, piece: str) -> list[str]:
        """Return the outcomes in one summand of the left side."""
        name, inside = single_call(piece)
        if name == "sw" and name in self._stepwise:
            return _arguments(name, inside)
        if self.finds(piece):
            raise FormulaError(f"Cannot read {shown(piece)}. List outcomes as 'y1 + y2 ~ d'.")
        return [piece]

    def sum(self, text: str) -> list[Choice]:
        """Return every value of a sum. One may be empty."""
        if not self.finds(text):
            return [Choice(text)]
        pieces = summands(text)

        def joined(texts: Sequence[str]) -> str:
            signed = zip(pieces, texts, strict=True)
            return " ".join(f"{sign} {own}" for (sign, _), own in signed if own).removeprefix("+ ")

        return _crossed([self._summand(*piece) for piece in pieces], joined)

    def _summand(self, sign: str, piece: str) -> list[Choice]:
        if not self.finds(piece):
            return [Choice(piece)]
        name, inside = single_call(piece)
        if sign == "+" and name in self._blocks:
            return [Choice(c.text and f"{name}({c.text})", c.steps) for c in self.sum(inside)]
        if sign == "+" and name in self._stepwise and not self.finds(inside):
            return _steps(name, _arguments(name, inside))
        raise FormulaError(
            f"In {shown(piece)}, a stepwise call is nested, subtracted or interacted. It must be "
            "added on its own: 'y ~ d + sw0(d:a, d:b) + nuis(x + csw(a, b))'."
        )


def _arguments(name: str, inside: str) -> list[str]:
    arguments = [piece for _, piece in split(inside, ",")] if inside else [""]
    if not all(arguments):
        raise FormulaError(
            f"{name}() has an empty step. Write {name}(a, b + c), and use sw0() or csw0() to start "
            "with none."
        )
    return arguments


def _steps(name: str, arguments: Sequence[str]) -> list[Choice]:
    """Return the values of one call. csw adds each step to those before it, and 0 starts empty."""
    labels = list(map(_label, arguments))
    starts_empty = name.endswith("0")
    if name.startswith("c"):
        arguments = list(itertools.accumulate(arguments, "{} + {}".format))
        labels = [f"+ {label}" if k or starts_empty else label for k, label in enumerate(labels)]
    steps = [Choice(text, (label,)) for text, label in zip(arguments, labels, strict=True)]
    return [Choice("", ("none",)), *steps] if starts_empty else steps


def _label(step: str) -> str:
    """Name a step as it was written, or by its first term if it has many."""
    first, *others = summands(step)
    text = step if len(others) < _MOST_NAMED else f"{first[1]} + {len(others)} more"
    return " ".join(as_written(text).split())


def _crossed(parts: list[list[Choice]], join: Callable[[Sequence[str]], str]) -> list[Choice]:
    """Return every combination of one value from each part, with the last varying fastest."""
    check_combinations(math.prod(map(len, parts)))
    return [
        Choice(join([each.text for each in chosen]), sum((each.steps for each in chosen), ()))
        for chosen in itertools.product(*parts)
    ]
