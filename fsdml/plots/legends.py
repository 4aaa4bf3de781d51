"""Which of the user's results a plot draws, and what it calls them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from fsdml.tables.naming import Renaming, split_outside_brackets
from fsdml.tables.reading import Listed, listed_results, require_results


def fitted_results(results: Any, names: Sequence[str] | None) -> list[Listed]:
    """List the results, without the members of a set that failed."""
    listed = listed_results(results, names)
    require_results(listed)
    return [each for each in listed if not each.has_failed]


def series_names(
    listed: Sequence[Listed], renaming: Renaming, outcomes: Sequence[str] | None = None
) -> list[str]:
    """Name each result as the user did, or else as its set does, or else by its column number.

    A set's label lists the sample, outcome and step. If each result's outcome is given in
    `outcomes`, it is left out, so that several results can have one name.
    """
    if outcomes is not None:
        return [_name(each, renaming, own) for each, own in zip(listed, outcomes, strict=True)]
    names = [_name(each, renaming) for each in listed]
    counts = Counter(names)
    return [
        name
        if each.name is not None or (name and counts[name] == 1)
        else f"({each.number}) {name}".strip()
        for each, name in zip(listed, names, strict=True)
    ]


def _name(listed: Listed, renaming: Renaming, left_out: str = "") -> str:
    if listed.name is not None:
        return listed.name
    label = listed.label or ""
    parts = split_outside_brackets(label, ", ") if renaming.word(label) == label else [label]
    parts = [part for part in parts if part != left_out]
    return ", ".join(filter(None, [listed.group, *map(renaming.term, filter(None, parts))]))
