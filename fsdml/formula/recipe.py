"""Build a formula's columns on new rows, with its transforms and levels as they were learned."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from fsdml._borrowed import unwrapped
from fsdml._typing import Array, Codes
from fsdml.errors import DataError, UnknownColumnError, check_option, counted, listing
from fsdml.formula.dimensions import Labels, effect_column
from fsdml.formula.factors import Evaluator, caller_namespace, functions_called
from fsdml.formula.matrix import Codings, Materialiser
from fsdml.formula.table import Table
from fsdml.formula.terms import Factor, Term, factors_of
from fsdml.sample.clusters import Grouping
from fsdml.sample.controls import Controls, screen_controls
from fsdml.sample.design import Block

_TRIAL_ROWS = 20_000


@dataclass(frozen=True)
class Part:
    """The terms of one block, and those beside which they are coded."""

    terms: Sequence[Term]
    given: Sequence[Term] = ()


@dataclass(frozen=True, eq=False)
class Recipe:
    """What evaluating some blocks learned. `columns` are the inputs of the terms that are code."""

    parts: Mapping[str, Part]
    effects: Sequence[Term]
    inputs: Mapping[Factor, list[str]]
    columns: Mapping[str, pd.Series]
    rows: Codes | None
    variables: Mapping[str, Any]  # the caller's own functions and constants that the terms name
    states: Mapping[Factor, dict[str, Any]]
    codings: Codings

    @classmethod
    def of(
        cls, source: Materialiser, parts: Mapping[str, Part], effects: Sequence[Term] = ()
    ) -> Recipe:
        terms = [term for part in parts.values() for term in (*part.terms, *part.given)]
        evaluator, factors = source.evaluator, factors_of([*terms, *effects])
        inputs = {factor: evaluator.inputs(factor) for factor in factors}
        code = [factor for factor in factors if factor.code]
        columns = {n: evaluator.evaluate(Factor(n), None) for f in code for n in inputs[f]}
        variables = {n: value for f in code for n, value in evaluator.variables(f).items()}
        return cls(
            parts,
            effects,
            inputs,
            columns,
            source.rows,
            variables,
            evaluator.states,
            source.codings,
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave functions behind, so that a model pickles. They are then found where it is used."""
        plain = (Number, str, list, tuple, np.ndarray)
        kept = {name: each for name, each in self.variables.items() if isinstance(each, plain)}
        return {**self.__dict__, "variables": kept}

    def reads(self, term: Term) -> set[str]:
        return {name for factor in term.factors for name in self.inputs[factor]}

    def without(self, controls: Controls, names: Sequence[str]) -> Controls:
        """Leave out the controls of the terms that are named, or that read a column named."""
        part, lost = self.parts["controls"], set[str]()
        known = {term.label: {term.label, *self.reads(term)} for term in part.terms}
        for name in names or [""]:
            check_option("control", name, sorted(set().union(*known.values())))
            lost |= {label for label, own in known.items() if name in own}
        kept = [j for j, name in enumerate(controls.names) if self.codings.owners[name] not in lost]
        if len(kept) == controls.size:
            raise DataError(f"{listing(names)} was dropped from the fit as constant or collinear.")
        left = controls.select(np.array(kept, dtype=np.intp))
        originals = tuple(each for each in controls.originals if set(each.coded) & set(left.names))
        return replace(screen_controls(left.values, left.names), originals=originals)

    def namespace(self) -> Mapping[str, Any]:
        return ChainMap(self.variables, caller_namespace())  # type: ignore[arg-type]

    def _evaluator(self, data: Any) -> Evaluator:
        return Evaluator(new_table(data), self.namespace(), self.states)

    def on(self, newdata: Any, absent: Array | None = None) -> NewRows:
        """Evaluate the terms on the complete rows of a frame, less any that are marked `absent`."""
        needed = dict.fromkeys(name for names in self.inputs.values() for name in names)
        evaluator = self._evaluator(newdata)
        lacking = [name for name in needed if evaluator.table.find(name) is None]
        if lacking:
            raise UnknownColumnError(
                f"The new data lack {listing(lacking, 12)}. They need every column that the "
                f"terms read: {listing(needed, 12)}."
            )
        self._refuse_pooled_terms()
        lost = np.zeros(evaluator.table.n_rows, dtype=bool) if absent is None else absent.copy()
        for factor in self.inputs:
            for rows in evaluator.missing(factor).values():
                lost |= rows
        if lost.all():
            raise DataError(f"The new data have no row with all of {listing(needed, 12)}.")
        return NewRows(self, Materialiser(evaluator, np.flatnonzero(~lost), self.codings))

    def _refuse_pooled_terms(self) -> None:
        """A term whose value in a row depends on which other rows are there cannot be replayed."""
        for factor in (each for each in self.inputs if each.code and self.inputs[each]):
            frame = pd.DataFrame({name: self.columns[name] for name in self.inputs[factor]})
            frame = (frame if self.rows is None else frame.iloc[self.rows])[:_TRIAL_ROWS]
            whole = self._evaluator(frame)
            if "panel_lag" in functions_called(factor) or whole.behaviour(factor).depends_on_order:
                continue  # a lag is meant to come from the new rows
            half = self._evaluator(frame[::2])
            values = [_as_frame(each.evaluate(factor, None)) for each in (whole, half)]
            if not _is_same(values[0][::2], values[1]):
                raise DataError(
                    f"{factor.label!r} depends on the other rows, so on new data it would be "
                    "another variable. Use center(), scale() or fixed numbers, or compute it as a "
                    "column before fitting."
                )


def new_table(data: Any) -> Table:
    """Read the rows to predict for. A dict of single values is one row."""
    if data is None or isinstance(data, np.ndarray | list):
        raise DataError("newdata must be a table, with columns named as in the model's summary.")
    is_row = isinstance(data, Mapping) and all(map(np.isscalar, data.values()))
    return Table(pd.DataFrame([data]) if is_row else data)


def _as_frame(value: Any) -> pd.DataFrame:
    return pd.DataFrame(unwrapped(value))


def _is_same(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    if all(dtype.kind in "fiub" for dtype in (*first.dtypes, *second.dtypes)):
        left, right = (each.to_numpy(float, na_value=np.nan) for each in (first, second))
        return left.shape == right.shape and np.allclose(left, right, 1e-9, 1e-12, equal_nan=True)
    return bool(np.array_equal(first.to_numpy().astype(str), second.to_numpy().astype(str)))


@dataclass(frozen=True, eq=False)
class NewRows:
    """A recipe applied to the complete rows of a frame."""

    recipe: Recipe
    source: Materialiser

    def block(self, part: str, names: Sequence[str]) -> Block:
        """Return the named columns of one block."""
        own, constants = self.recipe.parts[part], self.recipe.codings.constants
        block = self.source.block(own.terms, own.given)
        if np.isnan(block.values).any():
            undefined = np.array(block.terms)[np.isnan(block.values).any(axis=0)]
            raise DataError(
                f"{listing(dict.fromkeys(undefined))} is undefined (NaN) in some of the new rows, "
                "as from the log of a negative number. Drop those rows."
            )
        for j, name in enumerate(block.names):
            if name in constants and (block.values[:, j] != constants[name]).any():
                raise DataError(
                    f"{name!r} was {constants[name]:g} in every row of the fit, as in an empty "
                    "cell or once separated rows had left, so nothing is known of other values. "
                    "Leave out the new rows that have them."
                )
        return block.select(np.array([block.names.index(name) for name in names], dtype=np.intp))

    def controls(self, like: Controls) -> Controls:
        block = self.block("controls", like.names)
        originals = self.source.originals(self.recipe.parts["controls"].terms, block)
        return replace(like, values=np.asfortranarray(block.values), originals=originals)

    def levels(self, known: Sequence[Grouping]) -> list[Codes]:
        """Return each row's level of every fitted effect."""
        found, source = [], self.source
        for term, effect in zip(self.recipe.effects, known, strict=True):
            columns = dict(effect_column(f, source.evaluator, source.rows) for f in term.factors)
            own = Labels(columns).encode(None)[0]
            codes = effect.labels.get_indexer(own.labels)
            if (codes < 0).any():
                raise DataError(
                    f"The new data have unseen levels of the fixed effect {effect.name!r}, in "
                    f"{counted(int((codes[own.codes] < 0).sum()), 'row')}: "
                    f"{listing(own.labels[codes < 0])}. They were absent from the fit, or dropped "
                    "from it, so they have no estimated effect. Leave those rows out."
                )
            found.append(codes[own.codes])
        return found

    def spread(self, values: Array) -> Array:
        """Put the complete rows' values in their places, with NaN in the others."""
        result = np.full((self.source.evaluator.table.n_rows, *values.shape[1:]), np.nan)
        result[self.source.rows] = values
        return result

    @property
    def index(self) -> pd.Index:
        return self.source.evaluator.table.index
