"""The figures that are curves over time, for one recording."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.text import number
from dsst_agents.diagnosis.declared import declared
from dsst_agents.recording.analysis import SETTLED, sensor_residuals
from dsst_agents.recording.loop import limits
from dsst_agents.recording.measures import alert_limit, median
from dsst_agents.recording.names import Quantity
from launcher.display.plots import as_readings
from launcher.report import drawing, timeline
from launcher.report.drawing import ALARM, CAPTURED, DASHED, INK, MARKED, PALETTE, QUIET, SPOOFED
from launcher.report.subject import MOST_READINGS, Subject

MOST_SENSORS = 12  # rows of residuals that fit on a page

_SHADE, _BAND, _TRUTH = "#ffefc4", "#cfe3fa", "#c3cad4"


def error(subject: Subject) -> Figure:
    curves, ticks = subject.curves, subject.shown
    figure, (axes,) = timeline.over_time(ticks, subject.names)
    limit = alert_limit(subject.run.meta)
    floor = drawing.log_scale(axes, [curves.error, curves.bound, np.array([limit or 0])], 0.15)
    for gid, values, label, style in (
        ("bound", curves.bound, "largest bound", {"color": INK, "linestyle": DASHED}),
        ("error", curves.error, f"largest {subject.measure}", {"color": PALETTE[0]}),
    ):
        drawing.plot(axes, np.maximum(values, floor), ticks, gid=gid, label=label, **style)
    spans = drawing.spans(curves.tracking < curves.reporting, ticks)
    axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), color=_SHADE, zorder=0)
    gaps = "not all tracking" if subject.run.meta.get("certifies", True) else "not all estimating"
    drawn = [line for line in axes.lines[::-1] if not np.isnan(line.get_ydata()).all()]
    handles = [*drawn, *[Patch(color=_SHADE, label=gaps)] * bool(spans)]
    if limit:
        axes.axhline(limit, color=ALARM, lw=0.9, ls=DASHED, label="alert limit", gid=MARKED)
    timeline.mark(axes, subject, named=True)
    axes.set_ylabel(drawing.heading(Quantity("2-norm", subject.unit)))
    drawing.legend(figure, handles)
    return figure


def states(subject: Subject) -> Figure:
    run, j = subject.run, subject.node - 1
    figure, rows, handles = _estimates(subject, run.x, run.estimate, subject.states)
    reference = run.meta["scenario"].get("controller", {}).get("reference", [0.0] * run.meta["n"])
    for axes, state in zip(rows, subject.states, strict=True):
        _keep_legible(axes, subject)
        if np.isfinite(limit := limits(run)[state - 1]):
            drawing.limit_lines(axes, reference[state - 1], limit)
        middle, bound = (subject.part(a)[:, j, state - 1] for a in (run.estimate, run.state_bound))
        if np.isnan(bound).all() and not run.meta.get("certifies", True):
            continue
        _band(axes, subject, middle, bound, f"band-{state}")
    _label_rows(figure, subject, [subject.names.states[k - 1] for k in subject.states])
    whose = drawing.literal(subject.names.label(subject.node) or f"node {subject.node}", 20)
    band = [Patch(color=_BAND, label=f"bound at {whose}")]
    drawing.legend(figure, [*handles, *band * bool(np.isfinite(run.bound).any())])
    return figure


def readings(subject: Subject) -> Figure | None:
    """Draw what each faulty sensor read against what it should have, and then the difference."""
    run, ticks, shown = subject.run, subject.shown, subject.readings[:MOST_READINGS]
    if not shown:
        return None
    figure, rows = timeline.over_time(ticks, subject.names, 2 * len(shown))
    for k, above, below in zip(shown, rows[::2], rows[1::2], strict=True):
        read, due, bound = (
            subject.part(each)[:, k - 1] for each in (run.y, run.corrected, run.corrected_bound)
        )
        name, unit = subject.names.readings[k - 1]
        began = min(each["from"] for each in subject.in_view if each["reading"] == k)
        with np.errstate(all="ignore"):
            pairs = (above, read, due, ""), (below, read - due, 0 * due, "difference-")
        for axes, value, middle, prefix in pairs:
            drawing.plot(axes, middle, ticks, color=PALETTE[0], gid=f"{prefix}corrected-{k}")
            drawing.plot(axes, value, ticks, color=SPOOFED, lw=1, gid=f"{prefix}read-{k}")
            _keep_legible(axes, subject, began + SETTLED)
            _band(axes, subject, middle, bound, f"{prefix}band-{k}")
        _label(above, subject, Quantity(name, unit), k)
        _label(below, subject, Quantity(f"difference, {name}", unit), k)
    handles = [
        Line2D([], [], color=SPOOFED, label="what it read"),
        Line2D([], [], color=PALETTE[0], label="what it should have read"),
        Patch(color=_BAND, label="bound"),
    ]
    bounded = np.isfinite(run.corrected_bound[:, np.array(shown) - 1]).any()
    drawing.legend(figure, handles if bounded else handles[:2])
    return figure


def _band(axes: Axes, subject: Subject, middle: Array, bound: Array, gid: str) -> None:
    if not drawing.band(axes, middle, bound, subject.shown, color=_BAND, gid=gid):
        typical = number(median(bound) or np.inf)
        drawing.note(axes, f"the bound, typically ±{typical}, is off the scale")


def _keep_legible(axes: Axes, subject: Subject, until: int = 0) -> None:
    """Keep a plant that runs away from hiding how it came to fail, and the ticks `until`."""
    if (tick := subject.summary["failed_at"]) is not None:
        drawing.scale_before(axes, max(tick, until))


def applied_inputs(subject: Subject) -> Figure | None:
    if not subject.applied:
        return None
    ticks = subject.shown
    figure, rows = timeline.over_time(ticks, subject.names, len(subject.applied))
    for axes, k in zip(rows, subject.applied, strict=True):
        u = subject.part(subject.run.u)[:, k - 1]
        # An input is held from its tick to the next.
        drawing.plot(axes, u, ticks, color=PALETTE[0], drawstyle="steps-post", gid=f"u{k}")
        _keep_legible(axes, subject)
    _label_rows(figure, subject, [subject.names.inputs[k - 1] for k in subject.applied])
    drawing.legend(figure)
    return figure


def unknown_inputs(subject: Subject) -> Figure | None:
    if not subject.inputs:
        return None
    run = subject.run
    figure, _, handles = _estimates(subject, run.d, run.input_estimate, subject.inputs)
    _label_rows(figure, subject, [Quantity(f"unknown input {k}", "") for k in subject.inputs])
    drawing.legend(figure, handles)
    return figure


def _estimates(
    subject: Subject, truth: Array, estimate: Array, chosen: Sequence[int]
) -> tuple[Figure, list[Axes], list[Line2D]]:
    """Draw a row for each `chosen` entry, from 1, of T x k `truth` and T x p x k `estimate`."""
    ticks = subject.shown
    figure, rows = timeline.over_time(ticks, subject.names, len(chosen))
    for axes, k in zip(rows, chosen, strict=True):
        estimates = subject.part(estimate)[:, :, k - 1]
        drawing.plot(axes, subject.part(truth)[:, k - 1], ticks, color=_TRUTH, linewidth=4)
        for extreme, colour in ((np.fmin, PALETTE[1]), (np.fmax, PALETTE[0])):
            drawing.plot(axes, extreme.reduce(estimates, axis=1), ticks, color=colour, linewidth=1)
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
    figure, rows = timeline.over_time(ticks, subject.names, len(shown), 0.7)
    for axes, row in zip(rows, shown.tolist(), strict=True):
        axes.axhline(0, color=QUIET, linewidth=0.6)
        drawing.plot(axes, values[:, row], ticks, color=PALETTE[0], linewidth=1, gid=f"y{row + 1}")
        axes.locator_params("y", nbins=2)
        _label(axes, subject, subject.names.readings[row], row + 1)
    drawing.legend(figure)
    return figure


def node(subject: Subject) -> Figure:
    run, ticks, j = subject.run, subject.shown, subject.node - 1
    figure, (above, below) = timeline.over_time(ticks, subject.names, rows=2)
    rows = run.meta["sensors"][j][: len(PALETTE)]
    for colour, row in zip(PALETTE, rows, strict=False):
        label = drawing.heading(subject.names.readings[row], 20)
        drawing.plot(above, subject.part(run.y)[:, row], ticks, color=colour, lw=1, label=label)
    handles: list[Line2D | Patch] = list(above.lines) if len(rows) > 1 else []
    if rows:
        _keep_legible(above, subject)
    spans = drawing.spans(subject.part(run.spoofed)[:, j], ticks)
    tint = (SPOOFED, 0.09)
    above.broken_barh(spans, (0, 1), transform=above.get_xaxis_transform(), facecolor=tint)
    captured, dark = drawing.spans(subject.part(run.captured)[:, j], ticks), (CAPTURED, 0.18)
    for axes in (above, below):
        axes.broken_barh(captured, (0, 1), transform=axes.get_xaxis_transform(), facecolor=dark)
    residual = subject.part(run.residual)[:, j]
    floor = drawing.log_scale(below, [residual, np.array([1.0])])
    drawing.plot(below, np.maximum(residual, floor), ticks, color=INK, linewidth=1)
    limit = below.axhline(1, color=ALARM, linewidth=1, linestyle=DASHED, label="tolerance")
    below.locator_params("y", numticks=5)
    measured = subject.names.readings[rows[0]] if len(rows) == 1 else Quantity("measurements", "")
    _label_rows(figure, subject, [measured, Quantity("residual over its tolerance", "")])
    handles += [Patch(facecolor=tint, label="spoofed")] * bool(spans)
    handles += [Patch(facecolor=dark, label="captured")] * bool(captured)
    drawing.legend(figure, [*handles, limit])
    return figure


def internals(subject: Subject) -> Figure | None:
    """Draw the paper's variables W, b and eta at one node."""
    run, ticks = subject.run, subject.shown
    if not (about := run.meta.get("internals")):
        return None
    figure, rows = timeline.over_time(ticks, subject.names, len(about["names"]))
    for axes, name in zip(rows, about["names"], strict=True):
        own = subject.part(run.recorded[name])[:, subject.node - 1]
        for k, values in enumerate(as_readings(own, run.window_basis).T):
            style = {"color": PALETTE[k % len(PALETTE)], "linewidth": 1, "label": f"row {k + 1}"}
            drawing.plot(axes, values, ticks, gid=f"{name}-{k + 1}", **style)
        handles = list(axes.lines)
        axes.set_ylabel(name)
        timeline.mark(axes, subject)
    figure.align_ylabels()
    drawing.legend(figure, handles)
    return figure


def _label_rows(figure: Figure, subject: Subject, quantities: Sequence[Quantity]) -> None:
    for axes, quantity in zip(figure.axes, quantities, strict=True):
        _label(axes, subject, quantity)


def _label(axes: Axes, subject: Subject, quantity: Quantity, reading: int | None = None) -> None:
    """Mark a row and name it from above, since it is too low for a name along its axis."""
    timeline.mark(axes, subject, reading=reading)
    axes.set_title(drawing.heading(quantity), loc="left")
