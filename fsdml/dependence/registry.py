"""The table of the kinds of dependence."""

from fsdml.dependence import dyads, space, time
from fsdml.dependence.base import Kind

KINDS: list[type[Kind]] = [
    time.TimeLabels,
    dyads.DyadLabels,
    space.SpaceLabels,
]
