"""How a restarted plant finds its place: from its last snapshot, with the events and inputs since.

A snapshot is a pickle, since an attack in force is any function with any state. Only the plant
writes and reads it, in a folder of its own. Without one that loads, the plant steps from tick 0.
"""

import io
import logging
import os
import pickle
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import cloudpickle
import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import FLOAT
from dsst_agents.environment.environment import Environment
from dsst_agents.runtime.plant.journal import Journal
from dsst_agents.scenario import Scenario

SNAPSHOT_EVERY = 1 << 14  # ticks; a plant steps through that many in under a second
_SHARE = 0.01  # of the plant's time, which snapshots of a large plant may take
_VERSION = 5  # of what an `Environment` holds; a snapshot of another is passed over

log = logging.getLogger(__name__)


class Checkpoint:
    """Saves the applied inputs and snapshots of the environment, and restores it from them."""

    def __init__(self, folder: Path, journal: Journal, scenario: Scenario) -> None:
        self._journal = journal
        self._scenario = scenario
        self._snapshot = folder / f"snapshot-{journal.epoch:08x}.bin"
        self._inputs = folder / f"inputs-{journal.epoch:08x}.bin"  # a row for each tick
        self._width = scenario.B.shape[1] if scenario.tells_input else 0
        self._file: io.FileIO | None = None
        self._saved_tick = 0
        self._rest_until = 0.0
        self._warned: set[Path] = set()
        self.inputs = 0  # the ticks whose input is on disk
        if self._width and self._inputs.is_file():
            self.inputs = self._inputs.stat().st_size // (self._width * FLOAT.itemsize)

    def keep_inputs(self, environment: Environment) -> None:
        """Append the inputs that were applied since the last call to their file."""
        found = environment.inputs_since(self.inputs)
        if found is None or found.start != self.inputs:
            return
        try:
            if self._file is None:
                self._file = io.FileIO(self._inputs, "a")
                self._file.truncate(self.inputs * self._width * FLOAT.itemsize)  # a torn row
            data = found.rows.astype(FLOAT).tobytes()
            if self._file.write(data) == len(data):
                self.inputs += len(found.rows)
                return
        except OSError as error:
            self._warn(self._inputs, error, "cannot take up this run")
        self._file = None

    def save_if_due(self, environment: Environment) -> None:
        began = time.monotonic()
        if environment.tick < self._saved_tick + SNAPSHOT_EVERY or began < self._rest_until:
            return
        self._saved_tick = environment.tick
        draft = self._snapshot.with_suffix(".part")
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
                _Pickler(file, self._scenario).dump(
                    (_VERSION, len(self._journal.entries), environment)
                )
            draft.replace(self._snapshot)
        except Exception as error:  # a plug-in attack may hold anything
            self._warn(self._snapshot, error, "will take longer to find its place")
        self._rest_until = began + (time.monotonic() - began) / _SHARE

    def discard(self) -> None:
        """Delete the files, since the run has ended."""
        with suppress(OSError):
            if self._file:
                self._file.close()
            self._snapshot.unlink(missing_ok=True)
            self._inputs.unlink(missing_ok=True)

    def restore(self, tick: int, stopping: Callable[[], bool]) -> Environment:
        """Return the environment at `tick`, with the journal's events up to that tick applied."""
        applied, environment = self._load(tick)
        self._saved_tick = environment.tick
        entries = deque(self._journal.entries[applied:])
        first = max(0, environment.tick - 1)  # a snapshot's last tick may not have its input yet
        inputs = deque(self._read_inputs(first))
        if environment.tick:
            environment.close(inputs.popleft() if inputs else None)
        while not stopping():
            scheduled = 0
            while entries and entries[0][0]["at"] <= environment.tick:
                event, origin = entries.popleft()
                environment.apply(event)
                scheduled += origin == "scenario"
            if environment.tick == tick:
                environment.due(scheduled)  # the others are still to come
                break
            for event in environment.due()[scheduled:]:  # the journal has lost these
                environment.apply(event)
            environment.step(u=inputs.popleft() if inputs else None)
        return environment

    def _read_inputs(self, first: int) -> Array:
        if first >= self.inputs:
            return np.zeros((0, self._width))
        count, offset = (self.inputs - first) * self._width, first * self._width * FLOAT.itemsize
        return np.fromfile(self._inputs, FLOAT, count, offset=offset).reshape(-1, self._width)

    def _load(self, tick: int) -> tuple[int, Environment]:
        """Return the count of events in the snapshot, and its environment unless after `tick`."""
        try:
            with self._snapshot.open("rb") as file:
                version, applied, environment = _Unpickler(file, self._scenario).load()
            if version == _VERSION and environment.tick <= tick:
                if environment.actuator:
                    environment.actuator.forget()
                return applied, environment
        except FileNotFoundError:
            pass
        except Exception as error:
            log.warning("cannot read %s: %s; the plant steps from tick 0", self._snapshot, error)
        return 0, Environment(self._scenario)

    def _warn(self, path: Path, error: Exception, consequence: str) -> None:
        if path not in self._warned:
            self._warned.add(path)
            log.warning("cannot write %s: %s; a restarted plant %s", path, error, consequence)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Leaves out the scenario, which may hold a long log."""

    def __init__(self, file: io.BufferedWriter, scenario: Scenario) -> None:
        super().__init__(file)
        self._scenario = scenario

    def persistent_id(self, value: object) -> str | None:
        return "scenario" if value is self._scenario else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BufferedReader, scenario: Scenario) -> None:
        super().__init__(file)
        self._scenario = scenario

    def persistent_load(self, name: object) -> Scenario:
        return self._scenario
