"""A text table cut into cells: its separator, its decimal mark, and what counts as a number."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence

from dsst_agents.formats import limits
from dsst_agents.formats.problems import InputProblem, show

Line = tuple[int, str]  # numbered from 1

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "missing", "-", "--", "?"}

_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any white space
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%(?!time,)|//|```)")  # not #N/A, ROS's %time
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?<![\d.:])(?:\d{{1,4}}([-/.]) ?\d\d?\1 ?\d{{1,4}}(?![\d.]))"
    r"|^(?:19|20)\d{6}[T ]\d|\d+年\d+月"
    rf"|\d(?:st|nd|rd|th|\.)?[ /-]?{_MONTH}[ ,/-]*\d|\b{_MONTH}[ /-]\d",
    re.I,
)
_LOOKALIKES = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '", "\u200b\ufeff")
_LOOKALIKES |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in _OTHER.items()
}


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or the wrappers with which spreadsheets mark text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_LOOKALIKES))
    cell = cell.strip().lstrip("'")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def to_number(cell: str, decimal: str) -> float | None:
    """The value of a tidy cell, or None if it is not a number."""
    if len(cell) < 400 and _NUMBER[decimal].fullmatch(cell) and not cell.endswith(","):
        digits = re.sub(f"[{_OTHER[decimal]} ']", "", cell)
        return float(digits.replace(",", ".").lower().replace("d", "e"))
    return float(cell) if cell.lower() in ("inf", "+inf", "-inf", "infinity", "-infinity") else None


def is_number(cell: str) -> bool:
    return any(to_number(cell, mark) is not None for mark in _OTHER)


def has_date(cell: str) -> bool:
    return bool(_DATE.search(cell[:100]))


def is_moment(cell: str) -> bool:
    """Whether text has a date or a time of day in it."""
    return has_date(cell) or bool(re.search(r"\d:\d\d", cell[:100]))


def is_label(cell: str) -> bool:
    """Whether text is meant as text, like a name or a date, and is not a mistyped number."""
    if is_moment(cell):
        return True
    if re.fullmatch(r"[-+(]?[\d.,]+\w?[\d.,)%+-]*", cell[:100]) or cell.startswith("#"):
        return False
    return any(character.isalpha() for character in cell)


def too_many(text: str) -> bool:
    """Whether there are more cells than the limit, found without building them all."""
    if len(text) <= limits.NUMBERS:
        return False
    pieces = (text[start : start + 2**20] for start in range(0, len(text), 2**20))
    words = sum(len(piece.split()) for piece in pieces)
    return max(words, *map(text.count, ",;\t")) > limits.NUMBERS


def content_lines(text: str, skip: int = 0) -> tuple[list[Line], list[Line], str | None]:
    """The lines, the comments without their mark, and the separator that Excel's sep= declares."""
    lines, comments, declared = [], [], None
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > limits.LINE_CHARACTERS:
            raise InputProblem(
                f"line {number} is above the limit of {limits.LINE_CHARACTERS:,} characters; "
                "write each row on its own line"
            )
        if number == 1 and (match := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.I)):
            declared = match[1]
        elif number <= skip:
            continue
        elif match := _COMMENT.match(line):
            comments.append((number, line[match.end() :]))
        else:
            lines.append((number, line.partition(" # ")[0] if '"' not in line else line))
    return lines, comments, declared


def split(lines: Sequence[Line], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the line on which it starts."""
    if separator == " ":
        for number, line in lines:
            yield number, [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
        return
    reader = csv.reader(
        (line + "\n" for _, line in lines), delimiter=separator, skipinitialspace=True
    )
    start = 0
    try:
        for cells in reader:
            yield lines[start][0], cells
            start = reader.line_num
    except csv.Error:
        raise InputProblem(
            f"line {lines[start][0]}: a cell does not end; check the quotes and separators"
        ) from None


def find_separator(lines: Sequence[Line], decimal: str | None) -> str:
    """The one under which most lines are rows of numbers. One column takes any that is absent."""
    filled = [(number, line) for number, line in lines if line.strip()]
    sample = [(number, line[:20_000]) for number, line in filled[:: len(filled) // 40 + 1]]

    def score(separator: str) -> int:
        rows = 0
        uncut = r"[;\t|]" + (r"|,.*,|,\D" if separator == " " else "")  # cells still joined
        for line in sample:
            if separator != " " and separator not in line[1]:
                continue
            for _, raw in split([line], separator):
                cells = [tidy(cell) for cell in raw[:50]]
                words = [c for c in cells if not is_number(c) and c.lower() not in MISSING]
                plausible = all(is_label(c) and not re.search(uncut, c) for c in words)
                rows += len(cells) > 1 and plausible and any(map(is_number, cells))
        return rows

    candidates = [s for s in _SEPARATORS if s != decimal or any('"' in t for _, t in sample)]
    scores = {separator: score(separator) for separator in candidates}
    best = max(candidates, key=scores.__getitem__)
    if scores[best]:
        return best
    return next((s for s in candidates if any(s in line.strip() for _, line in sample[-1:])), "\t")


def find_decimal(lines: Sequence[Line], separator: str) -> str:
    """The decimal mark, from cells that can be read one way only, such as 0,5 or 1.234,5."""
    hidden = '"' if separator == "," else ","
    if separator != ";" and not any(hidden in line for _, line in lines):
        return "."
    proof: dict[str, tuple[int, str]] = {}
    open_cases: dict[str, tuple[int, str]] = {}
    for number, cells in split(lines, separator):
        for mark, other in _OTHER.items():
            if mark in proof:
                continue
            for cell in (tidy(cell) for cell in cells if mark in cell):
                if to_number(cell, mark) is not None:
                    found = proof if to_number(cell, other) is None else open_cases
                    found.setdefault(mark, (number, cell))
    if len(proof) == 2:
        (first, a), (second, b) = sorted(proof.values())
        raise InputProblem(
            f"line {second}: {show(b)} has another decimal mark than {show(a)} on line {first}; "
            "use one throughout"
        )
    if proof:
        return next(iter(proof))
    doubt = open_cases.get(",") or (open_cases.get(".") if separator == ";" else None)
    if doubt:
        raise InputProblem(
            f"line {doubt[0]}: the mark in {show(doubt[1])} may be a decimal mark or may group "
            'thousands; say which is the decimal mark, as in {file: ..., decimal: ","}'
        )
    return "."
