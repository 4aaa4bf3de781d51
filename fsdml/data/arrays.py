"""Give arrays names and one index, so that they follow the same path as a formula."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from fsdml.data.build import Specification
from fsdml.errors import DataError
from fsdml.formula.factors import Evaluator
from fsdml.formula.terms import Term, column_term
from fsdml.frames.table import Table, align, to_pandas

_STEMS = {"endog": "y", "treatment": "d", "instruments": "z", "controls": "x"}


def specify_arrays(endog: Any, treatment: Any, instruments: Any, controls: Any) -> Specification:
    """Gather the arguments of `DML` in one table. The first pandas index is the rows' index."""
    given = dict(zip(_STEMS, (endog, treatment, instruments, controls), strict=True))
    parts = {role: _columns(role, v) for role, v in given.items() if v is not None}
    if not parts.get("endog") or not parts.get("treatment"):
        raise DataError("endog and treatment each need at least one column.")
    n_rows = len(parts["endog"][0][1])
    indexes = (v.index for v in given.values() if isinstance(v, pd.Series | pd.DataFrame))
    index = next((each for each in indexes if len(each) == n_rows), pd.RangeIndex(n_rows))
    columns: dict[str, pd.Series] = {}
    terms: dict[str, list[Term]] = {role: [] for role in _STEMS}
    for role, named in parts.items():
        for name, values in named:
            column = align(values, index, role)
            while name in columns and not columns[name].equals(column):
                name = f"{name}_{_STEMS[role]}"
            columns[name] = column
            terms[role].append(column_term(name))
    return Specification(
        Evaluator(Table(pd.DataFrame(columns, copy=False).set_axis(index)), {}),
        terms["endog"],
        terms["treatment"],
        None if instruments is None else terms["instruments"],
        terms["controls"],
        [],
    )


def _columns(role: str, given: Any) -> list[tuple[str, Any]]:
    """Split one argument into named columns. Unnamed ones are called y, d, z, x1, x2 and so on."""
    if isinstance(given, str):
        raise DataError(
            f"{role} must be an array, not the text {given!r}. For a formula, use "
            "fsdml.dml(formula, data)."
        )
    values = to_pandas(given)
    stem = _STEMS[role]
    if isinstance(values, pd.Series):
        name = stem if values.name is None else str(values.name)
        return [(name, values if values is given else values.array)]
    if isinstance(values, pd.DataFrame):
        table = Table(values)
        for name in table.columns:
            table.column(name)  # refuses a duplicated name
        return [(str(n), v if values is given else v.array) for n, v in values.items()]
    array = values.toarray() if hasattr(values, "toarray") else values
    if isinstance(array, pd.api.extensions.ExtensionArray):
        return [(stem, array)]
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan)
    array = np.asarray(array)
    if array.ndim not in (1, 2):
        raise DataError(f"{role} must have one or two dimensions, not shape {array.shape}.")
    array = array.reshape(len(array), -1)
    if array.shape[1] == 1 and role != "controls":
        return [(stem, array[:, 0])]
    return [(f"{stem}{j + 1}", column) for j, column in enumerate(array.T)]
