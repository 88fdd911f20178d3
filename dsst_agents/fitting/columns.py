"""Which columns of a clean log are sensors, which drive the plant, and which are neither."""

import re
from collections.abc import Sequence

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats.clocks import rises_like_a_clock

FEWEST_SAMPLES = 30  # each sensor needs this many among the rows that are not held out
SWITCH = "has only two values"

_COUNTING = 0.8  # the share of a counter's changes that are alike; a weekday's is 6/7
_FEW_CODES = 12  # whole numbers that a label or a status takes
_RARELY = 0.05  # the share of rows at which such a column changes
_ALIKE = 0.999  # the correlation of a copy, which may be rounded in another unit
_EVIDENT = 6  # standard deviations by which readings must follow a switch; chance gives under 4
_JUDGEMENT = re.compile(  # a column with such a word is about the data, and never drives the plant
    r"(?<![a-z])(?:qc|qa|quality|flags?|labels?|class|target|anomal\w*|att|attacks?|faults?|"
    r"faulty|alarms?|valid|errors?|ok)(?![a-z])"
)


def is_constant(column: Array) -> bool:
    values = column[np.isfinite(column)]
    return not len(values) or bool(np.ptp(values) <= 1e-12 * np.abs(values).max())  # to rounding


def no_sensor(column: Array, heading: str) -> str | None:
    """Say why a column is not a sensor's, or return None if it may be."""
    values, early = column[np.isfinite(column)], column[: 2 * len(column) // 3]
    if not len(values):
        return "is empty"
    if is_constant(values):
        return "is constant"
    levels, steps = np.unique(values), np.diff(values)
    changes = steps[steps != 0]
    if len(levels) == 2:
        return SWITCH
    alike = np.isclose(changes, np.median(changes), rtol=1e-3, atol=0).mean()
    whole = not (levels % 1).any()
    if alike >= _COUNTING or (whole and rises_like_a_clock(values) is not None):
        return "counts"
    coded = levels[0] in (0, 1) and len(changes) < _RARELY * len(steps)
    if len(levels) <= _FEW_CODES and whole and (coded or _judges(heading)):
        return "holds a few codes"
    if np.isfinite(early).sum() >= FEWEST_SAMPLES and is_constant(early):
        return "is constant until the last third, which is held out"
    return None


def _judges(heading: str) -> bool:
    return bool(_JUDGEMENT.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower()))


def copies(y: Array) -> dict[int, int]:
    """Return for each column that repeats an earlier one, perhaps in another unit, that one.

    Two sensors have their own noise, so they rank the rows differently. A copy never does.
    """
    import pandas as pd

    alike = pd.DataFrame(y[:: len(y) // 500 + 1]).corr().to_numpy()
    found: dict[int, int] = {}
    for first, second in np.argwhere(np.triu(np.abs(alike) > _ALIKE, 1)).tolist():
        both = np.isfinite(y[:, [first, second]]).all(axis=1)
        a, b = y[both, first], y[both, second] * np.sign(alike[first, second])
        ranked_alike = len(a) >= FEWEST_SAMPLES and (np.diff(b[np.lexsort((b, a))]) >= 0).all()
        if ranked_alike and abs(np.sign(np.diff(a)).mean()) > _COUNTING:  # any two that rise do
            ranked_alike = np.ptp(np.diff(a) - np.diff(b) * a.std() / b.std()) <= 1e-9 * a.std()
        if ranked_alike and first not in found:
            found.setdefault(second, first)
    return found


def drives(switch: Array, heading: str, sensors: Sequence[Array]) -> bool:
    """Tell whether a switch can serve as a known input."""
    late = is_constant(switch[: 2 * len(switch) // 3])
    return not (late or _judges(heading)) and followed(switch, sensors)


def followed(switch: Array, sensors: Sequence[Array]) -> bool:
    """Tell whether some reading jumps when a switch does, or moves while it is on."""
    flips = np.diff(switch)
    for cause in (flips, np.append(0, flips[:-1]), switch[:-1]):
        for effect in map(np.diff, sensors):
            both = np.isfinite(cause + effect)
            if is_constant(cause[both]) or is_constant(effect[both]):
                continue
            if abs(np.corrcoef(cause[both], effect[both])[0, 1]) * both.sum() ** 0.5 > _EVIDENT:
                return True
    return False
