"""The baseline: a ring of processes that only pass 100 floats to both neighbours each round."""

import multiprocessing
import sys
import time
from multiprocessing.queues import SimpleQueue
from typing import Any

import msgpack
import numpy as np
import zmq


def _node(index: int, rounds: int, ports: Any, barrier: Any, spent: "SimpleQueue[float]") -> None:
    with zmq.Context() as context:
        inbox = context.socket(zmq.PULL)
        ports[index] = inbox.bind_to_random_port("tcp://127.0.0.1")
        barrier.wait()
        out = [context.socket(zmq.PUSH) for _ in range(2)]
        for sock, step in zip(out, (-1, 1), strict=True):
            sock.connect(f"tcp://127.0.0.1:{ports[(index + step) % len(ports)]}")
        values, arrived, start = np.zeros(100), [0] * (rounds + 50), 0.0
        for number in range(rounds + 50):
            if number == 50:
                start = time.process_time()
            frame = msgpack.packb([number, values.tobytes()])
            for sock in out:
                sock.send(frame)
            while arrived[number] < 2:
                theirs, raw = msgpack.unpackb(inbox.recv())
                values = np.frombuffer(raw)
                arrived[theirs] += 1
        spent.put(time.process_time() - start)
        barrier.wait()
        for sock in (inbox, *out):
            sock.close(0)


def cpu_per_node_round(p: int, rounds: int) -> float:
    context = multiprocessing.get_context("fork")
    shared = context.Array("i", p), context.Barrier(p), context.SimpleQueue()
    nodes = [context.Process(target=_node, args=(k, rounds, *shared)) for k in range(p)]
    for node in nodes:
        node.start()
    total = sum(shared[2].get() for _ in nodes)
    for node in nodes:
        node.join()
    return total / p / rounds


if __name__ == "__main__":
    print(cpu_per_node_round(*map(int, sys.argv[1:])))
