"""A bound on the error of a state, whichever blocks lie and however the state was found.

Take a family of subsets of the blocks such that any s liars miss at least one subset J. On that
one, T_J (x - x_hat) = r_J - noise_J, with r the residuals. So for an output matrix P,

    |P (x - x_hat)| <= |P T_J^+| |r_J| + |P T_J^+ noise_J|,

and the largest right-hand side over the family is a bound. This is equation (12) of
docs/method.md. It is Lemma 6 in the paper's Section 6.2, with the worst case taken over few
subsets, not over all sets of 2s sensors.

A small problem uses every way to leave out s blocks. A larger one is cut into parts, and s + 1
shares are dealt among them: some part holds fewer liars than shares, so it is enough to leave out
one block fewer than its shares from each part. Where such subsets do not see the whole state,
each mode gets a family of its own, drawn from the blocks that see it, and the bounds add up.
"""

from collections.abc import Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.effort import SVD, spend
from dsst_agents.core.tolerances import RANK_CUT, SIGMAS
from dsst_agents.ssr.problem import Problem

_QUICK = 64  # subsets in a family that can be factored within a tick
_THOROUGH = 4096  # subsets in the family of a mode that no quick family determines
_DETERMINED = 1e-11  # a subset's smallest useful singular value, relative to its largest
_LEAK = 1e-7  # the share of what is wanted that rounding may put in undetermined directions
# Modes that are nearly parallel have large coordinates. The leak into one must still be a small
# share of the state's error, since the bound has no term for it.
_MOST_LEAK = 1e-4
_BATCH = 2_000_000  # floats factored at once, to limit the memory


class _Gains(NamedTuple):
    members: Array  # subsets x blocks, of zeros and ones
    spectral: Array  # outputs x subsets: the 2-norm of P T_J^+
    frobenius: Array  # the same with the Frobenius norm
    per_entry: Array  # subsets x entries of the first output: the norm of each row of P T_J^+


class Certificate:
    """Turns residuals into the error bound (12), with the gains of one or more families.

    `sigma` is the standard deviation of each block's independent Gaussian noise, and `tail` the
    number of standard deviations that the bounds allow for.
    """

    def __init__(self, families: Sequence[_Gains], kept: Array, sigma: Array, tail: float) -> None:
        members = np.vstack([family.members for family in families])
        self._kept = kept
        self._members = members[:, kept]
        self._starts = np.cumsum([0] + [len(family.members) for family in families[:-1]])
        spectral = np.hstack([family.spectral for family in families])
        frobenius = np.hstack([family.frobenius for family in families])
        per_entry = np.vstack([family.per_entry for family in families]).T
        self._outputs = len(spectral)
        # A row for the norm of each output, then for each entry of the first; a column for each J
        self._gains = np.vstack([spectral, per_entry])

        sigma = (members * sigma).max(axis=1, initial=0)  # of each subset
        # |G v| <= (|G|_F + tail |G|) sigma for white noise v: its rms, and its tail.
        # A scalar needs only the tail.
        noise = np.vstack([frobenius + tail * spectral, tail * per_entry]) * sigma
        self._noise = noise if sigma.any() else None

    @property
    def gain(self) -> float:
        """The worst 2-norm gain from the blocks to the first output."""
        return float(np.maximum.reduceat(self._gains[0], self._starts).sum())

    def bounds(self, errors: Array, amplification: float) -> tuple[list[float], Array]:
        """A bound on the norm of each output's error, and one on each entry of the first's.

        `errors` is each block's residual plus the radius of all its errors but the independent
        Gaussian ones, whose standard deviation is at most `amplification` times its sigma.
        """
        errors = errors.take(self._kept)
        radii = np.sqrt(self._members.dot(errors * errors))  # |errors_J| for each subset J
        each = self._gains * radii
        if self._noise is not None:
            each += self._noise * amplification
        # The worst subset of each family, summed over the families
        worst = np.maximum.reduceat(each, self._starts, 1)
        # One family is the usual case, and numpy's sum is slow to start.
        total = worst.ravel() if len(self._starts) == 1 else worst.sum(axis=1)
        return total[: self._outputs].tolist(), total[self._outputs :]


def certify(
    problem: Problem,
    kept: Array,
    liars: int,
    outputs: Sequence[Array],
    sigma: Array,
    tail: float = SIGMAS,
) -> Certificate | None:
    """Certify the `kept` blocks. None: `liars` of them can hide a change, or it is undecided."""
    n = problem.T.shape[2]
    trusted = kept[problem.trusted[kept]].tolist()
    doubted = kept[~problem.trusted[kept]]
    family = _family(problem.grams, doubted, liars, _QUICK)
    if gains := _gains(problem.T, [trusted + subset for subset in family], np.eye(n), outputs):
        return Certificate([gains], kept, sigma, tail)
    if _ways(len(doubted), liars) <= _QUICK:
        return None

    families = []
    modal = problem.modal
    if not np.abs(modal.basis @ modal.inverse - np.eye(n)).max() <= _LEAK:
        return None  # the modes' parts do not add up to the state
    for block in modal.blocks:
        basis, inverse = modal.basis[:, block], modal.inverse[block]
        seen = problem.T @ basis
        seeing = np.linalg.norm(seen, axis=(1, 2)) > _DETERMINED * problem.strengths
        grams = seen.transpose(0, 2, 1) @ seen
        targets = [output @ basis for output in outputs]
        for limit in (_QUICK, _THOROUGH):
            family = _family(grams, doubted[seeing[doubted]], liars, limit)
            if gains := _gains(problem.T, [trusted + J for J in family], inverse, targets):
                families.append(gains)
                break
        else:
            return None
    return Certificate(families, kept, sigma, tail)


def _ways(blocks: int, liars: int) -> int:
    return comb(blocks, min(liars, blocks))


def _family(grams: Array, blocks: Array, liars: int, limit: int) -> list[list[int]]:
    """Return at most about `limit` large subsets of `blocks`, such that any `liars` miss one."""
    if len(blocks) <= liars:
        return [[]]
    for count in range(1, liars + 2):
        shares = [(liars + 1 + k) // count for k in range(count)]
        sizes = list(shares)
        for _ in range(len(blocks) - liars - 1):
            sizes[min(range(count), key=lambda k: sizes[k] / shares[k])] += 1
        if sum(comb(size, share - 1) for size, share in zip(sizes, shares, strict=True)) <= limit:
            break
    parts = _deal(grams, blocks, sizes) if count > 1 else [blocks.tolist()]
    return [
        list(subset)
        for part, share in zip(parts, shares, strict=True)
        for subset in combinations(part, len(part) - share + 1)
    ]


def _deal(grams: Array, blocks: Array, sizes: list[int]) -> list[list[int]]:
    """Split the blocks into parts; in turn, each part takes the block that adds most to it."""
    own = grams[blocks]
    flat = own.reshape(len(own), -1)
    mean = own.mean(axis=0)
    floor = 1e-3 * mean + (RANK_CUT * mean.trace() + 1e-300) * np.eye(len(mean))
    held = np.tile(floor, (len(sizes), 1, 1))
    parts: list[list[int]] = [[] for _ in sizes]
    free = np.ones(len(own), dtype=bool)
    for turn in range(max(sizes)):
        scores = np.linalg.inv(held).reshape(len(sizes), -1) @ flat.T
        for k in range(len(sizes))[:: -1 if turn % 2 else 1]:
            if len(parts[k]) < sizes[k]:
                best = int(np.argmax(np.where(free, scores[k], -np.inf)))
                free[best] = False
                held[k] += own[best]
                parts[k].append(int(blocks[best]))
    return parts


def _gains(
    T: Array, family: list[list[int]], wanted: Array, outputs: Sequence[Array]
) -> _Gains | None:
    """Gains to ``output @ wanted @ x``; None if a subset does not determine ``wanted @ x``."""
    count, height, n = T.shape
    members = np.zeros((len(family), count))
    spectral, frobenius = np.zeros((2, len(outputs), len(family)))
    per_entry = np.zeros((len(family), len(outputs[0])))
    if n == 0:
        return _Gains(members, spectral, frobenius, per_entry)
    if not all(family) or height == 0:
        return None
    width = max(*map(len, family), -(-n // height))
    index = np.full((len(family), width), count)  # short subsets are padded with a zero block
    for k, subset in enumerate(family):
        index[k, : len(subset)] = subset
        members[k, subset] = 1
    padded = np.concatenate([T, np.zeros((1, height, n))])
    step = max(1, _BATCH // (width * height * n))
    for start in range(0, len(family), step):
        batch = slice(start, start + step)
        stacked = padded[index[batch]].reshape(-1, width * height, n)
        spend(3 * stacked.size * n + len(stacked) * SVD * n**3)
        _, values, right = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
        coordinates = wanted @ right.transpose(0, 2, 1)
        weak = (values <= _DETERMINED * values[:, :1])[:, None, :]
        if np.abs(coordinates * weak).max() > min(_LEAK * np.abs(wanted).max(), _MOST_LEAK):
            return None
        inverse = coordinates / np.where(weak, np.inf, values[:, None, :])
        for k, output in enumerate(outputs):
            gain = output @ inverse
            squares = np.linalg.eigvalsh(gain.transpose(0, 2, 1) @ gain)
            spectral[k, batch] = np.sqrt(squares[:, -1])
            frobenius[k, batch] = np.linalg.norm(gain, axis=(1, 2))
            if k == 0:
                per_entry[batch] = np.linalg.norm(gain, axis=2)
    return _Gains(members, spectral, frobenius, per_entry)
