"""What a user wrote for one dimension of `cluster=`, before it is coded on the rows in use."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import pandas as pd

from fsdml._typing import Codes
from fsdml.errors import Note
from fsdml.frames.columns import factorize, label_warnings, subset
from fsdml.sample.clusters import Dimension, Grouping


@dataclass(frozen=True)
class Labels:
    """The label columns of plain clusters or a fixed effect. Rows are grouped where all agree.

    `columns` cover every row of the user's frame, and may have missing values. Rows with those are
    dropped before the labels are coded.
    """

    columns: dict[str, pd.Series]

    @property
    def name(self) -> str:
        """The name in the summary, such as ``state:year``."""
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
        """Return the dimension on `rows`, and notes or warnings for the summary.

        `rows` are positions in the columns, or None for all, and no label is missing in them. A
        `Kind` overrides this to return an instance of `builds`, named `self.name`, with one row for
        each of `rows`. It must number the clusters independently of the order of the rows, unless
        its `reorder` renumbers them. It raises `DataError` if the columns cannot be used.
        """
        return self.encode(rows)

    def by_column(self, rows: Codes | None) -> list[Grouping]:
        """Return each column's own groups on `rows`, numbered in order of first appearance."""
        coded = {name: factorize(subset(column, rows)) for name, column in self.columns.items()}
        return [Grouping(name, codes, len(own), own) for name, (codes, own) in coded.items()]


@dataclass(frozen=True)
class Kind(Labels):
    """A kind of dependence that `cluster=` names with a call, such as ``time(year)``.

    It holds what the user wrote, and builds a `Dimension` once the rows in use are known. To add
    one, write a frozen dataclass that sets the class attributes below and overrides `dimension`,
    and list it in `registry.KINDS`. If it has options, give it a field for each and override
    `read`. Parsing, error messages, saved files and the contract test all follow the registry.

    Attributes
    ----------
    function : str
        The name that users call, which no other kind may have.
    builds : type
        The class that `dimension` returns. Saved files know it by its name and its fields' names,
        so those must stay once released.
    examples : tuple of str
        Valid calls, which error messages quote.
    n_columns : int
        How many different columns the call names, before any option.
    options : tuple of str
        The keywords that the call may have. Each is optional, and its value cannot hold a comma.
    why_only_one : str or None
        If a model may have only one such dimension, the reason, as a sentence without its full
        stop. It is needed if the dimension's `links` set `Links.rows`.
    confined : float
        The share of all pairs of rows that it may link, which is under 1 in an interaction.
    """

    confined: float = field(default=1.0, kw_only=True)

    function: ClassVar[str]
    builds: ClassVar[type[Dimension]]
    examples: ClassVar[tuple[str, ...]]
    n_columns: ClassVar[int] = 1
    options: ClassVar[tuple[str, ...]] = ()
    why_only_one: ClassVar[str | None] = None

    @classmethod
    def read(cls, columns: dict[str, pd.Series], options: Mapping[str, str], call: str) -> Kind:
        """Build it from a parsed call.

        `columns` has `n_columns` entries, in the order written. `options` maps the keywords that
        were given to their unparsed text. Raise `FormulaError` for a bad value, quoting `call`.
        Checks on the data belong in `dimension`, since no row has been dropped yet.
        """
        return cls(columns)

    @property
    def has_bandwidth(self) -> bool:
        """Whether the call fixes a kernel, which may then be interacted with plain columns."""
        return False

    @property
    def name(self) -> str:
        """The call without its options, such as ``time(year)``."""
        return f"{self.function}({', '.join(self.columns)})"
