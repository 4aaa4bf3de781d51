"""Logit demand for automobiles, clustered by car model and by year.

The data are those of Berry, Levinsohn and Pakes (1995, 1999), as extracted by Andrews, Gentzkow
and Shapiro (2017) and distributed with pyblp. Needs fsdml's `examples` extra.
"""

import numpy as np
import pandas as pd
import pyblp

import fsdml

cars = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION)
outside_share = 1 - cars.groupby("market_ids").shares.transform("sum")
cars["utility"] = np.log(cars.shares) - np.log(outside_share)

instruments = "demand_instruments0 + demand_instruments1 + demand_instruments4"
result = fsdml.dml(
    f"utility ~ prices | {instruments} + nuis(hpwt + air + mpd + space)",
    data=cars,
    cluster=["clustering_ids", "market_ids"],
).fit("adaptive")

print(result.summary(), end="\n\n")
print(result.wald_test("prices = 0"))
print(result.j_test())
