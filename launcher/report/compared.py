"""The figures that show several recordings together."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dsst_agents.protocol.events import RecordedEvent
from dsst_agents.recording.names import Names, Quantity
from launcher.report import drawing, timeline
from launcher.report.drawing import DASHED, PALETTE, QUIET
from launcher.report.subject import Subject

_MARKERS = "os^DvPX*"


def errors(subjects: Sequence[Subject]) -> Figure:
    ticks = _union(subjects)
    figure, (axes,) = timeline.over_time(ticks, _shared_clock(subjects))
    everything = [curve for each in subjects for curve in (each.curves.error, each.curves.bound)]
    floor = drawing.log_scale(axes, everything, headroom=0.15)
    for k, subject in enumerate(subjects):
        style, shown = _style(k, subject), subject.shown
        bound = np.maximum(subject.curves.bound, floor)
        drawing.plot(axes, bound, shown, color=style["color"], linewidth=0.9, linestyle=DASHED)
        drawing.plot(axes, np.maximum(subject.curves.error, floor), shown, **style)
    handles = [*axes.get_lines()[1::2], Line2D([], [], color=QUIET, ls=DASHED, label="its bound")]
    _mark_all(axes, subjects)
    measure = "largest " + " or ".join(dict.fromkeys(each.measure for each in subjects))
    units = {each.unit for each in subjects}
    axes.set_ylabel(drawing.heading(Quantity(measure, units.pop() if len(units) == 1 else "")))
    drawing.legend(figure, handles)
    return figure


def tracking(subjects: Sequence[Subject]) -> Figure:
    ticks = _union(subjects)
    figure, (axes,) = timeline.over_time(ticks, _shared_clock(subjects))
    for k, subject in enumerate(subjects):
        drawing.plot(axes, subject.curves.tracking, subject.shown, **_style(k, subject))
    handles = list(axes.get_lines())
    most = max(subject.run.meta["p"] for subject in subjects)
    unverified = any(not subject.run.meta.get("certifies", True) for subject in subjects)
    axes.set(
        ylabel="nodes tracking" + " or unverified" * unverified, ylim=(-0.03 * most, 1.2 * most)
    )
    axes.set_yticks(np.unique(np.linspace(0, most, 3 if most % 4 else 5).round()))
    _mark_all(axes, subjects)
    drawing.legend(figure, handles)
    return figure


def _mark_all(axes: Axes, subjects: Sequence[Subject]) -> None:
    timeline.mark_events(axes, _all_events(subjects), _union(subjects), named=True)
    timeline.mark_incidents(axes, [each for s in subjects for each in s.in_view], _union(subjects))
    for k, subject in enumerate(subjects):
        whose = f" under {drawing.literal(subject.title, 20)}"
        timeline.mark_failure(axes, subject, PALETTE[k % len(PALETTE)], whose)


def _style(k: int, subject: Subject) -> dict[str, object]:
    """Return the style of run `k`. Markers tell runs apart in grey, and where curves coincide."""
    spacing = max(1, len(subject.shown[: 2 * drawing.BUCKETS]) // 10)
    return {
        "color": PALETTE[k % len(PALETTE)],
        "marker": _MARKERS[(k + k // len(PALETTE)) % len(_MARKERS)],
        "markersize": 4.5,
        "markevery": slice(len(subject.shown[:2000]) * (k % 4) // 40, None, spacing),
        "label": drawing.literal(subject.title),
    }


def _shared_clock(subjects: Sequence[Subject]) -> Names | None:
    ticks = _union(subjects)
    clocks = {(each.names.clock(ticks.start), each.names.clock(ticks.stop)) for each in subjects}
    return subjects[0].names if len(clocks) == 1 else None


def _union(subjects: Sequence[Subject]) -> range:
    return range(min(s.shown.start for s in subjects), max(s.shown.stop for s in subjects))


def _all_events(subjects: Sequence[Subject]) -> list[RecordedEvent]:
    return list({repr(event): event for s in subjects for event in s.run.events}.values())
