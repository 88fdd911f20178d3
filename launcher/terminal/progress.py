"""Print the current step of planning on standard error, once planning has taken a while."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from dsst_agents.core.progress import is_heard, listening

QUIET = 2.0  # seconds before the first line, so that a quick command prints none
_POLL = 0.5  # seconds between checks of the current step; a briefer step needs no line
_REPEAT = 15.0  # seconds after which a long step is named again, as a sign of life


class _Reporter(threading.Thread):
    """Prints from a thread, since a step may be one long call. Whole lines suit a log file too."""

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
            step, now, wait = self.step, time.monotonic(), _POLL
            if step != shown or now - shown_at >= _REPEAT:
                shown, shown_at = step, now
                try:
                    print(f"planning, {now - start:.0f} s: {step}", file=sys.stderr, flush=True)
                except OSError:  # nobody reads it, which need not end the command
                    return


@contextmanager
def planning_progress() -> Iterator[None]:
    """Show progress while a scenario is read and planned. A nested use does nothing."""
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
