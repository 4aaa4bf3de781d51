"""The summary: a statsmodels `Summary` that fits 80 columns and escapes what users named."""

from __future__ import annotations

import csv
import html
import io
import math
import textwrap
from collections.abc import Sequence

import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from fsdml.errors import counted
from fsdml.inference.hypotheses import j_test
from fsdml.inference.instruments import weakest_first_stage
from fsdml.record import Record
from fsdml.scores.registry import traits_of
from fsdml.tables import markup

_TITLE = "Debiased Machine Learning Results"
_WIDTH = 78  # characters in a line
_LABEL = 16  # in a fact's label
_HALF = 38  # in a fact that can share its line with another
_LONGEST_FORMULA = 400  # beyond which the formula, or the learner's tuning, is cut short
_LONGEST_TERMS = 150  # beyond which the added terms are only counted
_OWN_LINE = ("Model", "Formula", "Clusters", "Nuisances")  # facts that never share a line

Facts = list[tuple[str, str]]


def summarise(
    record: Record, table: pd.DataFrame, alpha: float, notes: Sequence[str], title: str | None
) -> Summary:
    """Build the summary of a fit. `table` is its `summary_frame`, with the names to show."""
    letter = "t" if record.covariance.use_t else "z"
    header = ["", "coef", "std err", letter, f"P>|{letter}|"]
    header += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", *table.columns[6:]]
    grid = [header, *(_coefficient_row(*row) for row in table.itertuples())]
    facts = [(label, markup.one_line(value)) for label, value in _facts(record) if value]
    lines = [markup.one_line(note) for note in notes]
    return EscapedSummary(facts, grid, lines, markup.one_line(title or _TITLE))


def _coefficient_row(name: str, *values: float) -> list[str]:
    """Write one row of `summary_frame`, which may end with its degrees of freedom."""
    coef, std_err, statistic, pvalue, lower, upper, *df = values
    cells = [_short(coef, 4), _short(std_err, 4), _short(statistic, 3), f"{pvalue:.3f}"]
    return [markup.one_line(name), *cells, _short(lower, 3), _short(upper, 3), *map(_df, df)]


def _short(value: float, digits: int) -> str:
    """Fit a number in nine characters."""
    if abs(value) < 1e-3:
        return text if len(text := f"{value:.3g}") <= 9 else f"{value:.2e}"
    texts = (markup.number(value, places) for places in range(digits, -1, -1))
    return next((text for text in texts if len(text) <= 9), f"{value:.2e}")


def _df(value: float) -> str:
    if value < 999.95:
        return f"{value:.1f}"
    return f"{value:.0f}" if value < 99_999 else ">99999"


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{name} ({count:,})" for name, count in counts.items())


def _facts(record: Record) -> list[tuple[str, str | None]]:
    """Return the header's (label, text) pairs. Those without text are not shown."""
    about = record.about
    cov = record.covariance
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in about.dropped.items())
    dropped = f"{sum(about.dropped.values()):,} ({reasons})" if len(about.dropped) > 1 else reasons
    formula = about.formula and textwrap.shorten(
        about.formula, _LONGEST_FORMULA, placeholder=" ..."
    )
    are_independent = all(each.has_independent_clusters for each in record.clusters)
    correction = ", G/(G-1)" if are_independent else ", corrected"
    is_corrected = cov.use_correction and not cov.deletes
    df = cov.df if cov.dfs is None else "df"
    return [
        ("Model", about.title),
        ("Formula", formula),
        ("Dep. Variable", about.outcome if traits_of(record).has_outcome else None),
        ("Learner", about.learner),
        ("Rows used", f"{record.n_observations:,}"),
        ("Rows dropped", dropped or "0"),
        ("Covariance", cov.cov_type + (correction if is_corrected else "")),
        ("Distribution", f"t({df})" if cov.use_t else "normal"),
        ("Clusters", _counts({dimension.name: dimension.count for dimension in record.clusters})),
        *_dependence(record),
        ("Fixed effects", _counts(about.effects)),
        ("Weights", about.weights),
        ("Cross-fitting", _cross_fitting(record)),
        ("Nuisances", _shared_tuning(record)),
        ("Added terms", _added_terms(record)),
        *about.facts.items(),
        *_instrument_facts(record),
    ]


def _dependence(record: Record) -> list[tuple[str, str | None]]:
    """Describe the lags or blocks of any time() dimension."""
    deletes = record.covariance.deletes
    influence = record.point.influence[0]
    fitted = [each if deletes else each.fitted_to(influence) for each in record.clusters]
    return [(each.name.partition("(")[0].capitalize(), each.describe(deletes)) for each in fitted]


def _shared_tuning(record: Record) -> str | None:
    """Say what the learner did, if there were controls. Parts that all share are said once."""
    tunings = {n: r.tuning.split("; ") for n, r in record.reports.items() if r.n_terms and r.tuning}
    if not tunings or record.about.learner == "ols":
        return None
    first = next(iter(tunings.values()))
    shared = [part for part in first if all(part in own for own in tunings.values())]
    rest = {n: "; ".join(p for p in own if p not in shared) for n, own in tunings.items()}
    text = "; ".join([*shared, *(f"{name}: {own}" for name, own in rest.items() if own)])
    return text if len(text) <= _LONGEST_FORMULA else "; ".join([*shared, "see nuisance_summary()"])


def _added_terms(record: Record) -> str | None:
    terms = list(dict.fromkeys(t for report in record.reports.values() for t in report.added))
    if not terms:
        return None
    shown = "; ".join(terms)
    where = " in a typical block" if record.about.cross_fit else ""
    listed = f": {shown}" if len(shown) <= _LONGEST_TERMS else "; see nuisance_summary()"
    return f"{counted(len(terms), 'term')} added by search{where}{listed}"


def _cross_fitting(record: Record) -> str | None:
    n_folds = record.about.cross_fit
    repetitions = len(record.point.draws)
    median = f", median of {repetitions} repetitions" if repetitions > 1 else ""
    return f"{n_folds} folds per dimension{median}" if n_folds else None


def _instrument_facts(record: Record) -> Facts:
    facts = []
    if strength := weakest_first_stage(record):
        name, value = strength
        shown = "not available" if math.isnan(value) else f"= {value:,.2f}"
        facts.append(("First stage", f"{name} F {shown}"))
    if record.n_restrictions:
        moments = counted(len(record.about.moments), "moment")
        test = "not available"
        if record.point.j_statistic is not None:
            j = j_test(record)
            test = f"chi2({j.df}) = {j.statistic:.4f}, p-value = {j.pvalue:.4f}"
        facts += [("GMM", f"{record.about.method}, {moments}"), ("Hansen's J", test)]
    return facts


def _tabular(columns: str, lines: list[str]) -> list[str]:
    return [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        *lines,
        r"\bottomrule",
        r"\end{tabular}",
    ]


class EscapedSummary(Summary):
    """A statsmodels `Summary` whose text fits 80 columns, and whose other formats escape names.

    `tables` holds the facts and the coefficients, as in statsmodels. `grid` is the coefficient
    table as text, with its header row first and the names in its first column.
    """

    def __init__(self, facts: Facts, grid: list[list[str]], notes: list[str], title: str) -> None:
        super().__init__()
        self._facts = facts
        self._grid = grid
        self._title = title
        self.tables = [
            SimpleTable([[f"{label}:", value] for label, value in facts], title=title),
            SimpleTable([row[1:] for row in grid[1:]], grid[0][1:], [row[0] for row in grid[1:]]),
        ]
        numbered = [f"[{number}] {note}" for number, note in enumerate(notes, start=1)]
        self.extra_txt = "\n".join(["Notes:", *numbered]) if notes else None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines under the tables, keeping the notes."""
        self.extra_txt = "\n".join([*self._notes, *etext])

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        header, *rows = (self._coefficient_lines(row) for row in self._grid)
        rule = "=" * _WIDTH
        lines = [self._title.center(_WIDTH).rstrip(), rule, *self._fact_lines(), rule]
        lines += [header, "-" * _WIDTH, *rows, rule]
        notes = [textwrap.fill(note, _WIDTH, subsequent_indent="    ") for note in self._notes]
        return "\n".join([*lines, "", *notes] if notes else lines)

    def _fact_lines(self) -> list[str]:
        """Write the facts, with two on a line where both are short."""
        lines: list[str] = []
        room = False
        for label, value in self._facts:
            start = f"{label}:".ljust(_LABEL)
            short = _LABEL + len(value) <= _HALF and label not in _OWN_LINE
            if short and room:
                lines[-1] = lines[-1].ljust(_WIDTH - _HALF) + start + value
            else:
                pad = " " * _LABEL
                lines.append(
                    textwrap.fill(value, _WIDTH, initial_indent=start, subsequent_indent=pad)
                )
            room = short and not room
        return lines

    @staticmethod
    def _coefficient_lines(row: list[str]) -> str:
        """Write one row of the grid. A long name goes on a line of its own."""
        widths = (10, 10, 10, 8, 10, 10, 7)
        numbers = "".join(cell.rjust(width) for cell, width in zip(row[1:], widths, strict=False))
        room = _WIDTH - len(numbers)
        if len(row[0]) <= room:
            return row[0].ljust(room) + numbers
        return f"{textwrap.fill(row[0], _WIDTH)}\n{numbers.rjust(_WIDTH)}"

    def as_html(self) -> str:
        def cell(tag: str, text: str, side: str) -> str:
            wrap = ";white-space:nowrap" if tag == "th" else ""
            style = f"text-align:{side};padding:2px 10px{wrap}"
            return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

        facts = [
            cell("th", f"{label}:", "left") + cell("td", value, "left")
            for label, value in self._facts
        ]
        grid = [
            cell("th", row[0], "left")
            + "".join(cell("td" if k else "th", c, "right") for c in row[1:])
            for k, row in enumerate(self._grid)
        ]
        first, second = ("\n".join(f"<tr>{row}</tr>" for row in rows) for rows in (facts, grid))
        table = '<table class="simpletable" style="margin:0 0 1em 0">'
        notes = "<br/>\n".join(map(html.escape, self._notes))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">\n{table}\n'
            f"<caption>{html.escape(self._title)}</caption>\n"
            f"{first}\n</table>\n{table}\n{second}\n</table>\n"
            f'<p style="max-width:46em">{notes}</p>\n</div>'
        )

    def as_latex(self) -> str:
        """Return LaTeX that needs booktabs."""
        facts = [
            rf"{markup.latex(label)}: & \raggedright {markup.latex(value)} \tabularnewline"
            for label, value in self._facts
        ]
        header = " & ".join(map(markup.latex, self._grid[0])) + r" \\"
        rows = [
            " & ".join([markup.latex(name), *map(markup.latex_number, numbers)]) + r" \\"
            for name, *numbers in self._grid[1:]
        ]
        lines = [r"\begin{center}", rf"\textbf{{{markup.latex(self._title)}}}\par\smallskip"]
        lines += [*_tabular(r"lp{0.65\linewidth}", facts), r"\par\medskip"]
        alignment = "l" + "r" * (len(self._grid[0]) - 1)
        lines += [*_tabular(alignment, [header, r"\midrule", *rows]), r"\end{center}"]
        lines += [rf"\noindent {markup.latex(note)}\par" for note in self._notes]
        return "\n".join(lines)

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([label, markup.spreadsheet(value)] for label, value in self._facts)
        writer.writerows([markup.spreadsheet(row[0]), *row[1:]] for row in self._grid)
        writer.writerows([markup.spreadsheet(note)] for note in self._notes)
        return text.getvalue()
