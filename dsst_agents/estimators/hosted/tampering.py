"""How a captured node changes the array of an estimator that follows the public protocol."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.tampering import Tampering, extreme_numbers, sometimes

Body = Array | None
_SHARE = 0.15  # of garbage with another shape; few, since an estimator cannot use such an array


class ArrayTampering(Tampering[Body]):
    """The values are the array's entries."""

    def without_others(self, tick: int, body: Body) -> list[Body]:
        """Nothing tells the others' part of an array, so none is sent. The link stays up."""
        return [None]

    def extreme(self, tick: int, body: Body, rng: np.random.Generator) -> Body:
        usual = () if body is None else body.shape
        shape = sometimes(rng, usual, [(), (0,), (2, 0, 3), (*usual[:1], 2)], _SHARE)
        return extreme_numbers(rng, int(np.prod(shape))).reshape(shape)
