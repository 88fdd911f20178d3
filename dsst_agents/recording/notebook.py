"""Show a run in a notebook, as a matplotlib figure or as HTML."""

from html import escape
from typing import TYPE_CHECKING

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.text import number
from dsst_agents.errors import InputError
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.measures import stretches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LISTED = 20  # nodes in the HTML table
_DRAWN = 8  # states or inputs in a panel; there are no distinct colours for more


def figure(run: RunArrays, node: int | None) -> "Figure":
    import matplotlib.pyplot as plt

    p = run.meta["p"]
    if node is None:
        node = run.meta.get("scenario", {}).get("controller", {}).get("node", 1)
    if not (isinstance(node, int | np.integer) and 1 <= node <= p):
        raise InputError(f"there is no node {node!r}; they are numbered 1 to {p}")
    heights = [3, 2, *([2] if run.u.size else []), 2]
    drawn, panels = plt.subplots(
        len(heights), sharex=True, figsize=(9, 0.8 * sum(heights)), height_ratios=heights
    )
    drawn.set_layout_engine("constrained")
    with np.errstate(all="ignore"):
        _states(panels[0], run, node - 1)
        _errors(panels[1], run, node - 1)
    if run.u.size:
        for k, u in enumerate(run.u.T[:_DRAWN], 1):
            panels[2].step(run.time, u, where="post", linewidth=1, label=f"u{k}")
        panels[2].set_ylabel("input")
    _suspects(panels[-1], run, node - 1)
    for axes in panels:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize="small")
    panels[0].set_title(f"{run.meta['name']}: node {node}", parse_math=False)
    panels[-1].set_xlabel("time (s)")
    return drawn


def _states(axes: "Axes", run: RunArrays, index: int) -> None:
    n = run.meta["n"]
    for k in range(min(n, _DRAWN)):
        estimate, bound = run.estimate[:, index, k], run.state_bound[:, index, k]
        axes.plot(run.time, estimate, color=f"C{k}", linewidth=1, label=f"x{k + 1}")
        # A bound may be vast at first, and should not set the scale.
        band = axes.fill_between([], [], [], color=f"C{k}", alpha=0.2, linewidth=0)
        band.set_verts(_band(run.time, estimate - bound, estimate + bound))
    if run.meta["truth"]:
        lines = axes.plot(run.time, run.x[:, :_DRAWN], "k:", linewidth=0.8)
        lines[0].set_label("truth")
    axes.set_ylabel("estimate" if n <= _DRAWN else f"estimate ({_DRAWN} of {n})")


def _band(time: Array, low: Array, high: Array) -> list[Array]:
    """Return a polygon for each stretch of ticks that has a bound."""
    edges = np.column_stack([time, low]), np.column_stack([time, high])
    return [
        np.vstack([edges[0][start:stop], edges[1][start:stop][::-1]])
        for start, stop in stretches(np.isfinite(low + high))
    ]


def _errors(axes: "Axes", run: RunArrays, index: int) -> None:
    for name, style in (("bound", "C0"), ("error", "k")):
        values = getattr(run, name)[:, index]
        if (values > 0).any():
            axes.semilogy(run.time, np.where(values > 0, values, np.nan), style, lw=1, label=name)
    axes.set_ylabel("2-norm")


def _suspects(axes: "Axes", run: RunArrays, index: int) -> None:
    from matplotlib.ticker import MaxNLocator

    suspected = np.array([run.suspecting(j)[:, index] for j in range(run.meta["p"])]).T
    for name, flags, colour, width in (
        ("spoofed", run.spoofed, "mistyrose", 9),
        ("suspected", suspected, "C3", 2.5),
    ):
        edges = np.diff(flags.T.astype(int), prepend=0, append=0)
        nodes, starts = np.nonzero(edges == 1)
        stops, dt = np.nonzero(edges == -1)[1], run.meta["dt"]
        axes.hlines(nodes + 1, starts * dt, stops * dt, colors=colour, linewidth=width, label=name)
    axes.set(ylim=(0.5, run.meta["p"] + 0.5), ylabel="sensor")
    axes.yaxis.set_major_locator(MaxNLocator(6, integer=True))


def html(summary: Summary) -> str:
    """Return the verdict, and a table of the nodes at the last tick."""
    heads = "node", "status", "error", "bound", "suspects"
    rows = [
        (
            f"{node['id']} {node['label']}",
            node["status"],
            number(node["error"]),
            number(node["bound"]),
            ", ".join(map(str, node["suspects"])) or "-",
        )
        for node in summary["nodes"][:_LISTED]
    ]
    if more := len(summary["nodes"][_LISTED:]):
        rows.append((f"{more} more", "", "", "", ""))
    table = "".join(
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in [("th", heads), *(("td", row) for row in rows)]
    )
    title = f"<b>{escape(summary['name'])}</b>, {summary['ticks']} ticks"
    return f"<p>{title}. {escape(summary['verdict'])}</p><table>{table}</table>"
