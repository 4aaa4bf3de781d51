"""Run one step for each member of a set, so that one that fails does not lose the others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from fsdml.errors import (
    FsdmlWarning,
    KeywordError,
    Note,
    UnknownColumnError,
    emit,
    held_warnings,
    listing,
)
from fsdml.record import Key
from fsdml.support.parallel import progress


class FailedFit:
    """The place in a set of a model that could not be fitted. Any use of it says why."""

    def __init__(self, outcome: str, reason: str) -> None:
        self.endog_names = outcome
        self._failure = reason

    def __repr__(self) -> str:
        return f"<Failed fit of {self.endog_names}: {self._failure}>"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise AttributeError(f"This fit failed, so it has no {name}. {self._failure}")


def labels_of(keys: Sequence[Key]) -> list[str]:
    """Join the parts of each key that differ among them, and number any that are still alike."""
    varying = [j for j, parts in enumerate(zip(*keys, strict=True)) if len(set(parts)) > 1]
    labels = [", ".join(filter(None, (key[j] for j in varying or range(len(key))))) for key in keys]
    counts = Counter(labels)
    return [own if counts[own] == 1 else f"{own} ({k})" for k, own in enumerate(labels, start=1)]


def attempt_each(
    step: Callable[[Any], Any], members: Sequence[Any], keys: Sequence[Key], activity: str
) -> list[Any]:
    """Return `step(member)` for each member, or a `FailedFit` where that raises an error.

    Each warning is raised once, with the labels of the members that gave it. A misspelt name is no
    member's own fault, and is raised at once. So is the first error, if no member succeeds.
    """
    results = list(members)
    errors = []
    affected: dict[Note, list[str]] = {}
    for k, label in enumerate(progress(labels_of(keys), len(keys), activity)):
        if isinstance(members[k], FailedFit):
            continue
        try:
            with held_warnings() as notes:
                results[k] = step(members[k])
        except (UnknownColumnError, KeywordError):
            raise
        except Exception as error:  # a user's learner can raise anything
            errors.append(error)
            results[k] = FailedFit(keys[k][1], str(error) or type(error).__name__)
            notes = [Note(f"The fit failed. {results[k]._failure}", FsdmlWarning)]
        for note in dict.fromkeys(notes):
            affected.setdefault(note, []).append(label)
    if errors and all(isinstance(each, FailedFit) for each in results):
        raise errors[0]
    for note, labels in affected.items():
        whose = "" if len(labels) == len(keys) else f"For {listing(labels)}: "
        emit([Note(whose + note.text, note.category)])
    return results
