"""The table of covariance types holds all that the package needs to know of one."""

import numpy as np
import pytest
from helpers import CLUSTER
from numpy.testing import assert_allclose

import fsdml
from fsdml.covariance.cov_types import COVARIANCES, CovarianceRule, sandwich
from fsdml.covariance.sandwich import cluster_products

pytestmark = pytest.mark.filterwarnings("ignore::fsdml.FsdmlWarning")


@pytest.fixture
def model(df):
    return fsdml.dml("y ~ d | z + offer + nuis(x1 + x2)", df, cluster=CLUSTER, learner="ols")


def test_a_new_type_is_one_function_and_one_line(model, monkeypatch):
    def fourfold(linearised, options):
        return options.result(
            "fourfold", 4 * sandwich(linearised, "psd", options.use_correction), 10
        )

    monkeypatch.setitem(COVARIANCES, "fourfold", CovarianceRule(fourfold))
    result, psd = model.fit("fourfold"), model.fit("psd")
    assert_allclose(result.params, psd.params)
    assert_allclose(result.bse, 2 * psd.bse)
    assert "fourfold" in str(result.summary())
    assert "CGM" not in str(result.notes)


@pytest.mark.parametrize("name", COVARIANCES)
def test_the_record_knows_which_types_delete(model, name):
    record = model.fit(name)._record
    assert record.covariance.deletes == COVARIANCES[name].deletes
    assert (record.replicates is not None) == COVARIANCES[name].deletes


def test_an_unknown_kind_of_sandwich_is_refused(model):
    record = model.fit()._record
    with pytest.raises(ValueError, match="kind"):
        cluster_products(np.ones((record.n_rows, 1)), record.clusters, "hac", False)
