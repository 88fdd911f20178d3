"""Plot a figure's means and intervals against a varied key, with a curve for each estimator."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.errors import InputError
from dsst_agents.experiments.rows import Row
from dsst_agents.experiments.statistics import grouped
from dsst_agents.experiments.tables import Layout, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^vPX*"  # so that the curves differ in print without colour too
_ACROSS = 3  # panels in a row, which then fit a page's width
_LOG_ABOVE = 30.0  # with values this many times apart, a linear axis flattens the small ones
_LARGEST = 1e100  # matplotlib cannot scale an axis to numbers near overflow
_SPREAD = 0.4  # the share of a category's width over which its estimators stand side by side
_UPRIGHT = 45  # letters that fit side by side under a panel


def draw(
    layout: Layout, table: Sequence[Row], unit: str, x: str | None, log: bool | None, ax: Any
) -> "Figure":
    import matplotlib.pyplot as plt

    (figure,) = layout.figures
    numeric = [key for key in layout.varied if all(_is_number(row[key]) for row in table)]
    x = x or next(iter([*numeric, *layout.varied]), "tracker")
    if x not in (keys := [*layout.varied, "tracker"]):
        raise InputError(f"x is {x!r:.60}, which was not varied; choose from {', '.join(keys)}")
    if not any(row[f"{figure}_runs"] for row in table):
        raise InputError(f"no run has the figure {figure}, so there is nothing to plot")
    others = [key for key in layout.varied if key != x]
    # Where there is only one estimator, its curves for the other keys share a panel.
    several = len(grouped(table, ["tracker"])) > 1
    curve_keys, panel_keys = (["tracker"], others) if several else (others, [])
    curve_keys = [key for key in curve_keys if key != x]
    panels = grouped(table, panel_keys)
    if ax is not None and len(panels) > 1:
        raise InputError(f"this plot has {len(panels)} panels, and ax is one; leave out ax")
    grid = _panels(plt, len(panels)) if ax is None else [ax]

    places = list(dict.fromkeys(shown(row[x]) for row in table))
    names = [_name(curve[0], curve_keys) for curve in grouped(table, curve_keys)]
    markers = dict(zip(names, cycle(_MARKERS), strict=False))
    log = _is_wide(_column(table, figure)) if log is None else log
    handles = {}
    for axes, panel in zip(grid, panels, strict=True):
        for curve in grouped(panel, curve_keys):
            k = names.index(name := _name(curve[0], curve_keys))
            if x in numeric:
                curve.sort(key=lambda row: row[x])
                at = _column(curve, x)
            else:
                shift = _SPREAD * (k - (len(names) - 1) / 2) / len(names)
                at = np.array([places.index(shown(row[x])) for row in curve]) + shift
            handles[name] = _curve(axes, at, curve, figure, f"C{k}", markers[name], x in numeric)
        _x_axis(axes, x, _column(table, x) if x in numeric else places)
        axes.set_title(_name(panel[0], panel_keys), fontsize="medium", parse_math=False)
        axes.grid(alpha=0.3)
    _y_axis(grid, table, figure, unit, log)
    if curve_keys:
        beside = {} if ax is not None else {"loc": "outside right upper"}
        legend = (ax or grid[0].figure).legend(
            handles.values(), [f" {name}" for name in handles], frameon=False, **beside
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    if ax is None:
        hollow = any(0 < row[f"{figure}_runs"] < row["runs"] for row in table)
        caption = layout.caption([{"runs": row["runs"]} for row in table])
        caption += "\nA hollow point lacks the figure in some runs." * hollow
        grid[0].figure.supxlabel(caption, fontsize="small", color="0.35")
    return grid[0].figure


def _panels(plt: Any, count: int) -> list[Any]:
    across, down = min(count, _ACROSS), math.ceil(count / _ACROSS)
    size = 2.6 + 3.1 * across + (across == 1), 0.8 + 3.0 * down
    _, grid = plt.subplots(
        down, across, sharey=True, squeeze=False, figsize=size, layout="constrained"
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return list(grid.flat[:count])


def _curve(
    axes: "Axes", at: Array, rows: list[Row], figure: str, colour: str, marker: str, joined: bool
) -> Any:
    mean, low, high = (_column(rows, figure + end) for end in ("", "_low", "_high"))
    (line,) = axes.plot(at, mean, color=colour, marker=marker, linestyle="-" if joined else "")
    if joined and np.isfinite(mean).sum() > 1:
        axes.fill_between(at, low, high, color=colour, alpha=0.2, linewidth=0)
    else:
        axes.errorbar(at, mean, [mean - low, high - mean], fmt="none", color=colour, capsize=3)
    partial = np.array([row[f"{figure}_runs"] < row["runs"] for row in rows])
    if partial.any():
        axes.plot(at[partial], mean[partial], marker, color=colour, markerfacecolor="white")
    return line


def _x_axis(axes: "Axes", key: str, values: Array | list[str]) -> None:
    axes.set_xlabel(key, parse_math=False)
    if isinstance(values, list):
        axes.set_xticks(range(len(values)), values, parse_math=False)
        if len("".join(values)) > _UPRIGHT:
            for label in axes.get_xticklabels():
                label.set(rotation=30, ha="right")
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif _is_wide(values):
        axes.set_xscale("log")


def _y_axis(grid: list[Any], table: Sequence[Row], figure: str, unit: str, log: bool) -> None:
    label = figure.replace("_", " ") + (f" ({unit})" if unit else "")
    for axes in grid[::_ACROSS]:
        axes.set_ylabel(label, parse_math=False)
    means, lows = _column(table, figure), _column(table, f"{figure}_low")
    if log:  # an interval may reach down to 0 or below, and then leaves the panel
        grid[0].set_yscale("log")
        if (means > 0).any():
            grid[0].set_ylim(bottom=means[means > 0].min() / 2)
    elif (lows < 0).any():  # no figure is negative
        grid[0].set_ylim(bottom=0)


def _name(row: Row, keys: Sequence[str]) -> str:
    return ", ".join(row[key] if key == "tracker" else f"{key} = {shown(row[key])}" for key in keys)


def _column(rows: Sequence[Row], key: str) -> Array:
    return np.clip(np.array([row[key] for row in rows], float), -_LARGEST, _LARGEST)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_wide(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(known.min() > 0 and known.max() > _LOG_ABOVE * known.min())
