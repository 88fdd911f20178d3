"""Refusing, before it starts, a design step that would take too much memory or time."""

from typing import NamedTuple

from dsst_agents.core.effort import SECOND
from dsst_agents.errors import InputError
from dsst_agents.formats import limits
from dsst_agents.scenario.loaded import Scenario

_MODES = 1500  # finding the modes was measured to cost this many operations times n^3
_PER_LINK = 400  # operations (20 ns) for each link and node in a search for shortest paths


class Cost(NamedTuple):
    """The estimated memory and work of one part of a design step, and how to reduce them."""

    floats: float
    operations: float
    cause: str  # as in "900 states"
    cure: str


def require_affordable(scenario: Scenario, *own: Cost) -> None:
    """Raise InputError if the common costs and the estimator's `own` exceed the limits."""
    n, p, links = states(scenario), scenario.nodes, len(scenario.edges)
    parts = [
        *own,
        Cost(20 * n**2, _MODES * n**3, f"the modes of {n:,} states", "reduce the model"),
        Cost(
            floats=0,
            operations=_PER_LINK * p * (p + 2 * links),
            cause=f"the paths among {p:,} nodes with {links:,} links",
            cure="use fewer nodes or links",
        ),
    ]
    size = 8 * sum(part.floats for part in parts)
    seconds = sum(part.operations for part in parts) / SECOND
    if size > limits.DESIGN_BYTES:
        worst = max(parts, key=lambda part: part.floats)
        need = f"{size / 2**30:,.1f} GiB, above the limit of {limits.DESIGN_BYTES / 2**30:g}"
    elif seconds > limits.DESIGN_SECONDS:
        worst = max(parts, key=lambda part: part.operations)
        need = f"{seconds / 60:,.1f} minutes, above the limit of {limits.DESIGN_SECONDS / 60:g}"
    else:
        return
    raise InputError(
        f"{scenario.source}: the design would take about {need}, above all for {worst.cause}; "
        f"{worst.cure}"
    )


def states(scenario: Scenario) -> int:
    """Count the states to estimate, which include one for each unknown input."""
    unknown = scenario.unknown_input
    return len(scenario.A) + (len(unknown.step) if unknown else 0)
