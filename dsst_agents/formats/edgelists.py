"""Reading graphs from tables with a link on each line, and from MATPOWER or PYPOWER cases."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells
from dsst_agents.formats.documents import DocumentProblem
from dsst_agents.formats.problems import InputProblem, counted, listing, show
from dsst_agents.formats.rawgraph import RawGraph, check_counts, from_ids, from_pairs
from dsst_agents.formats.rows import counts
from dsst_agents.formats.tables import choose_columns

Rows = list[tuple[int, list[str]]]  # the cells of each line, with its number

MATPOWER_STATUS = 10  # the index of BR_STATUS in mpc.branch
_BUS_TYPE, _ISOLATED = 1, 4  # the index of BUS_TYPE in mpc.bus, and that of a bus out of service
_MATPOWER_WIDTHS = (11, 13, 17, 21)  # columns in formats 1 and 2, after a power flow, after an OPF

_NETWORKX_WEIGHT = re.compile(r" \{.*?'weight': ([^,}]*)")
_END = r"(?:from|to|source|target|src|dst|dest|start|end|head|tail|node|vertex|bus|[ft]_?bus)"
_END_HEADING = re.compile(
    rf"{_END}(?:[\s_-]*{_END})?(?:[\s_-]*(?:id|no\.?|number))?(?:[\s_-]*[12abij])?", re.I
)
_LINE_HEADING = re.compile(
    r"|#|unnamed: 0|(?:line|branch|link|edge|row|index|id|no|nr)(?:[\s_]*(?:id|no|number|#))?\.?",
    re.I,
)
_STATUS_HEADING = re.compile(r"(?:br_)?status|in[\s_]?service", re.I)
_OFF = ("0", "0.0", "false", "no", "off", "open")  # the statuses of a link that is out of service
_TABLE = r"^[ \t]*(?:\w+\.{0}|{0}|\w+\[[\"']{0}[\"']\])\s*=\s*(?:\w+\.)?(?:array\(\s*)?\["


def split_lines(text: str) -> Rows:
    """Split the non-empty lines into cells. Headings that were written as a comment are kept."""
    check_counts(0, text.count("\n") // 2)
    lines, comments, separator = cells.content_lines(text)
    lines = [(number, line.partition(" {")[0]) for number, line in lines]
    filled = [(number, line.strip()) for number, line in lines if re.search(r"\w", line)]
    sample = [re.sub('".*?"', "", line) for _, line in filled[-9:]]
    found = (s for s in "\t;|," if 2 * sum(s in line.rstrip(";") for line in sample) > len(sample))
    separator = separator or next(found, " ")
    if separator != ";":  # MATLAB ends each row with one
        lines = [(number, line.rstrip("; ")) for number, line in lines]
    above = [comment for comment in comments if filled and comment[0] < filled[0][0]][-1:]
    rows = [(n, list(map(cells.tidy, row))) for n, row in cells.split(above + lines, separator)]
    rows = [(number, row) for number, row in rows if any(row)]
    commented = above and rows[0][0] == above[0][0]
    if commented and not (heads_an_edge_list(rows[0][1]) and len(rows[0][1]) == len(rows[-1][1])):
        del rows[0]
    while rows and all(len(row) > 2 and not row[0] for _, row in rows):  # a margin
        rows = [(number, row[1:]) for number, row in rows]
    check_counts(0, len(rows))
    return rows


def parse_edge_list(
    text: str, count: int, ends: Sequence[int | str] | None, by_number: bool
) -> RawGraph:
    lines = enumerate(text.split("\n"), 1) if "{" in text else ()
    weights = {n: found[1] for n, line in lines if (found := _NETWORKX_WEIGHT.search(line))}
    return from_rows(split_lines(text), count, ends, by_number, weights)


def from_rows(
    rows: Rows,
    count: int,
    ends: Sequence[int | str] | None,
    by_number: bool,
    attributes: dict[int, str] | None = None,
) -> RawGraph:
    """Read an edge list. A weight is the only other column, a named one, or in `attributes`."""
    notes: list[str] = []
    headings, rows = _body(rows, count, ends, notes)
    if not rows:
        if count > 1:
            raise InputProblem("there are no links in it; write two nodes on each line")
        return from_pairs([], count)
    width = len(rows[0][1])
    headings = (headings + [""] * width)[:width]
    for number, row in rows:
        if len(row) != width or width < 2:
            raise _not_a_link(number)
    i, j = choose_columns(ends, headings) if ends else _find_ends(headings, rows, count, notes)
    for number, row in rows:
        if not row[i] or not row[j]:
            raise _not_a_link(number)

    others = [c for c in range(width) if c not in (i, j) and any(row[c] for _, row in rows)]
    numbered = len(rows) > 1 and counts([node_name(row[0]) for _, row in rows])
    naming = numbered or _LINE_HEADING.fullmatch(headings[0])
    if others[:1] == [0] and naming and headings[0].lower() != "weight":
        del others[0]
    status = next((c for c in others if _STATUS_HEADING.fullmatch(headings[c])), None)
    if status is None and width in _MATPOWER_WIDTHS and (i, j) == (0, 1) and not any(headings):
        flags = {node_name(row[MATPOWER_STATUS]) for _, row in rows}
        status = MATPOWER_STATUS if flags in ({1}, {0, 1}) else None
    weight = next((c for c in others if headings[c].lower() == "weight"), None)
    only_other = others[0] if len(others) == 1 and others != [status] else None
    if only_other is not None and all(cells.is_number(row[only_other]) for _, row in rows):
        weight = only_other
    live = [(n, row) for n, row in rows if status is None or row[status].lower() not in _OFF]
    nodes = [node_name(row[end]) for _, row in rows for end in (i, j)]
    weights = (attributes or {}) if weight is None else {n: row[weight] for n, row in live}
    pairs = [(node_name(row[i]), node_name(row[j]), weights.get(n)) for n, row in live]
    graph = from_pairs(pairs, count, nodes, by_number=by_number)
    if headings[i].lower().startswith("head") and not ends:
        # A link leads from its tail to its head. The nodes keep the order that releases gave them.
        graph.links = [(tail, head) for head, tail in graph.links]
    graph.notes += notes + out_of_service(len(rows) - len(live))
    if set(others) - {weight, status}:
        graph.notes.append("columns other than the two nodes and a weight were left out")
    return graph


def out_of_service(links: int) -> list[str]:
    return [f"left out {counted(links, 'link')} out of service"] if links else []


def _not_a_link(line: int) -> InputProblem:
    return DocumentProblem(
        "expected one link: two nodes, then the same further columns on every line", line
    )


def _names(rows: Rows, columns: Sequence[int]) -> set[Any]:
    return {node_name(row[c]) for _, row in rows for c in columns if c < len(row)}


def _body(
    rows: Rows, count: int, ends: Sequence[int | str] | None, notes: list[str]
) -> tuple[list[str], Rows]:
    """Separate the headings, if there are any, from the links below them."""
    wanted = {end for end in ends or () if isinstance(end, str)}
    for index, (_, row) in enumerate(rows[:20]):
        named = [cell for cell in row if _END_HEADING.fullmatch(cell)]
        below = rows[index + 1 :]
        if (wanted and wanted <= set(row)) or (
            len(named) == 2 and not any(named[0] in other for _, other in below)
        ):
            column = row.index(named[0]) if named else 0
            ids = [each[column : column + 1] for _, each in below[1:20]]
            by_number = ids and all(cell and cells.is_number(cell[0]) for cell in ids)
            if by_number and not any(map(cells.is_number, below[0][1])):
                notes.append(f"line {below.pop(0)[0]} was read as units")
            return row, _without_remarks(below, notes)
    headings: list[str] = []
    rows = _without_remarks(rows, notes)
    numbered = [all(isinstance(node_name(c), int) for c in row[:2]) for _, row in rows]
    if rows and numbered[-1]:
        start = next(k for k, (_, row) in enumerate(rows) if cells.is_number(row[0]))
        headings, rows = rows[start - 1][1] if start else [], rows[start:]
    if len(rows) < 2:
        return headings, rows
    # If the first line is not a link, reading it as one gives more nodes than the plant has.
    (line, first), rest = rows[0], _names(rows[1:], (0, 1))
    sizes = first == [str(count), str(len(rows) - 1)]
    extra = len(rest) == count and not _names(rows[:1], (0, 1)) <= rest
    wordy = not any(map(cells.is_number, first)) and not _names(rows[:1], (0, 1)) & rest
    if (sizes and len(rows) > count) or (extra and (wordy or counts(first))):
        notes.append(f"line {line} was read as a heading")
        return first if wordy else [], rows[1:]
    if sizes:
        notes.append(f"line {line} was read as a link; if it counts nodes and links, remove it")
    if not headings and not first[0] and not any(map(cells.is_number, first)):
        return first, rows[1:]
    return headings, rows


def _without_remarks(rows: Rows, notes: list[str]) -> Rows:
    """Drop lines of plain text at the bottom, such as "End of export"."""
    stop = len(rows)
    while stop > 1 and not any(rows[stop - 1][1][1:]) and " " in rows[stop - 1][1][0]:
        stop -= 1
    if stop < len(rows):
        notes.append(f"line {rows[stop][0]} was read as a remark")
    return rows[:stop]


def _find_ends(headings: list[str], rows: Rows, count: int, notes: list[str]) -> list[int]:
    """Find the two node columns by heading. Otherwise take the first two after any line number."""
    ends = [column for column, cell in enumerate(headings) if _END_HEADING.fullmatch(cell)]
    if len(ends) == 2:
        backwards = re.match("t|ds|de|end|head", headings[ends[0]], re.I)  # "to" before "from"
        return ends[::-1] if backwards else ends
    if len(headings) == 2:
        return [0, 1]
    first = int(any(headings) and not headings[0])  # skip a column of row names
    if len(headings) > 3 and count > 2 and _names(rows, (first, first + 1)) in ({0}, {0, 1}):
        raise InputProblem(
            f"it has {counted(len(rows), 'row')} of {len(headings)} numbers; an adjacency matrix "
            f"must be {count} x {count}, and an edge list has two nodes on each line"
        )

    def fits(i: int, j: int) -> bool:
        """Tell whether these columns join different nodes, and name every node."""
        names = _names(rows, (i, j))
        fractions = any(isinstance(name, str) and cells.is_number(name) for name in names)
        return len(names) == count and not fractions and all(r[i] != r[j] for _, r in rows)

    if len(_names(rows, (0,))) < len(rows):
        return [0, 1]
    if not (any(headings) and _LINE_HEADING.fullmatch(headings[0])):
        if not fits(1, 2) or len(_names(rows, (0, 1))) < count:
            return [0, 1]
        if fits(0, 1):  # as a ring with whole weights does
            notes.append(
                "its first two columns were read as the nodes; if the first numbers the lines, "
                "write {file: ..., columns: [2, 3]}"
            )
            return [0, 1]
    notes.append("the first column only names the links, and was left out")
    return [1, 2]


def heads_an_edge_list(headings: Sequence[str]) -> bool:
    """Tell whether exactly two of three or more headings name a link's ends, as from and to do."""
    return len(headings) > 2 == sum(bool(_END_HEADING.fullmatch(each)) for each in headings)


def node_name(cell: Any) -> Any:
    """Convert a whole number to an int, however it is written, and leave other names alone."""
    if isinstance(cell, str) and cell.isdecimal() and len(cell) < 100:
        return int(cell)
    value = cell
    if isinstance(cell, str):
        value = cells.to_number(cell, ".")
        value = cells.to_number(cell, ",") if value is None else value
    return int(value) if isinstance(value, float) and value.is_integer() else cell


def is_case(text: str) -> bool:
    return bool(re.search(_TABLE.format("branch"), text, re.M))


def parse_case(text: str, count: int, by_number: bool) -> RawGraph:
    """Read the bus and branch tables of a case file's text, without running its code."""
    text = re.sub(r"^[ \t]*%\{[ \t]*$.*?(?:^[ \t]*%\}[ \t]*$|\Z)", "", text, flags=re.M | re.S)
    text = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", text))
    branch = _table(text, "branch", (0, 1, MATPOWER_STATUS))
    if branch is None:
        raise InputProblem("its table of branches is commented out; give a case that has one")
    graph = from_case(branch, _table(text, "bus", (0,), (_BUS_TYPE,)), count, by_number)
    if re.search(r"\bbranch\([^=\n]*\)\s*=", text):
        graph.notes.append("its code changes the branches after their table, and was not run")
    return graph


def _table(
    text: str, name: str, needed: tuple[int, ...], optional: tuple[int, ...] = ()
) -> Array | None:
    """Read only these columns of a case's table, since others may hold expressions."""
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
    values = np.zeros((len(rows), max(needed + optional) + 1))
    for index, row in enumerate(rows):
        for column in needed + optional:
            value = cells.to_number(row[column], ".") if column < len(row) else None
            if value is None and column in needed:
                raise InputProblem(
                    f"row {index + 1} of its {name} table has no plain number in column "
                    f"{column + 1}: {show(' '.join(row))}; save the case with savecase"
                )
            values[index, column] = value or 0.0
    return values


def from_case(branch: Array, bus: Array | None, count: int, by_number: bool) -> RawGraph:
    """Build a graph from a case's tables, leaving out what is out of service.

    A bus that is out of service stays as a node without links if the plant has a node for it.
    """
    buses = np.zeros(0) if bus is None else bus[:, 0]
    check_counts(len(buses), len(branch))
    numbers = np.concatenate([buses, branch[:, :2].ravel()])
    whole = (abs(numbers) < 2**53).all() and not (numbers % 1).any()
    if branch.shape[1] <= MATPOWER_STATUS or not whole:
        raise InputProblem("expected MATPOWER's branch table: two bus numbers, and 9 more columns")
    ends = branch[:, :2].astype(int)
    isolated = buses[:0]
    if bus is not None and bus.shape[1] > _BUS_TYPE:
        isolated = buses[bus[:, _BUS_TYPE] == _ISOLATED]
    in_service = (branch[:, MATPOWER_STATUS] != 0) & ~np.isin(ends, isolated).any(axis=1)
    live = ends[in_service].tolist()
    kept = buses if len(buses) == count else buses[~np.isin(buses, isolated)]
    if bus is None:
        graph = from_pairs(live, count, ends.ravel().tolist(), by_number=by_number)
    else:
        nodes = [(str(int(number)), "") for number in kept]
        graph = from_ids(nodes, ((str(i), str(j), False, None) for i, j in live), by_number)
    graph.says_two_way = True
    if len(isolated):
        which = f"bus{'es' * (len(isolated) > 1)} {listing(isolated.astype(int).tolist())}"
        left_out = f"the links of {which}" if len(kept) == len(buses) else which
        graph.notes.append(f"left out {left_out}, which type 4 marks as out of service")
    graph.notes += out_of_service(len(branch) - len(live))
    return graph
