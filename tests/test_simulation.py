import functools

import numpy as np
import pandas as pd
import pytest
from helpers import fit, ols
from numpy.testing import assert_allclose

import fsdml
from fsdml import datasets
from fsdml.simulation import monte_carlo

DESIGN = functools.partial(datasets.make_pliv, (12, 12))
TIMES = ["seconds", "relative_time"]


def test_the_summary_equals_a_direct_calculation():
    results = []

    def estimator(data):
        if data.y[0] > 5:
            raise fsdml.IdentificationError("no")
        results.append(ols(data))
        return results[-1]

    row = monte_carlo(DESIGN, {"a": estimator}, 30, alpha=0.5).loc["a"]
    table = pd.concat(result.summary_frame(0.5) for result in results)
    covers = ((table.ci_lower <= 1) & (table.ci_upper >= 1)).mean()
    assert 0 < row.failures == 30 - len(results)
    assert_allclose(
        [row.bias, row.sd, row.coverage], [table.coef.mean() - 1, table.coef.std(), covers]
    )
    assert_allclose(row.rmse, np.sqrt(((table.coef - 1) ** 2).mean()))
    assert_allclose(row.coverage_se, np.sqrt(covers * (1 - covers) / len(results)))
    assert_allclose(row.median_length, (table.ci_upper - table.ci_lower).median())


def test_it_resumes_after_an_interruption(tmp_path):
    calls, path = [], tmp_path / "study.jsonl"

    def estimator(data):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return fit(data)

    with pytest.raises(KeyboardInterrupt):
        monte_carlo(DESIGN, {"a": estimator}, 8, checkpoint=path)
    with path.open("a") as file:
        file.write('{"sample": 4, "estim')
    resumed = monte_carlo(DESIGN, {"a": estimator}, 8, checkpoint=path)
    assert len(calls) == 9
    assert resumed.drop(columns=TIMES).equals(
        monte_carlo(DESIGN, {"a": fit}, 8).drop(columns=TIMES)
    )
    before = path.read_bytes()
    with pytest.raises(fsdml.DataError, match="not a checkpoint of this study"):
        monte_carlo(DESIGN, {"a": fit}, 8, checkpoint=path, random_state=1)
    assert path.read_bytes() == before


def test_an_estimator_that_always_fails_is_explained():
    with pytest.warns(fsdml.FsdmlWarning, match="Every fit of 'a' failed.*no column 'q'"):
        assert monte_carlo(DESIGN, {"a": lambda data: fit(data, "y ~ q")}, 2).failures["a"] == 2


def test_the_papers_design():
    data = datasets.make_pliv((300, 300), 4, random_state=0)
    assert list(data) == ["y", "d", "z", "x1", "x2", "x3", "x4", "firm", "market"]
    u = data.y - data.d - np.sin(data.x1 + data.x2) - 0.5 * (data.x3 + data.x4)
    v = data.d - 0.5 * data.z - 0.2 * (data.x1 + data.x2) ** 2
    cov = np.cov([u, v, data.z - data.x2 * data.x3])
    assert_allclose(cov, [[3, 0.75, 0], [0.75, 3, 0], [0, 0, 3]], atol=0.3)
    assert_allclose(u.groupby(data.firm).mean().var(), 1, atol=0.25)


@pytest.mark.parametrize(
    "make,shape",
    [
        (datasets.make_dense, (900, 24)),
        (datasets.make_curved, (900, 12)),
        (datasets.make_unbalanced, (3000, 9)),
        (datasets.make_firm_treatment, (900, 12)),
    ],
)
def test_the_other_designs(make, shape):
    data = make(random_state=0)
    assert data.shape == shape
    assert data.equals(make(random_state=0))
    result = fit(data, "y ~ d + nuis(.)")
    assert abs(result.params["d"] - 1) < 3 * result.bse["d"]
