"""Dates and times of day, as text, into seconds.

pandas reads the dates and knows the zones. It is told the format of the whole column, since left to
guess it judges each cell alone, and one cell seldom tells the day from the month.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import units
from dsst_agents.formats.problems import InputProblem, listing, show

DAY = 86_400
ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
UNDATED = date(1900, 1, 1)  # the first day of times that have no date, as strptime has it
_UNDATED = DAY * (UNDATED - date(1970, 1, 1)).days

_LEAP_DAY = (date(2000, 2, 29) - date(1970, 1, 1)).days  # dates with no year are put in 2000
_FORMS = {  # written out, so that a time of day always has a colon
    r"^(\d{4})-?(\d\d)-?(\d\d)[T _]?(\d\d)(\d\d)(\d\d)?(?![\d:])": r"\1-\2-\3 \4:\5:0\6",
    r"^(\d{4})(\d\d)(\d\d)(?=\D|\d\d$|$)": r"\1-\2-\3 ",
    r"^(\d+([-/.])\d+\2\d+) ?[T ](\d\d?)(?=$|[-+Z])": r"\1 \3:00",  # as in 04/07/16 13
}
_TIME = re.compile(
    r"(?<![\d+/])T?(\d{1,4}):(\d\d?)(?::0?(\d\d?)(?!\d))?(?:[.,:](\d+))?(?:\s*([ap])\.?m\b\.?)?"
    r"(?:\s*(?:UTC|GMT)?\s*([-+])(\d\d?):?(\d\d)?(?![\d/.-]))?",
    re.I,
)
_ELAPSED = r"^(-?\d+) days?,?\s*$"  # as Python and pandas print a duration
_DOTTED = r"(?<![\d:])\d\d?\. ?\d\d?\. ?\d{4}"  # such a date has its day first
_ZONE = r"([A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+|(?<![A-Za-z])(?:Z|[A-Z]{2,5})(?![A-Za-z]))"
_FILLER = (
    r"(?i)(?<![a-z])(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|at|of|t|uhr)(?![a-z])"
)
_MONTH = (
    r"(?i)(?<![a-z])(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?(?![a-z])"
)
# Hours ahead of UTC. They matter only where the name changes within a log, with summer time.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8}


class BadStamp(InputProblem):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class Stamps(NamedTuple):
    """A column of times. seconds + zero is a stamp in its own zone, in seconds since 1970."""

    seconds: Array  # since the first stamp
    zero: Array | None  # None for durations
    order: str | None = None  # a key of ORDERS, if the dates' form leaves a choice


def read_stamps(
    stamps: Sequence[str], order: str | None, note: Callable[[str], None], zone: str | None = None
) -> Stamps:
    """Read a column of dates, times of day or durations. `zone` is the place of those with none."""
    import pandas as pd

    with suppress(InputProblem):
        if not stamps[0].isdecimal():
            seconds = np.array([units.seconds(stamp, None) for stamp in stamps])  # as in "0.02 sec"
            return Stamps(seconds - seconds[0], None)

    def require(readable: Any) -> None:
        if not readable.all():
            row, cure = int(readable.argmin()), "write it as 2024-03-15 10:00:00"
            raise BadStamp(row, f"{show(stamps[row])} is not a time that can be read; {cure}")

    text = pd.Series(stamps, dtype=object).str[:100]
    for form, written_out in _FORMS.items():
        text = text.str.replace(form, written_out, regex=True)
    times, ahead = _times_of_day(text.str.extract(_TIME))
    require(np.isfinite(times) & text.str.contains(r"\d").to_numpy(bool))
    which, rests = pd.factorize(text.str.replace(_TIME, " ", n=1, regex=True))  # each date once
    rests = pd.Series(rests, dtype=object).str.replace(_FILLER, " ", regex=True)
    months = rests.str.extract(_MONTH)[0].fillna("")
    rests = rests.str.replace(_MONTH, " ", regex=True)
    zones = rests.str.extract(_ZONE)[0].fillna(zone or "").to_numpy()[which]
    rests = rests.str.replace(_ZONE + "|[年月日_]", " ", regex=True)
    elapsed = rests.str.extract(_ELAPSED)[0].astype(float)
    require((elapsed.notna() | ~rests.str.contains(r"[^\W\d]")).to_numpy(bool)[which])
    numbers = rests.where(elapsed.isna(), "").str.findall(r"\d+")

    if not (any(numbers) or any(months)):
        times = times + DAY * elapsed.fillna(0).to_numpy()[which]
        return _undated(times, _offsets(zones, ahead, None), stamps[0], note)

    first, named = numbers[0], bool(months[0])
    if first and len(first[0]) == 4:
        orders = ["year-first"]
    elif order or named or re.search(_DOTTED, stamps[0]):
        orders = [order or "day-first"]
    else:
        orders = list(ORDERS)[: 3 if len(first) == 3 and len(first[2]) < 4 else 2]
    days = {each: _midnights(numbers, months, ORDERS[each], which)[which] for each in orders}
    require(np.isfinite(max(days.values(), key=lambda each: np.isfinite(each).cumprod().sum())))
    days = {name: each for name, each in days.items() if np.isfinite(each).all()}
    name, *others = _choose(days, times, which, stamps, note)
    day = days[name]
    offsets = _offsets(zones, ahead, day + times)
    if doubtful := any(days[other][0] != day[0] for other in others):
        doubt = f"in {show(stamps[0])}, day and month could be either way round"
        note(f"{doubt}, so times are shown with no date. `dates` sets that")
    start = _UNDATED if doubtful or len(first) + named < 3 else day[0]  # or it has no year
    seconds = day - day[0] + (times - times[0]) - (offsets - offsets[0])
    chosen = name if len(orders) > 1 and not others else None
    return Stamps(seconds, start + times[0] + offsets - offsets[0], chosen)


def _undated(times: Array, offsets: Array, first: str, note: Callable[[str], None]) -> Stamps:
    """Times with no date start again each day, or each hour if they are minutes and seconds."""
    period, name = (3600, "hour") if re.fullmatch(r"\d+:\d+[.,]\d+", first) else (DAY, "day")
    seconds = times - offsets - (times[0] - offsets[0])
    if (again := np.diff(seconds, prepend=0) < -period / 2).any():
        note(f"its times have no date; where they start again, a new {name} begins")
    return Stamps(seconds + period * np.cumsum(again), _UNDATED + times[0] + offsets - offsets[0])


def _times_of_day(parts: Any) -> tuple[Array, Array]:
    """From the groups of `_TIME`: the seconds since midnight, and ahead of UTC, or NaN."""
    hours, minutes, seconds, off_hours, off_minutes = (
        parts[[0, 1, 2, 6, 7]].astype(float).fillna(0).to_numpy().T
    )
    half = parts[4].notna().to_numpy()
    valid = (minutes < 60) & (seconds <= 60) & ~(half & (hours > 12))
    hours = np.where(half, hours % 12 + 12 * parts[4].isin(["p", "P"]), hours)
    whole = 60 * hours + minutes
    whole = np.where(parts[3].notna() & parts[2].isna(), whole, 60 * whole + seconds)  # 59:58.9
    fraction = np.array([float(f"0.{digits}") for digits in parts[3].where(parts[3].notna(), 0)])
    sign = parts[5].map({"+": 1, "-": -1}).to_numpy(float)
    return np.where(valid, whole + fraction, np.nan), sign * (3600 * off_hours + 60 * off_minutes)


def _midnights(numbers: Any, months: Any, order: str, which: Array) -> Array:
    """The seconds since 1970 at the start of each date, or NaN if it is none in this order."""
    import pandas as pd

    fields = order.replace("m", "") if months[0] else order
    if yearless := len(numbers[0]) < len(fields):
        fields, numbers = fields.replace("y", "") + "y", numbers.map(lambda own: [*own, "2000"])
    text = (numbers.str.join(" ") + " " + months).str.strip()
    form = " ".join(f"%{field}" for field in fields + "b" * bool(months[0]))
    dates = pd.to_datetime(text, format=form, errors="coerce")
    dates = dates.fillna(pd.to_datetime(text, format=form.replace("y", "Y"), errors="coerce"))
    days = (dates.to_numpy("M8[D]") - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
    if yearless and dates.notna().all():
        if (leap := (days[:-1] < _LEAP_DAY) & (days[1:] > _LEAP_DAY)).any():
            row = int((which == leap.argmax() + 1).argmax())
            raise BadStamp(row, "without a year, the length of February is not known; add the year")
        days += 366 * np.cumsum(dates.dt.month.diff().to_numpy() < -6)
    return np.asarray(DAY * days)


def _offsets(zones: Array, ahead: Array, local: Array | None) -> Array:
    """The seconds by which each stamp is ahead: as it says, or by its zone if that can change."""
    import pandas as pd

    offsets, names = np.nan_to_num(ahead), set(zones[np.isnan(ahead)])
    for name in sorted(names):
        rows = np.flatnonzero((zones == name) & np.isnan(ahead))
        if "/" in name and local is not None:
            times = pd.to_datetime(local[rows].round(), unit="s")
            back = np.where(np.diff(local[rows], prepend=-np.inf) <= 0, local[rows], -np.inf)
            summer = local[rows] >= np.maximum.accumulate(back) + 3600  # its last hour comes twice
            try:
                placed = times.tz_localize(name, summer, pd.Timedelta(hours=1))
            except (KeyError, ValueError, OSError):
                cure = "give a place such as Europe/Berlin, or write offsets such as +01:00"
                raise BadStamp(rows[0], f"the zone {name} is not known; {cure}") from None
            offsets[rows] = (times - placed.tz_convert(None)).total_seconds()
        elif len(names) > 1 and name not in _ZONES:
            among = listing(sorted(each or "none" for each in names))
            cure = "by an amount that is not known; write offsets such as +01:00"
            raise BadStamp(rows[0], f"the zone changes, among {among}, {cure}")
        else:
            offsets[rows] = 3600 * _ZONES.get(name, 0)
    return offsets


def _choose(
    days: dict[str, Array],
    times: Array,
    which: Array,
    stamps: Sequence[str],
    note: Callable[[str], None],
) -> list[str]:
    """The orders of the dates: all if their steps agree, or else the one of a running logger."""
    steps = {name: np.diff(each + times) for name, each in days.items()}
    first, *others = steps.values()
    if not (differ := np.any([abs(other - first) > 1 for other in others], axis=0)).any():
        return list(days)
    row = int(differ.argmax()) + 1
    doubt = f"in {show(stamps[row])}, day and month could be either way round"
    # A step back, or of a year, speaks against a reading. So does a gap that another one closes.
    likely = [name for name, each in steps.items() if ((each >= 0) & (each < 365 * DAY)).all()]
    if len(likely) > 1:
        usual = first[np.diff(which) == 0].max(initial=0)
        likely = [name for name in likely if steps[name][differ].max() <= 1.5 * usual]
    if len(likely) != 1:
        cure = " or ".join(f"{{file: ..., dates: {name}}}" for name in days)
        raise BadStamp(row, f"{doubt}; say which, with {cure}")
    note(f"{doubt}; they were read {likely[0]}, by which the rows follow on. `dates` sets that")
    return likely
