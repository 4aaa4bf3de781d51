"""A panel with several outcomes, for the tests of sets of fits."""

import numpy as np
import pandas as pd


def outcomes(gaps=False, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([range(40), range(15)], names=["firm", "market"]).to_frame()
    data = data.reset_index(drop=True)
    n = len(data)

    def shock():
        return (
            rng.normal(size=n) + rng.normal(size=40)[data.firm] + rng.normal(size=15)[data.market]
        )

    data[["x1", "x2", "x3", "z"]] = rng.normal(size=(n, 4))
    data["d"] = data.z + data.x1 + shock() / 2
    box = 9.0 * ((data.x1 > 0) & (data.x2 > 0))
    data["boxed"] = box + rng.normal(size=n)
    common = shock()
    for k in range(3):
        data[f"y{k}"] = data.d + k * data.x2 + common + shock() / 2
    if gaps:
        data["y2"] = data.y2.mask((data.firm < 4) | (rng.random(n) < 0.1))
    return data.assign(
        t=1.0 * (data.x1 / 2 + rng.logistic(size=n) > 0),
        w=rng.uniform(1, 2, n),
        region=np.array(["West", "East", "North"])[data.firm % 3],
        market_size=rng.normal(size=15)[data.market],
        high=np.where(data.y0 > 0, "yes", "no"),
        first=np.array([0, 0, 6, 10])[data.firm % 4],
    )
