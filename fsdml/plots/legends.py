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
    listed: Sequence[Listed], renaming: Renaming, without_outcomes: bool = False
) -> list[str]:
    """Name each result as the user did, or else as its set does, or else by its column number.

    A set's label lists the sample, outcome and step. `without_outcomes` leaves the outcome out, so
    that several results can have one name.
    """
    names = [_name(each, renaming, without_outcomes) for each in listed]
    if without_outcomes:
        return names
    counts = Counter(names)
    return [
        name
        if each.name is not None or (name and counts[name] == 1)
        else f"({each.number}) {name}".strip()
        for each, name in zip(listed, names, strict=True)
    ]


def _name(listed: Listed, renaming: Renaming, without_outcome: bool) -> str:
    if listed.name is not None:
        return listed.name
    label = listed.label or ""
    parts = split_outside_brackets(label, ", ") if renaming.word(label) == label else [label]
    if without_outcome:
        parts = [part for part in parts if part != listed.result.endog_names]
    return ", ".join(filter(None, [listed.group, *map(renaming.term, filter(None, parts))]))
