"""Evaluate factors on chosen rows, with the data's columns and the caller's own names."""

from __future__ import annotations

import ast
import builtins
import copy
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from fsdml._typing import Codes, Mask
from fsdml.errors import FormulaError, did_you_mean, user_frame
from fsdml.formula.columns import as_labels, as_numbers, missing_rows, numbers_as_text
from fsdml.formula.lexing import as_written, column_name
from fsdml.formula.table import Table, align
from fsdml.formula.terms import Factor

# These look at neighbouring rows or at missing values, so they must see the rows before any drop.
_BY_ORDER = {"lag", "shift", "diff", "pct_change", "rolling", "cumsum", "ffill", "bfill"}
_ON_MISSING = {"fillna", "interpolate", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
_WHOLE_COLUMN = _BY_ORDER | _ON_MISSING
_EXACT_TYPES = (ast.BitAnd, ast.BitOr, ast.Invert, ast.Subscript)
_CALLED = "_fsdml_call_"


def caller_namespace() -> Mapping[str, Any]:
    """Return the variables visible where the user called us. They are never stored."""
    frame, _ = user_frame()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _callees(tree: ast.AST) -> list[ast.Name]:
    """Find the names used as functions, which a column of the same name must not hide."""
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            found.append(node.func)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in ("np", "contr"):
            found.append(node.value)  # type: ignore[arg-type]
    return found


def _variables(tree: ast.AST) -> list[str]:
    nodes = list(ast.walk(tree))
    skip = set(map(id, _callees(tree)))
    names = [node for node in nodes if isinstance(node, ast.Name) and id(node) not in skip]
    bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return list(dict.fromkeys(node.id for node in names if node.id not in bound))


def declared_categorical(factor: Factor) -> str | None:
    """Return the identifier in ``C(name, ...)``, if that is what the factor is."""
    call = factor.tree.body if factor.code else None
    if isinstance(call, ast.Call) and getattr(call.func, "id", None) == "C" and call.args:
        return getattr(call.args[0], "id", None)
    return None


def functions_called(factor: Factor) -> set[str]:
    """Name the functions and methods that a factor calls."""
    nodes = ast.walk(factor.tree) if factor.code else ()
    calls = (node.func for node in nodes if isinstance(node, ast.Call))
    return {getattr(call, "attr", getattr(call, "id", "")) for call in calls}


def _needs_whole_column(factor: Factor) -> bool:
    return bool(functions_called(factor) & _WHOLE_COLUMN)


class Evaluator:
    """Resolves each name to a column, or else to one of the caller's variables."""

    def __init__(self, table: Table, namespace: Mapping[str, Any]) -> None:
        self.table = table
        self._namespace = namespace
        self._columns: dict[str, pd.Series] = {}

    def inputs(self, factor: Factor) -> list[str]:
        """Name the columns that a factor reads. An outside array counts as a column."""
        if factor.code is None:
            self._column(factor.label)
            return [factor.label]
        names = map(column_name, _variables(factor.tree))
        return [name for name in names if self._is_column(name)]

    def missing(self, factor: Factor) -> dict[str, Mask]:
        """Mark the rows at which each of the factor's inputs is missing."""
        if _needs_whole_column(factor):
            return {factor.label: missing_rows(self._whole_column(factor))}
        return {name: missing_rows(self._column(name)) for name in self.inputs(factor)}

    def evaluate(self, factor: Factor, rows: Codes | None) -> Any:
        """Return a Series, or formulaic's own object for categoricals and spline bases."""
        if factor.code is None:
            return subset(self._column(factor.label), rows)
        if _needs_whole_column(factor):
            return subset(self._whole_column(factor), rows)
        return self._run(factor, rows)

    def _is_column(self, name: str) -> bool:
        if self.table.find(name) is not None:
            return True
        if name in self._namespace:
            value = self._namespace[name]
            listed = isinstance(value, list) and len(value) == self.table.n_rows
            shaped = getattr(value, "shape", None) == (self.table.n_rows,)
            return listed or shaped or isinstance(value, pd.Series)
        if name in TRANSFORMS or hasattr(builtins, name):
            return False
        raise self.table.unknown(name)

    def _column(self, name: str) -> pd.Series:
        if name not in self._columns:
            outside = self._namespace.get(name) if self.table.find(name) is None else None
            if isinstance(outside, list) or getattr(outside, "ndim", 0) == 1:
                what = f"{name!r}, which is a variable of yours and not a column,"
                self._columns[name] = align(outside, self.table.index, what).rename(name)
            else:
                self._columns[name] = self.table.column(name)
        return self._columns[name]

    def _whole_column(self, factor: Factor) -> pd.Series:
        value = self._run(factor, None)
        if not isinstance(value, pd.Series) or isinstance(value, FactorValues):
            raise FormulaError(
                f"{factor.label!r} depends on row order or on missing values, and expands to "
                "several columns. Compute its inner part as a column first."
            )
        return value

    def _run(self, factor: Factor, rows: Codes | None) -> Any:
        tree, scope = self._scope(factor, rows)
        try:
            with np.errstate(all="ignore"):  # infinite and undefined values are counted later
                value = stateful_eval(ast.unparse(tree), scope, {}, {}, None)
        except Exception as error:
            raise self._explain(factor, error) from error
        n_rows = self.table.n_rows if rows is None else len(rows)
        if isinstance(factor.tree.body, ast.Constant):
            value = np.full(n_rows, value)
        return _one_value_per_row(factor, value, n_rows)

    def _scope(self, factor: Factor, rows: Codes | None) -> tuple[ast.AST, dict[str, Any]]:
        outer = ChainMap(self._namespace, TRANSFORMS, vars(builtins))  # type: ignore[arg-type]
        tree, scope = copy.deepcopy(factor.tree), {}
        exact = any(isinstance(node, _EXACT_TYPES) for node in ast.walk(tree))
        for identifier in _variables(tree):
            name = column_name(identifier)
            if not self._is_column(name):
                scope[identifier] = outer[name]
                continue
            column = subset(self._column(name), rows)
            as_level = identifier == declared_categorical(factor)
            scope[identifier] = as_labels(column) if as_level else _operand(column, exact)
        modules = {id(n.value) for n in ast.walk(tree) if isinstance(n, ast.Attribute)}
        for node in _callees(tree):
            function = TRANSFORMS[node.id] if id(node) in modules else self._function(node.id)
            node.id = _CALLED + node.id
            scope[node.id] = function
        return tree, scope

    def _function(self, name: str) -> Any:
        for scope in (self._namespace, TRANSFORMS, vars(builtins)):
            if callable(scope.get(name)):
                return scope[name]
        if name == "offset":
            raise FormulaError(
                "There is no offset(). Put the log exposure in nuis(), or for Poisson model the "
                "rate with the exposure as weights=, which gives the same estimate as an offset."
            )
        raise FormulaError(
            f"The formula calls {as_written(name)}(), which is not a known function."
            f"{did_you_mean(name, ['nuis', 'fe', *TRANSFORMS])} Controls go in nuis(...), fixed "
            "effects in fe(...), and your own functions must be defined where you build the model."
        )

    def _explain(self, factor: Factor, error: Exception) -> Exception:
        for name in self.inputs(factor):
            column = self._column(name)
            if as_numbers(column) is None and (problem := numbers_as_text(name, column)):
                return problem
        return FormulaError(
            f"Cannot evaluate {factor.label!r}: {type(error).__name__}: {as_written(str(error))}"
        )


def subset(column: pd.Series, rows: Codes | None) -> pd.Series:
    """Keep some rows, numbered from 0 again. None keeps them all."""
    return column if rows is None else column.iloc[rows].reset_index(drop=True)


def _operand(column: pd.Series, exact: bool) -> pd.Series:
    """Copy a column for Python code. Floats cannot overflow; masks and subscripts stay exact."""
    values = as_numbers(column)
    if values is None:
        return column.copy()
    if exact and not np.isnan(values).any():
        kind = pd.api.types.infer_dtype(column)
        if kind in ("boolean", "integer"):
            return column.astype(bool if kind == "boolean" else np.int64)
    return pd.Series(values, name=column.name, copy=True)


def _one_value_per_row(factor: Factor, value: Any, n_rows: int) -> Any:
    plain = getattr(value, "__wrapped__", value) if isinstance(value, FactorValues) else value
    parts = plain.values() if isinstance(plain, dict) else [plain]
    shaped = all(isinstance(part, list) or getattr(part, "ndim", 0) in (1, 2) for part in parts)
    if not shaped or any(len(part) != n_rows for part in parts):
        raise FormulaError(
            f"{factor.label!r} does not give one value for each of the {n_rows:,} rows in use. "
            "Compute it as a column of the data first."
        )
    if isinstance(plain, pd.Series | pd.DataFrame) and not plain.index.equals(
        pd.RangeIndex(n_rows)
    ):
        raise FormulaError(
            f"{factor.label!r} returns its rows with another index, so they may be in another "
            "order. Compute it as a column of the data first."
        )
    if isinstance(value, FactorValues | dict) or getattr(value, "ndim", 1) == 2:
        return value
    return pd.Series(value)
