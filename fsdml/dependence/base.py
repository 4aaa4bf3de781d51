"""What a user wrote for one dimension of `cluster=`, before it is coded on the rows in use."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from fsdml._typing import Codes
from fsdml.errors import Note
from fsdml.frames.columns import factorize, label_warnings, subset
from fsdml.sample.clusters import Dimension, Grouping


@dataclass(frozen=True)
class Labels:
    """Plain clusters, or a fixed effect: rows are grouped where all of the columns agree."""

    columns: dict[str, pd.Series]

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    def encode(self, rows: Codes | None) -> tuple[Grouping, list[Note]]:
        """Return the groups of `rows` (None for all rows), and warnings about their labels."""
        parts = self.by_column(rows)
        notes = [note for part in parts for note in label_warnings(part.name, part.labels)]
        if len(parts) == 1:
            return parts[0], notes
        cells = functools.reduce(Grouping.intersect, parts)
        member = cells.some_rows()
        tuples = pd.MultiIndex.from_arrays([part.labels[part.codes[member]] for part in parts])
        return Grouping(self.name, cells.codes, cells.count, tuples), notes

    def dimension(self, rows: Codes | None) -> tuple[Dimension, list[Note]]:
        """Return the dimension on `rows`, and notes for the summary."""
        return self.encode(rows)

    def by_column(self, rows: Codes | None) -> list[Grouping]:
        """Return each column's own groups on `rows`."""
        coded = {name: factorize(subset(column, rows)) for name, column in self.columns.items()}
        return [Grouping(name, codes, len(own), own) for name, (codes, own) in coded.items()]


@dataclass(frozen=True)
class Kind(Labels):
    """A kind of dependence that is written as a call, such as ``time(year)``.

    A subclass sets the class attributes, overrides `dimension`, and is listed in `registry.KINDS`.
    """

    function: ClassVar[str]  # the name that users call
    builds: ClassVar[type[Dimension]]  # what `dimension` returns, so that saved files can hold it
    examples: ClassVar[tuple[str, ...]]  # for error messages
    n_columns: ClassVar[int] = 1
    options: ClassVar[tuple[str, ...]] = ()  # the keywords that the call may have
    why_only_one: ClassVar[str | None] = None  # the reason, if a model may not have two

    @classmethod
    def read(cls, columns: dict[str, pd.Series], options: Mapping[str, str], call: str) -> Kind:
        """Build it from its columns and the text of its options. `call` is for error messages."""
        return cls(columns)

    @property
    def name(self) -> str:
        return f"{self.function}({', '.join(self.columns)})"
