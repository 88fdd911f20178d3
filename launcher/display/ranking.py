"""The table of `dsst compare` as text, for the terminal and the report alike."""

from collections.abc import Sequence
from typing import NamedTuple

from dsst_agents.core.packing import JsonObject
from dsst_agents.core.text import number

MARKS = {"good": "✓", "caution": "!", "bad": "✕"}  # by rating
# In each of these columns, the smallest is the best.
_COLUMNS = {
    "error": "error",
    "error_if_spoofed": "if spoofed",
    "bound": "bound",
    "ticks_to_converge": "converges",
    "slowest_recovery": "recovers",
    "bytes_per_link_tick": "bytes",
    "cpu_us_per_node_tick": "CPU, µs",
}
HEADS = ("tracker", "result", *_COLUMNS.values())
_COSTS = ("bytes_per_link_tick", "cpu_us_per_node_tick")
_RATINGS = {"right": "good", "no truth": "caution", "inaccurate": "caution"}  # the rest are bad
_ACCURACY = ("error", "error_if_spoofed", "bound")


class Cell(NamedTuple):
    text: str
    kind: str = ""  # "best", or a rating


def rating(row: JsonObject) -> str:
    return _RATINGS.get(row["result"], "bad")


def cells(rows: Sequence[JsonObject]) -> list[list[Cell]]:
    """Return a row of cells for each estimator. Values that are written alike are a tie."""
    best = _best(rows)
    table = []
    for row in rows:
        if not row["applies"]:
            table.append(
                [Cell(row["tracker"]), Cell("does not apply"), *[Cell("")] * len(_COLUMNS)]
            )
            continue
        line = [Cell(row["tracker"]), Cell(f"{MARKS[rating(row)]} {row['result']}", rating(row))]
        for key in _COLUMNS:
            text = _text(row, key)
            wins = _competes(row, key) and text == best.get(key)
            line.append(Cell(f"{text}*", "best") if wins else Cell(text))
        table.append(line)
    return table


def _competes(row: JsonObject, key: str) -> bool:
    """An inaccurate estimator may still be the most accurate, but is not quick or cheap by that."""
    fair = ("right", "no truth", *["inaccurate"] * (key in _ACCURACY))
    return row["result"] in fair and row[key] is not None


def _best(rows: Sequence[JsonObject]) -> dict[str, str]:
    """Return the text of the best value in each column that has one."""
    best: dict[str, str] = {}
    if sum(row["applies"] for row in rows) > 1:
        for key in _COLUMNS:
            known = [row for row in rows if _competes(row, key)]
            if known:
                best[key] = _text(known[min((r[key], k) for k, r in enumerate(known))[1]], key)
    return best


def _text(row: JsonObject, key: str) -> str:
    if row[key] is not None:
        return f"{row[key]:,.0f}" if key in _COSTS else number(row[key])
    unmet = "ticks_to_converge" if row["ticks_to_converge"] is None else "slowest_recovery"
    return "never" if row["truth"] and key == unmet and row["result"] != "failed" else "-"


def findings(rows: Sequence[JsonObject]) -> list[Cell]:
    """Return what went wrong under each estimator, and then why any does not apply."""
    found = []
    for row in rows:
        sentences = [row["finding"]]
        if row["outside_bound"] and row["result"] != "left its bound":
            sentences.append(f"{row['outside_bound']} estimates left their bound.")
        if text := " ".join(sentences).strip():
            found.append(Cell(f"{row['tracker']}: {text}", rating(row) if row["finding"] else ""))
    return found + [Cell(f"{row['tracker']}: {row['reason']}") for row in rows if row["reason"]]


def legend(rows: Sequence[JsonObject]) -> list[str]:
    within = f"{rows[0]['within']:g}" if rows[0]["within"] else "5% of the state's size"
    lines = ["* is the best of its column, among the estimators not found wrong."] * bool(
        _best(rows)
    )
    unit = next((f"in {row['unit']}, " for row in rows if row["unit"]), "")
    lines.append(
        f"Errors are {unit}over the last quarter of the run, at honest and at spoofed nodes. Times "
        f"are in ticks, until every honest node is within {within}. Bytes are per link and tick, "
        "and CPU per node and tick."
    )
    if any(row["runs"] > 1 for row in rows):
        lines.append(
            "Figures are medians over the seeds, and the result is that of the worst seed."
        )
    if not rows[0]["truth"]:
        lines.append(
            "A log has no true state, so the error is that of the predicted readings, and no "
            "estimator can be shown to be right."
        )
    return lines
