"""Write a table's layout as HTML, Markdown, plain text or CSV."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Callable

from fsdml.tables import markup
from fsdml.tables.layout import Figure, Layout, Row, Section, Spans, TableCell

_BLANK = "\u2800"  # stands for a space, which tabulate would strip from a cell's ends


def _notes(layout: Layout, escape: Callable[[str], str], template: str) -> str:
    """Join the notes, the stars' legend and the warnings. `template` writes one level."""
    levels = (template.format(stars=escape(s), level=f"{level:g}") for s, level in layout.stars)
    stars = ", ".join(levels)
    legend = [f"{stars}."] if stars else []
    return " ".join([*map(escape, layout.notes), *legend, *map(escape, layout.warnings)])


def _html_cell(cell: TableCell) -> str:
    if not isinstance(cell, Figure):
        return html.escape(cell)
    left, right = (
        f'<span style="visibility:hidden">{pad.replace("-", "−")}</span>' if pad else ""
        for pad in (cell.pad_left, cell.pad_right)
    )
    stars = cell.stars and _element("span", html.escape(cell.stars), "display:inline-block;width:0")
    return f"{left}{html.escape(cell.text).replace('-', '−')}{stars}{right}"


def _element(tag: str, content: str, style: str, span: int = 1) -> str:
    columns = f' colspan="{span}"' if span > 1 else ""
    return f'<{tag}{columns} style="{style}">{content}</{tag}>'


def _html_row(row: Row | list[str], tag: str) -> str:
    style = "padding:0.15em 1.3em;font-weight:normal;white-space:nowrap"
    label = _element("th", _html_cell(row[0]), f"text-align:left;{style};padding-left:0.3em")
    cells = (_element(tag, _html_cell(cell), f"text-align:center;{style}") for cell in row[1:])
    return _element("tr", label + "".join(cells), "background:none")


def _html_spanners(spans: Spans) -> str:
    cells = ["<th></th>"]
    for text, width in spans:
        rule = "border-bottom:1px solid;" if text else ""
        inner = _element("div", html.escape(text), f"{rule}margin:0 0.5em;padding:0.15em")
        cells.append(_element("th", inner, "text-align:center;font-weight:normal;padding:0", width))
    return _element("tr", "".join(cells), "background:none")


def _html_section(section: Section, n_columns: int) -> list[str]:
    """Write a panel's rows. A zero maximum width keeps its title from widening the table."""
    style = "text-align:left;font-weight:normal;font-style:italic;max-width:0;padding:0.6em 0.3em 0"
    title = _element("th", html.escape(section.title), style, n_columns + 1)
    return [
        *([_element("tr", title, "background:none")] if section.title else []),
        *map(_html_spanners, section.spanners),
        *(_html_row(row, "td") for row in (*section.body, *section.footer)),
    ]


def _css_width(width: str | None) -> str:
    """Translate a LaTeX length. Multiples of the text's width become percentages."""
    if match := re.fullmatch(r"([\d.]*) ?\\(?:line|text|column)width", width or ""):
        return f";width:{100 * float(match[1] or 1):g}%"
    match = re.fullmatch(r"([\d.]+) ?(\w\w)", width or "")
    return f";width:{float(match[1]):g}{match[2].replace('bp', 'pt')}" if match else ""


def to_html(layout: Layout) -> str:
    """Write an HTML table. Colours are inherited, so it suits light and dark themes."""
    style = "border-collapse:collapse;table-layout:auto;font-variant-numeric:tabular-nums"
    style += f";color:inherit{_css_width(layout.width)}"
    lines = [f'<table class="tex2jax_ignore mathjax_ignore" style="{style}">']
    if layout.caption:
        style = "caption-side:top;color:inherit;padding:0.4em"
        lines.append(_element("caption", html.escape(layout.caption), style))
    head = [*map(_html_spanners, layout.spanners), *(_html_row(r, "th") for r in layout.headers)]
    lines.append(_element("thead", "\n".join(head), "border-top:2px solid;border-bottom:1px solid"))
    body = [row for section in layout.sections for row in _html_section(section, layout.n_columns)]
    footer = [_html_row(row, "td") for row in layout.footer]
    for rows, rule in ((body, 1), (footer, 2)) if footer else ((body, 2),):
        lines.append(_element("tbody", "\n".join(rows), f"border-bottom:{rule}px solid"))
    notes = _notes(layout, html.escape, "{stars}&nbsp;p&nbsp;&lt;&nbsp;{level}")
    if notes:  # a zero maximum width keeps long notes from widening the table
        style = "text-align:left;font-size:85%;max-width:0;padding:0.3em;white-space:normal"
        once = ' style="display:table-row-group"' if layout.is_long else ""  # on the last page
        cell = _element("td", notes, style, layout.n_columns + 1)
        lines.append(f"<tfoot{once}><tr>{cell}</tr></tfoot>")
    return "\n".join([*lines, "</table>"]) + "\n"


def plain(cell: TableCell) -> str:
    """Return a cell's text and stars, without padding or markup."""
    return cell.text + cell.stars if isinstance(cell, Figure) else markup.one_line(cell)


def _spread(rows: list[Spans]) -> list[list[str]]:
    """Repeat each spanning header over its columns."""
    return [["", *(text for text, width in spans for _ in range(width))] for spans in rows]


def header_rows(layout: Layout) -> list[list[str]]:
    """Return every header row, with a spanning header repeated over its columns."""
    return [*_spread(layout.spanners), *layout.headers]


def flat_rows(layout: Layout) -> list[Row]:
    """Return every row under the headers. A panel's title is the label of an empty row."""
    rows: list[Row] = []
    for section in layout.sections:
        rows += [[section.title, *[""] * layout.n_columns]] if section.title else []
        rows += [[*row] for row in _spread(section.spanners)]
        rows += [*section.body, *section.footer]
    return [*rows, *layout.footer]


def _alignment(layout: Layout) -> tuple[str, ...]:
    return ("left", *["center"] * layout.n_columns)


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
    titles = {section.title for section in layout.panels if section.title}
    rows = [
        [f"*{cell(label).strip()}*" if label in titles else cell(label), *map(cell, cells)]
        for label, *cells in flat_rows(layout)
    ]
    table = tabulate(rows, header, "pipe", disable_numparse=True, colalign=_alignment(layout))
    notes = _notes(layout, str, "{stars} p < {level}")
    parts = [markup.markdown(layout.caption or ""), table, markup.markdown(notes)]
    return "\n\n".join(filter(None, parts)) + "\n"


def _text_lines(layout: Layout, rows: list[Row]) -> tuple[list[str], list[tuple[int, int]]]:
    """Set rows in columns with their decimal points aligned.

    Return the lines, and where each column starts and ends. Columns are wide enough for the longest
    word of each spanning header.
    """
    from tabulate import tabulate

    margin = max((len(mark) for mark, _ in layout.stars), default=0)

    def cell(value: TableCell) -> str:
        if not isinstance(value, Figure):
            return plain(value) or _BLANK
        left, right = margin + len(value.pad_left), margin - len(value.stars) + len(value.pad_right)
        return _BLANK * left + plain(value) + _BLANK * right

    spanners = [*layout.spanners, *(spans for each in layout.sections for spans in each.spanners)]
    struts = [
        [_BLANK, *(_strut(text, width) for text, width in spans for _ in range(width))]
        for spans in spanners
    ]
    cells = [*(list(map(cell, row)) for row in rows), *struts]
    table = tabulate(cells, tablefmt="simple", disable_numparse=True, colalign=_alignment(layout))
    rule, *lines = table.split("\n")
    extents = [match.span() for match in re.finditer("-+", rule)]
    return [line.replace(_BLANK, " ").rstrip() for line in lines[: len(rows)]], extents


def _strut(text: str, n_columns: int) -> str:
    """Return blanks as wide as one column's share of a spanning header's longest word."""
    longest = max(map(len, plain(text).split()), default=1)
    return _BLANK * math.ceil(longest / n_columns)


def _text_spanners(spans: Spans, extents: list[tuple[int, int]]) -> list[str]:
    """Centre each header over its columns. Dashes show the reach of one that spans several."""
    blocks = []
    first = 1
    for text, n_columns in spans:
        width = extents[first + n_columns - 1][1] - extents[first][0]
        *above, last = textwrap.wrap(plain(text), width) or [""]
        is_ruled = last and n_columns > 1 and len(last) + 2 <= width
        last = f" {last} ".center(width, "-") if is_ruled else last.center(width)
        blocks.append([*(line.center(width) for line in above), last])
        first += n_columns
    height = max(map(len, blocks))
    blocks = [[" " * len(block[0])] * (height - len(block)) + block for block in blocks]
    indent = " " * extents[1][0]
    return [(indent + "  ".join(parts)).rstrip() for parts in zip(*blocks, strict=True)]


def text(layout: Layout) -> str:
    """Write plain text, with a rule between the headers, each panel and the footer."""
    blocks = [
        Section("", layout.spanners, [[*row] for row in layout.headers], []),
        *layout.sections,
    ]
    blocks += [Section("", [], [], layout.footer)] if layout.footer else []
    aligned, extents = _text_lines(layout, [row for b in blocks for row in (*b.body, *b.footer)])
    width = extents[-1][1]
    remaining = iter(aligned)
    lines: list[str] = []
    for block in blocks:
        lines.append(("-" if lines else "=") * width)
        lines += textwrap.wrap(markup.one_line(block.title), width)
        lines += [line for spans in block.spanners for line in _text_spanners(spans, extents)]
        lines += [next(remaining) for _ in (*block.body, *block.footer)]
    notes = textwrap.fill(_notes(layout, markup.one_line, "{stars} p<{level}"), max(width, 40))
    parts = [markup.one_line(layout.caption or ""), *lines, "=" * width, notes]
    return "\n".join(filter(None, parts)) + "\n"


def to_csv(layout: Layout) -> str:
    """Write CSV, with the notes in a last row."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    notes = _notes(layout, str, "{stars} p < {level}")
    rows: list = [*header_rows(layout), *flat_rows(layout), *([[notes]] if notes else [])]
    for row in rows:
        writer.writerow(plain(c) if isinstance(c, Figure) else markup.spreadsheet(c) for c in row)
    return output.getvalue()
