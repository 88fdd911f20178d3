"""Dates and times of day, as text, into seconds.

A column is read as a whole, since one cell seldom tells the day from the month. General date
parsers judge each cell alone, and pass over the zone names that they do not know.
"""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import units
from dsst_agents.formats.problems import InputProblem, listing, show

DAY = 86_400
ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
UNDATED = date(1900, 1, 1)  # the first day of times that have no date, as strptime has it
_UNDATED = DAY * (UNDATED - date(1970, 1, 1)).days

_TIME = re.compile(
    r"(?<![\d+/])T?(\d{1,4}):(\d\d?)(?::(\d\d?))?(?:[.,:](\d+))?(?:\s*([ap])\.?m\b\.?)?"
    r"(?:\s*(?:UTC|GMT)?\s*([-+])(\d\d?):?(\d\d)?(?![\d/.-]))?",
    re.I,
)
_BARE_HOUR = re.compile(r"^\d+([-/.])\d+\1\d+ \d\d?$")  # as in 04/07/16 13
_ELAPSED = re.compile(r"(-?\d+) days?,?", re.I)  # as Python and pandas print a duration
_PLACE = re.compile(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+")
_FILLER = re.compile(r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|at|of|t|uhr|[年月日]")
_MONTHS = {
    name: number
    for number, names in enumerate(
        [
            *("jan january", "feb february", "mar march", "apr april", "may", "jun june"),
            *("jul july", "aug august", "sep sept september", "oct october", "nov november"),
            "dec december",
        ],
        1,
    )
    for name in names.split()
}
# Hours ahead of UTC. They matter only where the name changes within a log, with summer time.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_ZONES |= {"MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES |= {"AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6}
_ZONES |= {"PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8}


class BadStamp(InputProblem):
    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class _Day(NamedTuple):
    """What stands around the time of day."""

    numbers: tuple[str, ...]
    month: int | None  # if it is given by name
    zone: str


class Stamps(NamedTuple):
    """A column of times. seconds + zero is a stamp in its own zone, in seconds since 1970."""

    seconds: Array  # since the first stamp
    zero: Array | None  # None for durations


def read_stamps(stamps: Sequence[str], order: str | None, note: Callable[[str], None]) -> Stamps:
    """Read a column of dates, times of day or durations. `order` is a key of `ORDERS`."""
    try:
        moments = [datetime.fromisoformat(stamp) for stamp in stamps]
        moments = [moment if moment.tzinfo else moment.replace(tzinfo=UTC) for moment in moments]
        seconds = np.array([(moment - moments[0]).total_seconds() for moment in moments])
        ahead = np.array([(each.utcoffset() or timedelta()).total_seconds() for each in moments])
        return Stamps(seconds, moments[0].timestamp() + ahead)
    except ValueError:
        pass
    try:
        seconds = np.array([units.seconds(stamp, None) for stamp in stamps])  # MATLAB's "0.02 sec"
    except InputProblem:
        seconds, ahead = _from_parts(stamps, order, note)
        return Stamps(seconds - seconds[0], seconds[0] + ahead)
    return Stamps(seconds - seconds[0], None)


def _from_parts(
    stamps: Sequence[str], order: str | None, note: Callable[[str], None]
) -> tuple[Array, Array]:
    """The seconds on one clock, and what to add to them for the time that each stamp shows."""
    (times, ahead), which = np.zeros((2, len(stamps))), np.zeros(len(stamps), int)
    rests: dict[str, int] = {}  # each different date, with the first row that has it
    for row, stamp in enumerate(stamps):
        times[row], ahead[row], rest = _split(stamp[:100], row)
        which[row] = rests.setdefault(rest, row)
    days = {row: _day(rest, row, stamps[row]) for rest, row in rests.items()}
    if not any(day.numbers or day.month for day in days.values()):
        offsets = _offsets(days, which, None)
        return _past_midnight(times - offsets, stamps[0], note), ahead + offsets + _UNDATED

    readings: dict[str, Array] = {}
    shown: dict[str, Array] = {}
    failures = []
    for name in [order] if order else _orders(days[0], stamps[0]):
        try:
            local = times + _midnights(days, ORDERS[name], stamps)[which]
            readings[name] = local - _offsets(days, which, local)
            shown[name] = local + ahead
        except BadStamp as failure:
            failures.append(failure)
    if not readings:
        raise max(failures, key=lambda failure: failure.row)
    name, *others = _choose(readings, which, stamps, note)
    doubtful = any(abs(shown[other][0] - shown[name][0]) > 1 for other in others)
    if doubtful:
        note(
            f"in {show(stamps[0])}, day and month could be either way round, so times are shown "
            "with no date. `dates` sets that"
        )
    if doubtful or len(days[0].numbers) + bool(days[0].month) < 3:  # or it has no year
        shown[name] += _UNDATED - shown[name][0] // DAY * DAY
    return readings[name], shown[name] - readings[name]


def _split(stamp: str, row: int) -> tuple[float, float, str]:
    """The time of day in seconds less any offset from UTC, that offset, and the rest."""
    match = _TIME.search(stamp := _BARE_HOUR.sub(r"\g<0>:00", stamp))
    if not match:
        if not re.search(r"\d", stamp):
            raise _unreadable(row, stamp)
        return 0.0, 0.0, stamp
    hours, minutes, seconds = int(match[1]), int(match[2]), int(match[3] or 0)
    if match[4] and not match[3]:  # a spreadsheet's 59:58.9
        hours, minutes, seconds = 0, hours, minutes
    elif minutes > 59 or seconds > 60 or (match[5] and hours > 12):
        raise _unreadable(row, stamp)
    if match[5]:
        hours = hours % 12 + 12 * (match[5].lower() == "p")
    total = 3600 * hours + 60 * minutes + seconds + float(f"0.{match[4] or 0}")
    rest = f"{stamp[: match.start()]} {stamp[match.end() :]}".strip()
    ahead = 0
    if match[6]:
        ahead = int(f"{match[6]}1") * (3600 * int(match[7]) + 60 * int(match[8] or 0))
        rest = re.sub(r"\b[A-Z]{2,5}\)?$", "", _PLACE.sub("", rest))  # the offset says it all
    if elapsed := _ELAPSED.fullmatch(rest):
        return total - ahead + DAY * int(elapsed[1]), ahead, ""
    return total - ahead, ahead, rest


def _unreadable(row: int, stamp: str) -> BadStamp:
    return BadStamp(
        row, f"{show(stamp)} is not a time that can be read; write it as 2024-03-15 10:00:00"
    )


def _day(rest: str, row: int, stamp: str) -> _Day:
    month, zone = None, ""
    if place := _PLACE.search(rest):
        rest, zone = rest.replace(place[0], ""), place[0]
    for word in re.findall(r"[^\W\d_]+", rest):
        if word.lower() in _MONTHS:
            month = _MONTHS[word.lower()]
        elif not _FILLER.fullmatch(word.lower()):
            if not re.fullmatch("Z|[A-Z]{2,5}", word):
                raise _unreadable(row, stamp)
            zone = word
    numbers = re.findall(r"\d+", rest)
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    return _Day(tuple(numbers), month, zone)


def _orders(day: _Day, stamp: str) -> list[str]:
    """The orders in which a date of this form is written."""
    if day.numbers and len(day.numbers[0]) == 4:
        return ["year-first"]
    if day.month or re.search(r"(?<![\d:])\d\d?\. ?\d\d?\. ?\d{4}", stamp):
        return ["day-first"]
    short_year = len(day.numbers) == 3 and len(day.numbers[2]) < 4
    return list(ORDERS)[: 3 if short_year else 2]


def _midnights(days: dict[int, _Day], order: str, stamps: Sequence[str]) -> Array:
    """Seconds at the start of each day, at the first row that has it."""
    result = np.zeros(max(days) + 1)
    dates: list[date] = []
    for row, day in days.items():
        fields = order.replace("m", "") if day.month else order
        yearless = len(day.numbers) == len(fields) - 1
        try:
            numbers = map(int, day.numbers)
            parts = dict(zip(fields.replace("y", "") if yearless else fields, numbers, strict=True))
            month = day.month or parts["m"]
            if yearless:
                year = dates[-1].year + (dates[-1].month - month > 6) if dates else 2000
            else:
                year = parts["y"] + (0 if parts["y"] > 99 else 1900 if parts["y"] > 68 else 2000)
            dates.append(date(year, month, parts["d"]))
        except (ValueError, OverflowError):
            raise _unreadable(row, stamps[row]) from None
        if yearless and row and dates[-2] < date(year, 2, 28) + timedelta(1) < dates[-1]:
            raise BadStamp(row, "without a year, the length of February is not known; add the year")
        result[row] = DAY * (dates[-1].toordinal() - dates[0].toordinal())
    return result + DAY * (dates[0] - date(1970, 1, 1)).days


def _offsets(days: dict[int, _Day], which: Array, local: Array | None) -> Array:
    """By how many seconds each row's zone is ahead, where that can change."""
    offsets = np.zeros(len(which))
    zones = {day.zone for day in days.values()}
    for row, day in days.items():
        if "/" in day.zone and local is not None:
            try:
                zone = ZoneInfo(day.zone)
            except (KeyError, ValueError, OSError):
                raise BadStamp(
                    row, f"the zone {day.zone} is not known; write it as +01:00"
                ) from None
            for each in np.flatnonzero(which == row):
                moment = datetime(1970, 1, 1) + timedelta(seconds=local[each])
                offsets[each] = (zone.utcoffset(moment) or timedelta()).total_seconds()
        elif len(zones) > 1:
            if day.zone not in _ZONES:
                raise BadStamp(
                    row,
                    f"the zone changes, among {listing(sorted(z or 'none' for z in zones))}, by "
                    "an amount that is not known; write offsets such as +01:00",
                )
            offsets[which == row] = 3600 * _ZONES[day.zone]
    return offsets


def _past_midnight(times: Array, first: str, note: Callable[[str], None]) -> Array:
    """Times with no date start again each day, or each hour if they are minutes and seconds."""
    period, name = (3600, "hour") if re.fullmatch(r"\d+:\d+[.,]\d+", first) else (DAY, "day")
    again = np.diff(times, prepend=times[0]) < -period / 2
    if again.any():
        note(f"its times have no date; where they start again, that was taken as the next {name}")
    return times + period * np.cumsum(again)


def _choose(
    readings: dict[str, Array], which: Array, stamps: Sequence[str], note: Callable[[str], None]
) -> list[str]:
    """The orders of the dates: all if their steps agree, or else the one of a running logger."""
    steps = {name: np.diff(seconds) for name, seconds in readings.items()}
    first, *others = steps.values()
    differ = np.any([abs(other - first) > 1 for other in others], axis=0)
    if not differ.any():
        return list(readings)
    row = int(differ.argmax()) + 1
    doubt = f"in {show(stamps[row])}, day and month could be either way round"
    # A step back, or of a year, speaks against a reading. So does a gap that another one closes.
    likely = [name for name, each in steps.items() if ((each >= 0) & (each < 365 * DAY)).all()]
    if len(likely) > 1:
        usual = first[np.diff(which) == 0].max(initial=0)
        likely = [name for name in likely if steps[name][differ].max() <= 1.5 * usual]
    if len(likely) != 1:
        cure = " or ".join(f"{{file: ..., dates: {name}}}" for name in readings)
        raise BadStamp(row, f"{doubt}; say which, with {cure}")
    note(f"{doubt}; they were read {likely[0]}, by which the rows follow on. `dates` sets that")
    return likely
