"""The name and the unit in a column's heading, as in "flow [m3/h]"."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

_BRACKETED = re.compile(r"(.+?)[\s_]*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\])")
# Programs write these for columns that have no name.
_NUMBERED = re.compile(r"(?:y|col|column|var|unnamed:)[ _]?\d+", re.I)
# Brackets also hold places, as in "T1 (north)". So a unit is short symbols, or these longer ones.
_UNIT_WORD = re.compile(
    r"[^\W\d_]{1,3}|deg[a-z]|(?:[mkµμ]|milli|centi|kilo|micro)?(?:degree|radian|celsius|fahrenheit|"
    r"kelvin|percent|met(?:er|re)|lit(?:er|re)|gram|volt|amp|ampere|watt|ohm|newton|pascal|bar|"
    r"var|varh|mol|rad|sec|second|minute|hour|count|knot|inch|feet|gauss|tesla|torr|mmhg|inhg|"
    r"psi[ag]|ppmv|scfm|sccm|bar[ag])s?",
    re.I,
)
_NO_UNIT = ("", "-")


def names_and_units(headings: Sequence[str], below: Mapping[str, str]) -> list[tuple[str, str]]:
    """Return each column's name and unit, with "" for what the table does not say.

    `below` has the cell under each heading, where the table has a second row of text.
    """
    under = [below.get(heading, "") for heading in headings]
    under = [cell[1:-1] if cell[:1] + cell[-1:] in ("()", "[]") else cell for cell in under]
    if not all(map(_is_unit, under)):
        under = [""] * len(headings)
    parts = [_split(heading) for heading in headings]
    uses = Counter(name for name, _ in parts)
    repeats = Counter(headings)
    counting = {str(k) for k in range(len(headings) + 1)}.issuperset(headings)
    result = []
    for heading, (name, unit), cell in zip(headings, parts, under, strict=True):
        if counting or repeats[heading] > 1 or _NUMBERED.fullmatch(name):
            name = ""
        elif uses[name] > 1:  # the brackets are all that tells them apart
            name, unit = heading, ""
        unit = unit or cell
        result.append((name, "" if unit in _NO_UNIT else unit))
    return result


def _split(heading: str) -> tuple[str, str]:
    if match := _BRACKETED.fullmatch(heading[:200]):
        unit = (match[2] or match[3] or "").strip()
        if _is_unit(unit):
            return match[1], unit
    return heading, ""


def _is_unit(text: str) -> bool:
    words = re.findall(r"[^\W\d_²³]+", text)
    if not words:
        return text in (*_NO_UNIT, "%", "‰", "°", "℃", "℉")
    return all(map(_UNIT_WORD.fullmatch, words))
