"""Offer a user's estimator the controls in a form that it can take."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np

from fsdml._typing import Array
from fsdml.errors import DataError, Note, listing, warning
from fsdml.learners.adapter.estimators import title, walk
from fsdml.sample.controls import Controls

Form = Callable[[Controls], Any]  # turns controls into an estimator's X
_AWKWARD = r'[\[\]<>:,"{}]'  # what XGBoost or LightGBM refuses in a name


def forms(estimator: Any, controls: Controls) -> Iterator[Form]:
    """Yield the forms to try, in turn: an array, or frames with dummies or the user's columns."""
    selectors = [each[-1] for part in walk(estimator) for each in getattr(part, "transformers", ())]
    if selectors and controls.dropped:
        raise DataError(
            f"The controls {listing(controls.dropped)} are constant or collinear and were "
            "dropped, which would mislead the ColumnTransformer. Remove them from nuis()."
        )
    every = [original.name for original in controls.originals]
    if selectors:
        picked = _picked(selectors, _frame(controls, every))
        choices = [[name for name in every if name in picked], []]
    else:
        yield _array
        choices = [[], every]
    for own in dict.fromkeys(map(tuple, choices)):
        for plain_names in _namings(selectors, controls, own):
            yield functools.partial(_frame, own=own, plain_names=plain_names)


def _namings(selectors: list[Any], controls: Controls, own: Collection[str]) -> list[bool]:
    """Return the values of `plain_names` to try, in order.

    Plain names come first only if there are selectors, and they pick the same columns either way.
    """
    if not any(map(_is_awkward, controls.names)):
        return [False]
    frames = (_frame(controls, own, plain_names) for plain_names in (False, True))
    written, plain = (each.columns.isin(_picked(selectors, each)) for each in frames)
    return [True, False] if selectors and (written == plain).all() else [False, True]


def _array(controls: Controls) -> Array:
    return controls.values.copy(order="C")  # estimators may work in place


def _frame(controls: Controls, own: Collection[str], plain_names: bool = False) -> Any:
    """Return the controls as a DataFrame.

    The user's columns named in `own` replace the controls that were coded from them. With
    `plain_names`, characters that some libraries refuse in a name become underscores.
    """
    import pandas as pd

    originals = {n: each for each in controls.originals if each.name in own for n in each.coded}
    columns: dict[str, Any] = {}
    for name, values in zip(controls.names, controls.values.T, strict=True):
        if name in originals:
            columns[originals[name].name] = originals[name].values
            continue
        while (plain_names and _is_awkward(name)) or name in columns:
            suffix = "_" if name in columns else ""
            name = re.sub(_AWKWARD, "_", name.replace("[T.", "[")).rstrip("_") + suffix
        columns[name] = values
    return pd.DataFrame(columns, copy=True)


def _is_awkward(name: str) -> bool:
    return re.search(_AWKWARD, name) is not None


def _picked(selectors: list[Any], frame: Any) -> set[Any]:
    """Return the columns of `frame` that some ColumnTransformer selectors name."""
    picked: set[Any] = set()
    for selector in selectors:
        try:
            chosen = selector(frame) if callable(selector) else selector
        except (ValueError, TypeError, AttributeError, KeyError):  # it is meant for a later step
            continue
        if not isinstance(chosen, slice):
            chosen = np.atleast_1d(chosen)
            is_mask = chosen.dtype == bool and callable(selector)
            picked |= set(frame.columns[chosen] if is_mask else chosen.tolist())
    return picked


def unseen_controls(fitted: Any, inputs: Any) -> list[Note]:
    """Warn of columns that a leading ColumnTransformer drops."""
    first = fitted
    while not hasattr(first, "transformers_"):
        inner = first.steps[0][1] if hasattr(first, "steps") else None
        first = getattr(first, "best_estimator_", getattr(first, "regressor_", inner))
        if first is None:
            return []
    unseen = dict.fromkeys(inputs.columns)
    for _, step, chosen in first.transformers_:
        if not (isinstance(step, str) and step == "drop"):
            for name in _names(inputs, chosen):
                unseen.pop(name, None)
    text = (
        f"The learner {title(fitted)} never sees the controls {listing(unseen)}, so any "
        "confounding through them remains. Select them in the ColumnTransformer, or set "
        "remainder='passthrough'."
    )
    return [warning(text)] if unseen else []


def _names(frame: Any, chosen: Any) -> list[str]:
    """Return the names of the columns that a fitted selector chose, by label, position or mask."""
    if isinstance(chosen, slice):
        by_label = isinstance(chosen.start, str) or isinstance(chosen.stop, str)
        return list((frame.loc if by_label else frame.iloc)[:, chosen].columns)
    chosen = np.atleast_1d(chosen if np.isscalar(chosen) else list(chosen))
    return list(frame.columns[chosen] if chosen.dtype.kind in "bi" else chosen)
