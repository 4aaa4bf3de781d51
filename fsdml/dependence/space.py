"""A dimension of space, in which places near each other share shocks.

Sandwiches are Conley's (1999). Deletions and folds are compact regions, after Bester, Conley and
Hansen (2011). docs/dependence.md has the formulas.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes, Mask
from fsdml.dependence import geometry
from fsdml.dependence.base import Kind
from fsdml.errors import DataError, FormulaError, Note
from fsdml.frames.columns import require_numbers, subset
from fsdml.sample.clusters import EVERY, Dimension, Grouping, Links
from fsdml.sample.kernels import KernelDimension
from fsdml.support import budgets

# Chosen on the designs of `space_study.py`. More regions give shorter intervals, but lose more of
# the dependence across their borders.
DEFAULT_REGIONS = 5
# Scores sum to zero, so Conley's variance falls to zero as the cutoff comes to cover every pair.
_MOST_PAIRS = 0.5
_AXES = {"lat": ("lat", "latitude"), "lon": ("lon", "lng", "long", "longitude")}
# Each kernel's weight at a distance of u times the cutoff, for u up to one.
_KERNELS: dict[str, Callable[[Array], Array]] = {
    "uniform": np.ones_like,
    "bartlett": lambda u: 1 - u,
}


def _askey(u: Array) -> Array:
    """(1 − u)², which is positive definite in a plane and on a sphere (Gneiting 2013)."""
    return (1 - u) ** 2


@dataclass(frozen=True, eq=False)
class Places(KernelDimension):
    """Rows grouped by their coordinates. A sandwich is Σ_gh k(d_gh / cutoff) S_g S_h′.

    Without a cutoff, it clusters on the regions.
    """

    points: Array = field(kw_only=True)  # as `geometry` has them
    regions: Codes = field(kw_only=True)  # each place's
    cutoff: float | None = field(default=None, kw_only=True)
    shape: str = field(default="uniform", kw_only=True)  # of CGM's kernel

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def restricted(self, kept: Mask) -> Places:
        regions = np.unique(self.regions[kept], return_inverse=True)[1]
        return replace(self, points=self.points[kept], regions=regions)

    @property
    def n_deletions(self) -> int:
        return int(self.regions.max()) + 1

    @property
    def in_sandwich(self) -> Dimension:
        if self.cutoff is not None:
            return self
        labels = pd.Index([f"region {k + 1}" for k in range(self.n_deletions)])
        return replace(self.merged(self.regions), labels=labels)

    def blocks(self, n_blocks: int) -> Codes:
        if n_blocks == self.n_deletions:
            return self.regions
        return geometry.compact_regions(self.points, self.sizes(), min(n_blocks, self.count))

    def degrees_of_freedom(self, effective: Array) -> tuple[Array, float]:
        """Return the effective regions less one. Strong correlation makes their leverage uneven."""
        return np.maximum(effective - 1, 1.0), self.n_deletions - 1.0

    def coordinates(self) -> Array:
        """Return the longitudes, in the range that keeps the map whole, and the latitudes."""
        across, up = (self.labels.get_level_values(k).to_numpy() for k in (1, 0))
        if self.points.shape[1] == 3:
            across = min((across + 180) % 360 - 180, across % 360, key=np.ptp)
        return np.array([across, up])

    @cached_property
    def _pairs(self) -> tuple[Codes, Codes, Array]:
        assert self.cutoff is not None
        return geometry.close_pairs(self.points, self.cutoff)

    def _triangle(self, weight: Callable[[Array], Array]) -> Any:
        """Return the weights between different places, with each pair entered once."""
        from scipy.sparse import coo_array

        first, second, distances = self._pairs
        return coo_array((weight(distances), (first, second)), shape=(self.count, self.count))

    def _matrix(self, weight: Callable[[Array], Array]) -> Any:
        from scipy.sparse import csr_array, identity

        triangle = self._triangle(weight).tocsr()
        return triangle + triangle.T + csr_array(identity(self.count))

    def kernel(self) -> Any:
        return self._matrix(_KERNELS[self.shape])

    def links(self) -> list[Links]:
        return super().links() if self.cutoff else self.in_sandwich.links()

    def products(self, values: Array, correct: bool = False) -> Array:
        if self.cutoff is None:
            return self.in_sandwich.products(values, correct)
        return self._conley(values, _askey)

    def products_within(self, values: Array, groups: Grouping) -> Array:
        return self.sum_over_pairs(values, EVERY, groups, [self], [self._matrix(_askey)])

    def weighted_products(
        self, values: Array, rows: Codes | slice, groups: Grouping | None, others: Sequence[Any]
    ) -> Array:
        if rows is EVERY and groups is None and not others:
            return self._conley(values, _KERNELS[self.shape])
        return super().weighted_products(values, rows, groups, others)

    def _conley(self, values: Array, weight: Callable[[Array], Array]) -> Array:
        sums = self.sums(values)
        between = sums.T @ (self._triangle(weight) @ sums)
        return sums.T @ sums + between + between.T

    def independent(self, effective: Array) -> Array:
        """Cap effective numbers of places at the regions, or at the neighbourhoods on the map."""
        if self.cutoff is None:
            return np.minimum(effective, self.n_deletions)
        return np.minimum(effective, self._neighbourhoods)

    @cached_property
    def _neighbourhoods(self) -> float:
        """One over the share of all pairs of rows that lie within the cutoff."""
        shares = self.sizes() / self.n_rows
        return 1 / float(self._triangle(np.ones_like) @ shares @ shares * 2 + shares @ shares)

    def setting(self, deletes: bool) -> str:
        if deletes or self.cutoff is None:
            return f"{self.n_deletions} regions"
        return f"{self.cutoff:,g}" + (" km" if self.points.shape[1] == 3 else "")

    def describe(self, deletes: bool) -> str:
        if deletes or self.cutoff is None:
            return f"{self.n_deletions} compact regions, from {self.count:,} places"
        return (
            f"{self.count:,} places, a cutoff of {self.setting(deletes)}; the kernel is "
            f"{self.shape} under CGM, and (1 − d/c)² under PSD"
        )


@dataclass(frozen=True)
class SpaceLabels(Kind):
    """The call ``space(latitude, longitude, cutoff=, kernel=, regions=, planar=)``."""

    cutoff: float | None = None
    kernel: str = "uniform"
    regions: int | None = None
    planar: bool = False

    function = "space"
    builds = Places
    examples = ("space(lat, lon)", "space(lat, lon, cutoff=100)")
    n_columns = 2
    options = ("cutoff", "kernel", "regions", "planar")
    why_only_one = "Rows have one place, so give one pair of coordinates"

    @classmethod
    def read(cls, columns: dict[str, pd.Series], options: Mapping[str, str], call: str) -> Kind:
        given = {name: _literal(text) for name, text in options.items()}
        if isinstance(given.get("kernel"), str):
            given["kernel"] = given["kernel"].lower()
        kind = cls(columns, **given)
        needs = {
            "cutoff must be a positive number, without a unit": kind.cutoff is None
            or (type(kind.cutoff) in (int, float) and 0 < kind.cutoff < np.inf),
            "kernel must be 'uniform' or 'bartlett'": kind.kernel in list(_KERNELS),
            "kernel= needs a cutoff= too": "kernel" not in given or kind.cutoff is not None,
            "regions must be a whole number of at least 2": kind.regions is None
            or (type(kind.regions) is int and kind.regions >= 2),
            "planar must be True or False": isinstance(kind.planar, bool),
        }
        if unmet := [need for need, is_met in needs.items() if not is_met]:
            raise FormulaError(f"In {call}, {unmet[0]}.")
        return kind

    @property
    def has_bandwidth(self) -> bool:
        return self.cutoff is not None

    def dimension(self, rows: Codes | None) -> tuple[Dimension, list[Note]]:
        plain, coordinates = self._places(rows)
        points = coordinates.T
        if not self.planar:
            points = geometry.on_globe(*geometry.one_spelling(*coordinates))
        if (self.regions or 2) > plain.count:
            raise DataError(
                f"{self.name} has {plain.count:,} distinct places, too few for "
                f"{self.regions or 2} regions. Check the coordinates."
            )
        if self.cutoff is not None:
            self._check_cutoff(points, plain.sizes(), self.cutoff)
        n_regions = self.regions or min(DEFAULT_REGIONS, plain.count)
        places = Places(
            self.name,
            plain.codes,
            plain.count,
            pd.MultiIndex.from_arrays(list(coordinates), names=list(self.columns)),
            points=points,
            regions=geometry.compact_regions(points, plain.sizes(), n_regions),
            cutoff=self.cutoff and float(self.cutoff),
            shape=self.kernel,
        )
        return places, []

    def _places(self, rows: Codes | None) -> tuple[Grouping, Array]:
        """Number the distinct places in the order of their coordinates, and return those too."""
        columns = [
            require_numbers(_as_values(subset(column, rows)), name, f"The coordinates {name!r}")
            for name, column in self.columns.items()
        ]
        if not np.isfinite(columns).all():
            raise DataError(
                f"{self.name} has infinite coordinates. Make them missing, or mend them."
            )
        codes, written = pd.factorize(columns[0] + 1j * columns[1], sort=True)
        coordinates = keys = np.array([written.real, written.imag])
        if not self.planar:
            self._check_degrees(*coordinates)
            keys = geometry.one_spelling(*coordinates)
        _, first, places = np.unique(keys[0] + 1j * keys[1], return_index=True, return_inverse=True)
        return Grouping(self.name, places[codes], len(first)), coordinates[:, first]

    def _check_degrees(self, latitudes: Array, longitudes: Array) -> None:
        """Refuse coordinates that cannot be a latitude and then a longitude."""
        first, second = self.columns
        north, east = np.abs(latitudes).max(), np.abs(longitudes).max()
        by_name = (_named_axes(first), _named_axes(second)) == ({"lon"}, {"lat"})
        if np.median(np.maximum(abs(latitudes), abs(longitudes))) > 360:
            raise DataError(
                f"{self.name} has values up to {max(north, east):,g}, which are not degrees. For "
                "projected coordinates add planar=True, and give any cutoff in their units."
            )
        if by_name or east <= 90 < north <= 360:
            raise DataError(
                f"{self.name} seems to have the longitude first. Write space({second}, {first})"
                + ("." if by_name else f", or mend {first!r}, which reaches {north:g}.")
            )
        for name, largest, limit in ((first, north, 90), (second, east, 360)):
            if largest > limit:
                raise DataError(
                    f"{name!r} reaches {largest:g} in size, and must lie within {limit} degrees of "
                    "zero. Make codes for unknown places missing, or add planar=True."
                )

    def _check_cutoff(self, points: Array, sizes: Array, cutoff: float) -> None:
        pairs, share = geometry.reach_of(points, sizes, cutoff)
        if share * self.confined > _MOST_PAIRS:
            raise DataError(
                f"In {self.name}, cutoff={cutoff:g} covers {share:.0%} of all pairs of rows, so "
                "the variance would be far too small. Give a shorter one, in "
                f"{'the units of the coordinates' if self.planar else 'km'}, or none."
            )
        if pairs > budgets.MAX_CLOSE_PAIRS:
            raise DataError(
                f"In {self.name}, cutoff={cutoff:g} links about {pairs:,.0f} pairs of places, and "
                f"the limit is {budgets.MAX_CLOSE_PAIRS:,}. Round the coordinates, or give a "
                "shorter cutoff or none."
            )


def _as_values(column: pd.Series) -> pd.Series:
    """Undo a categorical, which has no missing value in the rows in use."""
    dtype = column.dtype
    return (
        column.astype(dtype.categories.dtype) if isinstance(dtype, pd.CategoricalDtype) else column
    )


def _named_axes(name: str) -> set[str]:
    """Return "lat", "lon", both or neither, as a column's name suggests."""
    return {
        axis
        for word in re.findall("[a-z]+", name.lower())
        for axis, spellings in _AXES.items()
        if word.startswith(spellings) or word.endswith(spellings)
    }


def _literal(text: str) -> Any:
    """Read an option's value as Python would. A bare word stays as text."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text
