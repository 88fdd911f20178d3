"""`Study`, the result of `sweep` and `compare`, and its `Table`."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from dsst_agents.errors import InputError
from dsst_agents.experiments import plots, statistics, tables
from dsst_agents.experiments.journal import write_rows
from dsst_agents.experiments.rows import MEASURED, Row
from dsst_agents.recording.export import csv_cell, write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_IN_THE_STATES_UNIT = ("error", "error_if_spoofed", "bound", "median_error", "median_bound")


class Table(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame of means and intervals that is printed and saved as a paper would show it.

    What pandas derives from it, such as a selection of its rows, is a plain DataFrame.
    """

    _metadata: ClassVar = ["_layout"]
    _layout: tables.Layout

    def text(self) -> pd.DataFrame:
        """Return the table with a cell such as ``0.0123 ± 0.0005`` for each figure."""
        heads, *lines = self._layout.cells(self._records())
        return pd.DataFrame(lines, columns=heads)

    def to_latex(self, buf: Any = None, **options: Any) -> str | None:
        """Return a `tabular` for the package booktabs, or write it to the path or file `buf`.

        With options, such as `caption` and `label`, pandas lays out the same cells.
        """
        if options:
            heads, *lines = self._layout.cells(self._records(), latex=True)
            cells = pd.DataFrame(lines, columns=heads)
            return cells.to_latex(buf, **({"index": False} | options | {"escape": False}))
        text = tables.latex(self._layout, self._records())
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            data = text.encode(errors="replace")
            write_whole(Path(buf).expanduser(), lambda file: file.write(data), force=True)
        return None

    def to_csv(self, path_or_buf: Any = None, **options: Any) -> str | None:
        """As in pandas, but with no index, and no text that a spreadsheet would run."""
        return self.map(csv_cell).to_csv(path_or_buf, **({"index": False} | options))

    def _records(self) -> list[Row]:
        return self.astype(object).where(self.notna(), None).to_dict("records")


class Study:
    """The result of `sweep` or `compare`.

    Attributes
    ----------
    rows : DataFrame
        A row for each estimator, value and seed. docs/experiments.md describes the columns.
    varied : list of str
        The keys that were varied.
    """

    def __init__(self, rows: Sequence[Row], columns: Sequence[str], varied: Sequence[str]) -> None:
        self._rows, self._columns, self.varied = list(rows), list(columns), list(varied)

    @cached_property
    def rows(self) -> pd.DataFrame:
        first = [*self.varied, "tracker", "seed", "result", "error"]
        frame = pd.DataFrame(_flat(self._rows), columns=list(dict.fromkeys(first + self._columns)))
        numbers = [key for key in frame if MEASURED.get(key) in (int, float)]
        return frame.astype({key: float for key in numbers if frame[key].isna().any()})

    def table(
        self,
        figures: str | Sequence[str] = "error",
        *,
        ci: float = 0.95,
        baseline: str | None = None,
    ) -> Table:
        """Return means over the seeds with confidence intervals, for each estimator and value.

        Parameters
        ----------
        figures : str or list of str
            Columns of `rows`. Each gives its mean, the ends of the interval as ``_low`` and
            ``_high``, and as ``_runs`` the number of runs that have the figure.
        ci : float
            The level of the intervals, which are Student's.
        baseline : str, optional
            The tracker from which the `difference` of the first figure is taken, seed by seed. The
            default is the first that has a finished run.

        Returns
        -------
        Table
            A DataFrame, whose `text`, `to_latex` and `to_csv` are ready for a paper.
        """
        layout, means = self._means(figures, ci, baseline)
        table = Table(_flat(means))
        for key in table.columns[len(self.varied) + 3 :].difference(["baseline"]):
            table[key] = pd.to_numeric(table[key])
        table._layout = layout
        return table

    def plot(
        self,
        figure: str = "error",
        *,
        x: str | None = None,
        ci: float = 0.95,
        log: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot a figure's mean against a varied key, with a band for its confidence interval.

        Parameters
        ----------
        figure : str
            A column of `rows`.
        x : str, optional
            The varied key along the axis, by default the first with numbers. Values that are no
            numbers get error bars. Further keys get panels, or curves if there is one estimator.
        ci : float
            The level of the intervals.
        log : bool, optional
            Whether the figure's axis is logarithmic. By default it is if the means are far apart.
        ax : matplotlib Axes, optional
            Where to draw a plot that has one panel.

        Returns
        -------
        matplotlib Figure
        """
        if not isinstance(figure, str):
            raise InputError(f"figure is {figure!r:.60}; name one column, such as 'error'")
        layout, means = self._means(figure, ci, None)
        units = {row["unit"] for row in self._rows if row["unit"] and figure in _IN_THE_STATES_UNIT}
        return plots.draw(layout, means, units.pop() if len(units) == 1 else "", x, log, ax)

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write the rows as the .csv file that `out` would have been, from which one can resume."""
        write_rows(Path(path).expanduser(), self._columns, self._rows, force)

    def _means(
        self, figures: str | Sequence[str], ci: float, baseline: str | None
    ) -> tuple[tables.Layout, list[Row]]:
        names = [figures] if isinstance(figures, str) else list(figures)
        layout = tables.Layout(self.varied, names, ci, statistics.has_truth(self._rows))
        return layout, statistics.means(self._rows, self.varied, names, ci, baseline)

    def __repr__(self) -> str:
        table = self.table()
        shown = table.text().to_string(index=False) if self._rows else ""
        return f"{self._heading()}\n{shown}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self.table().text().to_html(index=False)}"

    def _heading(self) -> str:
        failed = sum(row["result"] == "failed" for row in self._rows)
        text = f"A study of {len(self._rows)} runs" + f", of which {failed} failed" * bool(failed)
        return f"{text}. Means over the seeds, with 95% confidence intervals:"


def _flat(rows: Sequence[Row]) -> list[Row]:
    """Write lists and mappings as text, since pandas cannot group by them."""
    return [
        {key: tables.shown(v) if isinstance(v, list | dict) else v for key, v in row.items()}
        for row in rows
    ]
