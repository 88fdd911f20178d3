"""Values as cells of a CSV file that a spreadsheet will leave as they are."""

import json
import re

_MONTH = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?"
)
_CONVERTED = re.compile(rf"true|false|({_MONTH})[-/. ]*\d[-/., \d]*", re.IGNORECASE)
_QUANTITY = re.compile(r"[-+]?[\d.]+(e[-+]?\d+)? ?[a-z%/]*", re.IGNORECASE)  # as in -5 or 40ms
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def as_text(label: str) -> str:
    """Mark a label that a spreadsheet would take for a formula, a number, a date or a Boolean."""
    plain = not label or (label[0].isalpha() and not _CONVERTED.fullmatch(label.strip()))
    return label if plain else f"'{label}"


def csv_cell(value: object) -> object:
    """Lists and mappings as JSON. Text that would be run as a formula is marked."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA):
        return value if _QUANTITY.fullmatch(value) else f"'{value}"
    return value
