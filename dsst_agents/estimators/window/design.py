"""The design: everything that a node knows before it starts, and nothing of the truth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import InputSpec
from dsst_agents.core.packing import pack, unpack
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.window.powers import Unrolled
from dsst_agents.protocol import estimator as protocol
from dsst_agents.protocol.chunks import Internals

# Fields that have another key in the design file, whose bytes make the fingerprint.
_STORED_AS = {"process_noise_rms": "wander"}


@dataclass(frozen=True, eq=False)
class Design(protocol.Design):
    """The model, the window and the compression matrix D.

    The state splits into tracked coordinates, ``to_tracked @ x``, and hidden ones: stable modes
    that too few sensors see. A window of N samples gives z = C Theta xi, where xi is the tracked
    state at its first sample, and z moves on by F. Nodes with fewer channels are padded with zeros.
    Equations are those of docs/method.md.
    """

    # The model
    dt: float
    units: Array  # the user's state is this times the state here; ones, unless badly scaled
    A: Array
    B: Array
    C: Array  # nodes x channels x n
    channels: Array  # per node; none for a relay
    input: InputSpec | None
    measurement_noise: Array  # nodes x channels
    process_noise: Array
    s: int
    trusted: Array
    # The modes
    from_tracked: Array  # orthonormal columns
    to_tracked: Array
    modal_basis: Array
    modal_ends: Array
    hidden_start: float  # (8): the unknown hidden state is within start * rate**t + floor
    hidden_rate: float
    hidden_floor: float
    # The window
    U: Array  # N x m, orthonormal
    clean: Array  # an orthonormal basis of the clean windows of N samples, or N + 1 if need be
    F: Array
    Theta: Array | Unrolled  # m x n x tracked; a large one is stored as an empty vector
    rounding: float  # (7): what rounding can do to z, per unit of |C_i| |x|
    process_noise_rms: Array  # (6), nodes x channels: what process noise does to a window
    # The compression: D[row[i], i] = weights[i], and the rest of column i is zero
    row: Array  # -1 for a relay
    weights: Array  # nodes x channels
    # The network
    edges: Array
    roots: Array  # the nodes, from the most central
    depth: int  # the longest path in the spanning tree
    laplacian_range: Array  # lambda_2 and lambda_max
    tracker: str
    decoder: str | None
    plugin_path: list[str]
    exchanges: int = 1  # per tick, for `consensus`
    # The known part of a reading, feedthrough @ u + offset, which a node subtracts first
    feedthrough: Array | None = None  # nodes x channels x inputs
    offset: Array | None = None  # nodes x channels
    epsilon: float | None = None  # the user's tolerance for the sanity check
    # For `paper`. The witness keeps the pools above, whatever D the user gives.
    compression: Array | None = None  # v x nodes, on readings that are not weighted
    gains: list[float | None] | None = None  # k_P and k_I
    edge_weights: Array | None = None  # one for each of `edges`
    witness: bool = True
    record: list[str] | None = None
    hidden_rounding: float = 0.0  # (8): what rounding leaves in hidden modes, per unit of state
    # (20): the standard deviations in (3), for the bounds and for the tests, which are no fewer
    bound_sigmas: float = SIGMAS
    naming_sigmas: float = SIGMAS

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def window(self) -> int:
        return len(self.U)

    @property
    def v(self) -> int:
        return int(self.row.max(initial=-1)) + 1

    @property
    def widening(self) -> float:
        """The factor k_t / k_b by which a bound is widened before it enters a test."""
        return self.naming_sigmas / self.bound_sigmas

    @property
    def certifies(self) -> bool:
        return self.witness

    @cached_property
    def entries(self) -> Array:
        """An averaging tracker's D, for each channel of the readings: v x nodes x channels."""
        if self.compression is not None:
            return self.compression[:, :, None] * (self.weights != 0)
        return (self.row == np.arange(self.v)[:, None])[:, :, None] * self.weights

    @property
    def internals(self) -> Internals | None:
        if not self.record:
            return None
        v, p, channels = self.entries.shape
        D = np.einsum("gic,cd->gcid", self.entries, np.eye(channels))
        return {
            "names": list(self.record),
            "shape": [v * channels, len(self.F)],
            "compression": D.reshape(v * channels, p * channels).tolist(),
            "window_basis": self.U.tolist(),
        }

    def weights_at(self, node: int) -> dict[int, float]:
        """Return the weights of the node's links by neighbour, with neighbours numbered from 1."""
        weights = np.ones(len(self.edges)) if self.edge_weights is None else self.edge_weights
        links, ends = np.nonzero(self.edges == node)
        others = self.edges[links, 1 - ends] + 1
        return dict(zip(others.tolist(), weights[links].tolist(), strict=True))

    def to_bytes(self) -> bytes:
        if isinstance(self.Theta, Unrolled):
            return replace(self, Theta=np.zeros(0)).to_bytes()
        stored = unpack(super().to_bytes())
        return pack({_STORED_AS.get(name, name): value for name, value in stored.items()})

    @classmethod
    def from_fields(cls, values: Mapping[str, Any]) -> Self:
        names = {key: name for name, key in _STORED_AS.items()}
        fields = {names.get(key, key): value for key, value in values.items()}
        if fields["Theta"].ndim == 1:
            fields["Theta"] = Unrolled(fields["A"], fields["U"], fields["from_tracked"])
        return super().from_fields(fields)
