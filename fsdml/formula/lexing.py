"""Cut formula text at its top-level operators, using formulaic's tokens.

A column name in backticks is first replaced by an alias, a Python identifier that encodes it.
"""

from __future__ import annotations

import functools
import keyword
import re
from collections.abc import Iterator
from contextlib import contextmanager

from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from fsdml.errors import FormulaError
from fsdml.support import budgets

Summands = list[tuple[str, str]]  # the pieces of a sum, each after its sign, "+" or "-"

_STRING = r"\"(?:\\.|[^\"\\])*\"|'(?:\\.|[^'\\])*'"
_QUOTED = re.compile(rf"`([^`]*)`|\bQ\(\s*(?:\"([^\"]*)\"|'([^']*)')\s*\)|{_STRING}")
_CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
_ALIAS = re.compile(r"_fsdml_([0-9a-f]*)_")


def alias(name: str) -> str:
    """Return an identifier that stands for any column name, so that no name is read as code."""
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name):
        return name
    return f"_fsdml_{name.encode(errors='surrogatepass').hex()}_"


def _decoded(match: re.Match[str]) -> str:
    try:
        return bytes.fromhex(match[1]).decode(errors="surrogatepass")
    except ValueError:
        return match[0]


def column_name(identifier: str) -> str:
    """Return the column name that an alias stands for. Other identifiers stand for themselves."""
    match = _ALIAS.fullmatch(identifier)
    return _decoded(match) if match else identifier


def as_written(text: str) -> str:
    """Put back the backticked names in a piece of formula."""
    return _ALIAS.sub(lambda match: f"`{_decoded(match)}`", text)


def protect_names(text: str) -> str:
    """Check the text against the limits, and replace its backticked names by aliases."""
    if not isinstance(text, str):
        raise FormulaError(
            f"The formula must be text such as 'y ~ d + nuis(x)', not {type(text).__name__}. "
            "For arrays, use fsdml.DML(endog, treatment, instruments, controls)."
        )
    if len(text) > budgets.MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters and the limit is "
            f"{budgets.MAX_FORMULA_LENGTH:,}. Write nuis(.) to use every remaining column."
        )

    def replace(match: re.Match[str]) -> str:
        return match[0] if match.lastindex is None else f" {alias(match[match.lastindex])} "

    text = re.sub(r"\b(nuis|fe)\s+\(", r"\1(", _QUOTED.sub(replace, text))
    _check_brackets(text)
    return text


def _check_brackets(text: str) -> None:
    depth = 0
    for bracket in re.findall(r"[()\[\]{}]", re.sub(_STRING, "", text)):
        depth += 1 if bracket in "([{" else -1
        if depth > budgets.MAX_FORMULA_NESTING:
            raise FormulaError(
                f"The formula's brackets nest deeper than the limit of "
                f"{budgets.MAX_FORMULA_NESTING}. Compute the inner expressions as columns first."
            )
        if depth < 0:
            break
    if depth:
        raise FormulaError(f"The brackets in {shown(text)} do not match. Check each ( and ).")


def shown(text: str) -> str:
    """Quote a piece of formula for a message."""
    text = " ".join(as_written(text).split())
    return repr(text if len(text) <= 120 else f"{text[:80]} ... {text[-30:]}")


@contextmanager
def reading(text: str) -> Iterator[None]:
    """Report whatever the parser raises as an error that shows the offending text."""
    try:
        yield
    except FormulaError:
        raise
    except (RecursionError, MemoryError):
        raise FormulaError(
            f"{shown(text)} chains more operations than the parser's limit. "
            "Compute it as a column first."
        ) from None
    except Exception as error:  # formulaic and ast raise many types on malformed text
        reason = str(error).split("\n")[0] if isinstance(error, FormulaicError) else "Bad syntax."
        raise FormulaError(
            f"Cannot read {shown(text)}. {as_written(reason)} "
            "Put names with spaces or symbols in backticks, and arithmetic in I(...)."
        ) from None


@functools.lru_cache(maxsize=32)
def tokens(text: str) -> tuple[Token, ...]:
    """Return formulaic's raw tokens, for reading only."""
    with reading(text):
        return tuple(tokenize(text))


def split(text: str, symbols: str) -> list[tuple[str, str]]:
    """Cut at each of `symbols` outside brackets. Each piece comes with the symbol before it."""
    cuts = []
    depth = 0
    for token in tokens(text):
        if token.kind is Token.Kind.CONTEXT:
            depth += 1 if token.token in "([" else -1
        elif token.kind is Token.Kind.OPERATOR and depth == 0:
            span = range(token.source_start or 0, (token.source_end or 0) + 1)
            cuts += [i for i in span if text[i] in symbols]
    return [
        (text[start] if start >= 0 else "", text[start + 1 : end].strip())
        for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)
    ]


def summands(text: str) -> Summands:
    """Cut a sum into its signed pieces."""
    pieces = split(text, "+-")
    if len(pieces) > 1 and not pieces[0][1]:
        pieces = pieces[1:]
    if not all(piece for _, piece in pieces):
        raise FormulaError(f"A term is missing in {shown(text)}. Check around each + and -.")
    return [(sign or "+", piece) for sign, piece in pieces]


def single_call(piece: str) -> tuple[str, str]:
    """Return the function and the contents of a piece that is one call, or else two blanks."""
    call = _CALL.fullmatch(piece)
    if call is None or len(tokens(f"{call[1]}({call[2]})")) > 1:
        return "", ""
    return call[1], call[2].strip()
