"""Forward selection: propose terms, improve the best, and keep it if the clusters support it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.added import Added
from fsdml.learners.linear.shapes import AddedTerm, ShapeFactor, swapped
from fsdml.sample.design import Sample
from fsdml.search.index_screen import MENU
from fsdml.search.nuisance_residuals import Probe
from fsdml.search.product_screen import relatives
from fsdml.search.refinement import tune
from fsdml.search.screens import Screens
from fsdml.search.state import Field, ranked
from fsdml.search.subsample import thinned
from fsdml.support.parallel import one_blas_thread, progress

MAX_TERMS = 40
_ROWS_PER_TERM = 25
_FIRST, _LATER = 7.0, 6.0  # evidence beyond its cost that the first term needs, and the others
_SHARED = 4.5  # squared t in a leading probe, for a first term that another probe found
_ALONE = 2.0  # times the usual evidence, for a first term that shows in no other probe
_PER_PROBE = 2.0
_PROMISING = 0.65  # share of the evidence needed at which a rough term is worth improving
_NEARLY = 0.85  # the same for a first term, since most searches find nothing
_JUDGED, _TRIES = 10, 2  # rough terms that get the robust tests, and that are improved
_REDUNDANT = 0.7


@dataclass(frozen=True, eq=False)
class Finding:
    """The terms in the model after a search, how many are new, and whether more would enter."""

    added: Added | None = None
    n_new: int = 0
    capped: bool = False


@one_blas_thread
def search(probes: Sequence[Probe], sample: Sample, known: Added | None, steady: bool) -> Finding:
    """Search residuals for structure. The probes share their controls, and `known` terms."""
    probes, sample = thinned(probes, sample)
    if not probes:
        return Finding(known)
    field = Field(probes, sample, known.variables if known else None, steady)
    run = Search(field)
    kept = run.revise(known.terms) if known else []
    terms, capped = run.grow(kept, _cap(sample))
    return Finding(field.added(terms) if terms else None, len(terms) - len(kept), capped)


@one_blas_thread
def examine(
    probes: Sequence[Probe], sample: Sample, known: Added | None, steady: bool
) -> dict[str, dict[str, float]]:
    """Search afresh beside any `known` terms. Returns each new term's |t| in each probe."""
    probes, sample = thinned(probes, sample)
    if not probes:
        return {}
    field = Field(probes, sample, known.variables if known else None, steady)
    if known:
        field.fix(known.terms)
    terms, found = Search(field).grow([], max(1, _cap(sample)))[0], {}
    for position, term in enumerate(terms):
        field.hold(terms[:position] + terms[position + 1 :])
        statistics = np.sqrt(field.evidence([term])[0][0]).tolist()
        names = [probe.name for probe in field.probes]
        found[field.describe(term)] = dict(zip(names, statistics, strict=True))
    return found


def _cap(sample: Sample) -> int:
    return min(MAX_TERMS, sample.n_rows // _ROWS_PER_TERM)


class Search:
    """One run over a field."""

    def __init__(self, field: Field) -> None:
        self._field, self._screens = field, Screens(field)

    def grow(self, terms: list[AddedTerm], cap: int) -> tuple[list[AddedTerm], bool]:
        """Return the terms, and whether another would have entered beyond the cap."""
        for _ in progress(range(len(terms), cap + 1), cap + 1 - len(terms), "Adding terms"):
            if terms:
                self._field.hold(terms)
            term = self._next(terms)
            if term is None or len(terms) >= cap:
                return terms, term is not None
            terms = self._retuned([*terms, term])
        return terms, False

    def revise(self, terms: Sequence[AddedTerm]) -> list[AddedTerm]:
        """Improve each term given the others, and drop it if they have made it redundant."""
        field = self._field
        kept: list[AddedTerm] = []
        for position, term in enumerate(terms):
            field.hold([*kept, *terms[position + 1 :]])
            if field.gains([term]).sum() > _REDUNDANT * field.costs([term])[0] or len(terms) == 1:
                kept.append(self._improve(term))
        return kept

    def _next(self, terms: list[AddedTerm]) -> AddedTerm | None:
        field, is_first = self._field, not terms
        rough = self._screens.few(_FIRST, _SHARED) if is_first else self._screens.many(terms)
        seeds = list(dict.fromkeys(rough))
        bar = _NEARLY if is_first else _PROMISING
        for judge in (field.gains, lambda some: field.evidence(some)[0]):
            if seeds:
                squared_ts = judge(seeds)
                strength = self._strength(seeds, squared_ts, is_first)
                order = field.ranked(seeds, squared_ts)
                seeds = [seeds[j] for j in order if strength[j] > bar][:_JUDGED]
        tried = _varied(seeds)
        improved = [self._improve(seed) for seed in tried]
        passing = self._supported(improved, is_first) or self._supported(tried, is_first)
        return passing[0] if passing else None

    def _supported(self, terms: list[AddedTerm], is_first: bool) -> list[AddedTerm]:
        """Return the terms that pass, the best first."""
        if not terms:
            return []
        least, spread = self._field.support(terms)
        strength = self._strength(terms, least, is_first)
        if is_first and self._field.steady and not (leads := self._field.leads).all():
            # A term in the leading probes alone confounds little, and takes identifying variation.
            strength[least[:, ~leads].max(axis=1) <= _SHARED] /= _ALONE
        strongest = spread[np.arange(len(terms)), least.argmax(axis=1)]
        order = self._field.ranked(terms, least)
        return [terms[j] for j in order if strength[j] > 1 and strongest[j]]

    def _strength(self, terms: Sequence[AddedTerm], squared_ts: Array, is_first: bool) -> Array:
        """Return each term's evidence as a share of what it needs.

        Structure in the other probes alone biases nothing. So the first term must be found in a
        leading probe, or be the best term of another probe and show in a leading one too.
        """
        leads, costs = self._field.leads, self._field.costs(terms)
        if not is_first:
            return squared_ts.sum(axis=1) / (costs + _LATER + _PER_PROBE * (len(leads) - 1))
        leading = squared_ts[:, leads].max(axis=1)
        spare = 2 * np.log(leads.sum())
        strength = leading / (costs + _FIRST + spare)
        for own in squared_ts[:, ~leads].T:
            best = ranked(own - costs)[0]
            if leading[best] > _SHARED + spare and own[best] > costs[best] + _FIRST:
                strength[best] = np.inf
        return strength

    def _improve(self, term: AddedTerm) -> AddedTerm:
        with self._field.calibrated(term):
            return self._reformed(term)

    def _reformed(self, term: AddedTerm) -> AddedTerm:
        """Tune a term, and change its form while that pays."""
        field = self._field
        term = tune(field, term, widen=True)
        for _ in range(4):
            others = [*self._reshaped(term), *self._screens.products.extensions([term], 2)]
            if not others:
                break
            rival = tune(field, field.best(others), widen=True)
            if field.best([term, rival]) is term:
                break
            term = rival
        return term

    def _reshaped(self, term: AddedTerm) -> list[AddedTerm]:
        """Return the term with any one factor left out, mirrored or given another shape."""
        found = list(relatives(term))[1:]
        if len(term) > 1 and all(len(factor.variables) == 1 for factor in term):
            found.append(
                tuple(
                    ShapeFactor.of("sign", f.variables[0], f.knot * (f.shape != "sine"))
                    for f in term
                )
            )
        for position, factor in enumerate(term):
            if not (len(factor.variables) == 1 and self._field.is_binary(factor.variables[0])):
                found += [swapped(term, position, f) for f in _other_shapes(factor, len(term) == 1)]
        return found

    def _retuned(self, terms: list[AddedTerm]) -> list[AddedTerm]:
        """Tune again the earlier terms that the newest overlaps most."""
        field = self._field
        if len(terms) < 2:
            return terms
        space = field.spaces[0]
        field.hold([])
        gram = space.products(space.transform(field.values(terms)))
        overlap = gram[-1, :-1] ** 2 / (np.abs(gram[-1, -1] * np.diagonal(gram)[:-1]) + 1e-9)
        for position in [j for j in ranked(overlap)[:2] if overlap[j] > 0.01]:
            field.hold(terms[:position] + terms[position + 1 :])
            with field.calibrated(terms[position]):
                terms[position] = tune(field, terms[position], widen=True)
        return terms


def _other_shapes(factor: ShapeFactor, is_alone: bool) -> list[ShapeFactor]:
    """Return other shapes of the same index, at its present knot and at its mean."""
    unit = factor.stretched(1 / float(np.linalg.norm(factor.weights)))
    centred = replace(unit, offset=0.0)
    slopes = {"linear": 1.0, "hinge": 1.0, "logistic": 3.0, "bump": 1.0, "sine": 1.5}
    if len(factor.variables) == 1:
        slopes |= {"step": 1.0} if is_alone else {"step": 1.0, "sign": 1.0}
    found = [replace(unit, shape=shape).stretched(slope) for shape, slope in slopes.items()]
    found = [side for each in found if each.shape != factor.shape for side in each.sides()]
    menu = [
        each for each in MENU if each.shape != factor.shape and (is_alone or each.shape == "sine")
    ]
    return found + [replace(centred, shape=m.shape).stretched(m.weights[0], m.offset) for m in menu]


def _varied(seeds: list[AddedTerm]) -> list[AddedTerm]:
    """Return the first few seeds that differ in form."""
    forms: dict[tuple[int, bool], AddedTerm] = {}
    for seed in seeds:
        forms.setdefault((len(seed), len(seed[0].variables) > 1), seed)
    return list(forms.values())[:_TRIES]
