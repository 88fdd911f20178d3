"""How a captured node changes partial sums, and the values of an averaging tracker."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.window.estimator import WindowEstimator
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Body, Partial
from dsst_agents.protocol.tampering import Tampering, Values, extreme_numbers, sometimes

_SHARE = 0.5  # of garbage in which each field beside the sums is extreme


class SumTampering(Tampering[Body]):
    """The values are each block's z, and then the payload. A block's size is none of them.

    They travel as sums, weighted by the sensors' noise. Here they are means, in the sensors' own
    units. So a lie of some `size` is one about each sensor, as it is under `kalman`.
    """

    def __init__(self, geometry: Geometry, witness: WindowEstimator | None) -> None:
        """`witness` makes this node's partial sums."""
        self._geometry = geometry
        self._witness = witness

    def values(self, tick: int, body: Body) -> Values:
        values = Values.mixed(tick, _flat(body) / (weights := self._weights(body)))
        if (partial := body.partial) is not None and (count := partial.sums[:, :-1].size):
            # z = U'Y with an orthonormal U, so each entry has the noise of one sum of readings.
            variances = self._geometry.totals(partial.pooled, partial.alone).variances
            deviations = np.sqrt(variances).repeat(count // variances.size)
            values.deviations[:count] = deviations / weights[:count]
        return values

    def with_values(self, tick: int, body: Body, numbers: Array) -> Body:
        old, weights = _flat(body), self._weights(body)
        return _filled(body, np.where(numbers == old / weights, old, numbers * weights))

    def _weights(self, body: Body) -> Array:
        """Return, for each value, the total weight that D gives the sensors in it."""
        geometry, (partial, payload) = self._geometry, body
        parts = [np.zeros(0)]
        if partial is not None:
            weights = np.abs(geometry.design.weights)
            parts.append(geometry.total(weights, partial.pooled, partial.alone).ravel())
        if payload is not None:
            parts.append(np.abs(geometry.columns.entries).sum(axis=1).ravel())
        totals = np.concatenate(parts)
        return np.where(totals > 0, totals, 1.0).repeat(len(geometry.design.F))

    def without_others(self, tick: int, body: Body) -> list[Body]:
        """The sum still speaks for all its nodes. A payload mixes them all, so none is sent."""
        if body.partial is None or self._witness is None:
            return [Body(None, None)]
        return [Body(self._witness.phi._replace(heard=body.partial.heard), None)]

    def as_new(self, then: int, now: int, body: Body) -> Body:
        if body.partial is None:
            return body
        return body._replace(partial=body.partial._replace(oldest=body.partial.oldest + now - then))

    def extreme(self, tick: int, body: Body, rng: np.random.Generator) -> Body:
        partial, payload = _filled(body, extreme_numbers(rng, len(_flat(body))))
        return Body(partial and self._extreme_sum(tick, partial, rng), payload)

    def _extreme_sum(self, tick: int, honest: Partial, rng: np.random.Generator) -> Partial:
        geometry = self._geometry
        everyone, sensors = (1 << geometry.p) - 1, geometry.sensors
        some = sensors & int.from_bytes(rng.bytes(geometry.p // 8 + 1), "little")
        claims = [
            (0, 0, 0, 0),
            (everyone, 0, 0, sensors),
            (everyone, sensors, 0, 0),
            (everyone, 0, sensors, sensors),
            (everyone, some, sensors & ~some, some),
            (honest.heard, honest.pooled, honest.alone, honest.heard & sensors),
        ]
        heard, pooled, alone, flagged = sometimes(rng, honest[:4], claims, _SHARE)
        blocks = len(geometry.block_ids(pooled, alone))
        return Partial(
            heard,
            pooled,
            alone,
            flagged,
            oldest=sometimes(rng, honest.oldest, (0, tick), _SHARE),
            since=sometimes(rng, honest.since, (0, tick), _SHARE),
            inflation=sometimes(rng, honest.inflation, (1.0, 999.0), _SHARE),
            sums=extreme_numbers(rng, blocks * geometry.width).reshape(blocks, geometry.width),
        )


def _flat(body: Body) -> Array:
    partial, payload = body
    z = np.zeros(0) if partial is None else partial.sums[:, :-1].ravel()
    return z if payload is None else np.append(z, payload)


def _filled(body: Body, numbers: Array) -> Body:
    """Return the body with these numbers in the places of `_flat`."""
    partial, payload = body
    if partial is not None:
        sums = partial.sums.copy()
        z = sums[:, :-1]
        z[:], numbers = numbers[: z.size].reshape(z.shape), numbers[z.size :]
        partial = partial._replace(sums=sums)
    return Body(partial, None if payload is None else numbers.reshape(payload.shape))
