"""Square-root arithmetic on covariances, P = S S', and their propagation over many ticks.

A prior of 1e6 beside a noise of 1e-6 exceeds float64's precision once it is squared, so sums of
covariances are formed from their roots.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, norm, spectral_radius
from dsst_agents.core.tolerances import EPS, TINY

_lower = lru_cache(16)(partial(np.tri, dtype=bool))
GONE = EPS**2  # a power whose entries are all below this leaves less than any rounding
# A square has lost digits if its terms exceed their sum this many times more than they would for
# a dense orthogonal matrix.
_CANCELLING = 4.0
# This part of an ellipsoid around a box is shared equally among the sides. It costs the longest
# side 3%, and keeps a huge one, as of a state that no sensor sees, from swelling the others.
_SHARED = 0.05
_FASTEST_DECAY = 0.5  # weights that fall faster gain little, and need a division by a small number


def square_root(*factors: Array) -> Array:
    """A lower triangular S with S S' = sum of F F', for factors F of shape (..., N, any)."""
    ends = list(accumulate(factor.shape[-1] for factor in factors))
    wide = np.empty((*max((factor.shape[:-1] for factor in factors), key=len), ends[-1]))
    for factor, end in zip(factors, ends, strict=True):
        wide[..., end - factor.shape[-1] : end] = factor
    packed: Any = np.linalg.qr(wide.mT, mode="raw")[0]  # R', with reflectors above the diagonal
    count = min(packed.shape[-2:])
    return np.where(_lower(packed.shape[-2], count), packed[..., :count], 0.0)


def covering_root(covariances: Array) -> Array:
    """A root of a matrix that is no smaller than any of a stack of them, in any direction."""
    cover = np.zeros(covariances.shape[1:])
    for covariance in covariances:
        values, vectors = np.linalg.eigh(covariance - cover)
        cover += (vectors * values.clip(min=0)) @ vectors.T
    values, vectors = np.linalg.eigh(cover)
    rounding = len(cover) * EPS * max(1.0, values[-1])  # the most that eigh moves an eigenvalue
    return vectors * np.sqrt(values.clip(min=0) + rounding)


def outer_sum(D: Array, E: Array, size: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the factors that D needs beside it to hold D delta + E epsilon, for two unit balls.

        D D' <- (1 + k) D D' + (1 + 1 / k) E E'                                          (19)

    Any k > 0 is valid. The ratio of E's `size` to D's gives the sum of the least size.
    """
    d, e = ((size(each) + TINY)[..., None, None] for each in (D, E))
    return np.sqrt(e / d) * D, np.sqrt(1 + d / e) * E


def size_in(units: Array) -> Callable[[Array], Array]:
    """Return the `size` for `outer_sum` that gives the least trace in these units."""
    return lambda root: block_norms((root / units[:, None]).reshape(*root.shape[:-2], -1))


def around_box(limits: Array, weights: Array) -> Array:
    """Return a diagonal E whose ellipsoid holds the box |d| <= `limits`, along the last axis.

    E_jj = limit_j / sqrt(a_j) does so for any shares a_j that sum to one. Shares in proportion to
    weight_j limit_j give the least weighted trace.
    """
    sides = weights * limits + TINY
    equal = 1 / np.maximum(np.count_nonzero(limits, axis=-1, keepdims=True), 1)
    shares = (1 - _SHARED) * sides / sides.sum(axis=-1, keepdims=True) + _SHARED * equal
    return np.asarray((limits / np.sqrt(shares))[..., None] * np.eye(limits.shape[-1]))


def reachable_root(A: Array, E: Array, ticks: int) -> Array:
    """Return a D whose ellipsoid holds the sum of A^i E epsilon_i over i < `ticks`.

    D D' is the sum of A^i E E' A'^i / a_i, for shares a_i that fall as the slowest mode does.
    """
    rate = min(max(spectral_radius(A), _FASTEST_DECAY), 1.0)
    total = ticks if rate == 1 else -math.expm1(ticks * math.log(rate)) / (1 - rate)
    return math.sqrt(total) * transition(A / math.sqrt(rate), E, ticks).noise_root


class Transition(NamedTuple):
    """Equation (4) for k ticks, without the known input. There may be a first axis of filters."""

    power: Array  # N x N: A^k
    noise_root: Array  # N x N, of Q_k = the sum of A^i Q A'^i over i < k
    peak: Array  # N x N: the largest size that each entry of a power had on the way


def transition(A: Array, noise_root: Array, ticks: int) -> Transition:
    """Compute A^k and a root of Q_k by repeated squaring: Q_(j+k) = A^k Q_j A'^k + Q_k.

    If A is far from normal, a square is a small difference of large terms, and its error grows in
    each later square. The ticks are then taken one at a time, whose rounding (3) allows for.
    """
    identity = np.eye(A.shape[-1])
    total = start = Transition(identity, 0 * noise_root, identity)
    one = stretch = Transition(A, noise_root, abs(A))
    for bit in range(ticks.bit_length()):
        if bit:
            terms, stretch = abs(stretch.power) @ abs(stretch.power), _then(stretch, stretch)
            if _cancels(terms, stretch.power):
                break
        if ticks >> bit & 1:
            total = stretch if total is start else _then(total, stretch)
    else:
        return total._replace(peak=np.maximum(total.peak, identity))
    total = start
    for _ in range(ticks):
        total = _then(total, one)
        if norm(total.power) < GONE:
            break
    return total


def _then(early: Transition, late: Transition) -> Transition:
    power = late.power @ early.power
    noise_root = square_root(late.power @ early.noise_root, late.noise_root)
    return Transition(power, noise_root, np.maximum(np.maximum(early.peak, late.peak), abs(power)))


def _cancels(terms: Array, square: Array) -> bool:
    side = np.sqrt(square.shape[-1])
    of_terms, of_sum = (np.linalg.norm(each, axis=(-2, -1)) for each in (terms, square))
    return bool((of_terms > _CANCELLING * side * np.maximum(of_sum, side)).any())
