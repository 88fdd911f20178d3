"""Finding the modes of A. Eigenvalues that differ only by rounding form one mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from dsst_agents.core.arrays import Array, Modal, places_of
from dsst_agents.core.progress import announce
from dsst_agents.core.tolerances import EPS

_MARGINAL = 1e-9  # a mode this close to the unit circle counts as unstable
_SCHUR_ERROR = 50 * EPS  # the Schur form's backward error over sqrt(n) |A|, with a margin
_NULL = 1e-10  # a direction that A - a I shrinks below this share of |A| is an eigenvector
_WORTH_BALANCING = 8  # the states are rescaled only if that shrinks |A| by this factor


@dataclass(frozen=True, eq=False)
class Mode:
    """One real eigenvalue of A, or one conjugate pair, with the directions that belong to it."""

    eigenvalue: complex
    eigenvectors: Array  # orthonormal columns; as many as the geometric multiplicity
    subspace: Array  # a real orthonormal basis of the invariant subspace

    @property
    def stable(self) -> bool:
        return abs(self.eigenvalue) < 1 - _MARGINAL


def describe(eigenvalue: complex) -> str:
    real = round(eigenvalue.real, 10) + 0.0
    if abs(eigenvalue.imag) < 1e-10:
        return f"{real:.6g}"
    return f"{real:.6g} ± {abs(eigenvalue.imag):.6g}i"


def balancing_units(A: Array) -> Array:
    """Return powers of two that rescale badly scaled states, or ones if they are scaled well.

    The smallest is one, so that a limit on the state's norm holds in these units too.
    """
    balanced, (units, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    if _WORTH_BALANCING * np.linalg.norm(balanced) >= np.linalg.norm(A):
        return np.ones(len(A))
    return units / units.min()


def find_modes(A: Array) -> list[Mode]:
    """Return the modes of A, with the eigenvalue of largest magnitude first."""
    announce("finding the modes")
    balanced, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    triangle, vectors = scipy.linalg.schur(balanced, output="complex")
    size = max(float(np.linalg.norm(balanced, 2)), 1e-300)
    tolerance = _SCHUR_ERROR * size * np.sqrt(len(A))
    while True:
        modes = _modes(triangle, vectors, scale, size, _cluster(triangle, tolerance))
        if span(modes, len(A)).shape[1] == len(A):
            return modes
        # A cluster was joined but its conjugate was not. At worst this ends with a single cluster.
        tolerance *= 2


def _modes(triangle: Array, vectors: Array, scale: Array, size: float, labels: Array) -> list[Mode]:
    """Make a mode of each cluster or conjugate pair of clusters. `scale` undoes the balancing."""
    values = np.diag(triangle)
    modes = []
    for label in range(labels.max() + 1):
        chosen = labels == label
        count = int(chosen.sum())
        mean = complex(values[chosen].mean())
        real = labels[np.argmin(np.abs(values - mean.conjugate()))] == label
        if not real and mean.imag < 0:
            continue
        ordered, basis, *_ = scipy.linalg.lapack.ztrsen(chosen, triangle, vectors, job="N")
        # The mean of a cluster is accurate even where its members scatter, as in a Jordan block.
        _, strengths, right = np.linalg.svd(ordered[:count, :count] - mean * np.eye(count))
        multiplicity = max(1, int(np.sum(strengths <= _NULL * size)))
        basis = scale[:, None] * basis[:, :count]
        eigenvectors = np.linalg.qr(basis @ right[-multiplicity:].conj().T)[0]
        basis = np.linalg.qr(basis)[0]
        span = np.linalg.svd(np.hstack([basis.real, basis.imag]), full_matrices=False)[0]
        subspace = span[:, : count if real else 2 * count]
        modes.append(Mode(complex(mean.real) if real else mean, eigenvectors, subspace))
    return sorted(modes, key=lambda mode: -abs(mode.eigenvalue))


def _cluster(triangle: Array, tolerance: float) -> Array:
    """Join neighbouring eigenvalues if the point between them is an eigenvalue to rounding."""
    values = np.diag(triangle)
    distance = np.abs(values[:, None] - values) + 1.0  # zero would mean "no edge"
    tree = minimum_spanning_tree(np.triu(distance, 1)).tocoo()
    joined = np.zeros(distance.shape, dtype=bool)
    for i, j in zip(tree.row, tree.col, strict=True):
        shifted = triangle - (values[i] + values[j]) / 2 * np.eye(len(values))
        reciprocal = scipy.linalg.lapack.zgecon(shifted, 1.0)[0]  # 1 / |inverse|, estimated
        joined[i, j] = not reciprocal > tolerance
    return connected_components(joined, directed=False)[1]


def modal_coordinates(modes: Sequence[Mode], within: Array) -> Modal:
    """Return modal coordinates for the subspace whose orthonormal basis is `within`."""
    basis = within.T @ span(modes, len(within))
    return Modal(basis, np.linalg.pinv(basis), places_of(mode.subspace.shape[1] for mode in modes))


def span(modes: Sequence[Mode], n: int) -> Array:
    """Return the bases of the modes' subspaces, side by side."""
    return np.hstack([np.zeros((n, 0))] + [mode.subspace for mode in modes])
