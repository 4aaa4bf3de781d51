"""``linear(x1 + x2)`` among the controls, which keeps the learner from expanding them."""

from __future__ import annotations

import re

from fsdml.errors import FormulaError
from fsdml.formula.blocks import Summands
from fsdml.formula.lexing import shown, split, summands, tokens

_CALL = re.compile(r"linear\s*\((.*)\)", re.DOTALL)


def open_linear(pieces: Summands) -> tuple[Summands, Summands]:
    """Return the pieces with each linear() replaced by its contents, and those contents."""
    opened: Summands = []
    held: Summands = []
    for sign, piece in pieces:
        call = _CALL.fullmatch(piece)
        if call is None or len(tokens(f"linear({call[1]})")) > 1:
            opened.append((sign, piece))
            continue
        if sign == "-" or not call[1].strip() or len(split(call[1], ",")) > 1:
            raise FormulaError(
                f"Cannot read '{sign} {shown(piece)[1:-1]}'. Add the controls to hold linear as "
                "a sum: nuis(x1 + linear(x2 + x3))."
            )
        inside = open_linear(summands(call[1].strip()))[0]
        opened += inside
        held += inside
    return opened, held
