"""Write a table's layout as LaTeX that fits the page.

Only LaTeX knows the page's width and the font, so the output measures its own tabular and shrinks
it step by step. It uses no package for that, and no macro parameters, which beamer would refuse.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from typing import Any

from fsdml.tables import markup
from fsdml.tables.layout import Figure, Layout, Section, Spans, TableCell, latex_text

NATURAL = "natural"
_LENGTH = re.compile(r"(\d+\.?\d*|\.\d+) ?(pt|bp|pc|mm|cm|in|em|ex)|(\d+\.?\d*|\.\d+)? ?\\[a-z]+")
_PADDING = "8pt"  # on each side of a column
_LEAST_PADDING = "0.45em"  # three stars, which take no width, still clear the next column
# Characters in a line of wrapped text: the fewest for each column, and those of a row's label.
_COLUMN_ROOM = 10
_LABEL_ROOM = 24
# Both are empty until the table proves too wide. Then they break headers, and row labels.
_WRAP, _FOLD = r"\fsdmlwrap", r"\fsdmlfold"
_BLOCK_COLUMNS = 8  # the most that an ordinary page holds in a footnote's font
_TALLEST = r"0.85\textheight"  # of stacked blocks, which leaves room for the caption and notes
_MEASURE = r"\sbox0{\fsdmltabular}"
# The notes of a fitted table step down with it, so that they are not set larger than its cells.
_NOTES_FONT = (
    r"\edef\fsdmlsize{\csname f@size\endcsname pt}\footnotesize"
    r"\ifdim\fsdmlsize<\csname f@size\endcsname pt \scriptsize\fi"
)
_SCALING = [
    r"\ifdim\fsdmlwidth<\wd0 \ifdefined\resizebox \let\fsdmlwide\fsdmltabular",
    r"  \def\fsdmltabular{\begin{tabular}{@{}c@{}}\resizebox{\fsdmlwidth}{!}{\fsdmlwide}"
    r"\end{tabular}}",
    rf"  {_MEASURE}\fi\fi",
]


def read_width(width: Any) -> str | None:
    """Return the `width` option as a LaTeX length, or as None or "natural"."""
    if isinstance(width, numbers.Real) and not isinstance(width, bool) and 0 < float(width) <= 1:
        return rf"{float(width):.4f}".rstrip("0").rstrip(".") + r"\linewidth"
    if width is None or (isinstance(width, str) and width == NATURAL):
        return width
    length = _LENGTH.fullmatch(width.strip()) if isinstance(width, str) else None
    if length is None or float(length[1] or length[3] or 1) == 0:
        raise ValueError(
            "width must be a fraction of the text width, above 0 and at most 1, a LaTeX length "
            rf"such as '12cm' or r'1.1\textwidth', or 'natural', not {width!r}."
        )
    return length[0]


def to_latex(layout: Layout, bare: bool) -> str:
    """Write a threeparttable float, a longtable, or if `bare` the tabular alone."""
    natural = _Tabular(layout, wraps=False)
    # A macro's text cannot hold \verb or a bare #, which the user's own LaTeX may have.
    is_fragile = re.search(r"\\verb|\\lstinline|(?<!\\)#", "".join(natural.whole()))
    is_fitted = not (bare or is_fragile or layout.width == NATURAL)
    tabular = _Tabular(layout, wraps=True) if is_fitted else natural
    if bare:
        lines = tabular.whole()
    elif layout.is_long:
        lines = _longtable(layout, tabular, is_fitted)
    else:
        lines = _float(layout, tabular, is_fitted)
    return "\n".join(lines) + "\n"


def _cell(cell: TableCell) -> str:
    if not isinstance(cell, Figure):
        return latex_text(cell)
    left, right = (
        rf"\phantom{{${pad.replace('-', '{-}')}$}}" if pad else ""
        for pad in (cell.pad_left, cell.pad_right)
    )
    stars = rf"\rlap{{{_raised(cell.stars)}}}" if cell.stars else ""
    return left + markup.latex_number(cell.text) + stars + right


def _raised(mark: str) -> str:
    """Set a mark of significance as a superscript."""
    if set(mark) <= set("*+"):
        return f"$^{{{mark}}}$"
    escaped = markup.latex(mark)
    return escaped if escaped.startswith("$^") else rf"\textsuperscript{{{escaped}}}"


def _words(source: str) -> list[str]:
    """Cut LaTeX after each space or underscore at which a line can safely end."""
    if re.search(r"\\\\|\\begin|%", source.replace(r"\%", "")):
        return [source]
    words = [""]
    depth = 0
    in_math = False
    for token in re.findall(r"\\[a-zA-Z]+ *|\\.| +(?![ {\[*])|.", source, re.DOTALL):
        words[-1] += token
        depth += (token in ("{", r"\(")) - (token in ("}", r"\)"))
        in_math ^= token == "$"
        is_command = re.search(r"\\[a-zA-Z]+ +$", token)
        if is_command and depth == 0 and not in_math:  # such as \bfseries, which a break would end
            return [source]
        if depth == 0 and not in_math and (token.isspace() or token == r"\_"):
            words.append("")
    for k in range(len(words) - 1, 0, -1):  # a line break would read these as its arguments
        if words[k][:1] in ("", "[", "*"):
            words[k - 1] += words.pop(k)
    return words


def _length(source: str) -> int:
    """Count roughly the characters that some LaTeX prints."""
    symbols = re.sub(r"\\[a-zA-Z]+\b(?!\{)|\\[\W_]", "x", source)
    return len(re.sub(r"\\[a-zA-Z]+|[{}$^]", "", symbols).rstrip())


def _lines_of(source: str, room: int) -> list[str]:
    """Fill lines of `room` characters, or as many as the longest word has."""
    words = _words(source)
    room = max(room, *map(_length, words))
    lines = [words[0]]
    for word in words[1:]:
        if _length(lines[-1] + word) > room:
            lines.append("")
        lines[-1] += word
    return lines


def _room(cells: Sequence[TableCell]) -> int:
    """Return the characters that a column has for a line of its headers."""
    return max([_COLUMN_ROOM, *(len(cell.text) for cell in cells if isinstance(cell, Figure))])


class _Tabular:
    """The rows of a table. With `wraps`, long texts hold breaks that a wide table turns on."""

    def __init__(self, layout: Layout, wraps: bool) -> None:
        self._layout = layout
        self._wraps = wraps
        self._edge = "" if layout.width in (None, NATURAL) else "@{}"  # stretching pads columns
        self._tied = r" \\*" if layout.is_long else r" \\"  # no page break follows
        self.columns = f"{self._edge}l{'c' * layout.n_columns}"
        self.n_paddings = 2 * layout.n_columns + (1 if self._edge else 2)
        body = [row for section in layout.sections for row in section.body]
        self._rooms = [_room([row[k] for row in body]) for k in range(1, layout.n_columns + 1)]

    def _text(self, cell: TableCell, room: int, side: str = "c", macro: str = _WRAP) -> str:
        source = _cell(cell)
        lines = _lines_of(source, room) if self._wraps and isinstance(cell, str) else [source]
        if len(lines) == 1:
            return source
        return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{f'{macro} '.join(lines)}\end{{tabular}}"

    def _line(self, row: Sequence[TableCell], is_tied: bool = False) -> str:
        label = self._text(row[0], _LABEL_ROOM, "l", _FOLD)
        cells = map(self._text, row[1:], self._rooms)
        return " & ".join([label, *cells]) + (self._tied if is_tied else r" \\")

    def across(self, source: str, side: str = "l") -> str:
        """Return a cell that spans the whole table."""
        return rf"\multicolumn{{{self._layout.n_columns + 1}}}{{{side}}}{{{source}}}"

    def _spanners(self, rows: Sequence[Spans]) -> list[str]:
        lines = []
        for spans in rows:
            cells = [""]
            rules = ""
            start = 0
            for text, width in spans:
                wrapped = self._text(text, sum(self._rooms[start : start + width]))
                cells.append(rf"\multicolumn{{{width}}}{{c}}{{{wrapped}}}")
                rules += rf"\cmidrule(lr){{{start + 2}-{start + width + 1}}}" if text else ""
                start += width
            lines += [" & ".join(cells) + self._tied, rules]
        return lines

    def head(self) -> list[str]:
        """Return the lines down to the rule under the column numbers."""
        layout = self._layout
        headers = map(self._line, layout.headers)
        return [r"\toprule", *self._spanners(layout.spanners), *headers, r"\midrule"]

    def _section(self, section: Section) -> list[str]:
        lines = []
        if section.title:
            title = self._text(section.title, _LABEL_ROOM // 2 + sum(self._rooms), "l")
            lines += [self.across(rf"\itshape {title}", f"{self._edge}l") + self._tied]
            lines += [r"\noalign{\nobreak\vskip0.2em}"]
        lines += self._spanners(section.spanners)
        body = section.body
        for k, row in enumerate(body):
            if k and row[0] and not body[k - 1][0]:  # it follows a standard error
                lines.append(r"\addlinespace[0.3em]")
            lines.append(self._line(row, is_tied=k + 1 < len(body) and not body[k + 1][0]))
        if section.footer:
            lines += [r"\addlinespace[0.3em]", *map(self._line, section.footer)]
        return lines

    def rows(self) -> list[str]:
        """Return the lines of the panels and the footer."""
        lines: list[str] = []
        for section in self._layout.sections:
            gap = r"\addlinespace[0.9em]" if section.title else r"\addlinespace[0.5em]"
            lines += [*([gap] if lines else []), *self._section(section)]
        footer = [self._line(row, is_tied=True) for row in self._layout.footer]
        return [*lines, r"\midrule", *footer] if footer else lines

    def around(self, lines: Sequence[str]) -> list[str]:
        """Put lines in a tabular."""
        return [rf"\begin{{tabular}}{{{self.columns}}}", *lines, r"\bottomrule", r"\end{tabular}"]

    def whole(self) -> list[str]:
        """Return the tabular."""
        return self.around([*self.head(), *self.rows()])


def _defined(macro: str, lines: Sequence[str]) -> list[str]:
    """Define a macro as some lines. None is empty, since that would end a paragraph."""
    return [rf"\def{macro}{{%", *filter(None, lines[:-1]), f"{lines[-1]}%", "}"]


def _if_wide(step: str) -> str:
    return rf"\ifdim\fsdmlwidth<\wd0 {step}\fsdmltighten\fi"


def _fitting(layout: Layout, tabular: _Tabular) -> list[str]:
    r"""Return the code that sets the padding and font with which \fsdmltabular fits its width."""
    legible = [
        rf"\def{_WRAP}{{\\}}",
        r"\small",
        rf"\def{_FOLD}{{\\\quad}}",
        r"\footnotesize",
        r"\scriptsize",
    ]
    smallest = [r"\fontsize{6}{7}\selectfont", r"\fontsize{5}{6}\selectfont"]
    spread = (
        r"\ifdim\fsdmlwidth>\wd0 \addtolength{\tabcolsep}"
        rf"{{\dimexpr(\fsdmlwidth-\wd0)/{tabular.n_paddings}\relax}}\fi"
    )
    capped = rf"\ifdim{_PADDING}<\tabcolsep \setlength{{\tabcolsep}}{{{_PADDING}}}\fi"
    width = layout.width or r"\linewidth"
    return [
        "% While it is too wide: wrap long text, tighten the columns and step down the font.",
        rf"\edef\fsdmlwidth{{\the\dimexpr{width}\relax}}\def{_WRAP}{{}}\def{_FOLD}{{}}{_MEASURE}",
        rf"\def\fsdmltighten{{\setlength{{\tabcolsep}}{{{_LEAST_PADDING}}}{_MEASURE}}}",
        *map(_if_wide, legible),
        *([] if layout.is_long else [*_stacking(layout), *_SCALING]),
        *map(_if_wide, smallest),
        # Under a long spanning header some padding adds no width, so one step falls short.
        *([spread, capped] if layout.width is None else [spread + _MEASURE] * 3),
    ]


def _stacking(layout: Layout) -> list[str]:
    """Return the code that sets many columns in blocks, one under another, if the page has room."""
    n_blocks = math.ceil(layout.n_columns / _BLOCK_COLUMNS)
    if n_blocks == 1:
        return []
    size = math.ceil(layout.n_columns / n_blocks)
    blocks = [
        _Tabular(layout.cut(start, min(start + size, layout.n_columns), size), wraps=True)
        for start in range(0, layout.n_columns, size)
    ]
    lines: list[str] = []
    for block in blocks:
        lines += [r"\bottomrule", r"\addlinespace[1.2em]"] if lines else []
        lines += [*block.head(), *block.rows()]
    return [
        "% The same cells in blocks of columns, for use only if the table is still too wide.",
        *_defined(r"\fsdmlstacked", blocks[0].around(lines)),
        r"\let\fsdmlwhole\fsdmltabular",
        r"\ifdim\fsdmlwidth<\wd0 \let\fsdmltabular\fsdmlstacked\footnotesize\fsdmltighten",
        "  " + _if_wide(r"\scriptsize"),
        rf"  \ifdim\dimexpr\ht0+\dp0\relax>{_TALLEST}"
        r"\let\fsdmltabular\fsdmlwhole\scriptsize\fsdmltighten\fi",
        r"\fi",
    ]


def _notes(layout: Layout) -> str:
    stars = ", ".join(f"{_raised(mark)}$p<{level:g}$" for mark, level in layout.stars)
    stars = stars.replace("}$$p", "}p")  # one formula, where the mark is in mathematics too
    legend = [f"{stars}."] if stars else []
    return " ".join([*map(latex_text, layout.notes), *legend, *map(latex_text, layout.warnings)])


def _notes_font(is_fitted: bool) -> str:
    return _NOTES_FONT if is_fitted else r"\footnotesize"


def _caption(layout: Layout) -> list[str]:
    if not (layout.caption or layout.label):
        return []
    label = [rf"\label{{{layout.label}}}"] if layout.label else []
    return [rf"\caption{{{latex_text(layout.caption or '')}}}", *label]


def _float(layout: Layout, tabular: _Tabular, is_fitted: bool) -> list[str]:
    lines = [r"\begin{table}[htbp]", r"\centering", rf"\setlength{{\tabcolsep}}{{{_PADDING}}}"]
    if is_fitted:
        lines += [*_defined(r"\fsdmltabular", tabular.whole()), *_fitting(layout, tabular)]
    lines += [r"\begin{threeparttable}", *_caption(layout)]
    lines += [r"\fsdmltabular"] if is_fitted else tabular.whole()
    if notes := _notes(layout):
        lines += [
            r"\begin{tablenotes}[flushleft]" + _notes_font(is_fitted),
            rf"\item \emph{{Notes:}} {notes}",
            r"\end{tablenotes}",
        ]
    return [*lines, r"\end{threeparttable}", r"\end{table}"]


def _longtable(layout: Layout, tabular: _Tabular, is_fitted: bool) -> list[str]:
    """Write a table that runs over pages. Its caption and notes are as wide as its columns."""
    head, rows = tabular.head(), tabular.rows()
    lines = [r"\par\begingroup", rf"\setlength{{\tabcolsep}}{{{_PADDING}}}"]
    measured = "\n".join(tabular.whole())
    if is_fitted:
        lines += [*_defined(r"\fsdmlhead", head), *_defined(r"\fsdmlrows", rows)]
        head, rows, measured = [r"\fsdmlhead"], [r"\fsdmlrows"], r"\fsdmltabular"
        lines += [*_defined(measured, tabular.around([*head, *rows])), *_fitting(layout, tabular)]
    caption = _caption(layout)
    number = r"\tablename~\thetable{} " if caption else ""
    notes = _notes(layout)
    font = _notes_font(is_fitted)
    notes = notes and rf"\parbox[t]{{\LTcapwidth}}{{{font}\emph{{Notes:}} {notes}}}"
    return [
        *lines,
        rf"\setbox0\hbox{{{measured}}}\setlength{{\LTcapwidth}}{{\wd0}}",
        rf"\begin{{longtable}}{{{tabular.columns}}}",
        *(["".join(caption) + r" \\"] if caption else []),
        *head,
        r"\endfirsthead",
        tabular.across(rf"\makebox[0pt]{{{number}(continued)}}", "c") + r" \\[0.5em]",
        *head,
        r"\endhead",
        r"\midrule",
        tabular.across(r"\llap{\footnotesize\emph{Continued on the next page}}", "r") + r" \\",
        r"\endfoot",
        r"\bottomrule",
        *([tabular.across(rf"\makebox[0pt]{{{notes}}}", "@{}c@{}") + r" \\"] if notes else []),
        r"\endlastfoot",
        *rows,
        r"\end{longtable}",
        *([] if caption else [r"\addtocounter{table}{-1}"]),  # longtable counts it regardless
        r"\endgroup",
    ]
