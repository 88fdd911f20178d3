"""The floor: what real time costs with no estimator, no encryption and no recording.

A clock process wakes p others on a graph of degree 4. At each tick they average the 14 floats that
their neighbours sent and pass the result on, and at every tenth they send the clock their results.
"""

import multiprocessing
import sys
import time
from contextlib import suppress
from typing import Any

import msgpack
import networkx
import numpy as np
import zmq

_WARM_UP = 50  # ticks that are not counted
_BATCH = 10


def _node(index: int, neighbours: list[int], ticks: int, dt: float, shared: Any) -> None:
    ports, barrier, results = shared
    context = zmq.Context()
    inbox = context.socket(zmq.PULL)
    ports[index] = inbox.bind_to_random_port("tcp://127.0.0.1")
    barrier.wait()
    *peers, reports, clock = sockets = [
        *(context.socket(zmq.PUSH) for _ in range(len(neighbours) + 1)),
        context.socket(zmq.DEALER),
    ]
    for sock, other in zip(sockets, [*neighbours, -2, -1], strict=True):
        sock.connect(f"tcp://127.0.0.1:{ports[other]}")
    clock.send(b"")
    values, batch, missed, start = np.zeros(14), [], 0, 0.0
    for tick in range(-_WARM_UP, ticks):
        due = msgpack.unpackb(clock.recv())
        if tick == 0:
            missed, start = 0, time.process_time()
        with suppress(zmq.Again):
            for _ in peers:
                _, raw = msgpack.unpackb(inbox.recv(zmq.NOBLOCK))
                values = (values + np.frombuffer(raw)) / 2
        frame = msgpack.packb([tick, values.tobytes()])
        for peer in peers:
            peer.send(frame)
        batch.append(values.tobytes())
        missed += time.monotonic() > due + dt
        if (tick + index) % _BATCH == 0:
            reports.send(b"".join(batch))
            batch = []
    results.put((time.process_time() - start, missed))
    barrier.wait()


def floor(p: int, hertz: int, ticks: int) -> tuple[float, float]:
    """Seconds of CPU for a node-tick, with every process counted; and the share of missed ticks."""
    fork, graph = multiprocessing.get_context("fork"), networkx.random_regular_graph(4, p, 0)
    ports, barrier, results = shared = (
        fork.Array("i", p + 2),
        fork.Barrier(p + 1),
        fork.SimpleQueue(),
    )
    for k in range(p):
        fork.Process(target=_node, args=(k, list(graph[k]), ticks, 1 / hertz, shared)).start()
    context = zmq.Context()
    clock, reports = context.socket(zmq.ROUTER), context.socket(zmq.PULL)
    ports[-1], ports[-2] = (
        each.bind_to_random_port("tcp://127.0.0.1") for each in (clock, reports)
    )
    barrier.wait()
    routes = [clock.recv_multipart()[0] for _ in range(p)]
    due, start = time.monotonic(), 0.0
    for tick in range(-_WARM_UP, ticks):
        time.sleep(max(0, due - time.monotonic()))
        if tick == 0:
            start = time.process_time()
        for route in routes:
            clock.send(route, zmq.SNDMORE)
            clock.send(msgpack.packb(due))
        while reports.poll(0):
            reports.recv()
        due += 1 / hertz
    spent, missed = np.sum([results.get() for _ in range(p)], axis=0)
    spent += time.process_time() - start
    barrier.wait()
    return spent / p / ticks, missed / p / ticks


if __name__ == "__main__":
    print(*floor(*map(int, sys.argv[1:])))
