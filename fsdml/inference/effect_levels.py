"""Choose one set of fixed effects among those that give every row the same sum."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fsdml._typing import Array, Codes
from fsdml.errors import Note, listing, warning
from fsdml.fixed_effects import effect_coefficients
from fsdml.frames.columns import sorted_order
from fsdml.sample.clusters import FixedEffects

RECOVERED = 1e-5  # the solver's error allowed in a sum of standard normal fixed effects


def named_effects(sums: Array, effects: FixedEffects) -> tuple[dict[str, pd.Series], list[Note]]:
    """Split each row's sum of fixed effects into a value for each level, sorted by label.

    As in fixest, the first fixed effect has the intercept, and the first level of each other one is
    zero. Where the levels fall into groups that no row connects, each group has such a reference.
    """
    orders = [sorted_order(effect.labels) for effect in effects]
    links = [_best_link(effects, k) for k in range(1, len(effects))]

    def normalised(values: list[Array]) -> list[Array]:
        for k, (j, of_earlier, of_own) in reversed(list(enumerate(links, start=1))):
            firsts = np.unique(of_own[orders[k]], return_index=True)[1]
            references = values[k][orders[k][firsts]]
            values[j] = values[j] + references[of_earlier]
            values[k] = values[k] - references[of_own]
        return values

    def estimated(total: Array) -> list[Array]:
        return normalised([each[:, 0] for each in effect_coefficients(total[:, None], effects)])

    # Random fixed effects are recovered from their sums only if the references identify them.
    rng = np.random.default_rng(0)
    truth = normalised([rng.standard_normal(effect.count) for effect in effects])
    found = estimated(np.sum([own[e.codes] for own, e in zip(truth, effects, strict=True)], axis=0))
    is_unique = np.abs(np.concatenate(truth) - np.concatenate(found)).max() < RECOVERED
    series = {
        effect.name: pd.Series(own[order], effect.labels[order], name=effect.name)
        for effect, own, order in zip(effects, estimated(sums), orders, strict=True)
    }
    if is_unique and not any(groups.any() for _, groups, _ in links):
        return series, []
    text = (
        f"The fixed effects {listing(series)} are nested, collinear or not connected, so they need "
        "more than one reference each. Their sum in each row is identified, but not every "
        "difference between two levels is."
    )
    return series, [warning(text)]


def _best_link(effects: FixedEffects, k: int) -> tuple[int, Codes, Codes]:
    """Return the earlier fixed effect with which effect k needs most references, and the groups."""
    links = [(j, *effects[j].components(effects[k])) for j in range(k)]
    return max(links, key=lambda link: link[1].max())
