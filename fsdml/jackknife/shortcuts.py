"""What a score's fast deletions hand back, and those that are built on least squares.

A linear score needs only the products of the refitted residuals of its nuisances, without each
group. With δ the change in the coefficients (downdate.py), the new residuals are e − Bδ, and their
products are those over all rows less those over the group.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.fixed_effects import absorb_and_clear
from fsdml.jackknife.downdate import Batch, Downdate, batches, condensed, times
from fsdml.jackknife.effect_updates import EffectsSplit, split_effects, stretched
from fsdml.learners.linear.gram import Terms, gather
from fsdml.learners.linear.rules import Rule, shared
from fsdml.learners.smoother import smoother_of
from fsdml.learners.trainer import Trainer
from fsdml.sample.clusters import Dimension, FixedEffects
from fsdml.sample.design import Sample
from fsdml.support.linalg import root_weighted, row_chunks, solve_psd, weighted

# One Newton step is trusted up to these. Both are rules of thumb: lower ones cost more refits, and
# higher ones leave more for the spot check to catch.
_MOST_CHANGE = 0.3  # root mean square change of an index, such as the logit of a propensity score
_MOST_SHARE = 0.8  # of a nuisance's weight that is deleted


@dataclass(frozen=True, eq=False)
class Update:
    """The result of a shortcut, for every group of one dimension.

    `systems` holds the mean score a − Bθ without each group, as groups by moments by (1 +
    parameters), with a in the first column. A score may give `estimates` instead, as groups by
    parameters. `nonlinearity` is None if the update is exact. Otherwise it has a value for each
    group, which exceeds one where a refit is better.
    """

    systems: Array | None
    nonlinearity: Array | None = None
    estimates: Array | None = None


# Deletes every group of a dimension, or returns None where it cannot, so that they are refitted.
Shortcut = Callable[[Dimension], Update | None]


def nonlinearity(squared_change: Array, shares: Array) -> Array:
    """Return λ by deletion, from an index's mean squared change and the weight that leaves."""
    return np.maximum(np.sqrt(np.abs(squared_change)) / _MOST_CHANGE, shares / _MOST_SHARE)


def regressions(trainer: Trainer, names: Sequence[str]) -> list[Regression] | None:
    """Return the fits of the named nuisances, or None unless all are linear in a basis."""
    found = []
    for own, learner in trainer.learned.frozen.items():
        if set(own).isdisjoint(names):
            continue
        if (smoother := smoother_of(learner)) is None:
            return None
        request = trainer.requests[own[0]]
        terms = Terms(smoother.basis, request.controls, request.forced)
        for rule, targets in shared(smoother.rules):
            if wanted := [names.index(own[j]) for j in targets if own[j] in names]:
                found.append(Regression(terms, rule, wanted))
    return found


def index_shortcut(
    fits: list[Regression], residuals: Array, slope: Array, sample: Sample, theta: Array
) -> Shortcut:
    """Return the deletions of a logit or Poisson score, by one Newton step.

    That step is a deletion from weighted least squares. `fits` and the rows of `residuals` are the
    outcome's working regression and then the treatments'. `slope` is each row's derivative of the
    inverse link.
    """
    information = weighted(slope, sample.weights)
    scale = information.mean()
    weights = information / scale
    outcome = replace(fits[0], rule=replace(fits[0].rule, ridge=fits[0].rule.ridge / scale))
    products = ResidualProducts([outcome, *fits[1:]], residuals, weights, sample.effects)
    whole = residuals * weights @ residuals.T
    every = list(range(len(residuals)))
    start = theta - solve_psd(whole[1:, 1:], whole[1:, :1])[:, 0]

    def shortcut(groups: Dimension) -> Update | None:
        found = products.without_each(groups, every, every, exact=False)
        if found is None:
            return None
        systems = scale * found.products[:, 1:]
        shares = groups.sums(weights) / len(weights)
        systems[:, :, :1] += systems[:, :, 1:] @ (start + found.slopes)[:, :, None]
        before = (whole[0, 0] - groups.sums(weights * residuals[0] ** 2)) / len(weights)
        squared_change = before / (1 - shares) - found.products[:, 0, 0]
        return Update(systems, nonlinearity(squared_change, shares))

    return shortcut


@dataclass(frozen=True, eq=False)
class Regression:
    """Nuisances that share their terms, and the `rule` that selects and penalises those.

    `targets` are the nuisances' positions among all the residuals.
    """

    terms: Terms
    rule: Rule
    targets: list[int]
    known: Array | None = None  # the terms' mean products with themselves and all residuals


@dataclass(frozen=True, eq=False)
class Remaining:
    """What remains without each group, and whether it equals a refit.

    `products` holds mean products, as groups by left by right residuals. `slopes` holds the changes
    in the first regression's forced coefficients (a GLM's treatments), by group.
    """

    products: Array
    slopes: Array
    exact: bool


@dataclass(eq=False)
class ResidualProducts:
    """Computes those products for any dimension, reusing the work that dimensions share.

    `residuals` is targets by rows. Weights have a mean of one.
    """

    regressions: Sequence[Regression]
    residuals: Array
    weights: Array | None
    effects: FixedEffects
    _last: _Problem | None = None

    def without_each(
        self, groups: Dimension, left: list[int], right: list[int], exact: bool
    ) -> Remaining | None:
        """Return products of the `left` with the `right` residuals, or None if too costly."""
        split = split_effects(self.effects, groups, exact)
        if split is None:
            return None
        if self._last is None or self._last.split != split:
            self._last = None  # frees the last problem's columns first
            self._last = _Problem(self, split)
        return self._last.without_each(groups, left, right)


class _Problem:
    """The regressions under one split of the fixed effects.

    Its variables are each set of terms, any dummies, and from position `_first` the residuals. They
    are held whole, as variables by rows, only if fixed effects must be absorbed from them.
    """

    def __init__(self, source: ResidualProducts, split: EffectsSplit) -> None:
        self.split = split
        self._residuals = source.residuals
        self._weights = source.weights
        self._terms = list(dict.fromkeys(each.terms for each in source.regressions))
        n_targets, n_rows = source.residuals.shape
        starts = np.cumsum([0, *(terms.size for terms in self._terms)])
        self._first = first = int(starts[-1]) + split.n_dummies
        self._width = first + n_targets
        self._held = self._net_of_effects(split, starts) if split.absorbed else None
        gram = self._gram(source.regressions[0].known)
        dummies = np.arange(starts[-1], first)
        self._parts = []
        for each in source.regressions:
            active = np.r_[starts[self._terms.index(each.terms)] + each.rule.active, dummies]
            ridge = np.r_[n_rows * each.rule.ridge, np.zeros(len(dummies))]
            own = Downdate(gram[active][:, active], gram[active, first:][:, each.targets], ridge)
            self._parts.append(_Part(each, active, own, own.root.T @ gram[active]))
        self._squares = gram[first:, first:]
        self._overlaps = {
            (a, b): a.loadings[:, b.active] @ b.downdate.root
            for a, b in itertools.combinations(self._parts, 2)
        }

    def _net_of_effects(self, split: EffectsSplit, starts: Codes) -> Array:
        values = np.empty((self._width, self._residuals.shape[1]))
        for rows in row_chunks(values.shape[1], self._width):
            self._fill(rows, values[:, rows])
        values[starts[-1] : self._first] = split.dummies(values.shape[1])
        values[starts[:-1]] = 0  # the constants
        absorb_and_clear(values[: self._first], split.absorbed, self._weights)
        return values

    def _fill(self, rows: slice | Codes, out: Array) -> Array:
        """Write the terms and the residuals of some rows into `out`, variables by rows."""
        start = 0
        for terms in self._terms:
            terms.fill(rows, out[start : start + terms.size])
            start += terms.size
        out[self._first :] = gather(self._residuals, rows)
        return out

    def _columns(self, held: Array | None, rows: slice | Codes) -> Array:
        if held is not None:
            return gather(held, rows)
        count = rows.stop - rows.start if isinstance(rows, slice) else len(rows)
        return self._fill(rows, np.empty((self._width, count)))

    def _gram(self, known: Array | None) -> Array:
        """Return the weighted products of all variables, from the learner's if they are `known`."""
        if known is not None:
            rooted = root_weighted(self._residuals.T, self._weights)
            top = len(known)
            upper = len(rooted) * known
            return np.block([[upper], [upper[:, top:].T, rooted.T @ rooted]])
        total = np.zeros((self._width, self._width))
        for rows in row_chunks(self._residuals.shape[1], self._width):
            block = self._columns(self._held, rows)
            block = block if self._weights is None else block * np.sqrt(self._weights[rows])
            total += block @ block.T
        return total

    def without_each(self, groups: Dimension, left: list[int], right: list[int]) -> Remaining:
        """Return the products of the `left` with the `right` residuals."""
        weights = self._weights
        held = self._held
        n_rows = groups.n_rows
        shares = (groups.sizes() if weights is None else groups.sums(weights)) / n_rows
        roots = None if weights is None else np.sqrt(weights)
        factors = None
        if held is not None:
            held, factors = stretched(held, self.split.absorbed, groups, weights)
        first = self._parts[0]
        forced = first.downdate.root[1 : 1 + first.regression.terms.n_forced]
        products = np.empty((groups.count, len(left), len(right)))
        slopes = np.empty((groups.count, len(forced)))

        def scaled(batch: Batch) -> Array:
            columns = self._columns(held, (batch.rows if held is None else batch.entries).ravel())
            if factors is not None:
                columns *= (batch.of(roots) * factors[batch.entries]).ravel()
            elif roots is not None or not batch.real.all():
                columns *= batch.of(roots).ravel()
            return columns

        for whole in batches(groups, self._width):
            batch, columns = condensed(whole, self._width, scaled)
            residuals = batch.arrange(columns[self._first :]).copy()
            changes = {}
            for part in self._parts:
                terms = batch.arrange(part.take(columns))
                targets = part.regression.targets
                changes[part], moved = part.downdate.solve(
                    terms, residuals[:, :, targets], shares[batch.groups]
                )
                residuals[:, :, targets] -= moved
            remaining = self._on_all_rows(changes) - residuals.swapaxes(1, 2) @ residuals
            products[batch.groups] = remaining[:, left][:, :, right]
            slopes[batch.groups] = changes[first][:, :, 0] @ forced.T
        products /= (n_rows * (1 - shares))[:, None, None]
        return Remaining(products, slopes, self.split.exact)

    def _on_all_rows(self, changes: dict[_Part, Array]) -> Array:
        """Return the products of the refitted residuals, over the deleted rows as well."""
        half = np.zeros((len(changes[self._parts[0]]), *self._squares.shape))
        for part, change in changes.items():
            own = np.array(part.regression.targets)
            rows = change.swapaxes(1, 2)
            half[:, own] -= times(rows, part.loadings[:, self._first :])
            half[:, own[:, None], own] += rows * (1 - part.downdate.penalised) @ change / 2
        for (a, b), overlap in self._overlaps.items():
            where = np.array(a.regression.targets)[:, None], b.regression.targets
            half[:, where[0], where[1]] += changes[a].swapaxes(1, 2) @ (overlap @ changes[b])
        return self._squares + half + half.swapaxes(1, 2)


@dataclass(frozen=True, eq=False)
class _Part:
    """One regression within a problem.

    `active` has the positions of its terms among the problem's variables, and `loadings` the
    products of its whitened terms with every variable.
    """

    regression: Regression
    active: Codes
    downdate: Downdate
    loadings: Array

    def take(self, columns: Array) -> Array:
        start, stop = self.active[0], self.active[-1] + 1
        return columns[start:stop] if stop - start == len(self.active) else columns[self.active]
