"""The panels of a table: which results each holds, and the headers that stand over them."""

from __future__ import annotations

import itertools
import string
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fsdml.errors import check_count, check_option
from fsdml.tables.layout import Spans, joined
from fsdml.tables.naming import Renaming, name_key
from fsdml.tables.reading import Listed, listed_results, read_columns
from fsdml.tables.table_column import Column

MAIN, FIRST_STAGE, REDUCED_FORM = "main", "first stage", "reduced form"
_TITLES = {MAIN: "Estimates", FIRST_STAGE: "First stage", REDUCED_FORM: "Reduced form"}


@dataclass(frozen=True, eq=False)
class PanelResults:
    """The results of one panel, with one for each column. `word` is None for the user's own."""

    title: str
    word: str | None
    listed: list[Listed]
    columns: list[Column]

    @property
    def is_stage(self) -> bool:
        return self.word in (FIRST_STAGE, REDUCED_FORM)


def titled_panels(
    panels: Any, results: Any, renaming: Renaming, text: Callable[[Any], str]
) -> list[tuple[str, Any]]:
    """Read the `panels` option as (title, word or results), with the main panel among them."""
    if isinstance(panels, Mapping):
        pairs = [(text(title), MAIN if own is results else own) for title, own in panels.items()]
        words = [own for _, own in pairs if isinstance(own, str)]
        _check_words(words)
        return pairs if MAIN in words else [("", MAIN), *pairs]
    words = [] if panels is None else [panels] if isinstance(panels, str) else panels
    if not isinstance(words, list | tuple) or not all(isinstance(word, str) for word in words):
        raise ValueError(
            "panels must be 'first stage', 'reduced form', a list of these, or a dict from each "
            "title to such a word or to results, as in panels={'Men': 'main', 'Women': [a, b]}."
        )
    _check_words(words)
    words = list(words) if MAIN in words else [MAIN, *words]
    if len(words) == 1:
        return [("", MAIN)]
    return [
        (joined([f"Panel {letter}: ", renaming.word(_TITLES[word])]), word)
        for letter, word in zip(string.ascii_uppercase, words, strict=False)
    ]


def _check_words(words: Sequence[str]) -> None:
    for word in words:
        check_option("panel", word, _TITLES)
        if words.count(word) > 1:
            raise ValueError(f"panels lists {word!r} more than once.")


def read_panels(
    titled: Sequence[tuple[str, Any]], listed: list[Listed], alpha: float
) -> list[PanelResults]:
    """Fit or read each panel's results. `listed` are those of the main panel."""

    def panel(title: str, word: str | None, own: list[Listed]) -> PanelResults:
        return PanelResults(title, word, own, read_columns([each.result for each in own], alpha))

    main = read_columns([each.result for each in listed], alpha)
    stages: list[list[Any]] = []
    found = []
    for title, source in titled:
        if not isinstance(source, str):
            found.append(panel(title, None, _given(title, source, listed)))
        elif source == MAIN:
            found.append(PanelResults(title, MAIN, listed, main))
        else:
            stages = stages or _stages(source, listed, main)
            parts = [own[:-1] if source == FIRST_STAGE else own[-1:] for own in stages]
            for k, fits in enumerate(itertools.zip_longest(*parts)):  # one for each treatment
                found.append(panel("" if k else title, source, [Listed(fit) for fit in fits]))
    return found


def _stages(word: str, listed: Sequence[Listed], columns: Sequence[Column]) -> list[list[Any]]:
    """Return each column's first stages and reduced form, or nothing if it has no instruments."""
    has_stages = [
        column.is_instrumented and hasattr(each.result, "stages")
        for each, column in zip(listed, columns, strict=True)
    ]
    if not any(has_stages):
        raise ValueError(
            f"The panel {word!r} needs an fsdml fit with instruments in some column. For other "
            "results, give the panel's own: panels={'First stage': [a, b]}."
        )
    pairs = zip(listed, has_stages, strict=True)
    return [list(each.result.stages()) if has_own else [] for each, has_own in pairs]


def _given(title: str, results: Any, main: Sequence[Listed]) -> list[Listed]:
    """Read the user's results for a panel. A dict's keys must name the table's columns."""
    names = [each.name for each in main]
    if isinstance(results, Mapping) and None not in names:
        by_name = {str(name): result for name, result in results.items()}
        for name in by_name:
            check_option(f"column in the panel {title!r}:", name, list(filter(None, names)))
        results = [by_name.get(name or "") for name in names]
    listed = listed_results(results)
    if len(listed) != len(main):
        raise ValueError(
            f"The panel {title!r} needs one result for each of the {len(main)} columns, and has "
            f"{len(listed)}. Use None to leave a column empty."
        )
    return listed


def spanning_headers(
    main: PanelResults,
    panels: Sequence[PanelResults],
    groups: Any,
    renaming: Renaming,
    text: Callable[[Any], str],
) -> tuple[list[Spans], list[list[Spans]]]:
    """Return the rows of spanning headers over the table, with the wider on top, and each panel's.

    Outcomes and samples stand over the table if they hold for all panels but the stages.
    Otherwise each panel has its own, unless that would only repeat its title.
    """
    top: list[list[str]] = []
    own: list[list[Spans]] = [[] for _ in panels]
    for read in (_samples, _outcomes):
        shared = read(main, renaming)
        texts = [read(panel, renaming) for panel in panels]
        differs = [any(a and a != b for a, b in zip(row, shared, strict=True)) for row in texts]
        is_shared = not any(d and not p.is_stage for d, p in zip(differs, panels, strict=True))
        top += [shared] if is_shared and any(shared) else []
        for panel, rows, row, is_different in zip(panels, own, texts, differs, strict=True):
            is_news = not set(row) <= {"", panel.title}
            rows += [_spans(row)] if is_news and (is_different or not is_shared) else []
    keys = [text(each.group or "") for each in main.listed]
    rows = [_spans(row) for row in ([keys] if any(keys) else []) + top]
    rows += [] if groups is None else [_group_spans(groups, len(main.listed), text)]
    rows.sort(key=len)
    has_sets = any(each.label is not None for each in main.listed)
    return _nested(rows) if has_sets else rows, [_nested(sorted(each, key=len)) for each in own]


def _samples(panel: PanelResults, renaming: Renaming) -> list[str]:
    return [renaming.word(each.sample) if each.sample else "" for each in panel.listed]


def _outcomes(panel: PanelResults, renaming: Renaming) -> list[str]:
    """Return each column's outcome, under its label or the first of its spellings."""
    spellings: dict[Any, str] = {}
    names = [spellings.setdefault(name_key(c.outcome), c.outcome) for c in panel.columns]
    return [name and renaming.term(name) for name in names]


def _spans(headers: Sequence[str]) -> Spans:
    """Merge equal neighbours into (header, number of columns)."""
    return [(header, len(list(run))) for header, run in itertools.groupby(headers)]


def _nested(rows: Sequence[Spans]) -> list[Spans]:
    """Cut each spanning header where one above it ends."""
    ends: set[int] = set()
    nested = []
    for spans in rows:
        ends |= set(itertools.accumulate(width for _, width in spans))
        texts = [text for text, width in spans for _ in range(width)]
        nested.append([(texts[a], b - a) for a, b in itertools.pairwise([0, *sorted(ends)])])
    return nested


def _group_spans(groups: Any, n_columns: int, text: Callable[[Any], str]) -> Spans:
    spans: Spans = []
    if isinstance(groups, Mapping):
        for width in groups.values():
            check_count("Each span in groups", width, 1)
        spans = [(text(header), int(width)) for header, width in groups.items()]
    elif hasattr(groups, "__iter__") and not isinstance(groups, str):
        spans = _spans([text(header or "") for header in groups])
    if sum(width for _, width in spans) != n_columns:
        raise ValueError(f"groups must span exactly the {n_columns} columns. Use '' for no header.")
    return spans
