"""The size of the tests across a set of fits, when every null hypothesis is true."""

import numpy as np
import pandas as pd
from common import arguments, publish, remembered

import fsdml

OUTCOMES = [f"y{k}" for k in range(10)]
SAMPLES = 500
# The clusters, and the options of each design.
DESIGNS = {
    "Ten outcomes, 40×30": ((40, 30), {}),
    "The same, 20×15": ((20, 15), {}),
    "40×30, each outcome missing in other rows and firms": ((40, 30), {"gaps": True}),
    "40×30, one outcome in three samples of firms": ((40, 30), {"split": "region"}),
}


def sample(shape, rng, gaps):
    """Draw outcomes with a correlation of about 0.5, which the treatment does not affect."""
    data = pd.MultiIndex.from_product(map(range, shape), names=["firm", "market"]).to_frame()
    data = data.reset_index(drop=True)

    def shock():
        by_firm, by_market = (rng.normal(size=count) for count in shape)
        return rng.normal(size=len(data)) + (by_firm[data.firm] + by_market[data.market]) / 2

    data = data.assign(x1=shock(), x2=shock(), region=data.firm % 3)
    curve, common = data.x1 / 2 + data.x2**2 / 4, shock()
    data["d"] = curve + shock()
    for name in OUTCOMES:
        absent = (rng.random(len(data)) < 0.1) | (rng.random(shape[0]) < 0.2)[data.firm]
        data[name] = (curve + common + shock()).mask(gaps & absent)
    return data


def rejections(design, seed):
    shape, options = design
    data = sample(shape, np.random.default_rng(seed), options.get("gaps", False))
    left = "y0" if "split" in options else " + ".join(OUTCOMES)
    model = fsdml.dml(
        f"{left} ~ d + nuis(x1 + x2)", data, cluster="firm + market", split=options.get("split")
    )
    found = {}
    for cov_type in ("adaptive", "psd"):
        fits = model.fit(cov_type)
        found[f"{cov_type} unadjusted"] = fits.summary_frame().pvalue.min() < 0.05
        found[f"{cov_type} adjusted"] = fits.adjusted_pvalues("d", n_draws=20_000).min() < 0.05
        found[f"{cov_type} equality"] = fits.equality_test("d").pvalue < 0.05
    return found


if __name__ == "__main__":
    options, rows = arguments(__doc__), []
    for name, design in DESIGNS.items():
        rates = remembered(f"family {name}", rejections, design, SAMPLES, options).mean()
        tests = ("unadjusted", "adjusted", "equality")
        cells = [f"{rates[f'adaptive {test}']:.3f} ({rates[f'psd {test}']:.3f})" for test in tests]
        rows.append([name, *cells])
    headers = ["Design", "Any p-value", "Any Romano–Wolf p-value", "Test of equality"]
    publish(rows, headers, "coverage.md", "family", options.write)
