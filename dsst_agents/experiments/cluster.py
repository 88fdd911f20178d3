"""Run packed cases on a Dask cluster.

Each thread of a Dask worker runs its cases in a child process, as a run on one machine does. So the
rows are the same, and a case that crashes its process costs the cluster no worker.
"""

import logging
import secrets
import threading
from concurrent.futures import BrokenExecutor, Future
from typing import Any

from dsst_agents.errors import DsstError, InputError
from dsst_agents.experiments.workers import Worker

_log = logging.getLogger(__name__)
_CONNECTING = 10.0  # seconds; a scheduler that is up answers in far less
_IDLE = 30.0  # seconds; a cluster outlives an experiment, and should get its memory back
_thread = threading.local()


class ClusterWorkers:
    """`cluster` is a scheduler's address, a Dask cluster, or a client, which is left open."""

    def __init__(self, cluster: object, jobs: int | None) -> None:
        self._client: Any = _connect(cluster)
        self._is_ours = self._client is not cluster
        self._executor = self._client.get_executor(pure=False)
        self._jobs, self._experiment, self._waiting = jobs, secrets.token_hex(8), False

    def capacity(self) -> int:
        # Dask blames a worker's death on all the cases that it held, so none is given more.
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:
            raise DsstError(f"lost the connection to the Dask cluster: {error}") from error
        if not (threads or self._waiting):
            _log.warning("The Dask cluster has no workers. Waiting for one to join.")
        self._waiting = not threads
        return int(min(threads, self._jobs or threads))

    def submit(self, parcel: bytes) -> Future[Any]:
        return self._executor.submit(run_in_child, parcel, self._experiment)

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        if self._is_ours:
            self._client.close()


def _connect(cluster: Any) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs Dask; install it with pip install 'dsst-agents[cluster]'"
        ) from None
    make: Any = distributed.Client
    if isinstance(cluster, make):
        return cluster
    if not (cluster.strip() if isinstance(cluster, str) else hasattr(cluster, "scheduler_address")):
        raise InputError(
            f"the cluster is {cluster!r:.60}; give a scheduler's address, as in tcp://host:8786"
        )
    try:
        return make(cluster, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {cluster}: {error}") from error


def run_in_child(parcel: bytes, experiment: str) -> object:
    """Run a case for a Dask worker. Each experiment gets a new process, so no module is stale."""
    if getattr(_thread, "experiment", None) != experiment:
        if hasattr(_thread, "worker"):
            _thread.worker.close()
        _thread.experiment, _thread.worker = experiment, Worker(_IDLE)
    try:
        return _thread.worker.submit(parcel).result()
    except BrokenExecutor:  # a cluster's processes are killed for reasons that are not the case's
        return _thread.worker.submit(parcel).result()
