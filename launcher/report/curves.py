"""The figures that are curves over time, for one recording or for several together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.text import number
from dsst_agents.diagnosis.declared import declared
from dsst_agents.protocol.events import RecordedEvent
from dsst_agents.recording.analysis import sensor_residuals
from dsst_agents.recording.measures import median
from launcher.display.plots import as_readings
from launcher.report import drawing
from launcher.report.drawing import ALARM, INK, PALETTE, QUIET, SPOOFED
from launcher.report.subject import Subject

MOST_SENSORS = 12  # rows of residuals that fit on a page

_SHADE, _BAND, _TRUTH = "#ffefc4", "#cfe3fa", "#c3cad4"
_DASHED = (0, (4, 1.5))
_MARKERS = "os^DvPX*"


def error(subject: Subject) -> Figure:
    curves, ticks = subject.curves, subject.shown
    figure, (axes,) = drawing.over_time(ticks)
    floor = drawing.log_scale(axes, [curves.error, curves.bound], headroom=0.15)
    for gid, values, label, style in (
        ("bound", curves.bound, "largest bound", {"color": INK, "linestyle": _DASHED}),
        ("error", curves.error, f"largest {subject.measure}", {"color": PALETTE[0]}),
    ):
        drawing.plot(axes, np.maximum(values, floor), ticks, gid=gid, label=label, **style)
    spans = drawing.spans(curves.tracking < curves.reporting, ticks)
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=_SHADE, zorder=0)
    gaps = "not all tracking" if subject.run.meta.get("certifies", True) else "not all estimating"
    handles = [*axes.get_lines()[::-1], Patch(color=_SHADE, label=gaps)]
    drawing.mark_events(axes, subject.run.events, ticks, named=True)
    axes.set_ylabel("2-norm")
    drawing.legend(figure, handles)
    return figure


def states(subject: Subject) -> Figure:
    run, j = subject.run, subject.node - 1
    figure, rows, handles = _estimates(subject, run.x, run.estimate, subject.states, "state")
    for axes, state in zip(rows, subject.states, strict=True):
        middle, bound = (subject.part(a)[:, j, state - 1] for a in (run.estimate, run.state_bound))
        if np.isnan(bound).all() and not run.meta.get("certifies", True):
            continue
        if not drawing.band(axes, middle, bound, subject.shown, color=_BAND, gid=f"band-{state}"):
            note = f"the bound, typically ±{number(median(bound) or np.inf)}, is off the scale"
            axes.set_title(note, loc="right", pad=2, fontsize=8, color=QUIET)
    band = [Patch(color=_BAND, label=f"bound of node {subject.node}")]
    drawing.legend(figure, [*handles, *band * bool(np.isfinite(run.bound).any())])
    return figure


def applied_inputs(subject: Subject) -> Figure | None:
    if not subject.applied:
        return None
    ticks = subject.shown
    figure, rows = drawing.over_time(ticks, len(subject.applied))
    for axes, k in zip(rows, subject.applied, strict=True):
        u = subject.part(subject.run.u)[:, k - 1]
        # An input is held from its tick to the next.
        drawing.plot(axes, u, ticks, color=PALETTE[0], drawstyle="steps-post", gid=f"u{k}")
    _label_rows(figure, subject, [f"u{k}" for k in subject.applied])
    return figure


def unknown_inputs(subject: Subject) -> Figure | None:
    if not subject.inputs:
        return None
    run = subject.run
    figure, _, handles = _estimates(subject, run.d, run.input_estimate, subject.inputs, "input")
    drawing.legend(figure, handles)
    return figure


def _estimates(
    subject: Subject, truth: Array, estimate: Array, chosen: Sequence[int], name: str
) -> tuple[Figure, list[Axes], list[Line2D]]:
    """Draw a row for each `chosen` entry, from 1, of T x k `truth` and T x p x k `estimate`."""
    ticks = subject.shown
    figure, rows = drawing.over_time(ticks, len(chosen))
    for axes, k in zip(rows, chosen, strict=True):
        estimates = subject.part(estimate)[:, :, k - 1]
        drawing.plot(axes, subject.part(truth)[:, k - 1], ticks, color=_TRUTH, linewidth=4)
        for extreme, colour in ((np.fmin, PALETTE[1]), (np.fmax, PALETTE[0])):
            drawing.plot(axes, extreme.reduce(estimates, axis=1), ticks, color=colour, linewidth=1)
    _label_rows(figure, subject, [f"{name} {k}" for k in chosen])
    handles = [
        Line2D([], [], color=_TRUTH, linewidth=4, label="truth"),
        Line2D([], [], color=PALETTE[0], label="highest estimate"),
        Line2D([], [], color=PALETTE[1], label="lowest, where nodes differ"),
    ]
    return figure, rows, handles[1:] if np.isnan(truth).all() else handles


def residuals(subject: Subject) -> Figure | None:
    """Draw each sensor's residual. Without the truth, only this shows an error common to all."""
    run, ticks = subject.run, subject.shown
    model = None if run.meta["truth"] else declared(run.meta)
    values = sensor_residuals(run, model, ticks) if model else np.empty(0)
    if not (model and np.isfinite(values).any()):
        return None
    shown = np.sort(np.argsort(-rms(values))[:MOST_SENSORS])
    figure, rows = drawing.over_time(ticks, len(shown), 0.7 + 0.42 * len(shown))
    for axes, row in zip(rows, shown.tolist(), strict=True):
        axes.axhline(0, color=QUIET, linewidth=0.6)
        drawing.plot(axes, values[:, row], ticks, color=PALETTE[0], linewidth=1, gid=f"y{row + 1}")
        axes.locator_params("y", nbins=2)
    _label_rows(figure, subject, [f"y{k + 1}" for k in shown], rotation=0, ha="right", va="center")
    return figure


def node(subject: Subject) -> Figure:
    run, ticks, j = subject.run, subject.shown, subject.node - 1
    figure, (above, below) = drawing.over_time(ticks, rows=2)
    for k, row in enumerate(run.meta["sensors"][j][: len(PALETTE)]):
        drawing.plot(above, subject.part(run.y)[:, row], ticks, color=PALETTE[k], linewidth=1)
    spans = drawing.spans(subject.part(run.spoofed)[:, j], ticks)
    tint = (SPOOFED, 0.09)
    above.broken_barh(spans, (0, 1), transform=above.get_xaxis_transform(), facecolor=tint)
    residual = subject.part(run.residual)[:, j]
    floor = drawing.log_scale(below, [residual, np.array([1.0])])
    drawing.plot(below, np.maximum(residual, floor), ticks, color=INK, linewidth=1)
    limit = below.axhline(1, color=ALARM, linewidth=1, linestyle=_DASHED, label="tolerance")
    below.locator_params("y", numticks=5)
    _label_rows(figure, subject, ["measurement", "residual"])
    drawing.legend(figure, [Patch(facecolor=tint, label="spoofed"), limit])
    return figure


def internals(subject: Subject) -> Figure | None:
    """Draw the paper's variables W, b and eta at one node."""
    run, ticks = subject.run, subject.shown
    if not (about := run.meta.get("internals")):
        return None
    figure, rows = drawing.over_time(ticks, len(about["names"]))
    for axes, name in zip(rows, about["names"], strict=True):
        own = subject.part(run.recorded[name])[:, subject.node - 1]
        for k, values in enumerate(as_readings(own, run.window_basis).T):
            style = {"color": PALETTE[k % len(PALETTE)], "linewidth": 1, "label": f"row {k + 1}"}
            drawing.plot(axes, values, ticks, gid=f"{name}-{k + 1}", **style)
    drawing.legend(figure, list(rows[-1].get_lines()))
    _label_rows(figure, subject, about["names"])
    return figure


def compared_errors(subjects: Sequence[Subject]) -> Figure:
    ticks = _union(subjects)
    figure, (axes,) = drawing.over_time(ticks)
    everything = [curve for each in subjects for curve in (each.curves.error, each.curves.bound)]
    floor = drawing.log_scale(axes, everything, headroom=0.15)
    for k, subject in enumerate(subjects):
        style, shown = _style(k, subject), subject.shown
        bound = np.maximum(subject.curves.bound, floor)
        drawing.plot(axes, bound, shown, color=style["color"], linewidth=0.9, linestyle=_DASHED)
        drawing.plot(axes, np.maximum(subject.curves.error, floor), shown, **style)
    handles = [*axes.get_lines()[1::2], Line2D([], [], color=QUIET, ls=_DASHED, label="its bound")]
    drawing.mark_events(axes, _all_events(subjects), ticks, named=True)
    axes.set_ylabel("largest " + " or ".join(dict.fromkeys(each.measure for each in subjects)))
    drawing.legend(figure, handles, _columns(subjects))
    return figure


def compared_tracking(subjects: Sequence[Subject]) -> Figure:
    ticks = _union(subjects)
    figure, (axes,) = drawing.over_time(ticks)
    for k, subject in enumerate(subjects):
        drawing.plot(axes, subject.curves.tracking, subject.shown, **_style(k, subject))
    handles = list(axes.get_lines())
    most = max(subject.run.meta["p"] for subject in subjects)
    unverified = any(not subject.run.meta.get("certifies", True) for subject in subjects)
    axes.set(
        ylabel="nodes tracking" + " or unverified" * unverified, ylim=(-0.03 * most, 1.2 * most)
    )
    axes.set_yticks(np.unique(np.linspace(0, most, 3 if most % 4 else 5).round()))
    drawing.mark_events(axes, _all_events(subjects), ticks, named=True)
    drawing.legend(figure, handles, _columns(subjects))
    return figure


def _label_rows(figure: Figure, subject: Subject, labels: Sequence[str], **style: Any) -> None:
    for axes, label in zip(figure.axes, labels, strict=True):
        drawing.mark_events(axes, subject.run.events, subject.shown)
        axes.set_ylabel(label, **style)
    figure.align_ylabels()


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


def _columns(subjects: Sequence[Subject]) -> int:
    return 4 if max(len(subject.title) for subject in subjects) < 14 else 2


def _union(subjects: Sequence[Subject]) -> range:
    return range(min(s.shown.start for s in subjects), max(s.shown.stop for s in subjects))


def _all_events(subjects: Sequence[Subject]) -> list[RecordedEvent]:
    return list({repr(event): event for s in subjects for event in s.run.events}.values())
