"""Bias and coverage of every score on a 50×50 array, and the orthogonality check's error rates."""

import numpy as np
import pandas as pd
from common import CLUSTER, arguments, publish, remembered
from scipy.special import expit, ndtr

import fsdml

SIZE = 50
FIRM, MARKET = np.indices((SIZE, SIZE)).reshape(2, -1)


def mix(rng):
    """A standard normal with equal firm, market and row parts."""
    parts = rng.normal(size=SIZE)[FIRM] + rng.normal(size=SIZE)[MARKET] + rng.normal(size=SIZE**2)
    return parts / np.sqrt(3)


def chance(rng):
    """A uniform that is correlated within firms and within markets."""
    return ndtr(mix(rng))


def draw(case, rng):
    """Return the outcome, treatment, instrument and controls. The true coefficient is 0.5."""
    x1, x2, x3 = mix(rng), mix(rng), mix(rng)
    g, m = np.sin(x1) + 0.3 * x2**2 + 0.3 * x1 * x3, 0.5 * x1 + 0.25 * (x2**2 - 1)
    z = 1.0 * (chance(rng) < expit(m))
    if case in ("ate", "att"):
        d, y = z, z * (0.5 + 0.3 * x3) + g + mix(rng)  # x3 is independent of the treatment
    elif case == "late":
        taste = mix(rng)
        d = z * (taste + 0.3 * x1 > -0.5)  # one-sided non-compliance
        y = 0.5 * d + g + 0.5 * taste + mix(rng)
    elif case == "logit":
        d = m + mix(rng)
        y = 1.0 * (chance(rng) < expit(0.5 * d + g - 0.3))
    elif case == "poisson":
        d = 0.5 * m + mix(rng)
        y = rng.poisson(np.exp(0.5 * d + 0.5 * g + 0.5 * mix(rng)))
    else:  # the effects are the cluster means of the controls, so the two are correlated
        effects = (np.bincount(FIRM, x1)[FIRM] + np.bincount(MARKET, x2)[MARKET]) / SIZE
        d = 0.5 * (m + effects) + mix(rng)
        index = 0.5 * d + 0.5 * (g + effects)
        y = (
            index + mix(rng)
            if case == "linear, fe()"
            else rng.poisson(np.exp(index + 0.5 * mix(rng)))
        )
    columns = {"y": y, "d": d, "z": z, "x1": x1, "x2": x2, "x3": x3}
    return pd.DataFrame({**columns, "firm": FIRM, "market": MARKET})


def estimate(case, seed):
    data, score = draw(case, np.random.default_rng(seed)), case.split(",")[0]
    text = f"y ~ d{' | z' if score == 'late' else ''} + nuis(x1 + x2 + x3)"
    text += " + fe(firm + market)" if "fe()" in case else ""
    result = fsdml.dml(text, data, cluster=CLUSTER, score=score).fit()
    low, high = result.conf_int().loc["d"]
    return {"error": result.params["d"] - 0.5, "covers": low <= 0.5 <= high}


def orthogonal(theta, data, eta):
    return (data.y - eta["l"] - theta[0] * (data.d - eta["m"])) * (data.d - eta["m"])


def plug_in(theta, data, eta):
    return (data.y - eta["l"] - theta[0] * (data.d - eta["m"])) * data.d


def flagged(setting, seed):
    score, learned = setting
    rng = np.random.default_rng(seed)
    x1, x2 = mix(rng), mix(rng)
    m, g = 0.5 * x1 + 0.25 * x2**2, np.sin(x1) + 0.5 * x2
    d = m + mix(rng)
    columns = {"y": d + g + mix(rng), "d": d, "x1": x1, "x2": x2, "firm": FIRM, "market": MARKET}
    nuisances = {"l": "y ~ x1 + x2", "m": "d ~ x1 + x2"} if learned else {"l": m + g, "m": m}
    model = fsdml.MomentModel(
        score, pd.DataFrame(columns), nuisances=nuisances, start={"d": 0}, cluster=CLUSTER
    )
    return {"flagged": not model.fit().check_orthogonality().passed}


def main():
    options, rows = arguments(__doc__), []
    for case in ("ate", "att", "late", "logit", "poisson", "linear, fe()", "poisson, fe()"):
        fits = remembered(f"score {case}", estimate, case, 500, options)
        bias, sd = fits.error.mean(), fits.error.std()
        rows.append(
            [case, f"{bias:.4f}", f"{sd:.4f}", f"{abs(bias) / sd:.2f}", f"{fits.covers.mean():.3f}"]
        )
    publish(
        rows,
        ["Score", "Bias", "SD", "Bias ÷ SD", "Coverage"],
        "coverage.md",
        "scores",
        options.write,
    )
    rows = []
    for score in (orthogonal, plug_in):
        rates = [
            remembered(
                f"flagged {score.__name__} {learned}", flagged, (score, learned), 500, options
            ).flagged.mean()
            for learned in (False, True)
        ]
        rows.append([score.__name__.replace("_", "-"), *(f"{rate:.1%}" for rate in rates)])
    headers = ["Score", "Flagged, true nuisances", "Flagged, learned nuisances"]
    publish(rows, headers, "coverage.md", "orthogonality", options.write)


if __name__ == "__main__":
    main()
