"""A staggered design whose trends depend nonlinearly on the controls, clustered two ways."""

import numpy as np
import pandas as pd
from scipy.special import softmax

ROLES = {"unit": "unit", "time": "year", "cohort": "first"}
FORMULA = "y ~ nuis(x1 + x2)"
COHORTS = np.array([0, 2003, 2004, 2006])


def effect(first, year):
    return np.where((first > 0) & (year >= first), 1 + 0.3 * (year - first), 0.0)


def staggered(seed, n_units=2000, n_states=40, n_industries=30, n_years=6):
    """Controls, adoption and each year's shocks all have state and industry parts."""
    rng = np.random.default_rng(seed)
    state, industry = rng.integers(n_states, size=n_units), rng.integers(n_industries, size=n_units)

    def mix(width):
        by_state, by_industry = (rng.standard_normal((width, n)) for n in (n_states, n_industries))
        own = rng.standard_normal((width, n_units))
        return (by_state[:, state] + by_industry[:, industry] + own) / np.sqrt(3)

    x1, x2, pull = mix(3)
    index = 0.4 * x1 + 0.3 * np.tanh(x2**2 - 1) + 0.4 * pull
    chances = softmax(np.array([0 * x1 + 0.8, index, 0.7 * index, 0.4 * index]), axis=0)
    first = COHORTS[(rng.random(n_units) > chances.cumsum(axis=0)).sum(axis=0)]
    year = 2001 + np.arange(n_years)[:, None]
    trend = (year - 2001) * (0.4 * np.sin(1.5 * x1) + 0.2 * x2**2)
    y = x1 + 2 * (first > 0) + trend + effect(first, year) + mix(n_years)
    units = {"state": state, "industry": industry, "x1": x1, "x2": x2, "first": first}
    columns = {"unit": np.arange(n_units), "year": year, "y": y, **units}
    return pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()})
