"""The matrix of controls, with redundant columns removed and its conditioning measured."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fsdml._typing import Array, Codes, Mask
from fsdml.support import budgets
from fsdml.support.linalg import (
    independent_columns,
    is_well_conditioned,
    rounding_error,
    row_chunks,
    triangular_factor,
)
from fsdml.support.parallel import one_blas_thread
from fsdml.support.tolerances import ROUNDING

_EFFECT_LEVELS = 10


@dataclass(frozen=True, eq=False)
class Original:
    """One of the user's columns in its own type, and the controls that it was coded as."""

    name: str
    values: Any
    coded: tuple[str, ...]


@dataclass(frozen=True)
class Origin:
    """Where a control came from.

    A level's `dummy` holds code for its categorical, its own level and all the levels.
    """

    term: str
    code: str  # Python that gives the control inside I(), and needs no brackets around it
    is_linear: bool = False  # held so by linear()
    dummy: tuple[str, str, tuple[str, ...]] | None = None

    @property
    def written(self) -> str:
        """The term as a formula needs it, with any backticks."""
        quoted = f"`{self.term}`"
        return quoted if quoted in self.code else self.term


@dataclass(frozen=True, eq=False)
class Controls:
    """Controls, one contiguous column each.

    Where the columns are nearly collinear, `rotation` maps the centred columns to orthonormal
    ones, whose Gram matrix is safe to solve from.
    """

    values: Array
    names: tuple[str, ...]
    rotation: Array | None = None
    dropped: tuple[str, ...] = ()
    originals: tuple[Original, ...] = ()  # for a pipeline that picks its own columns
    origins: Mapping[str, Origin] | None = None  # by name

    @property
    def n_rows(self) -> int:
        return self.values.shape[0]

    @property
    def size(self) -> int:
        return self.values.shape[1]

    def origin(self, position: int) -> Origin:
        name = self.names[position]
        return (self.origins or {}).get(name) or Origin(name, name)

    @cached_property
    def is_linear(self) -> Mask:
        """Mark the controls that get no splines, products or searched terms."""
        return np.array([self.origin(j).is_linear for j in range(self.size)], dtype=bool)

    @cached_property
    def is_wide(self) -> bool:
        """Whether there are too many columns to fit them all without a penalty."""

        def too_many(columns: int, rows: int) -> bool:
            return columns > min(rows / 2, max(100, rows / 4))

        if self.size >= budgets.WIDEST_CONTROLS:
            return True
        if not too_many(self.size, self.n_rows):
            return False
        effects = len(self.effect_dummies)  # selecting among these would let confounding back in
        return too_many(self.size - effects, self.n_rows - effects)

    @cached_property
    def effect_dummies(self) -> Codes:
        """The dummies of categoricals with so many levels that they act as fixed effects."""
        runs = [run for run in self.binary_runs if len(run) >= _EFFECT_LEVELS]
        dummies = np.array([j for run in runs for j in run], dtype=np.intp)
        return (
            dummies
            if len(dummies) < min(0.9 * self.n_rows, budgets.WIDEST_CONTROLS)
            else dummies[:0]
        )

    @cached_property
    def binary_runs(self) -> list[list[int]]:
        """Adjacent 0/1 columns that are never 1 together. Other binary columns stand alone."""
        runs: list[list[int]] = []
        taken = None
        for j in np.flatnonzero(self.is_binary).tolist():
            ones = self.values[:, j] == 1
            is_dummy = bool((ones | (self.values[:, j] == 0)).all())
            if is_dummy and taken is not None and runs[-1][-1] == j - 1 and not ones[taken].any():
                runs[-1].append(j)
                taken |= ones
            else:
                runs.append([j])
                taken = ones if is_dummy else None
        return runs

    def levels(self, run: list[int]) -> Codes:
        """Return each row's level of a binary run, with 0 for the base."""
        values = self.values[:, run]
        return (values > values.min(axis=0)) @ np.arange(1, len(run) + 1)

    @cached_property
    def center(self) -> Array:
        return self.values.mean(axis=0)

    @cached_property
    def spread(self) -> Array:
        """Standard deviations, with zero for a column that varies by rounding alone."""
        squares = np.zeros(self.size)
        for rows in row_chunks(self.n_rows, self.size):
            centred = self.values[rows] - self.center
            squares += np.einsum("ij,ij->j", centred, centred)
        spread = np.sqrt(squares / self.n_rows)
        return np.where(spread > ROUNDING * np.abs(self.center), spread, 0.0)

    @cached_property
    def scale(self) -> Array:
        """What standardising divides by. It sends a constant column to zero."""
        return np.where(self.spread > 0, self.spread, np.inf)

    @cached_property
    def is_binary(self) -> Mask:
        binary = _two_valued(self.values[:16])  # a few rows settle most columns
        binary[binary] = [_two_valued(self.values[:, [j]])[0] for j in np.flatnonzero(binary)]
        return binary

    def standardised(self, rows: slice = slice(None)) -> Array:
        """Return some rows centred and scaled, one control per row of the result."""
        return (self.values.T[:, rows] - self.center[:, None]) / self.scale[:, None]

    def take(self, rows: Mask | Codes) -> Controls:
        originals = tuple(replace(each, values=each.values[rows]) for each in self.originals)
        return replace(self, values=self.values.T[:, rows].copy().T, originals=originals)

    def select(self, columns: Codes) -> Controls:
        names = tuple(self.names[j] for j in columns)
        return Controls(self.values.T[columns].T, names, origins=self.origins)


def no_controls(n_rows: int) -> Controls:
    return Controls(np.empty((n_rows, 0), order="F"), ())


def _two_valued(values: Array) -> Mask:
    return ((values == values.min(axis=0)) | (values == values.max(axis=0))).all(axis=0)


@one_blas_thread
def screen_controls(values: Array, names: Sequence[str], inherited: Array | float = 0) -> Controls:
    """Drop constant columns, and those that earlier columns determine.

    `inherited` is the rounding that each has from its inputs, as a share of its spread.
    """
    controls = Controls(values, tuple(names))
    varying = np.flatnonzero(controls.spread > 0)
    inherited = np.broadcast_to(inherited, controls.size)[varying]
    controls = _keep(controls, varying)
    if controls.size < 2:
        return controls
    if controls.is_wide:
        return _keep(controls, _first_of_each_copy(controls))
    chunks = list(row_chunks(controls.n_rows, controls.size))
    gram = sum(block @ block.T for block in map(controls.standardised, chunks))
    if is_well_conditioned(np.asarray(gram)):
        return controls
    factor = triangular_factor(controls.standardised(rows).T for rows in chunks)
    sizes = np.hypot(controls.center, controls.spread) / controls.spread
    noise = np.maximum(rounding_error(controls.values) * sizes + inherited, 1e-13)
    kept, rotation = independent_columns(factor / np.sqrt(controls.n_rows), noise)
    return replace(_keep(controls, kept), rotation=rotation / controls.spread[kept, None])


def _keep(controls: Controls, columns: Codes) -> Controls:
    if len(columns) == controls.size:
        return controls
    lost = np.setdiff1d(np.arange(controls.size), columns)
    dropped = (*controls.dropped, *(controls.names[j] for j in lost))
    return replace(controls.select(columns), dropped=dropped)


def _first_of_each_copy(controls: Controls) -> Codes:
    """Find columns equal up to units by comparing two random projections of each."""
    probes = np.random.default_rng(0).standard_normal((2, controls.n_rows))
    marks = np.zeros((controls.size, 2))
    for rows in row_chunks(controls.n_rows, controls.size):
        marks += controls.standardised(rows) @ probes[:, rows].T
    marks = np.round(np.abs(marks) / np.sqrt(controls.n_rows), 8)
    return np.sort(np.unique(marks, axis=0, return_index=True)[1])
