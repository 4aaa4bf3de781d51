"""Multiway cross-fitting (Chiang, Kato, Ma and Sasaki 2022), which `fit(cross_fit=)` asks for.

Each dimension's clusters are split into folds. A block is the rows that share a fold in every
dimension.
"""

from __future__ import annotations

import functools
from collections import Counter
from dataclasses import replace

import numpy as np

from fsdml._typing import Array, Codes
from fsdml.errors import DataError, IdentificationError
from fsdml.learners.base import Report
from fsdml.learners.linear.added import Additions
from fsdml.learners.trainer import Plan
from fsdml.models.nuisances import Nuisances, checked, collect
from fsdml.sample.clusters import Clusters, fewest
from fsdml.sample.folds import Folds, cross
from fsdml.scores.base import Eta, Score
from fsdml.search.rounds import Growth, TrainedScore, grow
from fsdml.support.linalg import unit_mean, weighted
from fsdml.support.parallel import parallel_map


def cross_fit(score: Score, n_folds: int, seed: int, draw: int, n_jobs: int | None) -> Nuisances:
    """Predict each block from the rows that share no fold with it in any dimension."""
    score.check_cross_fitting()
    row_folds, balance = _random_folds(score.sample.clusters, n_folds, [seed, draw])
    folds = cross(row_folds)
    _check_training_rows(folds, n_folds)
    blocks = range(folds.blocks.count)
    growths = _grow_in_blocks(score, folds, seed, n_jobs)
    learn = functools.partial(_learn_block, score, folds, seed)
    work = [(block, growth.added) for block, growth in zip(blocks, growths, strict=True)]
    parts = list(parallel_map(learn, work, n_jobs, "Cross-fitting"))
    notes = [note for part in parts for note in part.notes][:1]
    notes += [note for growth in growths for note in growth.notes][:1]
    order = np.argsort(folds.blocks.codes, kind="stable")

    def join(pieces: list[Eta]) -> dict[str, Array]:
        joined = {name: np.empty(score.sample.n_rows) for name in pieces[0]}
        for name, values in joined.items():
            values[order] = np.concatenate([piece[name] for piece in pieces])
        return joined

    raw, predicted = join([part.eta for part in parts]), join([part.predicted for part in parts])
    eta = score.complete(raw)
    if eta is not raw:
        predicted = dict(eta)
    notes += score.review_held_out(eta)
    weights = score.sample.weights
    found = Nuisances(
        eta,
        weights if np.ptp(balance) == 0 else unit_mean(weighted(balance, weights)),
        {name: _typical([part.reports[name] for part in parts]) for name in parts[0].reports},
        join([part.observed for part in parts]),
        predicted,
        notes,
        row_folds=row_folds,
        own_weights=join([part.own_weights for part in parts]),
    )
    exposed = [score.features(name) for name in found.reports]
    return checked(found, score.sample, exposed, "cross-fitting cannot learn held-out effects")


def _random_folds(clusters: Clusters, n_folds: int, seed: list[int]) -> tuple[list[Codes], Array]:
    """Draw the folds. Return each dimension's folds by row, and a weight for each row.

    Folds can differ in size by one cluster, and the weights make the blocks count equally.
    """
    smallest = fewest(clusters)
    if n_folds > smallest.count:
        raise DataError(
            f"cross_fit={n_folds} needs at least that many clusters in every dimension, and "
            f"{smallest.name!r} has {smallest.count}. Use fewer folds."
        )
    rng = np.random.default_rng(seed)
    row_folds = []
    balance = np.ones(smallest.n_rows)
    for dimension in clusters:
        if n_folds <= dimension.clusters_per_row:
            raise DataError(
                f"A row of {dimension.name!r} can lie in two folds, so cross_fit={n_folds} leaves "
                "it nothing to train on. Use 3 folds or more."
            )
        folds, weights = dimension.folds(n_folds, rng)
        row_folds.append(folds)
        balance *= weights[folds[0]]
    return row_folds, balance


def _check_training_rows(folds: Folds, n_folds: int) -> None:
    for block, own in enumerate(folds.folds):
        if not folds.has_training(block):
            raise DataError(
                f"With cross_fit={n_folds}, the block in folds {own.tolist()} has no training "
                "rows: every other row shares a fold with it, as happens with nested or sparse "
                "dimensions. Use more folds or fewer dimensions, or leave out cross_fit=."
            )


def _learn_block(score: Score, folds: Folds, seed: int, work: tuple[int, Additions]) -> Nuisances:
    """Return the nuisances in one block's rows. `work` is its number and its added terms."""
    block, added = work
    train, test = folds.split(block)
    used = train | test
    part = score.take(used)
    train, test = train[used], test[used]
    predict = None if score.chained else test
    plan = Plan(part.sample, seed, train=train, predict=predict, added=added)
    found = collect(part, TrainedScore.run(part, plan))
    eta, observed, predicted, own = (
        {name: values[test] for name, values in each.items()}
        for each in (found.eta, found.observed, found.predicted, found.own_weights)
    )
    return replace(
        found, eta=eta, observed=observed, predicted=predicted, weights=None, own_weights=own
    )


def _grow_in_blocks(score: Score, folds: Folds, seed: int, n_jobs: int | None) -> list[Growth]:
    """Search each block's training rows alone. If one block cannot use its terms, none does."""
    blocks = range(folds.blocks.count)
    if not any(learner._grower for learner in score.learners_in_use()):
        return [Growth()] * len(blocks)
    search = functools.partial(_grow_block, score, folds, seed)
    growths = list(parallel_map(search, blocks, n_jobs, "Searching for terms"))
    refused = next((growth for growth in growths if growth.refused), None)
    return growths if refused is None else [refused] * len(blocks)


def _grow_block(score: Score, folds: Folds, seed: int, block: int) -> Growth:
    try:
        return replace(grow(score.take(folds.split(block)[0]), seed), training=None)
    except IdentificationError:  # the block's own fit explains it
        return Growth()


def _typical(reports: list[Report]) -> Report:
    """Return the report of the block with the median number of terms."""
    usual = Counter(report.learner for report in reports).most_common(1)[0][0]
    ranked = sorted((r for r in reports if r.learner == usual), key=lambda r: r.n_terms)
    report = ranked[len(ranked) // 2]
    return replace(report, tuning=f"{report.tuning} (median of {len(reports)} blocks)".strip())
