"""The complexity and rate terms of the paper's Theorems 1 and 2, with constants set to one."""

from __future__ import annotations

import math
from collections.abc import Mapping

import pandas as pd

from fsdml.record import Record
from fsdml.sample.clusters import fewest


def _characteristics(
    family: str, size: Mapping[str, float], largest: int
) -> tuple[float, float, float]:
    """Return v_n, A_n, and the quantity that Theorem 2 needs to be small beside n^(1/4)."""
    if family == "sparse":
        s, p = size["s"], max(size["p"], size["s"])
        return 2 * (s + 1), math.e * p / s, s * max(math.log(p / s), math.log(largest))
    if family == "tree":
        dimension = size["L"] * math.log(2 * size["L"] * size["p"])
    else:
        dimension = size["L"] * size["W"] * math.log(size["p"] * size["U"])
    return 2 * dimension, 1.0, dimension * math.log(max(math.e, largest))


def complexity(record: Record) -> pd.DataFrame:
    """Tabulate the terms for each nuisance, by the family of functions that its learner fits."""
    n = fewest(record.clusters).count
    n_dimensions = len(record.clusters)
    largest = max(dimension.count for dimension in record.clusters)
    floor = max(math.exp(2 * (n_dimensions - 1)) / 16, math.e)
    rates = [f"rate_{k}" for k in range(1, n_dimensions + 1)]
    rows = {}
    for name, report in record.reports.items():
        if report.family is None:
            rows[name] = {"family": "not covered"}
            continue
        v, a, growth = _characteristics(report.family, report.sizes, largest)
        entropy = v * math.log(max(a, floor, largest))
        row: dict = {"family": report.family, "v_n": v, "A_n": max(a, floor)}
        row |= {rate: entropy / n ** (1 - 1 / (2 * k)) for k, rate in enumerate(rates, start=1)}
        rows[name] = row | {"theorem_2": growth / n**0.25}
    columns = ["family", "v_n", "A_n", *rates, "theorem_2"]
    return pd.DataFrame(list(rows.values()), list(rows), columns)
