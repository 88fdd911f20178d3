"""A text table cut into cells by pandas, and what counts as a number, a date or a label."""

import io
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import limits
from dsst_agents.formats.problems import InputProblem

Line = tuple[int, str]  # numbered from 1

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "missing", "-", "--", "?"}

_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any white space
# A spreadsheet's errors, in any language, are cells and not comments. So is ROS's %time.
_ERROR = r"N/A|[^\sa-z,;]+[!?]|(?:NV|NB|YOK|SAKNAS|\w/\w)(?:$|[,;\t|]| +[-\d#])|#+[,;\t]-?\d"
_COMMENT = re.compile(rf"\s*(?:#(?!{_ERROR})|%(?!time,)|//|```)")
_REMARK = re.compile(r"(?:(?<![^\W\d]) # | # (?!\d+\b)).*")  # but not in the name "Sensor # 1"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(?<![\d.:])\d{1,4}([-/.]) ?\d\d?\1 ?\d{1,4}(?![\d.])|^(?:19|20)\d{6}[T ]\d|\d+年\d+月"
    rf"|\d(?:st|nd|rd|th|\.)?[ /-]?{_MONTH}[ ,/-]*\d|\b{_MONTH}[ /-]\d",
    re.I,
)
_LOOKALIKES = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '", "\u200b\ufeff")
_LOOKALIKES |= {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # full-width forms
_NUMBER = r"(?:(?:\d+|[1-9]\d?\d?(?:[{1} ']\d\d\d)+)(?:[{0}]\d*)?|[{0}]\d+)(?<!,)(?:[ed][-+]?\d+)?"
_NUMBERS = {
    m[0]: re.compile(f"(?i)[-+]?(?:{_NUMBER.format(*m)}|inf(inity)?)") for m in (".,", ",.")
}
_DIGITS = {mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '") for mark, other in (".,", ",.")}


def tidy(cell: str) -> str:
    """Without padding, typographic signs, or the wrappers with which spreadsheets mark text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_LOOKALIKES))
    cell = cell.strip().lstrip("'")
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def to_number(cell: str, decimal: str) -> float | None:
    """The value of a tidy cell, or None if it is not a number."""
    valid = len(cell) < 400 and _NUMBERS[decimal].fullmatch(cell)
    return float(cell.translate(_DIGITS[decimal])) if valid else None


def is_number(cell: str) -> bool:
    return any(to_number(cell, mark) is not None for mark in ".,")


def has_date(cell: str) -> bool:
    return bool(_DATE.search(cell[:100]))


def is_moment(cell: str) -> bool:
    """Whether text has a date or a time of day in it."""
    return bool(re.search(r"\d:\d\d", cell[:100])) or has_date(cell)


def is_label(cell: str) -> bool:
    """Whether text is meant as text, like a name or a date, and is not a mistyped number."""
    mistyped = re.fullmatch(r"[-+(]?[\d.,]+\w?[\d.,)%+-]*|#.*", cell[:100])
    return is_moment(cell) or (not mistyped and any(map(str.isalpha, cell)))


def content_lines(text: str, skip: int = 0) -> tuple[list[Line], list[Line], str | None]:
    """The lines, the comments without their mark, and the separator that Excel's sep= declares."""
    lines, comments = [], []
    declared = re.match(r'"?sep=(.)"?[,; \t]*\n', text, re.I)
    skip = max(skip, bool(declared))
    for number, line in enumerate(text.split("\n")[skip:], skip + 1):
        if len(line) > limits.LINE_CHARACTERS:
            limit = f"the limit of {limits.LINE_CHARACTERS:,} characters"
            raise InputProblem(f"line {number} is above {limit}; write each row on its own line")
        if match := _COMMENT.match(line):
            comments.append((number, line[match.end() :]))
        else:
            remarked = " # " in line and '"' not in line
            lines.append((number, _REMARK.sub("", line) if remarked else line))
    return lines, comments, declared[1] if declared else None


def find_separator(lines: Sequence[Line], decimal: str | None) -> str:
    """The one under which most lines are rows of numbers. One column takes any that is absent."""
    filled = [line for _, line in lines if line.strip()]
    sample = [line[:20_000] for line in filled[:: len(filled) // 40 + 1]]

    def is_row(line: str, separator: str) -> bool:
        mark = r"\s" if separator == " " else f"[{separator}]"
        cell = rf'(?:^|{mark}) *(?:"([^"]*)" *?(?={mark}|$)|(.*?)(?={mark}|$))'
        found = re.findall(cell, line.strip() if separator == " " else line)
        cells = [tidy(quoted or bare) for quoted, bare in found[:50]]
        words = [cell for cell in cells if not is_number(cell) and cell.lower() not in MISSING]
        uncut = r"[;\t|]" + (r"|,.*,|,\D" if separator == " " else "")  # cells still joined
        plausible = all(is_label(word) and not re.search(uncut, word) for word in words)
        return len(cells) > 1 and plausible and any(map(is_number, cells))

    candidates = [s for s in _SEPARATORS if s != decimal or '"' in "".join(sample)]
    scores = {each: sum(is_row(line, each) for line in sample) for each in candidates}
    if any(scores.values()):
        return max(candidates, key=scores.__getitem__)
    return next((s for s in candidates if s in "".join(sample[-1:]).strip()), "\t")


def extent(marked: Array) -> Array:
    """For each row, the number of cells up to the last that is marked."""
    return np.where(marked.any(axis=1), marked.shape[1] - marked[:, ::-1].argmax(axis=1), 0)


def grid(lines: Sequence[Line], separator: str) -> tuple[Array, Array, Array]:
    """The text of the cells, padded with "", and each row's line number and number of cells."""
    import pandas as pd

    # pandas pads short rows and counts no lines, so each line gets its number as a last cell.
    tagged = [f"{' '.join(s.split()) if separator == ' ' else s}{separator}{n}" for n, s in lines]
    width = 1 + max((line.count(separator) for line in tagged), default=1)
    if len(tagged) * (width - 1) > limits.NUMBERS:
        raise InputProblem(limits.TOO_MANY)
    text = io.BytesIO(("\n".join(tagged) or f"{separator}0").encode())
    del tagged
    try:
        cells = pd.read_csv(
            text, sep=separator, names=range(width), dtype=object, na_filter=False,
            skipinitialspace=True,
        ).to_numpy(copy=True)  # fmt: skip
    except ValueError as error:
        row = re.search(r"row (\d+)", str(error))
        place = f"line {lines[int(row[1])][0]}: " if row else ""
        raise InputProblem(f"{place}a cell does not end; check the quotes and separators") from None
    last = np.arange(len(cells)), extent(cells != "") - 1
    numbers, cells[last] = cells[last].astype(int), ""
    if len(cells) < len(lines):  # a quoted cell has several lines
        cells = np.frompyfunc(lambda cell: re.sub(r".\d+\n", "\n", cell), 1, 1)(cells)
    return cells, numbers, np.where((last[1] == 1) & (cells[:, 0] == ""), 0, last[1])


def split(lines: Sequence[Line], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with its line number."""
    for cells, number, length in zip(*grid(lines, separator), strict=True):
        yield int(number), cells[:length].tolist()


def parse(cells: Array, decimal: str) -> tuple[Array, Array]:
    """Tidy the cells, and return their numbers, or NaN, and the words that are not for a gap."""
    import pandas as pd

    text = pd.Series(cells.ravel(), dtype="string[pyarrow]")
    usual = rf"-?[0-9]+(?:[{decimal}][0-9]+)?(?:[eE][-+]?[0-9]+)?"
    plain = text.str.fullmatch(usual).to_numpy(bool)
    values, words = np.empty(cells.shape), np.full(cells.shape, "", object)
    # pandas.to_numeric can be off in the last bit, and this conversion is not.
    values.flat[plain] = text[plain].str.replace(decimal, ".").astype("float64[pyarrow]")
    which, distinct = pd.factorize(cells.flat[~plain])
    others = np.array(list(map(tidy, distinct)), object)
    numbers = np.array([to_number(cell, decimal) for cell in others], float)
    worded = np.isnan(numbers) & np.array([cell.lower() not in MISSING for cell in others], bool)
    cells.flat[~plain], values.flat[~plain] = others[which], numbers[which]
    words.flat[~plain] = np.where(worded, others, "")[which]
    return values, words
