"""Store a pandas index as arrays and JSON, and get the same index back."""

from __future__ import annotations

import contextlib
import datetime
import decimal
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fsdml._typing import Array
from fsdml.support.labelled import IS_PANDAS_2

Put = Callable[[Array], str]
Get = Callable[[str], Array]

# Labels that JSON lacks, stored as text under these tags. Subclasses come before their bases.
_TEXT_LABELS: dict[str, tuple[type, Callable[[str], Any]]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
}


def encode_label(label: Any) -> Any:
    """Return a JSON value. A label of an unknown type is kept as its text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": [encode_label(label.left), encode_label(label.right), label.closed]}
    for tag, (kind, _) in _TEXT_LABELS.items():
        if isinstance(label, kind):
            return {tag: str(label)}
    return str(label)


def decode_label(stored: Any) -> Any:
    """Return the label that `encode_label` stored."""
    if not isinstance(stored, dict):
        return stored
    ((tag, value),) = stored.items()
    if tag == "tuple":
        return tuple(map(decode_label, value))
    if tag == "period":
        return pd.Period(ordinal=value[0], freq=value[1])
    if tag == "interval":
        return pd.Interval(decode_label(value[0]), decode_label(value[1]), value[2])
    return _TEXT_LABELS[tag][1](value)


def encode_index(index: pd.Index, put: Put) -> dict[str, Any]:
    """Return JSON for an index. `put` stores an array, and returns its name."""
    if isinstance(index, pd.MultiIndex):
        return {
            "levels": [encode_index(index.get_level_values(k), put) for k in range(index.nlevels)]
        }
    stored: dict[str, Any] = {"name": encode_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return stored | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.CategoricalIndex):
        categories = encode_index(index.categories, put)
        return stored | {
            "categories": categories,
            "codes": put(index.codes),
            "ordered": index.ordered,
        }
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        if (zone := _zone_name(index)) is not None:
            return stored | {"array": put(index.tz_convert(None).to_numpy()), "zone": zone}
        return stored | {"labels": [encode_label(label) for label in index], "dtype": "object"}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiubmM":
        return stored | {"array": put(index.to_numpy())}
    return stored | {"labels": [encode_label(label) for label in index], "dtype": str(index.dtype)}


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    """Find a name for the zone under which every label keeps its clock time."""
    parts = re.findall(r"[\w+-]+", str(index.tz))
    names = [str(index.tz), *("/".join(parts[-count:]) for count in (3, 2, 1)), "UTC"]
    offset = index.dropna()[0].strftime("%z") if index.notna().any() else "+0000"
    for name in [*names, f"{offset[:3]}:{offset[3:5]}"]:
        with contextlib.suppress(KeyError, ValueError, OSError, TypeError):
            if index.tz_convert(name).tz_localize(None).equals(index.tz_localize(None)):
                return name
    return None


def decode_index(stored: dict[str, Any], get: Get) -> pd.Index:
    """Return the index that `encode_index` stored. `get` reads an array by its name."""
    if "levels" in stored:
        return pd.MultiIndex.from_arrays([decode_index(level, get) for level in stored["levels"]])
    return _values(stored, get).set_names([decode_label(stored["name"])])


def _values(stored: dict[str, Any], get: Get) -> pd.Index:
    if "range" in stored:
        return pd.RangeIndex(*stored["range"])
    if "categories" in stored:
        categories = decode_index(stored["categories"], get)
        return pd.Index(
            pd.Categorical.from_codes(get(stored["codes"]), categories, stored["ordered"])
        )
    if "array" in stored:
        index = pd.Index(get(stored["array"]))
        if "zone" not in stored:
            return index
        try:
            return index.tz_localize("UTC").tz_convert(stored["zone"])
        except (KeyError, ValueError):  # a zone that this machine does not know: the same instants
            return index.tz_localize("UTC")
    index = pd.Index([decode_label(each) for each in stored["labels"]], object, tupleize_cols=False)
    # Before pandas 3, "str" is no dtype of its own, and would turn missing labels into text.
    if stored["dtype"] == "str" and IS_PANDAS_2:
        return index
    try:
        return index.astype(stored["dtype"])
    except (TypeError, ValueError, ImportError):  # a dtype that this installation lacks
        return index
