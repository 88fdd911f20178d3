"""From W to a certified estimate of the state now."""

import math
from typing import NamedTuple

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import EPS, TINY
from dsst_agents.estimators.window.decoder import Decoder
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.protocol.reports import Reason

_LARGE = 500  # nodes times rows, from which a network waits out a wave of changes
_QUIET, _LONGEST_WAIT = 3, 12  # ticks


class Estimate(NamedTuple):
    x: Array
    bound: float
    entries: Array  # a bound on each entry of the error
    xi: Array  # the tracked state at the window's first tick
    metric_bound: float  # on its error, as all sensors together see it
    scale: float  # the size of what the plant rounds
    age: int  # of the oldest data in it
    excluded: frozenset[int]  # row ids


class Certifier:
    def __init__(self, model: Geometry) -> None:
        self._model = model
        self._decoder = Decoder(model)
        self._final = model.dynamics.growth(model.window - 1)
        self._hidden = model.design.hidden_start > 0
        self._rounding = 2 * EPS * (model.window + model.design.n) * self._final.x**2
        self._decoded: tuple[int, tuple[int, int]] | None = None  # the last success, and its sets
        self._changed = 0, (0, 0)  # when the sets last changed, and to what
        self._failed_with: tuple[int, int] | None = None

    @property
    def unpooled(self) -> bool:
        """Whether this node's sensor should take a row of its own.

        After failures the pools that remain may be too few although the sensors are enough.
        Every node sees that, and leaves its pool until the pools would do again.
        """
        return self._failed_with is not None

    def estimate(self, now: int, W: Partial, alive: int) -> Estimate | Reason | None:
        """None if the last estimate is to be carried on for now."""
        model, dynamics = self._model, self._model.dynamics
        if W.oldest < model.length - 1:
            return Reason.FILLING
        # With since <= oldest, the liars in W were all lying at one tick: there are at most s.
        if alive & ~W.heard or W.since > W.oldest:
            self._decoded = None
            return Reason.SETTLING
        if self._in_flux(now, sets := (W.pooled, W.alone)):
            return None
        self._decoded = None
        rows = model.rows(*sets)
        age, start = now - W.oldest, now - model.window + 1
        known, hidden, unseen = None, 0.0, 0.0
        if self._hidden:
            hidden, unseen = dynamics.hidden_radius(now), dynamics.hidden_radius(start - age)
        if model.drive:
            states, size = model.drive.window(now - model.length + 1)
            free = model.drive.hidden(start) - states[-model.window]
            known = states[-1] + dynamics.power(model.window - 1).dot(free)
            unseen += size + norm(free)
        tolerances = rows.tolerances(age, W.inflation)
        data = rows.data(W.rows, tolerances, unseen)
        solution = self._decoder.decode(now, rows, data, W.accused)
        if isinstance(solution, Reason):
            return solution
        certificate = rows.certificate(solution.excluded)
        if certificate is None:
            return self._too_few(W)
        if self._failed_with is not None:
            self._reconsider(W)

        misfit = solution.residuals + solution.tolerance
        if tolerances.gaussian is not None:  # the certificate has a tighter account of that noise
            misfit -= tolerances.gaussian
        bound, metric_bound = certificate.bounds(misfit, tolerances.noise)
        entries = certificate.entries(misfit, tolerances.noise)
        x = model.to_now.dot(solution.state)
        if known is not None:
            x += known
        scale = solution.size + unseen
        bound += self._final.x_drift + hidden + self._rounding * scale + TINY
        if not math.isfinite(bound):
            return Reason.TOO_FEW
        entries += self._final.entry_drift + (self._rounding * scale + TINY)
        if hidden:
            entries += hidden * model.hidden_share
        self._decoded = now, sets
        excluded = self._decoder.excluded
        return Estimate(x, bound, entries, solution.state, metric_bound, scale, age, excluded)

    def _in_flux(self, now: int, sets: tuple[int, int]) -> bool:
        """News of an attack arrives sensor by sensor, and each new set must be factored anew."""
        if sets != self._changed[1]:
            self._changed = now, sets
        if self._decoded is None or self._decoded[1] == sets:
            return False
        large = self._model.p * self._model.v >= _LARGE
        return large and now < min(self._changed[0] + _QUIET, self._decoded[0] + _LONGEST_WAIT)

    def _too_few(self, W: Partial) -> Reason:
        model = self._model
        if len(W.rows) == (W.pooled | W.alone).bit_count():
            return Reason.TOO_FEW
        if model.rows(0, (W.pooled | W.alone) & ~W.accused).certificate(frozenset()) is None:
            return Reason.TOO_FEW
        self._failed_with = W.pooled | W.alone, W.accused
        return Reason.SETTLING

    def _reconsider(self, W: Partial) -> None:
        sensors = W.pooled | W.alone
        if self._failed_with != (sensors, W.accused):
            pools = self._model.rows(sensors & ~W.accused, 0).certificate(frozenset())
            self._failed_with = None if pools else (sensors, W.accused)
