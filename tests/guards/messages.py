"""Messages with any field values, as a captured node can send them to the plant and the monitor."""

import msgpack
import numpy as np

from dsst_agents.protocol.linkstats import COUNTS
from dsst_agents.protocol.reports import record_dtype

INTEGERS = [-(1 << 63), -1, 0, 1, 700, 1 << 31, 1 << 32, (1 << 63) - 1]
FLOATS = [0.0, -1.0, 0.01, 1e-300, 1e200, -1.7e308, np.inf, np.nan]
JUNK = [None, True, 1.5, np.nan, (1 << 64) - 1, "text", b"\xff", [], [[1]], {}, {"kind": "end"}]
# A thousand lists within each other, each of which announces as many items as there are bytes
UNFINISHED = (b"\xdc\xff\xff" * 1000).ljust(0xFFFF, b"\0")


class Impostor:
    def __init__(self, random, n, p, epoch, identity=b""):
        self.random, self.n, self.p, self.epoch, self.identity = random, n, p, epoch, identity

    def mostly(self, usual, others):
        return usual if self.random.random() < 0.8 else self.random.choice(others)

    def tick(self, now):
        return self.random.choice([now, now + self.random.randint(-40, 40), *INTEGERS[::3]])

    def pack(self, *fields):
        fields = list(fields)
        if self.random.random() < 0.1:
            fields[self.random.randrange(len(fields))] = self.random.choice(JUNK)
        return msgpack.packb(fields)

    def to_plant(self, now):
        choice, epoch = self.random.choice, self.mostly(self.epoch, [None, *INTEGERS])
        identity = self.mostly(self.identity, [b"", b"DS\x09" + bytes(8), bytes(5000)])
        return choice(
            [
                self.pack("hello", identity, self.random.randbytes(1), epoch, self.tick(now)),
                self.pack("done", self.tick(now)),
                self.pack("command", epoch, self.tick(now), self.random.choices(FLOATS, k=1)),
            ]
        )

    def to_monitor(self, now):
        epoch, pid = self.mostly(self.epoch, [None, *INTEGERS]), self.random.choice(INTEGERS)
        match self.random.randrange(8):
            case 0:
                return self.pack("waiting", epoch, pid)
            case 1:
                return self.pack("bye", epoch)
            case 2 | 3:
                return self.pack("links", epoch, pid, self.counts(now), self.tick(now))
        return self.pack("reports", epoch, *self.reports(self.mostly(now, [self.tick(now)])))

    def reports(self, last):
        choices, count = self.random.choices, self.mostly(1, [0, 3, 500])
        dtype = record_dtype(self.n, self.p)
        records = np.frombuffer(self.random.randbytes(count * dtype.itemsize), dtype).copy()
        records["tick"] = last - self.mostly(1, [0, -1, 1 << 40]) * np.arange(count)[::-1]
        records["status"] %= self.mostly(6, [255])
        for field in ("bound", "residual", "estimate"):
            records[field].flat = choices(FLOATS, k=records[field].size)
        details = np.array(choices(FLOATS, k=count * self.n)).tobytes()
        remarks = self.random.randbytes(count * (1 + (self.p + 7) // 8))
        return records.tobytes(), self.mostly(details, [None, b""]), self.mostly(None, [remarks])

    def counts(self, now):
        anything = [*INTEGERS, *FLOATS, *JUNK]
        stats = dict.fromkeys(COUNTS, self.mostly(1, INTEGERS))
        stats["slowest"] = self.mostly(0.5, anything)
        bins = self.mostly(range(600), [range(20_000), INTEGERS, ["text"]])
        stats["histogram"] = dict.fromkeys(bins, self.mostly(1, anything))
        sender = self.mostly(0, [*range(self.p + 1), *INTEGERS, "1"])
        return {
            "kind": self.mostly("links", ["end", "truth"]),
            "node": self.random.randrange(self.p),
            "tick": self.mostly(max(now, 0), anything),
            "links": {sender: stats},
            "late_samples": self.mostly(1, anything),
        }
