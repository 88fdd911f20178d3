"""The time axis of a figure, in clock time if the run has it, and the marks along it."""

import math
from collections.abc import Sequence
from datetime import UTC, timedelta
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dsst_agents.protocol.events import Event
from dsst_agents.protocol.summary import Incident
from dsst_agents.recording.names import Names
from launcher.display.wording import describe_event
from launcher.report.drawing import (
    ALARM,
    CAPTURED,
    HEIGHT,
    MARKED,
    QUIET,
    SPOOFED,
    WIDTH,
    literal,
    spans,
)
from launcher.report.subject import Subject

INCIDENT = "#e69500"

_EVENT_ROWS = 3  # of event names above a plot; more would cover the curves
_EVENT_COLOURS = {"spoof": SPOOFED, "capture": CAPTURED, "kill": ALARM, "cut": ALARM}
_LETTERS = 90  # about this many fit across a plot
_CHECKED = 200  # places at which the clock must be even; a smaller jump cannot be seen
_UNEVEN_MARKS = 5  # dates in full that fit along an axis
_SHORTEST = timedelta(milliseconds=10)  # matplotlib cannot divide a shorter time at today's dates
# For years, months, days, hours, minutes and seconds; and for the first of each.
_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_FIRST_FORMATS = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]


def over_time(
    ticks: range, names: Names | None, rows: int = 1, row_height: float = 1.1
) -> tuple[Figure, list[Axes]]:
    """Return a figure with `rows` axes over `ticks`. Whatever the labels, x is the tick."""
    figure = Figure((WIDTH, max(HEIGHT, 0.9 + row_height * rows)), layout="constrained")
    axes = list(figure.subplots(rows, squeeze=False, sharex=True)[:, 0])
    axes[-1].set(xlim=(ticks.start, ticks.stop), xlabel="tick")
    axes[-1].xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    axes[-1].ticklabel_format(axis="x", style="plain", useOffset=False)
    if names and names.start:
        _label_with_clock(axes[-1], ticks, names)
    return figure, axes


def _label_with_clock(axes: Axes, ticks: range, names: Names) -> None:
    marks = _round_times(ticks, names)
    if not marks:
        places = np.unique(np.linspace(ticks.start, ticks.stop - 1, _UNEVEN_MARKS).astype(int))
        marks = {tick: names.when(tick).replace(" ", "\n", 1) for tick in places.tolist()}
    axes.set_xticks(list(marks), list(marks.values()))
    axes.set_xlabel(f"time, from {names.when(ticks.start)}")


def _round_times(ticks: range, names: Names) -> dict[float, str]:
    """Label round clock times by their place. Return none if a jump of the clock would move one."""
    begin, end = names.clock(ticks.start), names.clock(ticks.stop)
    if not (begin and end and end - begin >= _SHORTEST and (names.dated or begin.day == end.day)):
        return {}
    span = end - begin
    for tick in ticks[:: math.ceil(len(ticks) / _CHECKED)]:
        time = names.clock(tick)
        if (
            not time
            or abs((time - begin) / span - (tick - ticks.start) / len(ticks)) > 1 / _CHECKED
        ):
            return {}
    times = begin.replace(tzinfo=UTC), end.replace(tzinfo=UTC)
    calendar: Any = matplotlib.dates  # it has no type annotations
    locator = calendar.AutoDateLocator(UTC, minticks=3, maxticks=8)
    first, last = calendar.date2num(times)
    dates = [date for date in locator.tick_values(*times) if first <= date <= last]
    firsts = _FIRST_FORMATS if names.dated else [*_FORMATS[:-1], _FIRST_FORMATS[-1]]
    formatter = calendar.ConciseDateFormatter(locator, UTC, _FORMATS, zero_formats=firsts)
    places = np.interp(dates, (first, last), (ticks.start, ticks.stop))
    return dict(zip(places.tolist(), formatter.format_ticks(dates), strict=True))


def mark(axes: Axes, subject: Subject, named: bool = False, reading: int | None = None) -> None:
    """Draw the events, a bar above the axes during incidents, and a line where the plant failed.

    Axes that show one `reading`, from 1, get only the incidents of that reading.
    """
    mark_events(axes, subject.run.events, subject.shown, named)
    own = [each for each in subject.in_view if reading in (None, each["reading"])]
    mark_incidents(axes, own, subject.shown)
    mark_failure(axes, subject, ALARM)


def mark_incidents(axes: Axes, incidents: Sequence[Incident], ticks: range) -> None:
    during = np.zeros(ticks.stop, bool)
    for each in incidents:
        during[each["from"] : each["to"] + 1] |= each["kind"] != "failure"
    x = [x for at, width in spans(during[ticks.start :], ticks) for x in (at, at + width, np.nan)]
    if x:
        (bar,) = axes.plot(
            x, np.ones(len(x)), transform=axes.get_xaxis_transform(), scalex=False, scaley=False
        )
        bar.set(color=INCIDENT, lw=3, solid_capstyle="butt", clip_on=False, in_layout=False)
        bar.set(label="incident", gid=MARKED)


def mark_failure(axes: Axes, subject: Subject, colour: str, whose: str = "") -> None:
    if (tick := subject.summary["failed_at"]) is not None and tick in subject.shown:
        label = f"plant failed{whose}, {subject.names.when(tick)}"
        axes.axvline(tick, color=colour, linewidth=1.5, label=label, gid=MARKED)


def mark_events(axes: Axes, events: Sequence[Event], ticks: range, named: bool = False) -> None:
    """Draw a line for each event. With `named`, write its name in the first row that has room."""
    taken, drawn = [-math.inf] * _EVENT_ROWS, set()
    for event in sorted(events, key=lambda event: event["at"]):
        if event["at"] not in ticks:
            continue
        text = describe_event(event).partition(" (")[0]
        colour = _EVENT_COLOURS.get(text.partition(" ")[0], QUIET)
        place, length = (event["at"] - ticks.start) / len(ticks), min(len(text) + 2, 30) / _LETTERS
        if (spot := round(200 * place)) not in drawn:
            drawn.add(spot)
            axes.axvline(event["at"], color=colour, linewidth=0.8, linestyle=":")
        flipped = place + length > 1
        left = place - length if flipped else place
        row = next((row for row, edge in enumerate(taken) if edge <= left), None)
        if named and row is not None:
            taken[row] = left + length
            axes.annotate(
                literal(text, 28),
                (event["at"], 1),
                (-3 if flipped else 3, -4 - 10 * row),
                xycoords=("data", "axes fraction"),
                textcoords="offset points",
                ha="right" if flipped else "left",
                va="top",
                color=colour,
                fontsize=8,
            )
