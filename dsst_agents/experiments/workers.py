"""Run packed cases in processes on this machine.

A new process imports this module before it ignores Ctrl-C, so it imports nothing that is slow.
"""

import multiprocessing
import os
import re
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, Future
from typing import Any, Protocol

import loky

# One thread gives the same sums on any number of cores, and the matrices are too small for more.
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_ORPHANED = 1.0  # seconds for which a process may outlive the one that started it


class Workers(Protocol):
    """Whatever runs the cases of an experiment."""

    def capacity(self) -> int:
        """Return how many cases can run at once, just now."""

    def submit(self, parcel: bytes) -> Future[Any]:
        """Start a case. The result is its row, and an exception means that it has none."""

    def close(self) -> None:
        """Give up the cases that have not finished."""


class Worker:
    """A process that runs one case at a time, and is replaced when it dies.

    When a process of a pool dies, all the pool's cases fail. So each process is a pool of its own.
    """

    def __init__(self, idle: float | None = None) -> None:
        """The process ends after `idle` seconds without a case, and starts again with the next."""
        # A daemon, such as a Dask worker, may have no children lest they outlive it. These do not.
        multiprocessing.current_process().daemon = False
        self._idle = idle
        self._pool = self._new_pool()
        self._latest: Future[Any] | None = None

    @property
    def busy(self) -> bool:
        return self._latest is not None and not self._latest.done()

    def submit(self, parcel: bytes) -> Future[Any]:
        try:
            future: Future[Any] = self._pool.submit(_run, parcel)
        except BrokenExecutor:
            self.close()
            self._pool = self._new_pool()
            future = self._pool.submit(_run, parcel)
        self._latest = future
        return future

    def close(self) -> None:
        self._pool.shutdown(kill_workers=self.busy)

    def _new_pool(self) -> Any:
        return loky.ProcessPoolExecutor(
            1, timeout=self._idle, initializer=_prepare, initargs=(os.getpid(),), env=_ONE_THREAD
        )


class LocalWorkers:
    """Up to `jobs` processes, by default one for each core. Each starts when it is first needed."""

    def __init__(self, jobs: int | None) -> None:
        self._jobs = jobs or int(loky.cpu_count())
        self._workers: list[Worker] = []

    def capacity(self) -> int:
        return self._jobs

    def submit(self, parcel: bytes) -> Future[Any]:
        free = next((worker for worker in self._workers if not worker.busy), None)
        if free is None:
            self._workers.append(free := Worker())
        return free.submit(parcel)

    def close(self) -> None:
        for worker in self._workers:
            worker.close()


def cause_of_death(error: BaseException) -> str:
    """Say in a sentence why a case has no row."""
    if not isinstance(error, BrokenExecutor):
        return f"Its worker failed: {type(error).__name__}: {error}"
    ending = re.search(r"\{(\w+)\((-?\d+)\)\}", str(error))  # as in {SIGKILL(-9)} or {EXIT(3)}
    if ending is None:
        return "Its worker process died."
    name, code = ending.groups()
    if not name.startswith("SIG"):
        return f"Its worker process exited with status {code}."
    memory = ", perhaps for lack of memory" if name == "SIGKILL" else ""
    return f"Its worker process was killed by {name}{memory}."


def _prepare(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to all; the parent decides
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    # On Windows the parent's number never changes, and may be that of a launcher in between.
    while os.name == "nt" or os.getppid() == parent:
        time.sleep(_ORPHANED)
    os._exit(1)


def _run(parcel: bytes) -> object:
    from dsst_agents.experiments.parcels import run

    return run(parcel)
