"""Follow the incidents of a live run, of which only the latest ticks are held."""

import threading
import time
from collections.abc import Callable

from dsst_agents.diagnosis.declared import Declared
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.summary import Incident
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.findings import Finding, find
from dsst_agents.recording.incidents import incidents

_CPU_SHARE = 0.03  # of a core, that answering the views may take from a run
_PROMPT = 0.002  # seconds of CPU; a search this short is repeated whenever there are new ticks


class Follower:
    """Searches the latest ticks as a recording is searched, and keeps what it found earlier.

    `latest` returns the first tick that is held, and the ticks from there as a run. Any thread may
    call the methods.
    """

    def __init__(
        self, meta: Meta, model: Declared | None, latest: Callable[[], tuple[int, RunArrays]]
    ) -> None:
        self._meta, self._model, self._latest = meta, model, latest
        self._lock = threading.Lock()
        self._found: list[Finding] = []
        self._incidents: list[Incident] = []
        self._stop = 0  # the ticks before this have been searched
        self._rests_until = 0.0

    def incidents(self, final: bool) -> list[Incident]:
        """Return the incidents so far. Unless they are `final`, they may be a moment old."""
        if final or time.monotonic() >= self._rests_until:
            self.search()
        return self._incidents

    def search(self) -> None:
        with self._lock:
            began = time.thread_time()
            first, run = self._latest()
            if run.ticks:
                new = find(run, self._model and self._model.under(first, run.u), first)
                self._found = self._joined(new, first and first + run.ticks // 4)
                self._stop = first + run.ticks
                self._incidents = incidents(self._found, self._meta, self._model, self._stop)
            cost = time.thread_time() - began
            self._rests_until = time.monotonic() + max(0.0, cost - _PROMPT) / _CPU_SHARE

    def _joined(self, new: list[Finding], settled: int) -> list[Finding]:
        """Keep what began before tick `settled`, since its start may no longer be held."""
        kept = [old for old in self._found if old.start < settled]
        earlier = len(kept)
        for each in new:
            same = (k for k in range(earlier) if _continues(each, kept[k]))
            if (k := next(same, None)) is None:
                if each.start >= settled or each.stop > self._stop:
                    kept.append(each)
            elif max(each.stop, kept[k].stop) >= self._stop:  # it has gone on, or just ended
                kept[k] = _extended(kept[k], each)
        return kept


def _continues(new: Finding, old: Finding) -> bool:
    if new.kind != old.kind or new.kind == "failure":  # a plant fails only once
        return new.kind == old.kind
    if new.kind == "beyond-model" and new.detail != old.detail:  # of states, and of readings
        return False
    return _subject(new) == _subject(old) and new.start <= old.stop and old.start < new.stop


def _subject(finding: Finding) -> list[int]:
    """Return the node that a finding is about. A group's members may change while it goes on."""
    of_a_node = finding.kind in ("lying-node", "sensor", "unconfirmed", "down")
    return finding.nodes if of_a_node and "one-of" not in (finding.witnesses or ()) else []


def _extended(old: Finding, new: Finding) -> Finding:
    """Return `old` as it has gone on. A lie and a split are described as they are now."""
    if old.kind in ("sensor", "one-of", "split"):
        return new._replace(start=old.start)
    if old.witnesses and new.witnesses:
        both = old.witnesses | new.witnesses
        witnesses = {key: sorted({*old.witnesses.get(key, ()), *both[key]}) for key in both}
        return old._replace(stop=new.stop, witnesses=witnesses)
    if old.kind == "beyond-model" and (new.size or 0.0) > (old.size or 0.0):
        old = old._replace(entry=new.entry)
    larger = old.entry == new.entry and (
        new.size is None or old.size is None or abs(new.size) > abs(old.size)
    )
    nodes = sorted({*old.nodes, *new.nodes})
    return old._replace(nodes=nodes, stop=new.stop, size=new.size if larger else old.size)
