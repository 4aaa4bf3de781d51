"""What every kind of dependence must do. A new one is tested as soon as it is listed."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import fsdml
from fsdml.covariance.sandwich import cluster_products
from fsdml.dependence.registry import KINDS
from fsdml.sample.kernels import KernelDimension

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")
N = 240
# A kind is called on as many of the columns a and b as it takes. Both hold integers from 0 to 23.
CALLS = ["a", *(f"{kind.function}({', '.join('ab'[: kind.n_columns])})" for kind in KINDS)]
OTHERS = ["firm", "time(year, lags=2)", "dyad(left, right)"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 3)), columns=["x", "d", "y"])
    for name in ("a", "b", "firm", "year", "left", "right"):
        frame[name] = rng.permutation(N) % 24
    frame[["d", "y"]] += rng.normal(size=(24, 2))[frame.a]
    return frame.assign(t=1.0 * (frame.d > 0), w=rng.uniform(1, 2, N))


def model(data, cluster, formula="y ~ d + nuis(x)", **options):
    return fsdml.dml(formula, data, cluster=cluster, **{"learner": "ols", **options})


def dimensions(data, cluster):
    """Return the dimensions, with whatever they choose from the scores held fixed."""
    scores = data[["d"]].to_numpy()
    return tuple(each.fitted_to(scores) for each in model(data, cluster).fit()._record.clusters)


def weights(clusters, n_rows=N):
    """Return the weight of every two rows: the sandwich of the identity matrix."""
    return cluster_products(np.eye(n_rows), clusters, "cgm", False)


@pytest.fixture(params=CALLS)
def call(request):
    return request.param


@pytest.fixture
def dimension(data, call):
    return dimensions(data, call)[0]


def test_its_weights_are_correlations_and_its_psd_term_is_no_smaller(dimension):
    own, psd = weights((dimension,)), dimension.products(np.eye(N))
    assert_allclose(own, own.T, atol=1e-12)
    assert_allclose(np.diagonal(own), 1, atol=1e-12)
    assert -1e-12 < own.min() <= own.max() < 1 + 1e-12
    assert np.linalg.eigvalsh(psd)[0] > -1e-9
    assert (psd >= own - 1e-9).all()


@pytest.mark.parametrize("example", [each for kind in KINDS for each in kind.examples])
def test_its_examples_run_and_its_summary_line_is_its_own(data, example):
    function, _, inside = example.partition("(")
    names = [each.strip(" )") for each in inside.split(",") if "=" not in each]
    named = data.assign(**{name: data[own] for name, own in zip(names, "ab", strict=False)})
    result = model(named, example).fit("adaptive")
    has_line = result._record.clusters[0].describe(True) is not None
    assert (f"\n{function.capitalize()}:" in str(result.summary())) == has_line


def test_its_traits_are_true(dimension):
    members = np.array([dimension.members(k) for k in range(dimension.count)], dtype=float)
    assert members.sum(axis=0).max() == dimension.clusters_per_row == len(dimension.margins)
    are_independent = dimension.clusters_per_row == 1 and np.allclose(
        weights((dimension,)), members.T @ members
    )
    assert dimension.has_independent_clusters == are_independent


def test_it_keeps_its_weights_when_rows_leave_or_clusters_are_renumbered(dimension):
    own, kept = weights((dimension,)), ~dimension.members(3) & (np.arange(N) % 5 > 0)
    part = dimension.take(kept)
    assert part.count < dimension.count
    assert_allclose(weights((part,), kept.sum()), own[kept][:, kept], atol=1e-12)
    assert_allclose(weights((dimension.reorder(np.arange(dimension.count)[::-1]),)), own)


@pytest.mark.parametrize("limit", [None, 3])
def test_every_row_is_deleted_and_deletions_have_no_kernel(dimension, limit):
    groups, deleted = dimension.deletions(limit)
    assert deleted.count == len(set(groups)) == min(dimension.n_deletions, limit or N)
    for k, group in enumerate(groups):
        assert deleted.members(group)[dimension.members(k)].all()
    assert not any(term.kernels for term in deleted.links())


def test_most_of_its_dependence_stays_within_a_deletion(dimension):
    _, deleted = dimension.deletions()
    own, together = weights((dimension,)), weights((deleted,))
    same_cluster = weights((dimension.merged(np.arange(dimension.count)),))
    across_clusters = own * (1 - same_cluster)
    assert (across_clusters * together).sum() >= across_clusters.sum() / 2 - 1e-9


def test_folds_keep_clusters_whole(dimension):
    folds, balance = dimension.folds(4)
    assert folds.shape == (dimension.clusters_per_row, N)
    assert len(np.unique(folds)) == len(balance) == 4
    for margin, own in zip(dimension.margins, folds, strict=True):
        assert pd.Series(own).groupby(margin.codes).nunique().max() == 1


@pytest.mark.parametrize("other", OTHERS)
def test_beside_another_dimension_two_rows_count_once(data, call, other):
    if call.partition("(")[0] == other.partition("(")[0]:
        with pytest.raises(fsdml.FormulaError, match="has both"):
            model(data, f"{call} + {other}")
        return
    first, second = dimensions(data, f"{call} + {other}")
    expected = 1 - (1 - weights((first,))) * (1 - weights((second,)))
    assert_allclose(weights((first, second)), expected, atol=1e-10)


@pytest.mark.parametrize("cov_type", ["psd", "cgm-raw", "jackknife", "adaptive"])
def test_a_fit_ignores_row_order_and_is_saved_whole(data, call, cov_type, tmp_path):
    def fit(frame):
        return model(frame, f"firm + {call}", learner="auto", weights="w").fit(cov_type)

    result = fit(data)
    assert_same(fit(data.sample(frac=1, random_state=0)), result, 1e-7)
    result.save(tmp_path / "result")
    for copy in (fsdml.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        assert str(copy.summary()) == str(result.summary())
        assert_same(copy.get_robustcov_results("psd"), result.get_robustcov_results("psd"))
    assert call in str(fsdml.regtable([result]))


def test_it_serves_other_scores_cross_fitting_and_arrays(data, call):
    average = model(data, call, "y ~ t + nuis(x)", score="ate")
    for result in (average.fit("adaptive"), average.fit(cross_fit=4)):
        assert 0.3 < result.bse.item() / average.fit().bse.item() < 3
    columns = [data[name].to_numpy() for name in "ab" if f"{name})" in call or f"{name}," in call]
    arrays = {call: tuple(columns) if len(columns) > 1 else data.a.to_numpy()}
    assert_same(model(data, arrays).fit(), model(data, call).fit())


@dataclass(frozen=True, eq=False)
class Tabulated(KernelDimension):
    table: np.ndarray = None
    n_deletions = 4

    def kernel(self):
        return csr_array(self.table)

    def restricted(self, kept):
        return replace(self, table=self.table[kept][:, kept])


@pytest.mark.parametrize("others", ["", "time(year, lags=2)", "firm + " + " + ".join(OTHERS[1:])])
def test_kernels_multiply_where_they_meet(data, others):
    table = np.maximum(1 - np.abs(np.subtract.outer(*2 * [np.sqrt(np.arange(24))])), 0)
    own = [Tabulated(name, data[name].to_numpy(), 24, table=table) for name in "ab"]
    clusters = (*own, *(dimensions(data, others) if others else ()))
    assert_allclose(weights(own[:1]), table[data.a][:, data.a], atol=1e-12)
    expected = 1 - np.prod([1 - weights((each,)) for each in clusters], axis=0)
    assert_allclose(weights(clusters), expected, atol=1e-10)
