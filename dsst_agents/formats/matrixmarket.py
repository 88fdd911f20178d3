"""Matrix Market files. scipy reads them, once the size that they declare has been checked."""

import io
import re
from typing import Any

from dsst_agents.formats import limits
from dsst_agents.formats.literals import check_size
from dsst_agents.formats.problems import InputProblem, printable

_BANNER = re.compile(r"\s*%%?MatrixMarket\b", re.I)


def is_matrix_market(text: str) -> bool:
    return bool(_BANNER.match(text))


def read_matrix_market(text: str) -> Any:
    """A numpy array, or a scipy sparse one."""
    from scipy.io import mminfo, mmread

    if not is_matrix_market(text):
        raise InputProblem(
            "it does not begin as Matrix Market files do, with a line such as %%MatrixMarket "
            "matrix coordinate real general; add that, or call a plain table .txt"
        )
    banner, _, body = _BANNER.sub("", text, count=1).partition("\n")
    lines = [words for line in body.split("\n") if (words := line.partition("%")[0].split())]
    # scipy stops at the first character that is not part of a number, and would read 1,5 as 1.
    number = (
        r"[-+]?\d+" if "integer" in banner.lower() else r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
    )
    entries = [" ".join(words).lower().replace("d", "e").replace("+", "") for words in lines]
    for entry, words in zip(entries, lines, strict=True):
        if not re.fullmatch(rf"{number}(?: {number})*", entry):
            raise InputProblem(
                f"{printable(' '.join(words))[:60]!r} is not a line of the numbers that its first "
                "line declares; write them as in 1 2 0.5"
            )
    data = "\n".join([f"%%MatrixMarket{banner.lower()}", *entries, ""]).encode()
    try:
        rows, columns, stored, form, field, _ = mminfo(io.BytesIO(data))
        check_size((rows, columns) if form == "array" else (stored,))
        if max(rows, columns) > limits.NUMBERS or not rows * columns:
            raise ValueError(f"its size is {rows} x {columns}")
        width = 2 * (form != "array") + {"pattern": 0, "complex": 2}.get(field, 1)
        if any(len(words) != width for words in lines[1:]):
            raise ValueError(f"each entry must have {width} numbers")
        return mmread(io.BytesIO(data))
    except InputProblem:
        raise
    except (ValueError, OverflowError, RuntimeError) as error:
        raise InputProblem(
            f"it is not a valid Matrix Market file ({printable(str(error))[:200]}); "
            "write it again with mmwrite"
        ) from None
