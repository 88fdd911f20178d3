"""Diagnose a live run, as `dsst_agents.diagnosis` does a finished one."""

import threading
import time

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.diagnosis.causes import APART, JUDGED_TICKS, Evidence, diagnose
from dsst_agents.diagnosis.declared import declared
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.reports import Reason
from dsst_agents.protocol.summary import Diagnosis
from dsst_agents.recording.history import History
from dsst_agents.recording.measures import RECENT, unpack_sets

_CPU_SHARE = 0.1  # the share of a core that diagnosis may take from a run
_IDLE_CPU_SHARE = 0.01  # the same, while the data fits the model at every node


class Diagnoser:
    """Finds why a live run's data does not fit the model, in its own thread and only on demand."""

    def __init__(self, meta: Meta, history: History, lock: threading.Lock) -> None:
        self._meta = meta
        self._history = history
        self._lock = lock
        self._model = declared(meta)
        self._found: Diagnosis | None = None
        self._working = threading.Lock()
        self._finished = -np.inf
        self._cost = 0.0  # seconds of CPU that the last diagnosis took

    def diagnosis(self, start: int, stop: int) -> Diagnosis | None:
        """Return the newest finished diagnosis, and start one of these ticks if it is due."""
        recent = np.arange(max(start, stop - APART), stop)
        with self._lock:
            reasons = self._history.records["reason"][:, recent % self._history.depth].T
            complaints = (reasons[~self._history.captured_at(recent)] == Reason.UNEXPLAINED).any()
        if self._meta["truth"] and not complaints:
            self._found = None
            return None
        found = self._found
        # Keep a complete diagnosis: its onset will leave the history, and later ticks add nothing.
        final = complaints and found and found["until"] > found["since"] + JUDGED_TICKS
        rest = self._cost / (_CPU_SHARE if complaints or found else _IDLE_CPU_SHARE)
        if not final and time.monotonic() > self._finished + rest and self._working.acquire(False):
            threading.Thread(target=self._diagnose, args=(start, stop), daemon=True).start()
        return found

    def _diagnose(self, start: int, stop: int) -> None:
        began = time.thread_time()
        try:
            with self._lock:
                records, _, y = self._history.window(np.arange(start, stop))
                u = self._history.applied_at(np.arange(start, stop))
            suspected = np.bitwise_or.reduce(records["suspects"], axis=1)
            reason = records["reason"]
            if not (reason[-APART:] == Reason.UNEXPLAINED).any():  # ignore a misfit that has ended
                reason = np.zeros_like(reason)
            evidence = Evidence.of(
                start, y, records["status"], reason, unpack_sets(suspected, self._meta["p"])
            )
            if self._model:
                self._found = diagnose(self._model.under(start, u), self._meta, evidence)
        finally:
            self._cost = time.thread_time() - began
            self._finished = time.monotonic()
            self._working.release()

    def residuals(self, ticks: range) -> Array:
        """Return each reading less what its own node's estimate predicts, T x readings."""
        with self._lock:
            records, _, y = self._history.window(np.array(ticks, int))
            inputs = self._history.input_estimates(np.array(ticks, int))
            u = self._history.applied_at(np.array(ticks, int))
        if self._model is None:
            return np.full(y.shape, np.nan)
        return self._model.under(ticks.start, u).residuals(
            ticks, y, np.concatenate([records["estimate"], inputs], axis=2)
        )

    def recent_residuals(self, start: int, stop: int) -> list[float | None]:
        """Return each node's recent residual, or None if the true error can be shown instead."""
        if self._model is None or self._meta["truth"]:
            return [None] * self._meta["p"]
        residuals = self.residuals(range(max(start, stop - RECENT), stop))
        return self._model.by_node(residuals, self._meta["p"])
