"""Panels with persistent time shocks, and networks. The coefficient on d is one."""

import numpy as np
import pandas as pd

FORMULA = "y ~ d + nuis(x1 + x2 + x3)"


def _frame(draws, rng, **labels):
    x1, x2, x3, v, u = draws
    g = x1 + 0.4 * x2**2
    t = 1.0 * (0.5 * x1 + 0.5 * v + rng.logistic(size=len(g)) > 0)
    columns = {"y": 1.5 * g + v + u, "d": g / 2 + v, "x1": x1, "x2": x2, "x3": x3, "t": t}
    return pd.DataFrame({**columns, "yt": t + g + u, **labels})


def persistent(rng, width, n_periods, rho):
    shocks = rng.standard_normal((width, n_periods))
    for t in range(1, n_periods):
        shocks[:, t] = rho * shocks[:, t - 1] + np.sqrt(1 - rho**2) * shocks[:, t]
    return shocks


def panel(seed, rho, n_firms=50, n_years=40, loadings=False, common_scale=0.7):
    """Each variable is 0.5 firm + 0.7 AR(ρ) year + 0.5 row. With `loadings`, firms feel the year's
    shock unequally, so that year effects do not remove it.
    """
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(n_firms * n_years), n_years)
    own, common = rng.standard_normal((5, n_firms)), persistent(rng, 5, n_years, rho)
    exposure = rng.standard_normal(n_firms)[firm] if loadings else 1
    draws = 0.5 * own[:, firm] + common_scale * exposure * common[:, year]
    draws += 0.5 * rng.standard_normal(draws.shape)
    return _frame(draws, rng, firm=firm, year=1980 + year)


def network(seed, n_nodes=40, directed=True, density=1.0, node_scale=1.0, n_years=1, rho=0.0):
    """Each variable is node + node + row, scaled. A sparse network has log-normal degrees."""
    rng = np.random.default_rng(seed)
    a, b = np.divmod(np.arange(n_nodes**2), n_nodes)
    kept = a != b if directed else a < b
    if density < 1:
        pull = np.exp(0.8 * rng.standard_normal(n_nodes))
        kept &= rng.random(len(a)) < density * pull[a] * pull[b] / pull.mean() ** 2
    a, b, year = a[kept].repeat(n_years), b[kept].repeat(n_years), np.arange(n_years)
    year, nodes = np.tile(year, kept.sum()), node_scale * rng.standard_normal((5, n_nodes))
    draws = nodes[:, a] + nodes[:, b] + rng.standard_normal((5, len(a)))
    draws += (n_years > 1) * persistent(rng, 5, n_years, rho)[:, year]
    draws /= np.sqrt(2 * node_scale**2 + 1 + (n_years > 1))
    return _frame(draws, rng, a=a, b=b, year=year)
