"""The plant as a run's scenario declares it, with each unknown input as a further state.

    x[t+1] = A x[t] + B u[t] + w,  w ~ N(0, G G')        y[t] = C x[t] + D u[t] + offset + v

It is read from the recording's own copy of the scenario, which needs no plug-in and no scipy.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.inputs import Input
from dsst_agents.protocol.chunks import Meta


@dataclass(frozen=True, eq=False)
class Declared:
    """The model to test m readings against. The last q of its n states are the unknown inputs."""

    A: Array  # n x n
    B: Array  # n x inputs
    C: Array  # m x n
    D: Array  # m x inputs
    offset: Array
    input: Input | None
    process_root: Array  # G, n x n
    process: Array  # a standard deviation for each of the first n - q states
    measurement: Array  # a standard deviation for each reading; correlations are left out
    calibration: Array
    gain: Array
    input_steps: Array  # q standard deviations
    x0_limit: float
    owner: Array  # the node of each reading, from 0; -1 for a row of C that no node reads
    recorded: tuple[int, Array] | None = None  # a tick, and the inputs applied from then on

    def under(self, start: int, u: Array) -> Self:
        """Return the model with the recorded inputs `u`, which a controller or a feed applied."""
        return replace(self, recorded=(start, u)) if u.size else self

    def inputs(self, start: int, stop: int) -> Array:
        u = np.zeros((stop - start, self.B.shape[1]))
        if self.input:
            u = self.input.between(start, stop)
        if self.recorded:
            first, applied = self.recorded
            rows = np.arange(start, stop) - first
            held = applied[rows.clip(0, len(applied) - 1)]
            inside = ((rows >= 0) & (rows < len(applied)))[:, None]
            u = np.where(inside & np.isfinite(held), held, u)
        return u

    def residuals(self, ticks: range, y: Array, x: Array) -> Array:
        """Return y - (C x + D u + offset), T x m, using each node's own x from T x p x n."""
        known = self.inputs(ticks.start, ticks.stop) @ self.D.T + self.offset
        residuals = np.full(y.shape, np.nan)
        with np.errstate(all="ignore"):
            for row in np.flatnonzero(self.owner >= 0).tolist():
                residuals[:, row] = y[:, row] - known[:, row] - x[:, self.owner[row]] @ self.C[row]
        return residuals

    def by_node(self, residuals: Array, p: int) -> list[float | None]:
        """Return the root mean square of each node's worst residual, or None if none is finite."""
        sizes, known = rms(residuals), np.isfinite(residuals).any(axis=0)
        worst: list[float | None] = [None] * p
        for row in np.flatnonzero(known).tolist():
            node = self.owner[row]
            worst[node] = max(worst[node] or 0.0, float(sizes[row]))
        return worst


def declared(meta: Meta) -> Declared | None:
    """Read the model from a recording's metadata, or return None if that does not hold it."""
    try:
        return _read(meta)
    except (LookupError, TypeError, ValueError):
        return None


def _read(meta: Meta) -> Declared:
    plant, n, m = meta["scenario"]["plant"], meta["n"], meta["outputs"]
    noise, unknown = plant.get("noise", {}), plant.get("unknown_input", {})
    known = Input(plant["input"], meta["dt"]) if plant.get("input") else None
    width, q = known.width if known else meta.get("inputs", 0), meta.get("unknown_inputs", 0)
    driven = plant if width else {}  # a B and D that nothing drives have no effect

    def sized(value: object, *shape: int) -> Array:
        return np.zeros(shape) + np.asarray(0.0 if value is None else value, float)

    A, root = np.eye(n + q), np.zeros((n + q, n + q))
    A[:n] = np.hstack([sized(plant["A"], n, n), sized(unknown.get("B"), n, q)])
    root[:n, :n] = np.diag(sized(noise.get("process"), n))
    if "process_covariance" in noise:
        values, vectors = np.linalg.eigh(sized(noise["process_covariance"], n, n))
        root[:n, :n] = vectors * np.sqrt(np.maximum(values, 0))
    root[n:, n:] = np.diag(steps := sized(unknown.get("step"), q))
    measurement = sized(noise.get("measurement"), m)
    if "measurement_covariance" in noise:
        measurement = np.sqrt(np.diag(sized(noise["measurement_covariance"], m, m)))
    owner = np.full(m, -1)
    for node, rows in enumerate(meta["sensors"]):
        owner[rows] = node
    return Declared(
        A=A,
        B=np.vstack([sized(driven.get("B"), n, width), np.zeros((q, width))]),
        C=np.hstack([sized(plant["C"], m, n), sized(unknown.get("D"), m, q)]),
        D=sized(driven.get("D"), m, width),
        offset=sized(plant.get("offset"), m),
        input=known,
        process_root=root,
        process=np.linalg.norm(root[:n], axis=1),
        measurement=measurement,
        calibration=sized(noise.get("calibration"), m),
        gain=sized(noise.get("gain"), m),
        input_steps=steps,
        x0_limit=float(plant.get("x0_limit", np.inf)),
        owner=owner,
    )
