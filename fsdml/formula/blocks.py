"""Split ``y ~ d | z + nuis(x) + fe(g)`` into its blocks."""

from __future__ import annotations

import re
from dataclasses import dataclass

from fsdml.errors import FormulaError
from fsdml.formula.lexing import Summands, protect_names, shown, split, summands, tokens

_SHAPE = "Write 'y ~ d + nuis(x1 + x2)', or 'y ~ d | z + nuis(x1 + x2)' with an instrument."
_BLOCK_CALL = re.compile(r"(?<![\w.])(nuis|fe)\(")


@dataclass(frozen=True)
class Blocks:
    """The signed pieces of text in each block of a formula, not yet expanded into terms.

    `controls` are the contents of nuis(), and `effects` those of fe().
    """

    outcome: Summands
    treatments: Summands
    instruments: Summands | None
    controls: Summands
    effects: Summands


def two_sides(text: str) -> list[str]:
    """Return the text on each side of the tilde."""
    sides = [piece for _, piece in split(text, "~")]
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"{shown(text)} needs exactly one ~, with terms on both sides. {_SHAPE}")
    return sides


def _split_sides(text: str) -> tuple[Summands, str]:
    """Return the single term on the left of the tilde, and the text on its right."""
    sides = two_sides(text)
    outcome = summands(sides[0])
    if len(outcome) > 1 or outcome[0][0] == "-" or len(split(sides[0], "|")) > 1:
        raise FormulaError(
            f"The left side {shown(sides[0])} must be one outcome, or in dml() and did() a sum of "
            "them. Put arithmetic in I(...), as in I(y1 - y0)."
        )
    _refuse_blocks(sides[0])
    return outcome, sides[1]


def split_formula(formula: str) -> Blocks:
    """Check the formula's shape and return its blocks."""
    outcome, right = _split_sides(protect_names(formula))
    parts = [piece for _, piece in split(right, "|")]
    if len(parts) > 2:
        raise FormulaError(
            f"{shown(right)} has more than one |. Instruments follow the one bar, and fixed "
            "effects go in fe(...): 'y ~ d | z + nuis(x) + fe(firm)'."
        )
    if not all(parts):
        raise FormulaError(f"{shown(right)} has nothing on one side of the |. {_SHAPE}")
    found: dict[str, Summands] = {"nuis": [], "fe": []}
    sides = [_extract_blocks(part, found) for part in parts]
    for side, role in zip(sides, ["treatment", "instrument after the |"], strict=False):
        if not side:
            raise FormulaError(f"{shown(right)} names no {role}. {_SHAPE}")
    instruments = sides[1] if len(sides) == 2 else None
    return Blocks(outcome, sides[0], instruments, found["nuis"], found["fe"])


def split_outcome_and_controls(formula: str) -> tuple[Summands, Summands]:
    """Return both parts of ``y ~ nuis(x1 + x2)``, or of ``y ~ 1``."""
    outcome, right = _split_sides(protect_names(formula))
    found: dict[str, Summands] = {"nuis": [], "fe": []}
    if (
        len(split(right, "|")) > 1
        or set(_extract_blocks(right, found)) - {("+", "1")}
        or found["fe"]
    ):
        raise FormulaError(
            f"fsdml.did takes the outcome and controls alone, not {shown(right)}: cohort= sets the "
            "treatment, and differencing removes the effects. Write 'y ~ nuis(x1 + x2)' or 'y ~ 1'."
        )
    return outcome, found["nuis"]


def split_nuisance(formula: str) -> tuple[Summands | None, Summands]:
    """Return the target, if there is one, and the features of ``y ~ x1 + x2``."""
    text = protect_names(formula).strip()
    target, features = None, text.removeprefix("~")
    if len(split(features, "~")) > 1:
        target, features = _split_sides(text)
    if _BLOCK_CALL.search(features) or len(split(features, "|")) > 1:
        raise FormulaError(
            f"A nuisance's formula lists its features plainly, as 'y ~ x1 + x2', so {shown(text)} "
            "cannot use |, nuis() or fe(). Absorbing effects would not keep your score "
            "orthogonal; for a few levels write C(g)."
        )
    return target, summands(features)


def _extract_blocks(part: str, found: dict[str, Summands]) -> Summands:
    """Move the contents of nuis() and fe() to `found`, and return the other pieces."""
    rest = []
    for sign, piece in summands(part):
        call = _BLOCK_CALL.match(piece)
        if call and sign == "+" and piece.endswith(")") and len(tokens(piece)) == 1:
            inside = piece[call.end() : -1].strip()
            _check_inside(call[1], inside)
            found[call[1]] += summands(inside)
        else:
            _refuse_blocks(piece)
            rest.append((sign, piece))
    return rest


def _check_inside(block: str, inside: str) -> None:
    """Refuse contents of nuis() or fe() that are not a sum of terms."""
    if not inside:
        raise FormulaError(f"{block}() is empty. List its terms, or leave it out.")
    _refuse_blocks(inside)
    if block == "fe" and len(pieces := split(inside, "^")) > 1 and not pieces[1][1][:1].isdigit():
        raise FormulaError(
            f"To interact fixed effects write a colon: fe({shown(inside.replace('^', ':'))[1:-1]})."
        )
    if len(split(inside, ",|~")) > 1:
        raise FormulaError(f"Separate the terms of {block}() with +, not as in {shown(inside)}.")


def _refuse_blocks(text: str) -> None:
    """Refuse nuis() or fe() in a place where neither may stand."""
    call = _BLOCK_CALL.search(text)
    if call:
        raise FormulaError(
            f"In {shown(text)}, {call[1]}() is nested, subtracted, interacted or on the left. "
            "It must stand alone, added to the right side: 'y ~ d + d:x + nuis(x) + fe(firm)'."
        )
