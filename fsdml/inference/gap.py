"""The gap between an estimate and that with linear controls, and what to say of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fsdml._typing import Array
from fsdml.errors import Note

LINEAR_FIT = "Linear fit"  # the summary's line
FAR = 1.0  # a gap of more standard errors than this gets a note; a rule of thumb, and no test
_LONGEST_LINE = 300  # characters
_NAMED = 3  # the most sources that a note names
_WORTH_NAMING = 0.2  # share of the largest contribution


@dataclass(frozen=True, eq=False)
class Split:
    """Contributions to the gap, as sources by parameters. `why_not` says why they are missing."""

    sources: tuple[str, ...]
    values: Array
    why_not: str | None = None


@dataclass(frozen=True, eq=False)
class Path:
    """The estimates at several ridge penalties, as penalties by parameters."""

    penalties: Array
    estimates: Array
    chosen: float


@dataclass(frozen=True, eq=False)
class Gap:
    """Some estimates, their standard errors (`errors`), and the estimates with linear controls."""

    names: Sequence[str]
    params: Array
    errors: Array
    linear: Array

    @property
    def distances(self) -> Array:
        """Each gap in standard errors, and zero where there is no standard error."""
        known = self.errors > 0
        return np.abs(self.params - self.linear) / np.where(known, self.errors, np.inf)

    @property
    def widest(self) -> int:
        """The position of the largest distance."""
        return int(self.distances.argmax())

    def facts(self) -> dict[str, str]:
        """Return the summary's line."""
        each = [f"{n} = {number(v)}" for n, v in zip(self.names, self.linear, strict=True)]
        text = ", ".join(each)
        if len(text) > _LONGEST_LINE:
            text = f"{each[self.widest]}, the furthest of {len(each):,}"
        return {LINEAR_FIT: f"{text}, with linear controls; see explain()"}

    def notes(self, split: Callable[[], Split]) -> list[Note]:
        """Return a note that names what is responsible, if the two are far apart."""
        j = self.widest
        if self.distances[j] <= FAR:
            return []
        text = (
            f"The estimate of {self.names[j]!r}, {number(self.params[j])}, is far "
            f"from that with linear controls, {number(self.linear[j])}. "
            f"{responsible(split(), j, self.params[j] - self.linear[j])} See explain()."
        )
        return [Note(text, on_clusters=True)]


def responsible(split: Split, j: int, gap: float) -> str:
    """Say in a sentence which sources do most to open one parameter's gap."""
    if split.why_not:
        return "The cause is the learner's nonlinear terms or shrinkage, or any cross-fitting."
    toward = split.values[:, j] * np.sign(gap)
    chief = [k for k in np.argsort(-toward)[:_NAMED] if toward[k] > _WORTH_NAMING * toward.max()]
    parts = [f"{split.sources[k]} ({split.values[k, j]:+.3g})" for k in chief]
    return f"Nonlinear terms open the gap of {gap:+.3g}, chiefly through {', '.join(parts)}."


def number(value: float) -> str:
    """Write an estimate as the summary's table does."""
    return f"{value:.4f}" if 1e-3 <= abs(value) < 1e4 else f"{value:.4g}"
