"""The part of each nonlinear term in the gap between an estimate and that with linear controls.

Let B be the dictionary and the added terms, and z̄ the instruments, both net of the linear controls
and fixed effects. Let γ₁ be the ridge coefficients of y − d′θ̂ on B, and γ₂ those of its residual.
Then, exactly,

    θ̂ − θ_linear = −Σ_j (z̄′d)⁻¹ (z̄′B_j) (γ₁ + γ₂)_j.

This is Gelbach's (2016) decomposition, with γ₂ added because a smoother is not a projection. See
"The gap from linear controls" in docs/methods/default-learner.md.
"""

from __future__ import annotations

import numpy as np

from fsdml._typing import Array
from fsdml.learners.linear.basis import Basis
from fsdml.learners.linear.rules import Rule
from fsdml.sample.controls import Controls
from fsdml.support.linalg import solve_psd


def contributions(
    gram: Array, basis: Basis, rule: Rule, z: Array, d: Array, residual: Array
) -> Array | None:
    """Return each term's part in θ̂ − θ_linear, as (the basis's terms, parameters).

    `gram` is the Gram matrix of the constant, the basis and the targets. `z` and `d`, each
    (targets, parameters), combine the targets into the instruments and the treatments, and
    `residual` (targets,) combines them into y − d′θ̂. Returns None unless the linear terms are all
    in use and unpenalised.
    """
    first = 1 + basis.n_added
    linear = np.r_[0, first : first + basis.n_linear]
    is_linear = np.isin(rule.active, linear)
    if is_linear.sum() < len(linear) or rule.ridge[is_linear].any() or rule.shift.any():
        return None
    curved, ridge = rule.active[~is_linear], rule.ridge[~is_linear]
    parts, size = np.zeros((1 + basis.size, d.shape[1])), len(curved)
    if not size:
        return parts[1:]
    rest = np.r_[curved, 1 + basis.size : len(gram)]
    cross = gram[np.ix_(linear, rest)]
    net = gram[np.ix_(rest, rest)] - cross.T @ solve_psd(gram[np.ix_(linear, linear)], cross)
    penalised, on_targets = net[:size, :size] + np.diag(ridge), net[:size, size:]
    scale = np.sqrt(np.diagonal(gram)[curved] + ridge) + 1e-150
    gamma = solve_psd(penalised, on_targets @ residual[:, None], scale)
    gamma += solve_psd(penalised, ridge[:, None] * gamma, scale)  # B′ residual = ridge × γ
    parts[curved] = -np.linalg.solve(z.T @ net[size:, size:] @ d, (on_targets @ z * gamma).T).T
    return parts[1:]


def sources(basis: Basis, controls: Controls) -> list[str]:
    """Name what each of the basis's terms belongs to: an added term, a control or a pair."""
    order = list(dict.fromkeys(controls.origin(j).term for j in range(controls.size)))
    owners = [{controls.origin(j).term} for j in basis.columns]
    owners += [owners[spline[0]] for spline in basis.ramps]
    owners += [owners[dummies[0]] for dummies in basis.base_levels]
    for left, right in basis.products:  # a factor may itself be an earlier product
        owners.append(owners[left] | owners[right])
    added = () if basis.added is None else basis.added.texts
    return [*added, *(" × ".join(sorted(own, key=order.index)) for own in owners)]
