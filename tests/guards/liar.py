"""A node whose frames are well formed, and have any values in the fields that a test names."""

import random
import struct

import msgpack
import numpy as np

HEADER = 15
NUMBERS = [0.0, 1.0, -1.0, 5e-324, 1e-160, 1e8, -1e60, 9e119, -9e119, 3e148, -3e148, 3e149]
WILD = [1.7e308, -1.7e308, np.inf, -np.inf, np.nan]
AGES = [0, 0, 1, 2, 11, 13, 31, 33, 65, 255, 257, 990, 999, 1001, 1150, 50_000]
COMMON = ["late", "tick", "phase", "time", "digest", "table", "flood", "silence"]
OF_BODY = {
    "window": ["sets", "age", "since", "inflation", "sums", "largest", "payload"],
    "kalman": ["ages", "samples"],
    "signed": ["acknowledged", "own", "replayed", "changed", "cut", "dropped"],
    "hosted": ["shape", "values", "empty"],
}


class Liar:
    """It knows the wire format from docs/architecture.md, and uses none of the product's codecs."""

    def __init__(self, node, family, fields, seed):
        self.node, self.design = node, node.model.design
        self.fields, self.random = set(fields), random.Random(seed)
        self.rewrite_body = getattr(self, family)
        self.odds = self.random.choice([0.1, 0.5, 1])  # that a field is false in one frame
        self.numbers = self.random.sample(NUMBERS + WILD, self.random.choice([1, 3, 17]))
        self.ages = self.random.sample(AGES, self.random.choice([1, 3, 16]))
        self.entries = []

    def lies(self, field):
        return field in self.fields and self.random.random() < self.odds

    def floats(self, count):
        return np.array(self.random.choices(self.numbers, k=count), "<f8").tobytes()

    def age(self):
        return self.random.choice(self.ages)

    def frames(self, honest):
        """What it sends in place of one honest frame."""
        copies = 0 if self.lies("silence") else 4 if self.lies("flood") else 1
        return [self.frame(honest) for _ in range(copies)]

    def frame(self, honest):
        choice = self.random.choice
        tick, phase, time, digest, table, *body = msgpack.unpackb(honest[HEADER:])
        if "late" in self.fields:  # a node takes an old frame only if it has had no newer
            tick = max(0, tick - self.ages[0])
        if self.lies("tick"):
            tick = choice([max(0, tick - self.age()), tick + self.age(), (1 << 62) - 1])
        if self.lies("phase"):
            phase = self.random.randrange(self.node.phases)
        if self.lies("time"):
            time = choice(self.numbers)
        if self.lies("digest"):
            digest = choice([0, -(1 << 63), (1 << 64) - 1])
        if self.lies("table"):
            links = [(i, j) for i, others in enumerate(self.design.neighbours) for j in others]
            largest = choice([tick + 1, tick + 1, tick + 2, (1 << 62) - 1])
            table = []
            for i, j in self.random.sample(links, self.random.randint(1, len(links))):
                table += i * self.design.p + j, choice([1, largest - 1, largest])
        body = self.rewrite_body(tick, *body)
        return honest[:HEADER] + msgpack.packb([tick, phase, time, digest, table, *body])

    def window(self, tick, partial, payload):
        geometry, p, bits = self.node.model.geometry, self.design.p, self.random.getrandbits
        sets, age, since, inflation, sums = partial or (b"", 0, 0, 1.0, b"")
        if self.lies("sets"):
            heard = self.random.choice([bits(p), bits(p) & bits(p), 1 << self.node.index])
            sensors = heard & geometry.sensors
            pooled = sensors & bits(p)
            alone, flagged = sensors & ~pooled & bits(p), sensors & bits(p) & bits(p)
            sets = (heard | pooled << p | alone << 2 * p | flagged << 3 * p).to_bytes(p, "little")
            size = 8 * len(geometry.block_ids(pooled, alone)) * geometry.width
            sums = sums.ljust(size, b"\0")[:size]
        age = min(tick, self.age() if self.lies("age") else age)
        since = max(0, tick - self.age()) if self.lies("since") else min(since, tick)
        if self.lies("inflation"):
            inflation = self.random.choice([1.0, 1e3, 1 + 999 * self.random.random()])
        if self.lies("sums"):
            sums = self.floats(len(sums) // 8)
        if self.lies("largest"):  # the most that a node accepts: the squares add up to 1e300
            direction = np.array([self.random.gauss(0, 1) for _ in sums[::8]], "<f8")
            sums = (direction * 0.99999999e150 / np.linalg.norm(direction)).tobytes()
        if payload and self.lies("payload"):
            payload = self.floats(len(payload) // 8)
        return [sets, age, since, inflation, sums] if sets else None, payload

    def kalman(self, tick, ages, counts, values):
        if self.lies("ages"):
            newest = [min(self.age(), 1000) for _ in counts]
            counts = bytes(min(self.random.choice([0, 1, 32]), 1000 - age) for age in newest)
            ages, size = struct.pack(f"<{len(newest)}H", *newest), 8 * sum(counts)
            values = values.ljust(size, b"\0")[:size]
        return ages, counts, self.floats(len(values) // 8) if self.lies("samples") else values

    def signed(self, tick, acknowledged, entries):
        choice, me = self.random.choice, self.node.index
        self.entries += entries
        if self.lies("acknowledged"):
            acknowledged = choice([-(1 << 63), -1, 0, tick - self.age(), (1 << 64) - 1])
        if self.lies("dropped"):
            entries = [entry for entry in entries if self.random.random() < 0.5]
        for _ in range(choice([1, 2, 40]) if self.lies("own") else 0):
            when = tick - choice([self.age(), self.age(), self.random.randrange(1100), -1])
            head = struct.pack("<HQ", choice([me] * 30 + [0, 65535]), max(0, when))
            entries.append(self.node.signer.sign(head + self.floats(choice([0, *[1] * 30, 2]))))
        if self.entries and self.lies("replayed"):
            entries += self.random.choices(self.entries, k=choice([1, 40]))
        if self.entries and self.lies("changed"):
            entry = bytearray(choice(self.entries[-20:]))
            entry[self.random.randrange(len(entry))] ^= 1 << self.random.randrange(8)
            entries.insert(self.random.randint(0, len(entries)), bytes(entry))
        if self.entries and self.lies("cut"):
            entries.append(choice(self.entries[-20:])[: choice([0, 64, 73, 74, 75, -1])])
        return acknowledged, entries

    def hosted(self, tick, shape=(), raw=None):
        if raw is None or self.lies("empty"):
            return []
        if self.lies("shape"):
            shape = self.random.choice([[], [0], [1], [3], [2, 1], [2, 2], [1, 2], [2] * 8, [0, 9]])
            raw = (raw * 256)[: 8 * int(np.prod(shape))]
        return shape, self.floats(len(raw) // 8) if self.lies("values") else raw
