"""How a captured node changes the array of an estimator that follows the public protocol."""

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.tampering import Tampering

Body = Array | None


class ArrayTampering(Tampering[Body]):
    """Extreme values keep the array's shape, which is all that a plug-in can ask of its form."""

    def without_others(self, tick: int, body: Body) -> list[Body]:
        """Nothing tells the others' part of an array, so none is sent. The link stays up."""
        return [None]
