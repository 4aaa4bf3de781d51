"""``linear(x1 + x2)`` among the controls, which keeps the learner from expanding them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from fsdml.errors import FormulaError
from fsdml.formula.blocks import Summands
from fsdml.formula.lexing import shown, split, summands, tokens
from fsdml.formula.terms import Term, expand

_CALL = re.compile(r"linear\s*\((.*)\)", re.DOTALL)


def expand_with_linear(pieces: Summands, dot: Sequence[str]) -> tuple[list[Term], Summands]:
    """Return the controls' terms, and the pieces with each linear() replaced by its contents.

    A minus inside linear() removes terms from that linear() alone.
    """
    grouped: list[tuple[str, str | list[Term]]] = []
    opened: Summands = []
    held: set[Term] = set()
    for sign, piece in pieces:
        if (contents := _contents(sign, piece)) is None:
            grouped.append((sign, piece))
            opened.append((sign, piece))
            continue
        own, inside = expand_with_linear(contents, dot)
        grouped.append((sign, own))
        opened += inside
        held.update(own)
    terms = expand(grouped, dot)
    return [replace(term, is_linear=True) if term in held else term for term in terms], opened


def _contents(sign: str, piece: str) -> Summands | None:
    """Return what stands inside linear(), or None if the piece is anything else."""
    call = _CALL.fullmatch(piece)
    if call is None or len(tokens(f"linear({call[1]})")) > 1:
        return None
    if sign == "-" or not call[1].strip() or len(split(call[1], ",")) > 1:
        raise FormulaError(
            f"Cannot read '{sign} {shown(piece)[1:-1]}'. Add the controls to hold linear as "
            "a sum: nuis(x1 + linear(x2 + x3))."
        )
    return summands(call[1].strip())
