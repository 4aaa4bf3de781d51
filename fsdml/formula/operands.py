"""Hand columns to a formula's Python code in their own types, without the traps of integers."""

from __future__ import annotations

import ast
import operator
from typing import Any

import numpy as np
import pandas as pd

from fsdml._borrowed import rewrapped, unwrapped
from fsdml._typing import Array
from fsdml.errors import DataError, FormulaError, listing
from fsdml.frames.clocks import Numbers
from fsdml.frames.columns import as_numbers, is_categorical

ARITHMETIC = "_fsdml_arithmetic_"
_OPERATORS = {"Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Pow": operator.pow}
_OVERFLOW = 2.0**62


def own_type(column: pd.Series) -> pd.Series:
    """Copy a column. Narrow numbers are widened, so that they neither overflow nor lose digits."""
    dtype = column.dtype
    if dtype.kind == "f":
        return as_float(column)
    if dtype.kind in "iu" and not (dtype.kind == "u" and column.max() >= 2**63):
        return column.astype(np.int64 if isinstance(dtype, np.dtype) else "Int64")
    return column.copy()


def as_float(column: pd.Series) -> pd.Series:
    """Copy a column, as float64 if it holds numbers of any type."""
    values = _labelled_numbers(column) if is_categorical(column) else as_numbers(column)
    if values is None:
        return column.copy()
    return pd.Series(values, column.index, name=column.name, copy=True)


def _labelled_numbers(column: pd.Series) -> Array | None:
    """Read a categorical whose levels are numbers or their digits, as Stata's labelled years."""
    levels = Numbers().instants(column.cat.categories)
    return None if np.isnan(levels).any() else np.r_[levels, np.nan][column.cat.codes]


class SafeArithmetic(ast.NodeTransformer):
    """A rewriter of syntax trees that sends +, −, × and powers through `arithmetic`."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        name = type(node.op).__name__
        if name not in _OPERATORS:
            return node
        arguments = [ast.Constant(name), node.left, node.right]
        return ast.Call(ast.Name(ARITHMETIC, ast.Load()), arguments, [])


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """Apply an operator. Booleans count as 0 and 1, and integers that would overflow are floats."""
    apply = _OPERATORS[name]
    left, right = _as_operand(left), _as_operand(right)
    if not all(map(_is_whole, (left, right))) or (np.isscalar(left) and np.isscalar(right)):
        return apply(left, right)
    floated = apply(1.0 * left, 1.0 * right)
    sizes = np.abs(numbers(floated))
    fits = not (sizes >= _OVERFLOW).any() and not ((sizes > 0) & (sizes < 1)).any()
    return apply(left, right) if fits and not (name == "Pow" and np.any(right < 0)) else floated


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _as_operand(value: Any) -> Any:
    """Turn booleans into integers, and refuse a categorical whose levels are not numbers."""
    if isinstance(value, pd.Series) and is_categorical(value) and _labelled_numbers(value) is None:
        name, levels = value.name or "x", value.cat.categories
        raise DataError(
            f"{name!r} holds labels, such as {listing(levels, 3)}, on which there is no "
            f"arithmetic. Write a:b for a product, or ({name} == {listing(levels[-1:])}) for a "
            "dummy. For Stata's codes, read the file with convert_categoricals=False."
        )
    if _kind(value) != "b":
        return value
    return value.astype(np.int64 if isinstance(value.dtype, np.dtype) else "Int64")


def _is_whole(value: Any) -> bool:
    return isinstance(value, int) or _kind(value) in ("i", "u")


def numbers(value: Any) -> Any:
    """Return a term's value as floats, with one row per row, or None if it is not numeric."""
    return as_numbers(value) if isinstance(value, pd.Series) else as_matrix(value)


def as_matrix(value: Any) -> Any:
    """Return an array or a dict of columns as floats of shape (n, columns), or None."""
    try:
        parts = list(value.values()) if isinstance(value, dict) else [value]
        return np.column_stack([np.asarray(part, dtype=float) for part in parts])
    except (TypeError, ValueError):
        return None


def is_degraded(exact: Any, floated: Any) -> bool:
    """Say whether a term's value on integer or boolean columns is worse than that on floats.

    Integers can overflow, and NumPy computes functions of booleans in half precision.
    """
    own, other = numbers(exact), numbers(floated)
    if own is None or other is None or own.shape != other.shape:
        return False
    if (np.abs(other) >= _OVERFLOW).any():
        return not np.allclose(own, other, rtol=1e-9, equal_nan=True)
    return _kind(exact) == "f" and np.allclose(own, other, rtol=2e-3, atol=0, equal_nan=True)


def one_value_per_row(label: str, value: Any, index: pd.Index) -> Any:
    """Check that a term's value has the data's rows in their order, and number them from 0."""
    plain = unwrapped(value)
    parts = plain.values() if isinstance(plain, dict) else [plain]
    shaped = all(isinstance(part, list) or getattr(part, "ndim", 0) in (1, 2) for part in parts)
    if not shaped or any(len(part) != len(index) for part in parts):
        raise FormulaError(
            f"{label!r} does not give one value for each of the {len(index):,} rows in use. "
            "Compute it as a column of the data first."
        )
    if isinstance(plain, pd.Series | pd.DataFrame):
        numbered = pd.RangeIndex(len(index))
        is_numbered = isinstance(plain.index, pd.RangeIndex) and plain.index.equals(numbered)
        if not (is_numbered or plain.index.equals(index)):
            raise FormulaError(
                f"{label!r} returns its rows with another index, so they may be in another order. "
                "Compute it as a column of the data first."
            )
        ordered = plain.reset_index(drop=True)
        value = ordered if value is plain else rewrapped(ordered, value)
    if unwrapped(value) is not value:
        return value
    return value if isinstance(value, dict) or getattr(value, "ndim", 1) == 2 else pd.Series(value)
