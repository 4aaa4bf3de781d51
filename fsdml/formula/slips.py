"""Warnings on formulas that are valid but are usually not what was meant."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from fsdml.controls import Controls
from fsdml.design import Block
from fsdml.errors import Note, counted, listing, warning
from fsdml.formula.factors import functions_called
from fsdml.formula.terms import Factor, Term

_MANY_LEVELS = 10


def dot_notes(columns: Sequence[str]) -> list[Note]:
    """Say what `.` took in."""
    notes = [
        Note(f"With '.', the controls are {counted(len(columns), 'term')}: {listing(columns, 20)}.")
    ]
    counters = [name for name in columns if name.startswith("Unnamed: ") or name == "rownames"]
    if counters:
        text = (
            f"'.' takes in {listing(counters)}, probably a saved row index. "
            "Drop that column, or read the file with index_col=0."
        )
        notes.append(warning(text))
    return notes


def ungrouped_lags(factors: Sequence[Factor]) -> list[Note]:
    """In a panel, the row above may belong to another unit."""
    return [
        warning(
            f"{factor.label!r} uses the row above, whichever unit that belongs to. For a lag "
            "within units, sort by time and write I(x.groupby(unit).shift())."
        )
        for factor in factors
        if functions_called(factor) & {"lag", "shift", "diff", "pct_change"}
        and "groupby" not in functions_called(factor)
    ]


def effects_as_instruments(
    terms: Sequence[Term], block: Block, clustered: Collection[str]
) -> list[Note]:
    """fixest puts fixed effects after the bar. C() shows that dummy instruments are meant."""
    bare = [t.label for t in terms if len(t.factors) == 1 and t.factors[0].code is None]
    suspects = [n for n in bare if n in clustered or block.terms.count(n) >= _MANY_LEVELS]
    text = (
        f"{listing(suspects)} follows the |, so it is used as an instrument. For fixed effects "
        f"write '+ fe({' + '.join(suspects)})'; if it is an instrument, wrap it in C() or I()."
    )
    return [warning(text)] if suspects else []


def slopes_as_effects(columns: Mapping[str, pd.Series]) -> list[Note]:
    """In fe(g:x), x is a set of levels and not a slope, which matters if it has fractions."""
    return [
        warning(
            f"In fe(), each distinct value of {name!r} is a level of its own. For a slope on it "
            "by group, write C(g):x in nuis()."
        )
        for name, column in columns.items()
        if len(columns) > 1 and column.dtype.kind == "f" and (column % 1 != 0).any()
    ]


def disguised_copies(block: Block, controls: Controls) -> list[Note]:
    """Find a control that ranks the rows just as a modelled variable does, such as its log."""
    rows, notes = slice(None, None, max(1, controls.n_rows // 500)), []
    for name, column in zip(block.names, block.values[rows].T, strict=True):
        order = np.argsort(column)
        rises = np.diff(column[order]) > 0
        if rises.sum() < 20:
            continue
        steps = np.sign(np.diff(controls.values[rows][order], axis=0)).T
        agreement = np.maximum((steps == rises).mean(axis=1), (-steps == rises).mean(axis=1))
        for j in np.flatnonzero(agreement > 0.99):
            text = (
                f"The control {controls.names[j]!r} rises and falls in step with {name!r}, so it "
                "may be the same variable on another scale. If so, remove it from nuis()."
            )
            notes.append(warning(text))
    return notes
