"""Reading a line of standard input or an MQTT message: plain numbers, or JSON."""

import json
import math
import re
import time
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from dsst_agents.formats.problems import counted, listing, show
from dsst_agents.protocol.sensing import SourceSettings
from dsst_agents.runtime.allowance import Allowance
from dsst_agents.runtime.sensing.problems import Problems
from dsst_agents.runtime.sensing.readings import Readings

LONGEST = 1 << 16  # bytes of a payload; no more is parsed, so that none can hold up a tick
_SEPARATOR = re.compile(r"\s*[,;]\s*|\s+")
_PER_SECOND = (1, 1e3, 1e6, 1e9)  # the units in which devices count the time since 1970
_ABSENT = object()
# A thread that never pauses leaves a tick only a turn every 5 ms, so a flood would stop the node.
# Payloads are read at this rate at most, which takes under a third of a core. A long one counts as
# one for each `_USUAL` bytes.
_MOST_PER_SECOND, _MOST_AT_ONCE, _USUAL = 4000, 300, 256
_PAUSE = 1e-3  # seconds


class Payloads:
    """Puts the readings in each payload into `readings`, and counts the bad ones there."""

    def __init__(self, settings: SourceSettings, readings: Readings, problems: Problems) -> None:
        self._readings, self._problems, self._time = readings, problems, settings.get("time")
        self._allowed = Allowance(_MOST_AT_ONCE, _MOST_PER_SECOND)
        self.topics: dict[str, dict[int, str]] = {}  # the field of each reading, by its place
        for place, channel in enumerate(settings["channels"]):
            self.topics.setdefault(channel["topic"], {})[place] = channel["field"]

    def keep_pace(self, size: int) -> None:
        """Wait until so many bytes may be read. The payloads behind them then come late."""
        while not self._allowed.spend(1 + min(size, LONGEST) // _USUAL):
            time.sleep(_PAUSE)
            self._readings.doubt(time.time() - _MOST_AT_ONCE / _MOST_PER_SECOND)
            self._problems.mention("flood", f"more than {_MOST_PER_SECOND} payloads come a second")

    def take(self, payload: bytes, topic: str = "") -> None:
        self.keep_pace(len(payload))
        try:
            values, taken = parse(payload, self.topics[topic], self._time)
        except (ValueError, OverflowError, RecursionError) as error:
            text = show(payload[:200].decode(errors="replace").strip())
            where = f" on {topic}" if topic else ""
            self._readings.skip("unreadable", f"the payload {text}{where} is unreadable ({error})")
        else:
            self._readings.put(values, taken)


def parse(
    payload: bytes, fields: Mapping[int, str], time_field: str | None
) -> tuple[dict[int, float], float | None]:
    """Return the values by the keys of `fields`, and their time. Raise ValueError for a bad one.

    >>> parse(b"21.5, 40", {0: "value", 1: "value"}, None)
    ({0: 21.5, 1: 40.0}, None)
    >>> parse(b'{"air": {"t": 21.5}, "at": "1970-01-01T00:01Z"}', {0: "air.t"}, "at")
    ({0: 21.5}, 60.0)
    """
    if len(payload) > LONGEST:
        raise ValueError(f"it has more than {LONGEST:,} bytes")
    text = payload.decode("utf-8-sig").strip()
    content = (
        json.loads(text) if text.startswith(("{", "[", '"', "null")) else _SEPARATOR.split(text)
    )
    if not isinstance(content, dict):
        if time_field:
            raise ValueError(f"it is no JSON object, so it has no field {time_field}")
        return dict(zip(fields, numbers(content, len(fields)), strict=True)), None
    values: dict[int, float] = {}
    for field in (names := list(dict.fromkeys(fields.values()))):
        if (found := _field(content, field)) is not _ABSENT:
            places = [place for place in fields if fields[place] == field]
            values |= zip(places, numbers(found, len(places)), strict=True)
    if not values:
        raise ValueError(f"it lacks the field {listing(names)}; see plant.source.field")
    return values, _moment(_field(content, time_field), time_field) if time_field else None


def numbers(content: object, count: int) -> list[float]:
    """Read a number or a list of `count`. None and NaN stand for a missing one."""
    items = (
        [None] * count if content is None else content if isinstance(content, list) else [content]
    )
    values = [_number(item) for item in items]
    if len(values) != count:
        raise ValueError(f"it has {counted(len(values), 'number')} for {counted(count, 'reading')}")
    return values


def _number(item: Any) -> float:
    try:
        if not math.isinf(value := math.nan if item is None else float(item)):
            return value
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{show(item)} is not a finite number")


def _field(content: object, path: str) -> object:
    """Look up a key, which may itself hold dots, or else a path such as sensor.temperature."""
    if not isinstance(content, dict):
        return _ABSENT
    if path in content:
        return content[path]
    key, dot, rest = path.partition(".")
    return _field(content.get(key), rest) if dot else _ABSENT


def _moment(stamp: Any, field: str) -> float:
    """Return seconds since 1970. Of a number's units, only one can put it near the present."""
    if stamp is _ABSENT:
        raise ValueError(f"it lacks the field {field}; see plant.source.time")
    try:
        if isinstance(stamp, str) and ":" in stamp:
            return datetime.fromisoformat(stamp).timestamp()
        if math.isfinite(count := float(stamp)):
            return min((count / unit for unit in _PER_SECOND), key=lambda at: abs(at - time.time()))
    except (TypeError, ValueError, OSError):
        pass
    raise ValueError(f"the time {show(stamp)} is neither ISO 8601 nor a count since 1970")
