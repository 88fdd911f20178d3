"""What many ticks of x <- A x + noise do: the power of A, and the noise that they gather."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import EPS
from dsst_agents.estimators.kalman.roots import square_root

GONE = EPS**2  # a power whose entries are all below this leaves less than any rounding
# Times what a dense orthogonal matrix has: how far the terms of a square may exceed their sum.
_CANCELLING = 4.0


class Transition(NamedTuple):
    """Equation (4) for k ticks, without the known input. There may be a first axis of filters."""

    power: Array  # N x N: A^k
    noise_root: Array  # N x N, of Q_k = the sum of A^i Q A'^i over i < k
    peak: Array  # N x N: the largest size that each entry of a power had on the way


def transition(A: Array, noise_root: Array, ticks: int) -> Transition:
    """By repeated squaring, Q_(j+k) = A^k Q_j A'^k + Q_k, for as long as that loses no digits.

    If A is far from normal, a square is a small difference of large terms, and its error grows in
    each later one. The ticks are then taken one at a time, which is what (3) allows for.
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
