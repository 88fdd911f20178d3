"""Print the tables of `dsst sweep` and `dsst compare`."""

from collections.abc import Sequence

from rich.table import Table

from dsst_agents.core.text import number
from dsst_agents.experiments.rows import MEASURED, Row, is_finished
from dsst_agents.experiments.statistics import grouped
from dsst_agents.experiments.tables import Layout, shown
from launcher.display import ranking
from launcher.terminal.printing import console, plain

_SWEEP_HEADS = {
    "first_all_tracking": "tracking at",
    "tracking_share": "share",
    "error": "error",
    "bound": "bound",
    "outside_bound": "outside",
    "slowest_recovery": "recovery",
}
# These are shown only if some run has a value, or one above 0.
_FURTHER_HEADS = {"control_cost": "cost", "loop": "loop", "failed_at": "plant failed at"}
_UNCOVERED = "bound_violations_beyond_s"
_STYLES = {"": "", "best": "bold", "good": "green", "caution": "yellow", "bad": "red"}


def print_sweep(rows: Sequence[Row], columns: Sequence[str]) -> None:
    given = [key for key in columns if key not in (*MEASURED, "tracker", "case")]
    heads = _SWEEP_HEADS | {
        key: head for key, head in _FURTHER_HEADS.items() if any(r[key] is not None for r in rows)
    }
    if any(row[_UNCOVERED] for row in rows):
        heads[_UNCOVERED] = "of those, not covered"
    table = _table([*given, "ok", *heads.values()])
    remarks = []
    for row in rows:
        ok = "failed" if row["result"] == "failed" else "yes" if row["ok"] else "no"
        cells = [*(shown(row[key]) for key in given), ok, *(_sweep_cell(row, k) for k in heads)]
        wrong = row["applies"] and ranking.rating(row) == "bad"
        table.add_row(*map(plain, cells), style="red" if wrong or row[_UNCOVERED] else None)
        if not row["ok"] or row[_UNCOVERED]:
            remarks.append(row["verdict"])
        elif wrong:
            remarks.append(row["finding"])
    out = console()
    out.print(table)
    for remark in dict.fromkeys(remarks):
        out.print(plain(remark), soft_wrap=True)


def _sweep_cell(row: Row, key: str) -> str:
    if key == "slowest_recovery" and row[key] is None and is_finished(row) and row["truth"]:
        return "never"
    return row[key] if isinstance(row[key], str) else number(row[key])


def print_comparison(rows: Sequence[Row], varied: Sequence[str]) -> None:
    """Print a table of the estimators for each combination of the varied values."""
    out, groups = console(), grouped(rows, varied)
    for group in groups:
        if varied:
            title = ", ".join(f"{key} = {shown(group[0][key])}" for key in varied)
            out.print(plain(title, "bold"), soft_wrap=True)
        table = _table(ranking.HEADS)
        for column in table.columns[2:]:
            column.no_wrap = True
        for cells in ranking.cells(group):
            table.add_row(*(plain(cell.text, _STYLES[cell.kind]) for cell in cells))
        out.print(table)
        out.print()
        for cell in (findings := ranking.findings(group)):
            out.print(plain(cell.text, _STYLES[cell.kind]), soft_wrap=True)
        if varied and findings:
            out.print()
    for remark in ranking.legend(rows):
        out.print(plain(remark), soft_wrap=True)


def print_means(layout: Layout, means: Sequence[Row]) -> None:
    """Print the means and their intervals, if there are several seeds to take them over."""
    if all(row["runs"] == 1 for row in means):
        return
    heads, *lines = layout.cells(means)
    table = _table(heads)
    for line in lines:
        table.add_row(*map(plain, line))
    out = console()
    out.print()
    out.print(plain(layout.caption(means)), soft_wrap=True)
    out.print(table)


def _table(heads: Sequence[str]) -> Table:
    table = Table(box=None, pad_edge=False)
    for head in heads:
        table.add_column(plain(head), overflow="fold")
    return table
