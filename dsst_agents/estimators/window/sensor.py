"""A node's tests of its own sensor, and phi: what the node adds to the network's sum.

The adversary spoofs sensors and not nodes, so a node can be believed about its own sensor. An
admitted sensor is summed into its pool. An excluded one gets a block of its own, which no estimate
uses, so that it does not spoil the honest sensors of that pool. `standing.py` has the transitions,
and the equations are those of docs/method.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from dsst_agents.estimators.window.certifier import Estimate
from dsst_agents.estimators.window.geometry import Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.estimators.window.reference import Reference
from dsst_agents.estimators.window.samples import Reading, SampleWindow
from dsst_agents.estimators.window.standing import ResidualTest, SensorStanding

SILENT_AFTER = 12  # ticks without a sample; membership's shortest timeout for a link
_TEST_EVERY = 8  # ticks, to save work on a sensor whose pool the decoder accepts
_CURRENT_FOR = 2  # ticks for which an estimate tells the size of the state


class Sensor:
    """Keeps a node's window of samples, tests it at each tick, and decides what to send."""

    def __init__(self, geometry: Geometry, node: int) -> None:
        self._geometry = geometry
        self._row = geometry.row[node]
        self._bit = 1 << node
        self._trusted = bool(geometry.design.trusted[node])
        self._standing = SensorStanding(self._trusted)
        # As the witness of `paper` it keeps the derived tolerance, and with that the promise.
        epsilon = None if geometry.design.tracker == "paper" else geometry.design.epsilon
        self._window = SampleWindow(geometry, node, epsilon) if self._row >= 0 else None
        self._reference = Reference(geometry, node)
        self._new: list[int] = []  # the ticks of the samples that came since the last phi
        self._read_to = -1  # the end of the last window that was read
        self._no_sums = np.zeros((0, geometry.width))
        self._arrived_at = 0  # when the last sample came
        self._judged_at = -math.inf  # the last estimate's tick
        self._state_size = 1.0  # and its size
        self._phi: Partial
        self.residual = math.nan  # of the sanity check, over its tolerance

    def add(self, tick: int, values: Sequence[float], now: int) -> bool:
        if self._window is None:
            return True
        self._arrived_at = now
        self._new.append(tick)
        return self._window.add(tick, values)

    def contribution(self, now: int, alone: bool, age: int) -> Partial:
        """Return phi. `alone` takes the sensor out of its pool. `age` is that of the last W."""
        self._phi = self._contribution(now, alone, age)
        self._new.clear()
        return self._phi

    def _contribution(self, now: int, alone: bool, age: int) -> Partial:
        geometry, window, standing = self._geometry, self._window, self._standing
        reading = None
        current = now - self._judged_at <= _CURRENT_FOR
        if window and now - self._arrived_at <= SILENT_AFTER:
            reading = window.read(self._state_size, current)
        self.residual = reading.residual if reading else math.nan
        if window and (standing.flagged or not self.residual <= 1):
            self._check_samples(window)
        if not (window and reading and geometry.budget.usable(now - window.newest)):
            standing.no_window()
            return self._withheld(now, flagged=False)

        if reading.residual <= 1:
            self._admit(now, window, reading, age)
        else:
            reading = self._repair(now, window, current)
        self._read_to = window.newest
        if reading is None or standing.since is None or not standing.admitted:
            return self._withheld(now, standing.flagged)

        apart = self._bit if alone or standing.excluded else 0
        # Flagged and alone means excluded, so any other flag waits for its residual test.
        flagged = standing.excluded if apart else standing.flagged
        pooled = self._bit ^ apart
        flags, newest = self._bit if flagged else 0, window.newest
        sums = geometry.carry(reading.sums, pooled, apart, newest, now)
        since, inflation = standing.since, reading.inflation
        return Partial(self._bit, pooled, apart, flags, newest, since, inflation, sums)

    def _check_samples(self, window: SampleWindow) -> None:
        """Equation (18): reject the new samples that contradict the estimate of their own tick."""
        for tick in self._new:
            if window.holds(tick) and (state := self._reference.state(tick)):
                comparison = window.compare(tick, *state)
                self._standing.sample_checked(tick, comparison)
                if not comparison.agrees:
                    window.reject(tick)

    def _admit(self, now: int, window: SampleWindow, reading: Reading, age: int) -> None:
        """Decide on a window that passes the sanity check, and so follows some trajectory."""
        standing = self._standing
        # A whole window shares all but one sample with the last, and those fix the trajectory.
        continues = window.whole and window.newest <= self._read_to + 1
        if not (continues or window.fixed_without(self._new, reading)):
            standing.no_window()  # it may have jumped to another one, as during a pause
        continues = continues and standing.since == 0
        standing.passed_sanity(now, window.start, window.newest, age)
        retest = standing.excluded and standing.needed
        if self._trusted or (continues and not retest):
            return
        if test := self._against_reference(now, window, reading):
            if not test.misfit <= test.tolerance or (retest and test.sharp):
                standing.tested(now, test)
            elif test.sharp:
                standing.validated(now, age)

    def _repair(self, now: int, window: SampleWindow, current: bool) -> Reading | None:
        """For a window that fails the sanity check: return it without its lies, if it may go."""
        standing = self._standing
        reading, only_lies = None, False
        if standing.recovered:
            reading, only_lies = window.repaired(self._state_size, current)
        standing.failed_sanity(window.start, only_lies)
        if reading and (test := self._against_reference(now, window, reading)):
            standing.repaired(test)
        return reading if standing.admitted else None

    def _against_reference(
        self, now: int, window: SampleWindow, reading: Reading
    ) -> ResidualTest | None:
        sums = self._geometry.carry(reading.sums, 0, self._bit, window.newest, now)
        return self._reference.test(now, sums, now - window.newest, reading.inflation)

    def _withheld(self, now: int, flagged: bool) -> Partial:
        """A phi that speaks for the node and holds no data."""
        return Partial(
            heard=self._bit,
            pooled=0,
            alone=0,
            flagged=self._bit if flagged else 0,
            oldest=now,
            since=0,
            inflation=1.0,
            sums=self._no_sums,
        )

    def judge(self, now: int, estimate: Estimate | None, flagged: int) -> None:
        """Take this tick's certified estimate, if there is one, and the flagged set in its W."""
        standing = self._standing
        standing.needed = estimate is None or flagged.bit_count() > self._geometry.s
        if self._window is None or estimate is None:
            return
        self._judged_at = now
        self._state_size = estimate.size
        window = self._window
        self._reference.add(now, estimate, window.newest < now or not window.whole)
        due = now % _TEST_EVERY == 0 or self._row in estimate.excluded
        phi = self._phi
        if not self._trusted and (phi.alone or (phi.pooled and (phi.flagged or due))):
            test = self._reference.test(now, phi.sums, now - phi.oldest, phi.inflation)
            if test:
                standing.tested(now, test)

    def forget(self) -> None:
        """Drop the last estimates and any exclusion, since nothing explains the data."""
        self._reference.forget()
        if self._standing.excluded:
            self._standing.no_window()
