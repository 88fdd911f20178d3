"""Show a run while it goes on: as a live table on a terminal, and as plain lines elsewhere."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from dsst_agents.core.text import number, one_of
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.status import Processes, RunStatus, ShownEvent
from dsst_agents.recording.pace import pace_found, shortage
from launcher.display.wording import caution, describe_event, name_nodes
from launcher.terminal.printing import console, incident_line, node_table, plain, tally

_LINE_EVERY = 5.0  # seconds between plain lines while nothing changes
_OF_A_NODE = ("lying-node", "sensor", "unconfirmed")
# The events and the cautions already tell of nodes that are down or lost.
_TOLD = ("failure", "promise", "outside-bound", "beyond-model", "split", "one-of", *_OF_A_NODE)
_Measure = Literal["error", "disagreement", "bound"]


def progress_bar(out: Console | None = None) -> Progress:
    out = out or console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    return Progress(
        *columns, TimeRemainingColumn(), console=out, transient=True, disable=not out.is_terminal
    )


def _pace(status: RunStatus) -> str:
    return f"; at {found}" if (found := pace_found(status)) else ""


class View:
    """Prints a run as plain lines: one for each event or change, and one every few seconds."""

    def __init__(self, meta: Meta, out: Console) -> None:
        self._meta, self._out = meta, out
        self._errors = console(stderr=True)
        self._events: list[ShownEvent] = []
        self._state, self._said = "", 0.0
        self._cautions: set[str] = set()  # said since the last event
        self._told: set[object] = set()
        self._said_short = False
        self._diagnosed: tuple[str, str | None] | None = None

    def say(self, text: str, style: str = "") -> None:
        with suppress(OSError):  # the terminal has closed
            self._out.print(plain(text, style), soft_wrap=True)

    def warn(self, text: str) -> None:
        with suppress(OSError):
            self._errors.print(plain(text), soft_wrap=True)

    def update(self, status: RunStatus, processes: Processes) -> None:
        for event in status.get("events", ()):
            if event not in self._events:
                self.say(f"tick {event['at']}: {describe_event(event)}")
                self._cautions.clear()
        self._events = status.get("events", [])
        self._tell_incidents(status)
        if (text := caution(status, self._meta["max_attacked"])) and text not in self._cautions:
            self._cautions.add(text)
            self.say(text, "yellow")
        if (advice := shortage(status)) and not self._said_short:
            self._said_short = True
            self.say(advice, "yellow")
        # The figures of a diagnosis change all the time, so print it only when its finding changes.
        diagnosis = status.get("diagnosis")
        finding = (diagnosis["cause"], diagnosis["remedy"]) if diagnosis else None
        if diagnosis and finding != self._diagnosed:
            self.say(diagnosis["text"])
        self._diagnosed = finding
        away = [
            f"the {role} is {processes[role]['state']}"
            for role in ("plant", "monitor")
            if role in processes and processes[role]["state"] not in ("starting", "running")
        ]
        if (failed := status.get("failed_at")) is not None:
            away.insert(0, f"THE PLANT FAILED at tick {failed}")
        if status.get("stale"):
            away.append("no new tick is coming")
        if status.get("waiting_for_plant"):
            away.append("nodes are waiting for the plant")
        if any(node["tick"] is not None for node in status.get("nodes", ())):
            self._show(status, "".join(f"; {text}" for text in away))

    def _tell_incidents(self, status: RunStatus) -> None:
        """Print each incident when it is found, and again when it has ended.

        Its ticks and its size change as data comes in, so they do not tell one from another.
        """
        counts: Counter[tuple[str, tuple[int, ...]]] = Counter()
        for each in status.get("incidents", ()):
            if each["kind"] in _TOLD:
                subject = each["kind"], tuple(each["nodes"] if each["kind"] in _OF_A_NODE else ())
                counts[subject] += 1
                if (key := (subject, counts[subject], each["ongoing"])) not in self._told:
                    self._told.add(key)
                    with suppress(OSError):
                        self._out.print(incident_line(each), soft_wrap=True)

    def _show(self, status: RunStatus, remark: str) -> None:
        nodes = status["nodes"]
        suspects = sorted({suspect for node in nodes for suspect in node["suspects"]})
        if found := min(filter(None, (n.get("one_of") for n in nodes)), key=len, default=None):
            remark = f"; {one_of(found)} lies{remark}"
        state = f"{tally(nodes)}; suspects: {name_nodes(suspects)}{remark}"
        if state != self._state or time.monotonic() > self._said + _LINE_EVERY:
            self._state, self._said = state, time.monotonic()
            measures: list[_Measure] = ["error" if status["truth"] else "disagreement", "bound"]
            worst = {key: max(node[key] or 0 for node in nodes) for key in measures}
            figures = "".join(f"; {key} {number(value)}" for key, value in worst.items() if value)
            figures += _pace(status)
            length = f" of {self._meta['ticks']}" if self._meta["ticks"] else ""
            self.say(f"tick {status['tick']}{length}: {state}{figures}")


class TableView(View):
    """Shows the nodes as a table that is redrawn in place, with events printed above it."""

    def __init__(self, meta: Meta, live: Live) -> None:
        super().__init__(meta, live.console)
        self._live, self._errors = live, live.console
        self._bar = progress_bar(live.console)
        self._task = self._bar.add_task("tick", total=meta["ticks"])

    def _show(self, status: RunStatus, remark: str) -> None:
        self._bar.update(self._task, completed=status["tick"] or 0)
        table = node_table(status["nodes"], status["truth"], max(4, self._out.height - 8))
        footer = plain(f"{tally(status['nodes'])}{remark}{_pace(status)}. Ctrl-C stops the run.")
        clock = self._bar.get_renderable() if self._meta["ticks"] else f"tick {status['tick']}"
        with suppress(OSError):
            self._live.update(Group(table, clock, footer), refresh=True)


@contextmanager
def open_view(meta: Meta, quiet: bool) -> Iterator[View]:
    """Choose the view that suits the output. With `quiet`, it writes to standard error."""
    out = console(stderr=quiet)
    if not out.is_terminal or out.is_dumb_terminal:
        yield View(meta, out)
        return
    live = Live("Starting the processes...", console=out, auto_refresh=False, transient=True)
    live.start(refresh=True)
    try:
        yield TableView(meta, live)
    finally:
        with suppress(OSError):
            live.stop()
