"""The detector's hypotheses about which readings have a bias, and how they branch and merge."""

import math
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.predictor import SPANS, Errors

DURATION = 100  # ticks that a bias is expected to last before it ends or changes
AGES = np.append(SPANS[1:], np.inf)  # where each class of ages but the last ends
_KEPT = 24  # hypotheses, which differ in the readings that have a bias, or in its sign or age
_MERGED = 96  # the likeliest successors, of which those that agree in all that are merged
_CLEAR = 3.0  # standard errors of its size, from which a jump shows whose it is
_BEATEN = 10.0  # nats behind the leader
_NOTHING = 1.0  # times a reading's usual slow error
_SIZES = 10.0  # a bias is equally likely in each factor of e, over about 5 of them and either sign


class Hypotheses(NamedTuple):
    """A row for each hypothesis, the likeliest first. One of them has no bias."""

    score: Array  # the log of its probability, up to a constant
    bias: Array  # m
    age: Array  # m: ticks since the bias jumped up; infinite if its size comes from its level
    jump: Array  # m: the size to which it jumped up, if that jump was clear; else infinite
    information: Array  # m: the inverse of the bias's variance
    means: Array  # z of the readings less the bias
    drift: Array  # m: the slow mean of its prediction errors
    level: Array  # the part of the score that is the log density of its present level

    @classmethod
    def without_bias(cls, m: int, means: int) -> "Hypotheses":
        score, none = np.zeros(1), np.zeros((1, m))
        return cls(score, none, none, none, none, np.zeros((1, means)), none, score)

    @property
    def unbiased(self) -> int:
        """The row of the hypothesis that has no bias."""
        return int(self.bias.any(axis=1).argmin())

    def take(self, rows: Array) -> "Hypotheses":
        return Hypotheses(*(each.take(rows, axis=0) for each in self))

    def without_beaten_rivals(self) -> "Hypotheses":
        """Drop the hypotheses that are far behind a clear bias, and blame others in its place.

        Of two sensors that disagree, the quieter one looks the more honest at every tick. A frozen
        sensor would thus in time pass the blame to its neighbour.
        """
        biased, beaten = self.bias != 0, self.score < self.score[0] - _BEATEN
        if not beaten[self.unbiased]:
            return self
        rivals = biased.any(axis=1) & (biased[0] > biased).any(axis=1)
        return self.take(np.flatnonzero(~(beaten & rivals)))


class Moves(NamedTuple):
    """How biases may change in one step. A chance is given by its logarithm."""

    start: Array  # hypotheses x m; minus infinity where no bias may start
    change: Array | float
    end: Array | float
    open: Array  # m, Boolean: the readings whose bias may start, change or end
    sudden: bool  # by a jump, which shows the bias's size far better than its level does


class Branched(NamedTuple):
    hypotheses: Hypotheses
    parents: Array  # the row that each came from
    change: Array  # m: of its biases


def age_class(age: Array) -> Array:
    """Return the class of each age: under 4 ticks, under 16, older, and without a jump."""
    return AGES.searchsorted(age, side="right")


def _size_prior(size: Array, usual: Array) -> Array:
    """Return the density of a bias's size. One within the `usual` error is hardly a fault."""
    return np.asarray(np.abs(size) / (size**2 + usual**2) / _SIZES)


def branched(found: Hypotheses, e: Array, errors: Errors, moves: Moves, usual: Array) -> Branched:
    """Let one bias of each hypothesis start, change or end, so as to explain its errors `e`.

    The scores must already count the density of `e`. The size of a bias that starts or changes is
    integrated out by Laplace's method.
    """
    (count, m), bias = e.shape, found.bias
    biased, sharpness = bias != 0, np.where(moves.open, errors.precision.diagonal(), 1)
    pull = e @ errors.precision * moves.open
    distance = errors.distance(e)[:, None]
    before = np.where(moves.open, found.score[:, None] - errors.log_density(distance), -np.inf)

    best = pull / sharpness
    rest = np.maximum(distance - pull * best, 0)
    variance = (errors.freedom + rest) / (errors.freedom + errors.readings) / sharpness
    width = np.sqrt(2 * np.pi * variance) * _size_prior(bias + best, np.sqrt(usual**2 + variance))
    chance = np.where(biased, moves.change, moves.start)
    changed = before + errors.log_density(rest) + np.log(width + 1e-300) + chance
    without = np.maximum(distance + bias * (2 * pull + bias * sharpness), 0)
    # A bias that has shrunk to nothing ends, or it would take the place of a real one.
    vanished = biased & moves.open & (np.abs(bias) < _NOTHING * usual)
    chance = np.where(vanished, 0.0, moves.end)
    ended = np.where(biased, before + errors.log_density(without) + chance, -np.inf)
    unchanged = np.where(vanished.any(axis=1), -np.inf, found.score)

    scores = np.column_stack([changed, ended, unchanged])
    anew = np.abs(bias + best) > 2 * np.abs(bias)
    ages = np.where(anew, 0, found.age) if moves.sudden else np.full(bias.shape, np.inf)
    clear = moves.sudden & (best**2 > _CLEAR**2 * variance)
    jumps = np.where(anew, np.where(clear, np.abs(bias + best), np.inf), found.jump)
    chosen, score = _merged(scores, _kinds(bias, found.age), _kinds(bias + best, ages))
    parents, move = np.divmod(chosen, 2 * m + 1)
    changes = np.hstack([best, -bias, np.zeros((count, 1))])
    change = (np.arange(m) == move[:, None] % m) * changes.take(chosen)[:, None]
    found = found.take(parents)
    found = found._replace(
        score=score,
        bias=found.bias + change,
        age=np.where(change != 0, ages[parents], found.age),
        jump=np.where(change != 0, jumps[parents], found.jump),
        information=np.where(change != 0, 1 / variance[parents], found.information),
    )
    return Branched(found, parents, change)


def _kinds(bias: Array, age: Array) -> Array:
    """Return a byte for each bias, which gives its sign and the class of its age; 0 for none."""
    return np.asarray((bias != 0) * (1 + (bias < 0) + 2 * age_class(age)), np.uint8)


def _merged(scores: Array, kinds: Array, changed_kinds: Array) -> tuple[Array, Array]:
    """Merge the successors whose biases are of the same kinds into the likeliest of them.

    A row of `scores` has m changes of a bias, m ends, and the hypothesis as it is. Return the flat
    places of the successors that are kept, with their summed scores.
    """
    m, flat = kinds.shape[1], scores.ravel()
    sets = [int.from_bytes(row.tobytes(), "little") for row in kinds]
    likeliest = np.argsort(-flat, kind="stable")[:_MERGED].tolist()
    if (unbiased := sets.index(0) * (2 * m + 1) + 2 * m) not in likeliest:
        likeliest.append(unbiased)
    merged: dict[int, tuple[float, int]] = {}
    for place, score in zip(likeliest, flat[likeliest].tolist(), strict=True):
        if score == -math.inf:
            continue
        row, move = divmod(place, 2 * m + 1)
        key = sets[row]
        if move < 2 * m:
            key &= ~(255 << 8 * (move % m))
        if move < m:
            key |= changed_kinds.item(row, move) << 8 * move
        if first := merged.get(key):
            merged[key] = first[0] + math.log1p(math.exp(score - first[0])), first[1]
        else:
            merged[key] = score, place
    kept = sorted(merged.values(), reverse=True)[:_KEPT]
    if merged[0] not in kept:
        kept.append(merged[0])
    return np.array([place for _, place in kept]), np.array([score for score, _ in kept])
