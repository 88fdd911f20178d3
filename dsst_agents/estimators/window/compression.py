"""The compression matrix D.

Each column of D has one entry, so each row is a signed sum of sensors: a pool. An attack on s
sensors then touches at most s rows, and the compressed data is again an ordinary reconstruction
problem, with v blocks in place of p. No spoof can leak into another row, even through rounding.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from dsst_agents.core.arrays import Array, Modal
from dsst_agents.estimators.window.basis import Window, blocks
from dsst_agents.ssr.certificate import Certificate, certify
from dsst_agents.ssr.problem import Problem

_DRAWS = 4  # layouts tried for each number of rows
_MOVES = 120  # changes tried on the chosen layout of a small network
_SMALL = 64  # sensors
_ROW_PRICE = 2.5  # 1% more rows must cut the noise gain by this many percent


@dataclass(frozen=True, eq=False)
class Layout:
    row: Array  # per node; -1 for a relay
    sign: Array

    @property
    def v(self) -> int:
        return int(self.row.max(initial=-1)) + 1


@dataclass(frozen=True, eq=False)
class Sensors:
    """The sensors to be pooled, for one window."""

    C: Array  # nodes x channels x n, each channel divided by its noise level
    present: Array  # false for a relay
    trusted: Array
    s: int
    multiplicity: int  # the largest geometric multiplicity of a tracked mode
    modal: Modal
    from_tracked: Array
    window: Window

    @property
    def count(self) -> int:
        return int(self.present.sum())

    @property
    def trusted_rows(self) -> int:
        return min(int((self.trusted & self.present).sum()), self.multiplicity + 1)

    @property
    def fewest_rows(self) -> int:
        """Enough for generic sensors, with one to spare for a row whose nodes all fail."""
        return min(self.count, self.trusted_rows + 2 * self.s + self.multiplicity + 1)

    def identity(self) -> Layout:
        row = np.where(self.present, np.cumsum(self.present) - 1, -1)
        return Layout(row, np.ones(len(row)))

    def deal(self, v: int, rng: np.random.Generator) -> Layout:
        """Spread the sensors of each mode over the rows, with signs that do not cancel it."""
        if v >= self.count:
            return self.identity()
        seen = self.C @ self.from_tracked @ self.modal.basis
        starts = [block.start for block in self.modal.blocks]

        def strength(rows: Array) -> Array:
            return (
                np.add.reduceat((rows**2).sum(axis=-2), starts, axis=-1) if starts else rows.sum(-2)
            )

        power = strength(seen)
        floor = 1e-6 * power.mean(axis=0) + 1e-300
        share = power / (power + 1e3 * floor)  # near one for a mode that the sensor sees
        share /= share.sum(axis=0) + 1e-300
        special = min(self.trusted_rows, v - 1) if (self.present & ~self.trusted).any() else v
        special = max(special, min(self.trusted_rows, 1))
        load, sums = np.zeros((v, len(starts))), np.zeros((v, *seen.shape[1:]))
        sizes = np.zeros(v)
        row, sign = np.full(len(seen), -1), np.ones(len(seen))
        rarity = share.max(axis=1, initial=0.0) * rng.uniform(0.5, 1.5, len(seen))
        for node in np.argsort(-rarity):
            if self.present[node]:
                low, high = (0, special) if self.trusted[node] else (min(special, v - 1), v)
                crowding = load[low:high] @ share[node] + 1e-12 * sizes[low:high]
                crowding *= rng.uniform(0.8, 1.2, high - low)
                row[node] = chosen = low + int(np.argmin(crowding))
                plus, minus = (
                    np.log(strength(sums[chosen] + side * seen[node]) + floor).sum()
                    for side in (1, -1)
                )
                sign[node] = 1 if plus >= minus else -1
                sums[chosen] += sign[node] * seen[node]
                load[chosen] += share[node]
                sizes[chosen] += 1
        row[self.present] = np.unique(row[self.present], return_inverse=True)[1]
        return Layout(row, sign)

    def problem(self, layout: Layout) -> Problem:
        row = layout.row[self.present]
        pooled = np.zeros((layout.v, *self.C.shape[1:]))
        np.add.at(pooled, row, (self.C * layout.sign[:, None, None])[self.present])
        pooled /= np.sqrt(np.bincount(row))[:, None, None]
        trusted = np.bincount(row, ~self.trusted[self.present]) == 0
        return Problem(blocks(pooled, self.window.Theta), self.s, trusted, lambda: self.modal)

    def certificate(self, problem: Problem, kept: Array, liars: int) -> Certificate | None:
        output = self.window.last @ self.from_tracked
        return certify(problem, kept, liars, [output], np.ones(len(problem.T)))

    def gain(self, layout: Layout) -> float:
        """The worst gain from the rows to the state with any 2s rows removed.

        A finite gain proves 2s-sparse detectability with respect to D.
        """
        certificate = self.certificate(self.problem(layout), np.arange(layout.v), 2 * self.s)
        return certificate.gain if certificate else inf

    def sampled_gain(self, layout: Layout, samples: int) -> float:
        """The worst gain that a node would certify, over a sample of attacks."""
        rng = np.random.default_rng(0)
        problem, worst = self.problem(layout), 0.0
        doubted = np.flatnonzero(~problem.trusted)
        for size in [0] + [min(self.s, len(doubted))] * samples:
            kept = np.setdiff1d(np.arange(layout.v), rng.choice(doubted, size, replace=False))
            certificate = self.certificate(problem, kept, self.s)
            if certificate is None:
                return inf
            worst = max(worst, certificate.gain)
        return worst


def row_counts(sensors: Sensors) -> list[int]:
    """The numbers of rows worth trying, up to one for each sensor."""
    counts = [sensors.fewest_rows]
    while counts[-1] < sensors.count:
        counts.append(min(sensors.count, max(counts[-1] + 1, round(counts[-1] * 1.2))))
    return counts


def choose_layout(sensors: Sensors, rows: int | None, noisy: bool) -> tuple[Layout, float]:
    """The layout that best trades rows against noise gain, and that gain."""
    rng = np.random.default_rng(0)
    best, best_gain, best_cost = sensors.identity(), inf, inf
    misses = 0
    for v in row_counts(sensors) if rows is None else [rows]:
        draws = 1 if v >= sensors.count else _DRAWS * (1 if rows is None else 4)
        layouts = [sensors.deal(v, rng) for _ in range(draws)]
        gain, layout = min(((sensors.gain(each), each) for each in layouts), key=lambda t: t[0])
        cost = gain * layout.v**_ROW_PRICE
        if cost < best_cost or best_cost == inf:
            best, best_gain, best_cost, misses = layout, gain, cost, 0
        elif (misses := misses + 1) == 2:
            break
    if noisy and best.v < sensors.count <= _SMALL and 0 < best_gain < inf:
        return _polish(sensors, best, best_gain, rng)
    return best, best_gain


def _polish(
    sensors: Sensors, layout: Layout, gain: float, rng: np.random.Generator
) -> tuple[Layout, float]:
    """Flip signs and swap sensors between rows for as long as that lowers the gain."""
    movable = np.flatnonzero(sensors.present & ~sensors.trusted)
    for _ in range(_MOVES if len(movable) > 1 else 0):
        pair = rng.choice(movable, 2, replace=False)
        row, sign = layout.row.copy(), layout.sign.copy()
        sign[pair] *= rng.choice([-1, 1], 2)
        if rng.random() < 0.7:
            row[pair] = row[pair[::-1]]
        if (new := sensors.gain(Layout(row, sign))) < gain:
            layout, gain = Layout(row, sign), new
    return layout, gain
