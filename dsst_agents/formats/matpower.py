"""The buses and branches of a MATPOWER or PYPOWER case. Its code is not run."""

import re

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells
from dsst_agents.formats.drawings import Drawing, check_counts, from_ids, from_pairs
from dsst_agents.formats.edgelists import MATPOWER_STATUS, out_of_service
from dsst_agents.formats.problems import InputProblem, show

_TABLE = r"^[ \t]*(?:\w+\.{0}|{0}|\w+\[[\"']{0}[\"']\])\s*=\s*(?:\w+\.)?(?:array\(\s*)?\["


def is_case(text: str) -> bool:
    return bool(re.search(_TABLE.format("branch"), text, re.M))


def parse_case(text: str, count: int, by_number: bool) -> Drawing:
    text = re.sub(r"^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)", "", text, flags=re.M | re.S)
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", text))
    branch = _table(text, "branch", (0, 1, MATPOWER_STATUS))
    if branch is None:
        raise InputProblem("its table of branches is commented out; give a case that has one")
    drawing = from_case(branch, _table(text, "bus", (0,)), count, by_number)
    if re.search(r"\bbranch\([^=\n]*\)\s*=", text):
        drawing.notes.append("its code changes the branches after their table, and was not run")
    return drawing


def _table(text: str, name: str, needed: tuple[int, ...]) -> Array | None:
    """Only the columns that are needed are read, since others may hold expressions."""
    start = re.search(_TABLE.format(name), text, re.M)
    if not start:
        return None
    body = text[start.end() :]
    end = re.search(r"\][\s,]*\]" if body.lstrip().startswith("[") else r"\]", body)
    if not end:
        raise InputProblem(f"its {name} table does not end; the file may be cut short")
    lines = re.split(r"[;\n\]]", body[: end.start()])
    rows = [row for line in lines if (row := re.findall(r"[^\s,\[]+", line))]
    check_counts(0, len(rows))
    values = np.zeros((len(rows), max(needed) + 1))
    for index, row in enumerate(rows):
        for column in needed:
            value = cells.to_number(row[column], ".") if column < len(row) else None
            if value is None:
                raise InputProblem(
                    f"row {index + 1} of its {name} table has no plain number in column "
                    f"{column + 1}: {show(' '.join(row))}; save the case with savecase"
                )
            values[index, column] = value
    return values


def from_case(branch: Array, bus: Array | None, count: int, by_number: bool) -> Drawing:
    """Branches that are out of service are no links."""
    buses = np.zeros(0) if bus is None else bus[:, 0]
    check_counts(len(buses), len(branch))
    numbers = np.concatenate([buses, branch[:, :2].ravel()])
    if (
        branch.shape[1] <= MATPOWER_STATUS
        or not (abs(numbers) < 2**53).all()
        or (numbers % 1).any()
    ):
        raise InputProblem("expected MATPOWER's branch table: two bus numbers, and 9 more columns")
    ends = branch[:, :2].astype(int)
    live = ends[branch[:, MATPOWER_STATUS] != 0].tolist()
    if bus is None:
        drawing = from_pairs(live, count, ends.ravel().tolist(), by_number=by_number)
    else:
        nodes = [(str(int(number)), "") for number in buses]
        drawing = from_ids(nodes, ((str(i), str(j), False, None) for i, j in live), by_number)
    drawing.notes += out_of_service(len(branch) - len(live))
    return drawing
