"""The content of a regression table, before it takes any one format."""

from __future__ import annotations

import itertools
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fsdml.tables import markup

BELOW = {
    "se": "Standard errors in parentheses.",
    "t": "t statistics in parentheses.",
    "p": "p-values in parentheses.",
    "ci": "{level:g}% confidence intervals in brackets.",
}


class Raw(str):
    """Text that the user has declared to be LaTeX."""


class Typeset(str):
    """Text that has another form, `latex`, for LaTeX alone."""

    latex: str

    def __new__(cls, text: str, latex: str = "") -> Typeset:
        made = super().__new__(cls, text)
        made.latex = latex
        return made


def latex_text(text: str) -> str:
    """Return text as LaTeX, escaping it unless it is LaTeX already."""
    if isinstance(text, Typeset):
        return text.latex
    return text if isinstance(text, Raw) else markup.latex(text)


def joined(parts: Iterable[str], separator: str = "") -> str:
    """Join texts, of which the user's may be LaTeX while names from the data need escaping."""
    parts = list(parts)
    if not any(isinstance(part, Raw | Typeset) for part in parts):
        return separator.join(parts)
    return Typeset(separator.join(parts), markup.latex(separator).join(map(latex_text, parts)))


@dataclass(frozen=True)
class Figure:
    """A numeric cell, with any significance stars.

    The pads are the characters that it lacks on each side for its decimal point to line up with the
    column's. They are written as blank space of the same width.
    """

    text: str
    stars: str = ""
    pad_left: str = ""
    pad_right: str = ""


TableCell = str | Figure
Row = list[TableCell]
Spans = list[tuple[str, int]]  # a row of spanning headers, as (text, columns spanned)
Stars = list[tuple[str, float]]  # each mark with its level, from the weakest


@dataclass(frozen=True)
class Section:
    """One panel of a table, with the headers and footer rows that are its own."""

    title: str
    spanners: list[Spans]
    body: list[Row]
    footer: list[Row]


@dataclass(frozen=True)
class Layout:
    """A regression table's cells and notes, ready to be written in any format.

    Rows of `headers`, `body` and `footer` start with their label. A table with `panels` has no
    `body`, and its `footer` holds what they share. `label` is LaTeX's, and `width` is a LaTeX
    length, "natural", or None to fit the page. Pickles hold this class, and older ones lack the
    fields that have defaults.
    """

    spanners: list[Spans]
    headers: list[list[str]]
    body: list[Row]
    footer: list[Row]
    notes: list[str]
    stars: Stars
    caption: str | None
    label: str | None
    warnings: list[str]
    panels: tuple[Section, ...] = ()
    width: str | None = None
    is_long: bool = False

    @property
    def sections(self) -> tuple[Section, ...]:
        """The panels, or the body as one panel without a title."""
        return self.panels or (Section("", [], self.body, []),)

    @property
    def n_columns(self) -> int:
        """The number of columns, without that of the labels."""
        return len(self.headers[-1]) - 1

    def cut(self, start: int, stop: int, size: int) -> Layout:
        """Return the columns from `start` up to `stop`, and empty ones up to a total of `size`."""
        spare = size - (stop - start)

        def rows(own: Sequence[Sequence[Any]]) -> list[Any]:
            return [[row[0], *row[start + 1 : stop + 1], *[""] * spare] for row in own]

        def spanners(own: Sequence[Spans]) -> list[Spans]:
            return [_cut_spans(spans, start, stop) for spans in own]

        return replace(
            self,
            spanners=spanners(self.spanners),
            headers=rows(self.headers),
            footer=rows(self.footer),
            panels=tuple(
                Section(each.title, spanners(each.spanners), rows(each.body), rows(each.footer))
                for each in self.sections
            ),
            body=[],
        )


def _cut_spans(spans: Spans, start: int, stop: int) -> Spans:
    ends = itertools.accumulate(width for _, width in spans)
    widths = [
        (text, min(end, stop) - max(end - width, start))
        for (text, width), end in zip(spans, ends, strict=True)
    ]
    return [(text, width) for text, width in widths if width > 0]


def estimate_rows(
    label: str, estimates: Sequence[Any], below: str | None, digits: int, stars: Stars
) -> list[Row]:
    """Return a coefficient's row and, if `below` names a statistic, the row beneath it.

    `estimates` has each column's row of `Column.estimates`, or None.
    """
    first: Row = [label]
    second: Row = [""]
    for row in estimates:
        if row is None:
            first.append("")
            second.append("")
            continue
        places = max(markup.decimals(row[part], digits) for part in ("coef", "se"))
        earned = [mark for mark, level in stars if row["p"] < level]
        first.append(Figure(markup.number(row["coef"], places), earned[-1] if earned else ""))
        if below:
            second.append(Figure(_beneath(row, below, digits if below in ("t", "p") else places)))
    return [first, second] if below else [first]


def _beneath(row: Any, below: str, digits: int) -> str:
    """Write the statistic that stands under an estimate, in its brackets."""
    if below == "ci":
        return f"[{markup.number(row['lower'], digits)}, {markup.number(row['upper'], digits)}]"
    write = markup.pvalue if below == "p" else markup.number
    return f"({write(row[below], digits)})"


def align_points(rows: Sequence[Row]) -> None:
    """Pad each column's numbers, in place, so that their decimal points line up once centred."""
    for k in range(1, len(rows[0])):
        cells = {i: cell for i, row in enumerate(rows) if isinstance(cell := row[k], Figure)}
        matches = {
            i: re.fullmatch(r"\(?(-?)(\d+)(\.\d+)?\)?", cell.text) for i, cell in cells.items()
        }
        parts = {i: match.groups("") for i, match in matches.items() if match}
        signs, wholes, fractions = (
            max((len(p[j]) for p in parts.values()), default=0) for j in range(3)
        )
        for i, (sign, whole, fraction) in parts.items():
            left = "-" * (signs - len(sign)) + "0" * (wholes - len(whole))
            right = "0" * (fractions - len(fraction)) + "-" * signs  # the sign hangs off centre
            rows[i][k] = replace(cells[i], pad_left=left, pad_right=right)


def extra_row(
    label: str, values: Any, n_columns: int, digits: int, text: Callable[[Any], str]
) -> Row:
    """Format one of the user's own rows."""
    if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != n_columns:
        raise ValueError(
            f"The extra row {label!r} needs one value for each of the {n_columns} columns."
        )

    def cell(value: Any) -> TableCell:
        if value is None or value != value:
            return ""
        if isinstance(value, bool):
            return "Yes" if value else "No"
        if isinstance(value, numbers.Integral):
            return Figure(f"{int(value):,}")
        if isinstance(value, numbers.Real):
            return Figure(markup.number(float(value), digits))
        return text(value)

    return [text(label), *map(cell, values)]
