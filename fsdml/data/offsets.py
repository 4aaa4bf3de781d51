"""Read the `offset` and `exposure` of a Poisson model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fsdml._typing import Array, Mask
from fsdml.errors import DataError, counted
from fsdml.frames.columns import require_numbers
from fsdml.frames.table import Table, align


@dataclass(frozen=True, eq=False)
class Offset:
    """The offset plus the log of the exposure, for every row of the frame, with NaN if missing.

    `sources` maps "offset" or "exposure" to its column's name, or to None if it was an array.
    """

    values: Array
    sources: dict[str, str | None]

    @property
    def columns(self) -> list[str]:
        """The names of the columns that it reads."""
        return [name for name in self.sources.values() if name is not None]

    @property
    def facts(self) -> dict[str, str]:
        """Its lines in the summary's header."""
        return {kind.capitalize(): name or "an array" for kind, name in self.sources.items()}

    def on(self, table: Table, given: Mapping[str, Any]) -> Array:
        """Read the same columns from new data, or else the values `given` for it."""
        arguments = {k: name if given[k] is None else given[k] for k, name in self.sources.items()}
        if kind := next((kind for kind, each in arguments.items() if each is None), None):
            raise DataError(f"The model's {kind} was an array. Pass the new rows' as {kind}=.")
        return _total(arguments, table)


def read_offset(arguments: Mapping[str, Any], table: Table, within: Mask | None) -> Offset | None:
    """Read the arguments "offset" and "exposure" `within` a subset. None if neither was given."""
    given = {kind: each for kind, each in arguments.items() if each is not None}
    if not given:
        return None
    sources = {kind: each if isinstance(each, str) else None for kind, each in given.items()}
    return Offset(_total(given, table, within), sources)


def _total(given: Mapping[str, Any], table: Table, within: Mask | None = None) -> Array:
    return sum(
        (_read(kind, each, table, within) for kind, each in given.items()), np.zeros(table.n_rows)
    )


def _read(kind: str, argument: Any, table: Table, within: Mask | None) -> Array:
    named = isinstance(argument, str)
    column = table.column(argument) if named else align(argument, table.index, kind)
    what = f"The {kind} {argument!r}" if named else f"The {kind}"
    values = require_numbers(column, str(column.name or kind), what)
    values = values if within is None else np.where(within, values, np.nan)
    bad = np.isinf(values) | ((values <= 0) & (kind == "exposure"))
    if bad.any():
        need = "positive and finite" if kind == "exposure" else "finite"
        raise DataError(
            f"{what} must be {need}, and is not in {counted(int(bad.sum()), 'row')}. Drop those "
            "rows. An exposure is a size such as population, and an offset is its log."
        )
    return np.log(values) if kind == "exposure" else values
