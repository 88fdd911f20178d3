"""Reading single values as people write them: 1e-3, 30%, 5ms, 3 ticks, 250kbit/s."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real

from dsst_agents.formats import limits
from dsst_agents.formats.problems import InputProblem, show

_QUANTITY = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\S*)")
_FRACTION = re.compile(r"(\d{1,20}(?:\.\d{1,20})?) ?/ ?(\d{1,20}(?:\.\d{1,20})?)\s*(\S*)")
_SECONDS = {"": "1", "s": "1", "sec": "1", "ms": "1e-3", "us": "1e-6", "min": "60", "h": "3600"}
_SECONDS |= {"ns": "1e-9", "hr": "3600", "d": "86400"}
_SECONDS |= {"\N{MICRO SIGN}s": "1e-6", "\N{GREEK SMALL LETTER MU}s": "1e-6"}
_RATES = {"": "1"} | {
    prefix + unit: f"{bits}e{power}"
    for prefix, power in {"": 0, "k": 3, "K": 3, "M": 6, "G": 9}.items()
    for unit, bits in {"bit/s": 1, "bit": 1, "bps": 1, "b/s": 1, "B/s": 8}.items()
}


def any_number(value: object) -> float:
    """Read a number, which may be infinite or NaN."""
    try:
        if isinstance(value, Real | str) and not isinstance(value, bool):
            return float(value)
    except (ValueError, OverflowError):
        pass
    comma = isinstance(value, str) and re.fullmatch(r"[-+]?\d+,\d+", value)
    hint = "; write it with a decimal point and no comma" if comma else ""
    raise InputProblem(f"expected a number, not {show(value)}{hint}")


def number(value: object) -> float:
    result = any_number(value)
    if not math.isfinite(result):
        raise InputProblem(f"expected a finite number, not {result}")
    return result


def positive(value: object) -> float:
    result = number(value)
    if result <= 0:
        raise InputProblem(f"must be above 0, not {result:g}")
    return result


def not_negative(value: object) -> float:
    result = number(value)
    if result < 0:
        raise InputProblem(f"must be 0 or more, not {result:g}")
    return result


def whole(value: object, low: int = 0, high: int = limits.TICKS) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        result = int(value)
    else:
        try:
            real = number(value)
        except InputProblem:
            real = math.nan
        if not real.is_integer():
            raise InputProblem(f"expected a whole number, not {show(value)}")
        result = int(real)
    if result < low:
        raise InputProblem(f"must be at least {low}, not {show(result)}")
    if result > high:
        raise InputProblem(f"{show(result)} is above the limit of {high:,}")
    return result


def _quantity(value: object, units: Mapping[str, str], expected: str) -> float:
    """Read a number with a unit. It is scaled in decimal, so 5ms and 0.005 are the same float."""
    result = math.nan
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(value.strip()) if len(value) < 100 else None
        if match and match[2] in units:
            result = float(Decimal(match[1]) * Decimal(units[match[2]]))
        elif (
            (match := _FRACTION.fullmatch(value.strip())) and match[3] in units and float(match[2])
        ):
            result = float(Fraction(match[1]) / Fraction(match[2]) * Fraction(units[match[3]]))
    elif isinstance(value, Real) and not isinstance(value, bool):
        result = number(value)
    if not 0 <= result < math.inf:
        raise InputProblem(f"expected {expected}, not {show(value)}")
    return result


def seconds(value: object, dt: float | None) -> float:
    """Read a duration in seconds, which is also the unit of a bare number."""
    if dt is None:
        return _quantity(value, _SECONDS, "a time such as 0.02 (seconds) or 20ms")
    units = _SECONDS | {"tick": repr(dt), "ticks": repr(dt)}
    return _quantity(value, units, "a time such as 0.2 (seconds), 5ms or '3 ticks'")


def ticks(value: object, dt: float, low: int = 0) -> int:
    """Read a tick or a number of ticks. A time such as 4s is rounded up to a whole tick."""
    match = _QUANTITY.fullmatch(value.strip()) if isinstance(value, str) else None
    if match and match[2] in ("tick", "ticks"):
        return whole(match[1], low)
    if match and match[2]:
        exact = min(seconds(value, dt) / dt, 1e30)
        return whole(round(exact) if math.isclose(exact, round(exact)) else math.ceil(exact), low)
    try:
        return whole(value, low)
    except InputProblem as problem:
        raise InputProblem(f"{problem.message}; write ticks as 200, or a time as 4s") from None


def probability(value: object) -> float:
    expected = "a probability from 0 to 1, or a percentage such as 30%"
    result = _quantity(value, {"": "1", "%": "0.01"}, expected)
    if result > 1:
        raise InputProblem(f"expected {expected}, not {show(value)}")
    return result


def chance(value: object) -> float:
    """Read the probability of a rare failure, from which a threshold will be derived."""
    result = _quantity(value, {"": "1", "%": "0.01"}, "a chance such as 1e-7 or 0.01%")
    if result < 1e-100:
        raise InputProblem(
            f"must be at least 1e-100, not {show(value)}; no threshold rules out all noise"
        )
    if result > 0.5:
        raise InputProblem(
            f"must be at most 0.5, not {show(value)}; give the chance of failure, as in 1e-7"
        )
    return result


def percentage(value: str) -> float:
    return _quantity(value, {"%": "0.01"}, "a percentage of 0 or more, such as 1%")


def bit_rate(value: object) -> float | None:
    """Read a rate in bits per second. None means unlimited."""
    if value is None or (isinstance(value, str) and value.lower() in ("unlimited", "none")):
        return None
    result = _quantity(value, _RATES, "bits per second, a rate such as 250kbit/s, or unlimited")
    if result == 0:
        raise InputProblem("must be above 0; write unlimited for no limit, or cut the link")
    return result
