"""Which step of planning is running, on standard error, once that has taken a while."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dsst_agents.core.progress import is_heard, listening

QUIET = 2.0  # seconds before the first line, so that a quick command prints none
_LOOK = 0.5  # seconds between looks at the step; briefer steps need no line
_REPEAT = 15.0  # seconds after which a long step is named again, as a sign of life


class _Reporter(threading.Thread):
    """A thread, since one step may be a single long call. Whole lines suit a log file too."""

    def __init__(self, step: str) -> None:
        super().__init__(daemon=True)
        self.step = step
        self.done = threading.Event()

    def begin(self, step: str) -> None:
        self.step = step

    def run(self) -> None:
        start = shown_at = time.monotonic()
        shown, wait = "", QUIET
        while not self.done.wait(wait):
            step, now, wait = self.step, time.monotonic(), _LOOK
            if step != shown or now - shown_at >= _REPEAT:
                shown, shown_at = step, now
                try:
                    print(f"planning, {now - start:.0f} s: {step}", file=sys.stderr, flush=True)
                except OSError:  # nobody reads it, which need not end the command
                    return


@contextmanager
def planning_progress() -> Iterator[None]:
    """Around reading a scenario and planning for it. Within another, it does nothing."""
    if is_heard():
        yield
        return
    reporter = _Reporter("reading the scenario")
    reporter.start()
    try:
        with listening(reporter.begin):
            yield
    finally:
        reporter.done.set()
        reporter.join()
