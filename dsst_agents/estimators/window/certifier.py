"""From W to a certified estimate of the state now. Equations are those of docs/method.md."""

import math
from dataclasses import dataclass

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.budget import Bound, block_errors
from dsst_agents.estimators.window.decoder import Decoder
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.estimators.window.standing import CLEARED_AFTER, round_trip
from dsst_agents.protocol.reports import Reason

# A large network waits out a wave of changes, since factoring for each would overrun the tick.
_LARGE = 500  # nodes times rows of D
_CALM = 3  # ticks without a change, after which the wave has passed
_LONGEST_WAIT = 12  # ticks since the last estimate, lest steady change put it off for ever

Sets = tuple[int, int]  # two sets of sensors


@dataclass(slots=True)
class Estimate:
    x: Array
    bound: Bound
    tracked_bound: float  # its norm without the hidden state
    xi: Array  # the tracked state at the window's first tick
    metric_bound: float  # on |M (error of xi)|: as all sensors see it, with the odds of a test
    size: float  # of all that the plant rounds
    age: int  # of the oldest data in it
    excluded: frozenset[int]  # block ids


class Certifier:
    """Decodes W, and bounds the error of the result whichever s sensors lie."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._decoder = Decoder(geometry)
        self._sets: Sets = (0, 0)  # pooled and alone, as last seen
        self._changed_at = 0  # when they became so
        self._decoded_sets: Sets | None = None  # those of the last attempt, if it succeeded
        self._decoded_at = 0
        self._recent_size = 0.0  # of (8), as of that tick
        self._failed_with: Sets | None = None  # sensors and flagged, if their pools are too few
        self._flagged = 0  # as last seen
        self._active_at = -math.inf  # the last estimate, or a change of the flagged after one

    @property
    def unpooled(self) -> bool:
        """Whether this node's sensor should stand alone.

        After failures the pools that remain may be too few although the sensors are enough.
        Every node sees that, and leaves its pool until the pools would do again.
        """
        return self._failed_with is not None

    def estimate(self, now: int, W: Partial, alive: int) -> Estimate | Reason | None:
        """Return an estimate, or why there is none; or None if the last one is to be carried on."""
        geometry = self._geometry
        if W.oldest < geometry.length - 1:
            return Reason.FILLING
        if W.flagged != self._flagged and self._expects_return(now, W):
            self._active_at = now
        self._flagged = W.flagged
        incomplete = alive & ~W.heard
        # Windows that no estimate has validated must have fitted their trajectories over one
        # common window of time. Otherwise an old liar and a new one might both be among them.
        mixes_attacks = W.since > W.oldest
        if incomplete or mixes_attacks:
            self._decoded_sets = None
            return Reason.SETTLING
        sums, sets = W.sums, (W.pooled, W.alone & ~W.flagged)
        if W.alone & W.flagged:
            # A known lie may be an old one, so it would count beside the s liars of today.
            sums = sums.take(geometry.blocks_without(W.pooled, W.alone, W.flagged), 0)
        if sets != self._sets:
            self._sets = sets
            self._changed_at = now
        if self._decoded_sets != sets and self._waits(now):
            return None
        self._decoded_sets = None

        age = now - W.oldest
        known, untracked_size = geometry.untracked(now, age)
        blocks = geometry.blocks(*sets)
        tolerances = blocks.tolerances(age, W.inflation)  # (9)
        data = blocks.data(sums, tolerances, untracked_size)  # (10)
        solution = self._decoder.decode(now, blocks, data)
        if isinstance(solution, Reason):
            return solution
        certificate = blocks.certificate(solution.excluded)
        if certificate is None:
            return self._too_few(now, W._replace(alone=sets[1], sums=sums))
        if self._failed_with is not None:
            self._reconsider(W._replace(alone=sets[1]))

        xi = solution.state
        # x[now] = A^(N-1) xi + what the input adds
        x = geometry.to_now.dot(xi)
        if known is not None:
            x += known
        errors = block_errors(solution, tolerances)  # (11)
        norms, entries = certificate.bounds(errors, tolerances.amplification)  # (12)
        size = solution.size + untracked_size
        fade = geometry.design.hidden_rate ** (abs(now - self._decoded_at) / 2)
        recent = max(size, fade * self._recent_size)
        bound, tracked = geometry.budget.estimate(norms[0], entries, now, size, recent)  # (13)
        if not math.isfinite(bound.norm):
            return Reason.TOO_FEW
        self._decoded_sets = sets
        self._decoded_at = self._active_at = now
        self._recent_size = recent
        metric = norms[1] * geometry.design.widening
        return Estimate(x, bound, tracked, xi, metric, size, age, self._decoder.excluded)

    def _expects_return(self, now: int, W: Partial) -> bool:
        """Whether a sensor that has stopped lying or been silent may still be on its way back."""
        patience = self._geometry.length + CLEARED_AFTER + round_trip(now - W.oldest)
        return now - self._active_at <= patience

    def _waits(self, now: int) -> bool:
        """News of an attack arrives sensor by sensor, and each new set must be factored anew."""
        if self._decoded_sets is None or self._geometry.p * self._geometry.v < _LARGE:
            return False
        return now < min(self._changed_at + _CALM, self._decoded_at + _LONGEST_WAIT)

    def _too_few(self, now: int, W: Partial) -> Reason:
        """The blocks certify nothing. If the sensors would, each alone, leave the pools."""
        sensors = W.pooled | W.alone
        if len(W.sums) < sensors.bit_count() and self._suffice(sensors & ~W.flagged):
            self._failed_with = sensors, W.flagged
            return Reason.SETTLING
        reachable = W.heard & self._geometry.sensors
        if reachable != sensors and self._expects_return(now, W) and self._suffice(reachable):
            return Reason.SETTLING
        return Reason.TOO_FEW

    def _suffice(self, sensors: int) -> bool:
        return self._geometry.blocks(0, sensors).certificate(frozenset()) is not None

    def _reconsider(self, W: Partial) -> None:
        """Return to the pools if they would do again."""
        sensors = W.pooled | W.alone
        if self._failed_with != (sensors, W.flagged):
            pools = self._geometry.blocks(sensors & ~W.flagged, 0).certificate(frozenset())
            self._failed_with = None if pools else (sensors, W.flagged)
