"""From `security.risk` and `false_alarms` to standard deviations: (20) of docs/method.md.

A radius at k standard deviations fails with a chance of at most exp(-k^2 / 2), and the chances of
all radii add up. The bound is proved only while no honest sensor fails a test, so the risk pays
for the tests too: `false_alarms` can make them stricter than the risk needs, and never laxer.
"""

import math
from typing import NamedTuple, Self

from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.design.appraisal import Odds
from dsst_agents.estimators.window.standing import FORGIVEN_AFTER, round_trip

# Besides a node's blocks and fit: measurement and process noise in (16), the three terms of its own
# block and the drift in (17), the sample and two stretches of process noise in (18), and (8).
_OWN_RADII = 10


class Radii(NamedTuple):
    """How many radii of Gaussian noise must hold at a tick."""

    bound: int  # for one node's bounds
    tests: int  # for no honest sensor to stand accused

    @classmethod
    def of(cls, nodes: int, states: int, length: int, depth: int) -> Self:
        # Each block has process noise in the window and in transit. Each of at most n families has
        # n + 1 radii in (12), (13) and (14) have n + 1 each, and (8) has one.
        bound = 2 * nodes + (states + 2) * (states + 1) + 1
        # The decoder tests three terms of each block, and (17) and (18) take a fit for each family.
        at_a_node = 3 * nodes + 2 * states + _OWN_RADII
        lasts = length + FORGIVEN_AFTER + round_trip(depth)  # ticks, for a false accusation
        return cls(bound, nodes * at_a_node * lasts)

    def sigmas(self, risk: float | None, false_alarms: float | None) -> tuple[float, float]:
        """For the bound and for the tests. Each of the two takes half of the risk."""
        bound = least = naming = SIGMAS
        if risk is not None:
            bound, least = _sigmas(2 * self.bound, risk), _sigmas(2 * self.tests, risk)
        if false_alarms is not None:
            naming = _sigmas(self.tests, false_alarms)
        return bound, max(bound, least, naming)

    def odds(self, bound_sigmas: float, naming_sigmas: float) -> Odds:
        false_alarms = self.tests * math.exp(-(naming_sigmas**2) / 2)
        risk = self.bound * math.exp(-(bound_sigmas**2) / 2) + false_alarms
        return Odds(min(risk, 1.0), min(false_alarms, 1.0), bound_sigmas, naming_sigmas)


def _sigmas(radii: int, chance: float) -> float:
    return math.sqrt(2 * (math.log(radii) - math.log(chance)))
