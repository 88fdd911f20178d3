"""Which columns of a table tell the time, and in what unit."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import cells
from dsst_agents.formats.problems import InputProblem, show
from dsst_agents.formats.stamps import DAY, BadStamp, read_stamps
from dsst_agents.formats.tables import Table, choose_columns

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "d": float(DAY)}
TICKS = "ticks"

_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "us": "[uµμ]s|usecs?|micros|microseconds?",
    "ns": "ns|nsecs?|nanos|nanosecs?|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
    TICKS: "ticks?",
}
_COUNTER = re.compile(r"|#|k|ticks?|steps?|samples?|index|unnamed: 0|(?:\w+\.)*header\.seq")
_TIME_WORD = re.compile("t|time|timestamp|stamp|date|datetime|elapsed|epoch|uptime|zeit|datum")
_BESIDE = re.compile(  # words that may stand beside those
    "field|header|unix|posix|utc|gps|boot|since|sample|sim|simulation|log|local|rel|relative|in"
)
_ALONE = re.compile("seconds|secs?|millis|micros")  # units that are a clock's whole heading
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_DIGITS = re.compile(  # a date and perhaps a time, as one number
    r"(?:19[7-9]|20\d)\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-3])(?:[0-5]\d){0,2})?"
)
_EPOCH = 1e9, 4e9  # seconds since 1970, from 2001 to 2096
_SERIAL, _SERIAL_1970 = (20_000, 72_000), 25_569  # a spreadsheet's days, from 1954 to 2097


@dataclass(frozen=True)
class ClockHints:
    """What the user says of the clock."""

    time: Sequence[int | str] | None = None  # its columns; none of them if empty
    unit: str | None = None
    dates: str | None = None
    zone: str | None = None


@dataclass(frozen=True)
class Clock:
    """The time column of a table."""

    readings: Array  # one for each row; NaN if it has none
    unit: str  # a key of UNITS, or TICKS
    name: str  # as messages call it
    start: str  # its first reading, as messages show it
    guessed: bool = False  # the table does not state the unit
    zero: Array | None = None  # as in `Stamps`, if the readings count from the first date
    columns: Sequence[int] = ()  # those that it was read from
    order: str | None = None  # as in `Stamps`

    def of_rows(self, rows: Array) -> "Clock":
        zero = None if self.zero is None else self.zero[rows]
        return replace(self, readings=self.readings[rows], zero=zero)


def as_date(reading: float, unit: float) -> float | None:
    """The seconds since 1970 of a Unix time or a spreadsheet's date, given its unit in seconds."""
    if unit == DAY and _SERIAL[0] < reading < _SERIAL[1]:
        return round((reading - _SERIAL_1970) * DAY, 3)
    return reading * unit if _EPOCH[0] <= reading * unit < _EPOCH[1] else None


def find_clock(
    table: Table, hints: ClockHints, data: Collection[int], spare: bool
) -> tuple[Clock | None, set[int]]:
    """The best clock, and all the columns that tell the time.

    Columns in `data` are known to be sensors'. With `spare`, there are more columns than sensors.
    """
    if hints.time is not None and not hints.time:
        return None, {c for c in table.words if _has_stamps(table, c)}
    stated = choose_columns(hints.time or (), table.names())
    free = [c for c in range(table.values.shape[1]) if c not in data and c not in stated]
    texts = [column for column in free if _has_stamps(table, column)]
    if stated:  # then another column with a short name is a sensor's
        free = [column for column in free if len(table.names()[column]) > 1]
    times, counters = _numeric_clocks(table, [c for c in free if c not in texts], spare)
    calendar = _calendar(table, stated or free, bool(texts or stated))
    taken = {*stated, *texts, *times, *counters, *calendar.values()}
    if stated:
        texts = [column for column in stated if _has_stamps(table, column)]
        times, counters = [c for c in stated if c not in (*texts, *calendar.values())], []

    numeric = _from_numbers(table, times or counters, hints.unit) if times or counters else None
    dated = _from_dates(table, texts, calendar, hints)
    if hints.unit and not numeric:
        raise InputProblem("unit is for a column of times that are numbers; name it with time")
    if not dated or not numeric:
        return dated or numeric, taken
    steps = np.diff(dated.readings[~np.isnan(dated.readings)])
    if steps.all():
        return dated, taken
    if times and numeric.unit != TICKS:  # the dates are coarser, and the numbers may restart daily
        seconds = numeric.readings * UNITS[numeric.unit]
        if not (steps % DAY).any() and steps.any() and np.nanmax(seconds) <= DAY:
            return replace(dated, readings=dated.readings + seconds, columns=()), taken
    elif np.ptp(np.diff(numeric.readings)) == 0 and steps.max() > 1.5 * steps[steps > 0].min(
        initial=np.inf
    ):
        return dated, taken  # the counter only numbers the lines, and would close this gap
    return numeric, taken


def _has_stamps(table: Table, column: int) -> bool:
    """Whether a column holds dates or times of day, as text or as digits such as 20240315."""
    heading = table.names()[column]
    if column in table.words:
        words = [word for word in table.words[column][:200] if word]
        if not table.blank_columns()[column]:
            return 2 * sum(map(cells.is_moment, words)) > min(len(table.values), 200)
        named = len(heading) > 1 and _unit_in(heading) is not None
        return 2 * sum(map(cells.is_moment, words)) > len(words) or (
            named and all(re.search(r"\d", word) for word in words)
        )
    if _unit_in(heading) != "":
        return False
    digits = [f"{value:.0f}" for value in table.values[:200, column] if not np.isnan(value)]
    shortest = 8 if re.search("dat", heading, re.I) else 12  # ten digits may be a Unix time
    return bool(digits) and all(
        len(each) >= shortest and _DIGITS.fullmatch(each) for each in digits
    )


def _unit_in(heading: str) -> str | None:
    """The unit that a clock's heading states: "" for none, and None if it is not a clock's."""
    words = re.findall(r"[^\W_]+", re.sub("(?<=[a-z]{2})(?=[A-Z])", " ", heading).lower())
    if len(words) == 1 and (joined := re.fullmatch("(time|timestamp)([mun]s)", words[0])):
        words = list(joined.groups())
    rest = [word for word in words if not _TIME_WORD.fullmatch(word)]
    if len(rest) == len(words) and not (words and _ALONE.fullmatch(words[0])):
        return None
    if words[0] == "t" and re.fullmatch(r"T[\W_]*(?:min|[a-z])", heading):
        return None  # a temperature, such as T_min or T_s
    rest = [word for word in rest if not _BESIDE.fullmatch(word)]
    if "t" in words and len(words) > len(rest) + 1:
        return None  # T_in, T_sample
    found = (unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, rest[-1]))
    return "" if not rest else next(found, None) if len(rest) == 1 else None


def _numeric_clocks(table: Table, free: list[int], spare: bool) -> tuple[list[int], list[int]]:
    """The columns of times, and those that count ticks."""
    times: list[int] = []
    counters: list[int] = []
    blank = table.blank_columns()
    leading = True
    for column in free if table.headings and table.values.shape[1] > 1 else ():
        heading = table.names()[column]
        if blank[column] and (column in table.words or not heading):
            continue
        steps = np.diff(_filled(table.values[:, column]))
        counter = bool(_COUNTER.fullmatch(heading.lower()))
        # A short name may be a sensor's, such as T; it is a clock only at the left, and rising.
        rising = (steps > 0).all() or (spare and (steps >= 0).mean() > 0.5 and steps.any())
        if (counter or _unit_in(heading) is not None) and (
            len(heading) > 1 or (leading and rising)
        ):
            (counters if counter else times).append(column)
        else:
            leading = False
    return times, counters


def _filled(values: Array) -> Array:
    return values[~np.isnan(values)]


def _from_numbers(table: Table, columns: list[int], unit: str | None) -> Clock:
    table.require_numbers(columns[:1])
    names = [table.names()[column] for column in columns]
    readings, name = table.values[:, columns[0]], show(names[0] or columns[0] + 1)
    stated = unit or _unit_in(names[0])
    filled = _filled(readings)
    clock = Clock(
        readings, stated or "s", name, f"{next(iter(filled), 0):.15g}", columns=columns[:1]
    )
    if stated == "s" and len(columns) > 1 and (fine := _unit_in(names[1])) in ("us", "ns"):
        fraction = table.values[:, columns[1]] * UNITS[fine]  # ROS's sec and nanosec
        if not (filled % 1).any() and (_filled(fraction) < 1).all():
            first = as_date(np.nanmin(readings), 1)
            zero = None if first is None else np.full(len(readings), first)
            readings = readings - np.nanmin(readings) + fraction
            return replace(clock, readings=readings, zero=zero, columns=columns[:2])
    if stated:
        return clock
    steps = np.diff(np.unique(filled))
    step = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 0.0
    counter = _COUNTER.fullmatch(names[0].lower()) and table.headings
    if (counter and (names[0] or not (steps % 1).any())) or (names[0].lower() == "t" and step == 1):
        return replace(clock, unit=TICKS, start="")
    # Whole numbers that rise by thousands, and not by half hours, are not seconds.
    large = step > 1500 and step % 1800 and not (filled % 1).any()
    usual = {"%time": "ns", "timestamp": "us"}.get(names[0], "s") if large else "s"  # ROS, PX4
    unix = (unit for unit in ("ms", "us", "ns") for t in filled[:1] if as_date(t, UNITS[unit]))
    return replace(clock, unit=next(unix, usual), guessed=True)


def _calendar(table: Table, free: list[int], dated: bool) -> dict[str, int]:
    """Columns such as year, month, day and hour. Beside a date, the hour may stand alone."""
    found = {table.names()[c].lower(): c for c in free if c not in table.words}
    parts = {part: found[part] for part in _CALENDAR if part in found}
    whole = all(part in parts for part in _CALENDAR[:3])
    return parts if whole or (dated and next(iter(parts), "") == "hour") else {}


def _from_dates(
    table: Table, texts: list[int], calendar: dict[str, int], hints: ClockHints
) -> Clock | None:
    columns = {column: table.text(column) for column in texts}
    firsts = {column: next(filter(None, columns[column]), "") for column in texts}
    dated = {c for c, first in firsts.items() if cells.has_date(first) or first[8:].isdecimal()}
    timed = [c for c in texts if re.search(r"\d:\d|\dT\d|^\d{9}", max(columns[c][:200]))]
    # A time that is the same on most rows, such as the start of a query, is not the clock.
    changing = [c for c in timed if len(set(columns[c])) > 1]
    timed, days = changing or timed, [column for column in texts if column not in timed]
    used = (timed or days)[:1] if not timed or timed[0] in dated else days[:1] + timed[:1]
    parts = [columns[column] for column in used]
    if "year" in calendar and dated.isdisjoint(used):
        ymd = [calendar[part] for part in _CALENDAR[:3]]
        dates = table.values[:, ymd].tolist()
        parts.insert(
            0, ["" if np.isnan(y) else f"{y:04.0f}-{m:02.0f}-{d:02.0f}" for y, m, d in dates]
        )
        used = ymd + used
    if len(parts) == 2:  # a date may be written only where it changes
        held: Iterable[str] = accumulate(parts[0], lambda day, own: own or day)
        parts = [
            [time and f"{day} {time}".strip() for day, time in zip(held, parts[1], strict=True)]
        ]
    if not parts or not (rows := [row for row, stamp in enumerate(parts[0]) if stamp]):
        return None
    seconds, zero = np.full((2, len(table.values)), np.nan)
    try:
        stamps = read_stamps(
            [parts[0][r] for r in rows], hints.dates, table.notes.append, hints.zone
        )
    except BadStamp as problem:
        raise InputProblem(f"{table.place(rows[problem.row])}: {problem.message}") from None
    seconds[rows], zero[rows], order = stamps
    for part, size in (("hour", 3600), ("minute", 60), ("second", 1)):
        if part in calendar and not timed:
            seconds += size * table.values[:, calendar[part]]
            used.append(calendar[part])
    name, start = show(table.names()[used[0]] or used[0] + 1), show(parts[0][rows[0]])
    return Clock(
        seconds, "s", name, start, False, None if stamps.zero is None else zero, used, order
    )


def rises_like_a_clock(values: Array) -> Array | None:
    """The steps, in units of the usual one, if they are all near whole numbers of it."""
    steps = np.diff(_filled(values))
    if len(steps) < 2 or not (steps > 0).all() or not np.isfinite(steps).all():
        return None
    steps = steps / np.quantile(steps, 0.5, method="lower")
    whole = np.rint(steps)
    return whole if whole.all() and (abs(steps - whole) < 0.1).all() else None


def heads_a_clock(heading: str) -> bool:
    return _unit_in(heading) is not None or bool(_COUNTER.fullmatch(heading.lower()))
