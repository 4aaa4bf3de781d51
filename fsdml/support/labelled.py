"""Read a user's labelled matrix by its labels, never by position."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from fsdml.errors import did_you_mean, listing

IS_PANDAS_2 = int(pd.__version__.partition(".")[0]) < 3


def by_labels(values: Any, names: Sequence[str] | None, what: str, both: bool = False) -> Any:
    """Return a frame's columns, or a Series, as an array in the order of `names`.

    Names that are left out get zeros. With `both`, the rows are ordered too and every name is
    needed. `what` names the argument in errors. Anything but a pandas object is returned as it is.
    """
    if not isinstance(values, pd.DataFrame | pd.Series):
        return values
    axes = values.axes if both else values.axes[-1:]
    if all(list(axis) == list(range(len(axis))) for axis in axes):
        return values.to_numpy()  # pandas' default labels name nothing
    names = list(names or (f"psi{j + 1}" for j in range(len(axes[0]))))
    for axis in axes:
        odd = [label for label in axis if label not in names] or list(axis[axis.duplicated()])
        remedy = f"Label it once each with {listing(names, 12)}."
        if odd:
            hint = did_you_mean(odd[0], names)
            raise ValueError(f"{what} has the label {listing(odd)}.{hint} {remedy}")
        if both and len(axis) < len(names):
            raise ValueError(f"{what} has too few labels. {remedy}")
    if isinstance(values, pd.Series):
        return values.reindex(names, fill_value=0).to_numpy()
    return values.reindex(index=names if both else None, columns=names, fill_value=0).to_numpy()
