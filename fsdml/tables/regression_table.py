"""`regtable`, which sets fitted models side by side, and the table that it returns."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fsdml._options import Below
from fsdml.errors import check_count, check_option, suggest_keywords
from fsdml.support.files import replacing
from fsdml.tables import render
from fsdml.tables.layout import (
    BELOW,
    MARK,
    Layout,
    Raw,
    align_points,
    estimate_rows,
    extra_row,
    footer_rows,
    warning_notes,
)
from fsdml.tables.reading import canonical, choose_rows, named_results, read_columns, relabelled

_ROBUSTNESS = "Robustness value"


class RegressionTable:
    """A table of fitted models, as `regtable` returns it.

    It displays itself in Jupyter, and prints as text.

    Parameters
    ----------
    layout, bare
        The cells, and whether LaTeX output is the tabular alone. Both are internal: do not build it
        directly.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
    >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
    >>> table = fsdml.regtable(res)
    >>> "Observations" in str(table)
    True
    """

    def __init__(self, layout: Layout, bare: bool) -> None:
        self._layout = layout
        self._bare = bare

    def as_latex(self) -> str:
        """Write the table as LaTeX.

        Returns
        -------
        str
            A float that needs booktabs and threeparttable, or with ``bare=True`` a tabular.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> table = fsdml.regtable(res)
        >>> table.as_latex().splitlines()[0].endswith("begin{table}[htbp]")
        True
        """
        return render.latex(self._layout, self._bare)

    def as_html(self) -> str:
        """Write the table as HTML.

        Returns
        -------
        str
            A table element with inline styles.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> table = fsdml.regtable(res)
        >>> table.as_html().startswith("<table")
        True
        """
        return render.to_html(self._layout)

    def as_markdown(self) -> str:
        """Write the table as Markdown.

        Returns
        -------
        str
            A pipe table, with the header rows joined into one.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> table = fsdml.regtable(res)
        >>> "| Observations" in table.as_markdown()
        True
        """
        return render.markdown(self._layout)

    def as_text(self) -> str:
        """Write the table as plain text.

        Returns
        -------
        str
            What printing the table shows.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> table = fsdml.regtable(res)
        >>> table.as_text() == str(table)
        True
        """
        return render.text(self._layout)

    def to_frame(self) -> pd.DataFrame:
        """Return the table's cells as strings.

        Returns
        -------
        pandas.DataFrame
            With one level of columns for each header row.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> table = fsdml.regtable(res)
        >>> table.to_frame().loc["d"].tolist()
        ['1.065***']
        """
        rows = [list(map(render.plain, row)) for row in (*self._layout.body, *self._layout.footer)]
        headers = [list(map(str, row[1:])) for row in render.header_rows(self._layout)]
        columns = pd.MultiIndex.from_arrays(headers) if len(headers) > 1 else headers[0]
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a UTF-8 file.

        Parameters
        ----------
        path : str or path-like
            Its extension sets the format: .tex, .html, .md, .txt or .csv.

        Examples
        --------
        >>> import fsdml
        >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
        >>> res = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
        >>> table = fsdml.regtable(res)
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.save(pathlib.Path(folder, "table.tex"))
        """
        formats: dict[str, Callable[[], str]] = {
            ".tex": self.as_latex,
            ".html": lambda: f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.as_html()}',
            ".md": self.as_markdown,
            ".txt": self.as_text,
            ".csv": lambda: render.to_csv(self._layout),
        }
        extension = Path(path).suffix.lower()
        check_option("file extension", extension, formats)
        with replacing(path) as file:
            file.write(formats[extension]().encode())

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


@suggest_keywords
def regtable(
    results: Any,
    *,
    names: Sequence[str] | None = None,
    groups: Sequence[str] | Mapping[str, int] | None = None,
    keep: Any = None,
    drop: Any = None,
    order: Any = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    stars: Sequence[float] | bool | None = (0.10, 0.05, 0.01),
    below: Below | None = "se",
    alpha: float = 0.05,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] | None = None,
    bare: bool = False,
    raw_latex: bool = False,
    robustness: bool = False,
) -> RegressionTable:
    """Set fitted models side by side, ready for a paper.

    Parameters
    ----------
    results : result, list or dict
        From fsdml, statsmodels, linearmodels or pyfixest. A dict's keys name the columns.
    names : list of str, optional
        Column names, shown above the column numbers.
    groups : list of str or dict, optional
        Spanning headers: one per column, with equal neighbours merged, or a dict from each
        header to the number of columns it spans.
    keep, drop, order : str, compiled pattern or a list of them, optional
        Coefficients to show (in this order), to hide, and to move to the top.
    labels : dict, optional
        New names for coefficients, outcomes, clusters, fixed effects, learners and footer rows.
    digits : int
        Decimals. A smaller number gets two significant figures instead.
    stars : list of float or None
        Significance levels; None or False for no stars.
    below : {"se", "t", "p", "ci", None}
        What stands under each estimate.
    alpha : float
        One minus the level of "ci".
    extra_rows : dict, optional
        From a row's label to one value per column, or to a dict of them by the columns' names.
    caption, label, notes : str, optional
        The caption, the LaTeX label, and sentences for the notes.
    bare : bool
        LaTeX output is the tabular alone, without float, caption or notes.
    raw_latex : bool
        Pass the text given in these options to LaTeX unescaped. Names from the data stay escaped.
    robustness : bool
        Add the robustness value of each model's first coefficient, where `sensitivity` has one.

    Returns
    -------
    RegressionTable
        A column whose fit raised a warning is marked †, and a footnote gives the problem.

    Examples
    --------
    >>> import fsdml
    >>> df = fsdml.datasets.make_dense(n_controls=3, random_state=0)
    >>> short = fsdml.dml("y ~ d + nuis(x1)", df, cluster="firm", learner="ols").fit()
    >>> long = fsdml.dml("y ~ d + nuis(x1 + x2 + x3)", df, cluster="firm", learner="ols").fit()
    >>> table = fsdml.regtable({"Short": short, "Long": long}, labels={"d": "Price"}, digits=2)
    >>> table.to_frame().loc["Price"].tolist()
    ['1.16***', '1.07***']
    """
    _check_options(digits, below, label)
    text: Callable[[Any], str] = Raw if raw_latex else str
    results, names = named_results(results, names)
    columns = read_columns(results, alpha)
    levels = _levels(stars)
    shown = choose_rows(columns, keep, drop, order)
    known = [*shown, *(column.outcome for column in columns)]
    renamed = {name: text(new) for name, new in relabelled(labels, known).items()}
    outcomes = [canonical(column.outcome, known) for column in columns]
    keys = names or [f"({k + 1})" for k in range(len(columns))]
    if names == outcomes:  # the header would stand twice
        names = None
    spanners = _spanners([renamed.get(name, name) for name in outcomes], groups, text)
    headers = [] if names is None else [["", *map(text, names)]]
    headers.append(["", *(f"({k}){MARK if c.warnings else ''}" for k, c in enumerate(columns, 1))])
    body = [
        row
        for n in shown
        for row in estimate_rows(n, renamed.get(n, n), columns, below, digits, levels)
    ]
    extra = [
        extra_row(name, _by_column(name, row, keys), len(columns), digits, text)
        for name, row in (extra_rows or {}).items()
    ]
    if robustness:
        values = [getattr(result, "_robustness_value", lambda: None)() for result in results]
        title = renamed.get(_ROBUSTNESS, _ROBUSTNESS)
        extra.append(extra_row(title, values, len(columns), digits, text))
    sentences = [text(note) for note in ([notes] if isinstance(notes, str) else notes or [])]
    sentences += [BELOW[below].format(level=100 * (1 - alpha))] if below else []
    layout = Layout(
        spanners,
        headers,
        align_points(body),
        [*extra, *footer_rows(columns, renamed, digits)],
        sentences,
        [("*" * (k + 1), level) for k, level in enumerate(levels)],
        None if caption is None else text(caption),
        label,
        warning_notes(columns),
    )
    return RegressionTable(layout, bare)


def _by_column(label: str, row: Any, keys: list[str]) -> Any:
    """Read a dict or Series by its labels, which name the columns."""
    if not hasattr(row, "items"):
        return row
    given = {str(key): value for key, value in row.items()}
    if list(given) == [str(k) for k in range(len(keys))] and not set(given) <= set(keys):
        return list(given.values())
    for key in given:
        check_option(f"column in the extra row {label!r}:", key, keys)
    return [given.get(key) for key in keys]


def _check_options(digits: int, below: str | None, label: str | None) -> None:
    check_count("digits", digits, 0)
    if below is not None:
        check_option("below", below, BELOW)
    if label is not None and not re.fullmatch(r"[\w:./+\- ]+", label):
        raise ValueError(f"label may hold letters, digits and : . / + - _ only, not {label!r}.")


def _spanners(
    outcomes: list[str], groups: Any, text: Callable[[Any], str]
) -> list[list[tuple[str, int]]]:
    """Return the rows of spanning headers, with the wider ones on top."""
    rows = [_spans(outcomes)] if any(outcomes) else []
    if groups is not None:
        rows.append(_group_spans(groups, len(outcomes), text))
    return sorted(rows, key=len)


def _levels(stars: Sequence[float] | bool | None) -> list[float]:
    """Return the significance levels of one, two and more stars."""
    levels = (0.10, 0.05, 0.01) if stars is True else stars or ()
    if not hasattr(levels, "__iter__") or not all(0 < level < 1 for level in levels):
        raise ValueError(f"stars must list levels between 0 and 1, or be None, not {stars!r}.")
    return sorted(set(levels), reverse=True)


def _spans(headers: Sequence[str]) -> list[tuple[str, int]]:
    """Merge equal neighbours into (header, number of columns)."""
    return [(header, len(list(run))) for header, run in itertools.groupby(headers)]


def _group_spans(groups: Any, n_columns: int, text: Callable[[Any], str]) -> list[tuple[str, int]]:
    if isinstance(groups, Mapping):
        for width in groups.values():
            check_count("Each span in groups", width, 1)
        spans = [(text(header), int(width)) for header, width in groups.items()]
    else:
        spans = _spans([text(header or "") for header in groups])
    if isinstance(groups, str) or sum(width for _, width in spans) != n_columns:
        raise ValueError(f"groups must span exactly the {n_columns} columns. Use '' for no header.")
    return spans
