"""Give a learner to each role in a model: the outcome, the treatment and the instrument."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fsdml.errors import check_option
from fsdml.learners.base import Learner
from fsdml.learners.stack import resolve

ROLES = ("outcome", "treatment", "instrument")


def resolve_roles(learner: Any) -> dict[str, Learner]:
    """Return a learner for each role. A dict's missing roles get the default."""
    if not isinstance(learner, Mapping):
        return dict.fromkeys(ROLES, resolve(learner))
    for role in learner:
        check_option("learner role", role, ROLES)
    return {role: resolve(learner.get(role, "auto")) for role in ROLES}
