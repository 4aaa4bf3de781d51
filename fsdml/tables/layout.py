"""The content of a regression table, before it takes any one format."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fsdml.tables import markup
from fsdml.tables.table_column import Column

MARK = "†"  # on a column whose fit raised a warning
BELOW = {
    "se": "Standard errors in parentheses.",
    "t": "t statistics in parentheses.",
    "p": "p-values in parentheses.",
    "ci": "{level:g}% confidence intervals in brackets.",
}


class Raw(str):
    """Text that the user has declared to be LaTeX."""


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


@dataclass(frozen=True)
class Layout:
    """A regression table's cells and notes, ready to be written in any format.

    Each row of `spanners` holds (text, columns spanned). Rows of `headers`, `body` and `footer`
    start with their label. `stars` pairs each mark with its level, and `label` is LaTeX's.
    """

    spanners: list[list[tuple[str, int]]]
    headers: list[list[str]]
    body: list[Row]
    footer: list[Row]
    notes: list[str]
    stars: list[tuple[str, float]]
    caption: str | None
    label: str | None
    warnings: list[str]


def estimate_rows(
    name: str,
    label: str,
    columns: Sequence[Column],
    below: str | None,
    digits: int,
    levels: Sequence[float],
) -> list[Row]:
    """Return a coefficient's row and, if `below` names a statistic, the row beneath it."""
    first: Row = [label]
    second: Row = [""]
    for column in columns:
        if name not in column.estimates.index:
            first.append("")
            second.append("")
            continue
        row = column.estimates.loc[name]
        places = max(markup.decimals(row[part], digits) for part in ("coef", "se"))
        stars = "*" * sum(row["p"] < level for level in levels)
        first.append(Figure(markup.number(row["coef"], places), stars))
        if below:
            second.append(Figure(_beneath(row, below, digits if below in ("t", "p") else places)))
    return [first, second] if below else [first]


def _beneath(row: Any, below: str, digits: int) -> str:
    """Write the statistic that stands under an estimate, in its brackets."""
    if below == "ci":
        return f"[{markup.number(row['lower'], digits)}, {markup.number(row['upper'], digits)}]"
    return f"({_pvalue(row['p'], digits) if below == 'p' else markup.number(row[below], digits)})"


def _pvalue(value: float, digits: int) -> str:
    digits = max(digits, 2)
    return f"<{10.0**-digits:.{digits}f}" if value < 10.0**-digits else f"{value:.{digits}f}"


def _f_statistic(value: float) -> str:
    return markup.number(value, 1).replace("nan", "n/a")


def align_points(rows: list[Row]) -> list[Row]:
    """Pad each column's numbers so that, once centred, their decimal points line up."""
    rows = [list(row) for row in rows]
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
    return rows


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


def footer_rows(columns: Sequence[Column], labels: Mapping[str, str], digits: int) -> list[Row]:
    """Return the rows that describe the models, leaving out those that apply to none."""

    def titled(template: str, name: str) -> str:
        label = labels.get(name, name)
        return type(label)(template.format(label).strip(" :"))

    def word(name: str | None) -> str:
        return labels.get(name or "", name or "")

    def figures(values: Sequence[Any], write: Callable[[Any], str]) -> Row:
        return ["" if value is None else Figure(write(value)) for value in values]

    rows: list[Row] = [["Observations", *figures([c.nobs for c in columns], "{:,}".format)]]
    for name in dict.fromkeys(name for column in columns for name in column.clusters):
        counts = figures([column.clusters.get(name) for column in columns], "{:,}".format)
        rows.append([titled("Clusters: {}", name), *counts])
    for name in dict.fromkeys(name for column in columns for name in column.effects):
        present = [column.has_effect(name) for column in columns]
        rows.append([titled("Fixed effects: {}", name), *present])
    if any(column.estimand not in (None, "Linear") for column in columns):
        rows.append(["Estimand", *(word(c.estimand) for c in columns)])
    rows += [
        ["Weights", *(word(c.weights) for c in columns)],
        ["Learner", *(word(c.learner) for c in columns)],
        ["Covariance", *(c.covariance for c in columns)],
        ["First-stage F", *figures([c.first_stage for c in columns], _f_statistic)],
        ["J test p-value", *figures([c.j_pvalue for c in columns], lambda p: _pvalue(p, digits))],
    ]
    return [[labels.get(str(row[0]), row[0]), *row[1:]] for row in rows if any(row[1:])]


def warning_notes(columns: Sequence[Column]) -> list[str]:
    """Explain each marked column. Columns with the same problem share a sentence."""
    affected: dict[str, list[str]] = {}
    for number, column in enumerate(columns, start=1):
        for text in dict.fromkeys(column.warnings):
            affected.setdefault(text, []).append(f"({number})")
    return [f"{MARK} {', '.join(numbers)}: {text}" for text, numbers in affected.items()]
