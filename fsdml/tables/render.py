"""Write a table's layout as LaTeX, HTML, Markdown, plain text or CSV."""

from __future__ import annotations

import csv
import html
import io
import textwrap
from collections.abc import Callable

from fsdml.tables import markup
from fsdml.tables.layout import Figure, Layout, Raw, Row, TableCell


def _notes(layout: Layout, escape: Callable[[str], str], template: str) -> str:
    """Join the notes, the stars' legend and the warnings. `template` writes one level."""
    stars = ", ".join(template.format(stars=s, level=f"{level:g}") for s, level in layout.stars)
    legend = [f"{stars}."] if stars else []
    return " ".join([*map(escape, layout.notes), *legend, *map(escape, layout.warnings)])


def _latex_cell(cell: TableCell) -> str:
    if not isinstance(cell, Figure):
        return cell if isinstance(cell, Raw) else markup.latex(cell)
    left, right = (
        rf"\phantom{{${pad.replace('-', '{-}')}$}}" if pad else ""
        for pad in (cell.pad_left, cell.pad_right)
    )
    stars = rf"\rlap{{$^{{{cell.stars}}}$}}" if cell.stars else ""
    return left + markup.latex_number(cell.text) + stars + right


def _latex_tabular(layout: Layout) -> list[str]:
    def line(row: Row | list[str]) -> str:
        return " & ".join(map(_latex_cell, row)) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(layout.body[0]) - 1)}}}", r"\toprule"]
    for spans in layout.spanners:
        cells = [""]
        rules = ""
        start = 2
        for text, width in spans:
            cells.append(rf"\multicolumn{{{width}}}{{c}}{{{_latex_cell(text)}}}")
            rules += rf"\cmidrule(lr){{{start}-{start + width - 1}}}" if text else ""
            start += width
        lines += [" & ".join(cells) + r" \\", rules]
    lines += [*map(line, layout.headers), r"\midrule"]
    for number, row in enumerate(layout.body):
        follows_statistic = number and row[0] and not layout.body[number - 1][0]
        lines += [r"\addlinespace[0.3em]", line(row)] if follows_statistic else [line(row)]
    return [*lines, r"\midrule", *map(line, layout.footer), r"\bottomrule", r"\end{tabular}"]


def latex(layout: Layout, bare: bool) -> str:
    """Write a threeparttable float, or if `bare` its tabular alone."""
    lines = _latex_tabular(layout)
    if not bare:
        start = [
            r"\begin{table}[htbp]",
            r"\centering",
            r"\setlength{\tabcolsep}{8pt}",
            r"\begin{threeparttable}",
        ]
        if layout.caption or layout.label:
            start.append(rf"\caption{{{_latex_cell(layout.caption or '')}}}")
        if layout.label:
            start.append(rf"\label{{{layout.label}}}")
        notes = _notes(layout, _latex_cell, "$^{{{stars}}}p<{level}$")
        end = [
            r"\begin{tablenotes}[flushleft]\footnotesize",
            rf"\item \emph{{Notes:}} {notes}",
            r"\end{tablenotes}",
        ]
        lines = [*start, *lines, *(end if notes else []), r"\end{threeparttable}", r"\end{table}"]
    return "\n".join(lines) + "\n"


def _html_cell(cell: TableCell) -> str:
    if not isinstance(cell, Figure):
        return html.escape(cell)
    left, right = (
        f'<span style="visibility:hidden">{pad.replace("-", "−")}</span>' if pad else ""
        for pad in (cell.pad_left, cell.pad_right)
    )
    stars = f'<span style="display:inline-block;width:0">{cell.stars}</span>' if cell.stars else ""
    return f"{left}{html.escape(cell.text).replace('-', '−')}{stars}{right}"


def _element(tag: str, content: str, style: str, span: int = 1) -> str:
    columns = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{columns} style="{style}">{content}</{tag}>'


def _html_row(row: Row | list[str], tag: str) -> str:
    style = "padding:0.15em 1.3em;font-weight:normal;white-space:nowrap"
    label = _element("th", _html_cell(row[0]), f"text-align:left;{style};padding-left:0.3em")
    cells = (_element(tag, _html_cell(cell), f"text-align:center;{style}") for cell in row[1:])
    return _element("tr", label + "".join(cells), "background:none")


def _html_spanners(spans: list[tuple[str, int]]) -> str:
    cells = ["<th></th>"]
    for text, width in spans:
        rule = "border-bottom:1px solid;" if text else ""
        inner = _element("div", html.escape(text), f"{rule}margin:0 0.5em;padding:0.15em")
        cells.append(_element("th", inner, "text-align:center;font-weight:normal;padding:0", width))
    return _element("tr", "".join(cells), "background:none")


def to_html(layout: Layout) -> str:
    """Write an HTML table. Colours are inherited, so it suits light and dark themes."""
    style = "border-collapse:collapse;table-layout:auto;font-variant-numeric:tabular-nums"
    lines = [f'<table class="tex2jax_ignore mathjax_ignore" style="{style};color:inherit">']
    if layout.caption:
        style = "caption-side:top;color:inherit;padding:0.4em"
        lines.append(_element("caption", html.escape(layout.caption), style))
    head = [*map(_html_spanners, layout.spanners), *(_html_row(r, "th") for r in layout.headers)]
    lines.append(_element("thead", "\n".join(head), "border-top:2px solid;border-bottom:1px solid"))
    for rows, rule in ((layout.body, 1), (layout.footer, 2)):
        content = "\n".join(_html_row(row, "td") for row in rows)
        lines.append(_element("tbody", content, f"border-bottom:{rule}px solid"))
    notes = _notes(layout, html.escape, "{stars}&nbsp;p&nbsp;&lt;&nbsp;{level}")
    if notes:  # a zero maximum width keeps long notes from widening the table
        style = "text-align:left;font-size:85%;max-width:0;padding:0.3em;white-space:normal"
        lines.append(f"<tfoot><tr>{_element('td', notes, style, len(layout.body[0]))}</tr></tfoot>")
    return "\n".join([*lines, "</table>"]) + "\n"


def plain(cell: TableCell) -> str:
    """Return a cell's text and stars, without padding or markup."""
    return cell.text + cell.stars if isinstance(cell, Figure) else markup.one_line(cell)


def header_rows(layout: Layout) -> list[list[str]]:
    """Return every header row, with a spanning header repeated over its columns."""
    spread = [
        ["", *(text for text, width in spans for _ in range(width))] for spans in layout.spanners
    ]
    return [*spread, *layout.headers]


def _alignment(layout: Layout) -> tuple[str, ...]:
    return ("left", *["center"] * (len(layout.body[0]) - 1))


def markdown(layout: Layout) -> str:
    """Write a pipe table, between its caption and its notes."""
    from tabulate import tabulate

    def cell(value: TableCell) -> str:
        if isinstance(value, Figure):
            return markup.markdown(value.text.replace("-", "−") + value.stars)
        return markup.markdown(value)

    header = [
        " ".join(filter(None, map(cell, parts))) for parts in zip(*header_rows(layout), strict=True)
    ]
    rows = [[cell(value) for value in row] for row in (*layout.body, *layout.footer)]
    table = tabulate(rows, header, "pipe", disable_numparse=True, colalign=_alignment(layout))
    notes = _notes(layout, str, "{stars} p < {level}")
    parts = [markup.markdown(layout.caption or ""), table, markup.markdown(notes)]
    return "\n\n".join(filter(None, parts)) + "\n"


def text(layout: Layout) -> str:
    """Write plain text, with the decimal points aligned."""
    from tabulate import SEPARATING_LINE, tabulate

    blank = "\u2800"  # tabulate strips real spaces from a cell's ends

    def cell(value: TableCell) -> str:
        if not isinstance(value, Figure):
            return plain(value) or blank
        margin = len(layout.stars)
        left, right = margin + len(value.pad_left), margin - len(value.stars) + len(value.pad_right)
        return blank * left + plain(value) + blank * right

    head, body, foot = (
        [list(map(cell, row)) for row in part]
        for part in (header_rows(layout), layout.body, layout.footer)
    )
    rows = [*head, SEPARATING_LINE, *body, SEPARATING_LINE, *foot]
    lines = tabulate(
        rows, tablefmt="simple", disable_numparse=True, colalign=_alignment(layout)
    ).split("\n")
    width = len(lines[0])
    lines = [
        "-" * width if line == lines[0] else line.replace(blank, " ").rstrip() for line in lines
    ]
    lines[0] = lines[-1] = "=" * width
    notes = textwrap.fill(_notes(layout, markup.one_line, "{stars} p<{level}"), max(width, 40))
    return "\n".join(filter(None, [markup.one_line(layout.caption or ""), *lines, notes])) + "\n"


def to_csv(layout: Layout) -> str:
    """Write CSV, with the notes in a last row."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    notes = _notes(layout, str, "{stars} p < {level}")
    rows: list = [*header_rows(layout), *layout.body, *layout.footer, *([[notes]] if notes else [])]
    for row in rows:
        writer.writerow(plain(c) if isinstance(c, Figure) else markup.spreadsheet(c) for c in row)
    return output.getvalue()
