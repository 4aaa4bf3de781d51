import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, settings

import fsdml

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed fit takes minutes
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def df():
    """An uneven two-way sample with extra instruments, a category, weights and a binary pair."""
    data = fsdml.datasets.make_pliv((14, 12), n_rows=400, imbalance=0.3, random_state=1)
    rng = np.random.default_rng(1)
    data["z2"] = data.z + data.d / 2 + rng.normal(size=400)
    data["z3"] = rng.normal(size=400) + data.x1
    data["w"] = rng.normal(size=400) + 0.3 * data.x2
    data["g"] = rng.choice(["a", "b", "c"], 400)
    data["pop"] = rng.uniform(0.5, 3, 400)
    data["offer"] = 1.0 * (0.3 * data.x1 + rng.logistic(size=400) > 0)
    data["t"] = 1.0 * (2.5 * data.offer - 1.2 + 0.2 * data.x2 + rng.logistic(size=400) > 0)
    data["count"] = rng.poisson(np.exp(0.1 * data.d.clip(-8, 8) + 0.2 * data.x1)).astype(float)
    data["z"] += data.d / 3  # strong in so few clusters, though no longer exogenous
    return data


@pytest.fixture(scope="session")
def blp():
    import pyblp

    data = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
    outside = 1 - data.groupby("market_ids").shares.transform("sum")
    return data.assign(y=np.log(data.shares) - np.log(outside))
