"""Modal coordinates, and a local observer of those that a node's sensor sees.

A plant is *decomposable* if it has a basis V, in which A is block diagonal, such that each sensor
sees a block wholly or not at all. Distinct eigenvalues always give one.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.estimators.rivals.gains import option
from dsst_agents.plugin import Array, Model

LASTING = 1 - 1e-9  # an eigenvalue of this magnitude does not decay
_CLOSE = 1e-5  # eigenvalues this near are one: rounding splits a triple one by 6e-6
_SEEN = 1e-8  # of a unit direction, in an observability staircase
# An observer's error is to shrink by at least this factor a tick. A quick one amplifies noise.
_DECAY_IF_EXACT, _DECAY_IF_NOISY = 0.7, 0.98
_MOST_GAIN = 1e5  # beyond which rounding, or one lost sample, upsets an observer
_RESIDUAL = 1e-6  # of Riccati's equation, over the size of P; a sound solution leaves far less
_TRIES = 12  # each time with the square root of the last decay


class Block(NamedTuple):
    eigenvalue: complex
    basis: Array  # n x size, orthonormal


def describe(eigenvalue: complex) -> str:
    imaginary = f" ± {eigenvalue.imag:.6g}i" if eigenvalue.imag > _CLOSE else ""
    return f"{eigenvalue.real:.6g}{imaginary}"


def _span(columns: Array) -> Array:
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > _SEEN]


def observable(A: Array, C: Array) -> Array:
    """An orthonormal basis of the span of C', A'C', ..."""
    sizes = np.linalg.norm(C, axis=1)
    basis = new = _span((C[sizes > 0] / sizes[sizes > 0, None]).T)
    while new.shape[1] and basis.shape[1] < len(A):
        new = A.T @ new / max(1.0, np.abs(A).max())
        for _ in range(2):  # the second pass removes what rounding left
            new = new - basis @ (basis.T @ new)
        new = _span(new)
        basis = np.hstack([basis, new])
    return basis


def eigenspaces(A: Array) -> list[Block]:
    """The real invariant subspace of each distinct eigenvalue, or conjugate pair."""
    from scipy.linalg import schur
    from scipy.sparse.csgraph import connected_components

    values = np.linalg.eigvals(A)
    values = values.real + 1j * np.abs(values.imag)
    count, label = connected_components(np.abs(values[:, None] - values) < _CLOSE)
    blocks = []
    for k in range(count):

        def inside(real: float, imaginary: float, k: int = k) -> bool:
            return bool(label[np.abs(values - complex(real, abs(imaginary))).argmin()] == k)

        _, vectors, size = schur(A, sort=inside)
        blocks.append(Block(complex(values[label == k].mean()), vectors[:, :size]))
    return sorted(blocks, key=lambda block: -abs(block.eigenvalue))


def _split(A: Array, block: Block, sights: list[Array]) -> list[Block]:
    """Split a repeated eigenvalue's subspace by what each sensor sees of it, smallest first."""
    size = block.basis.shape[1]
    duals, parts = np.zeros((size, 0)), []
    for seen in sorted((_span(block.basis.T @ each) for each in sights), key=lambda s: s.shape[1]):
        known = _span(duals)
        if (new := _span(seen - known @ (known.T @ seen))).shape[1]:
            parts.append(seen if new.shape == seen.shape else _span(seen @ (seen.T @ new)))
            duals = np.hstack([duals, parts[-1]])
    unseen = np.linalg.svd(np.hstack([duals, np.zeros((size, size))]))[0][:, duals.shape[1] :]
    basis = block.basis @ np.linalg.pinv(np.hstack([duals, unseen])).T
    ends = np.cumsum([part.shape[1] for part in parts])
    pieces = [np.linalg.qr(each)[0] for each in np.split(basis, ends, axis=1) if each.size]
    invariant = all(np.abs(A @ V - V @ (V.T @ A @ V)).max() < _CLOSE for V in pieces)
    return [Block(block.eigenvalue, V) for V in pieces] if invariant else [block]


def decompose(model: Model) -> dict[str, Any]:
    """The basis V and its inverse W, and for each node what it sees and its observer."""
    A = model.A
    sights = [observable(A, C) for C in model.C.values()]
    whole = eigenspaces(A)
    blocks = [piece for block in whole for piece in _split(A, block, sights)]
    V = np.hstack([block.basis for block in blocks])
    W = np.linalg.inv(V)
    owner = np.repeat(np.arange(len(blocks)), [block.basis.shape[1] for block in blocks])
    sees, partly = np.zeros((2, len(sights), len(A)), bool)
    for i, seen in enumerate(sights):
        missed = np.linalg.norm(W - W @ seen @ seen.T, axis=1) / np.linalg.norm(W, axis=1)
        sees[i] = ~np.isin(owner, owner[missed > _CLOSE])
        touched = np.abs(seen.T @ V).max(axis=0, initial=0.0) > _CLOSE
        partly[i] = np.isin(owner, owner[touched]) & ~sees[i]
    return {
        "V": V,
        "W": W,
        "modal_A": W @ A @ V * (owner[:, None] == owner),
        "modes": [describe(blocks[k].eigenvalue) for k in owner],  # for each coordinate
        "lasting": np.array([abs(blocks[k].eigenvalue) >= LASTING for k in owner]),
        "repeated": [
            describe(block.eigenvalue)
            for block in whole
            if abs(block.eigenvalue) >= LASTING
            and block.basis.shape[1] > 1 + (block.eigenvalue.imag > _CLOSE)
        ],
        "sees": sees,
        "partly": partly,
        "observers": [_observer(model, i, seen) for i, seen in enumerate(sights, 1)],
    }


def _observer(model: Model, node: int, seen: Array) -> dict[str, Any]:
    """The gain K on the observable part, and the rate at which its error decays.

    K is the steady Kalman gain of the plant A / decay, so (I - K C) A decays at least that fast.
    """
    from scipy.linalg import solve_discrete_are

    A, C, R = seen.T @ model.A @ seen, model.C[node] @ seen, model.R[node]
    found = {"basis": seen, "gain": np.zeros(C.T.shape), "rate": float(bool(seen.size))}
    decay = option(model, "decay", _DECAY_IF_NOISY if R.any() else _DECAY_IF_EXACT)
    if not seen.size:
        return found
    size = np.linalg.norm(C)
    C, R = C / size, R / size**2
    noise = R.trace() or 1e-6 * model.Q.trace() or 1.0  # an exact sensor far outdoes the model
    Q = seen.T @ model.Q @ seen / noise + 1e-9 * np.eye(len(A))
    R = R / noise + (1e-9 if R.any() else 1) * np.eye(len(C))
    for _ in range(_TRIES):
        with suppress(np.linalg.LinAlgError, ValueError):
            P = solve_discrete_are(A.T / min(decay, 1), C.T, (Q + Q.T) / 2, R)
            K = np.linalg.solve(C @ P @ C.T + R, C @ P).T
            rate = float(np.abs(np.linalg.eigvals(A - K @ C @ A)).max())
            residual = A @ (P - K @ C @ P) @ A.T / min(decay, 1) ** 2 + Q - P
            solved = np.linalg.norm(residual) <= _RESIDUAL * np.linalg.norm(P)
            if solved and rate < 1 and np.linalg.norm(K) < _MOST_GAIN:
                return found | {"gain": K / size, "rate": rate}
        decay **= 0.5
    return found


def stalled(design: Mapping[str, Any]) -> list[str]:
    nodes = [i for i, each in enumerate(design["observers"], 1) if each["rate"] >= 1]
    problem = f"The local observers of nodes {nodes} barely see a mode, and do not converge."
    return [problem] if nodes else []


class LocalObserver:
    """A Luenberger observer, x <- x + K (y - C x), which stays at the tick of its last sample."""

    def __init__(self, model: Model, design: Mapping[str, Any], node: int) -> None:
        own = design["observers"][node - 1]
        self._model = model
        self._C = model.C[node]
        self._onto_seen = own["basis"] @ own["basis"].T
        self._K = own["basis"] @ own["gain"]
        self._W = design["W"]
        self._x = np.zeros(len(model.A))
        self._tick: int | None = None

    def read(self, samples: Mapping[int, Array]) -> None:
        for tick, y in samples.items():
            if self._tick is None or tick > self._tick:
                x = self._model.advance(self._x, tick if self._tick is None else self._tick, tick)
                innovation = y - self._C @ x
                x = self._onto_seen @ x + self._K @ np.where(np.isfinite(y), innovation, 0)
                self._x, self._tick = x if np.isfinite(x).all() else np.zeros(len(x)), tick

    def coordinates(self, tick: int) -> Array | None:
        """Return W x[tick], valid in the modes that the node sees; None before any sample."""
        if self._tick is None:
            return None
        return self._W @ self._model.advance(self._x, self._tick, tick)
