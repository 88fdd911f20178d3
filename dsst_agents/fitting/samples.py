"""Which samples of a clean log are no measurements, and which columns wrap around.

Only a fit decides this. In a run, a spike or a jump may be the attack.
"""

import math

import numpy as np

from dsst_agents.core.arrays import Array

# Besides numbers made of nines, loggers write the ends of an integer's range, Campbell's 6999 and
# 7999, and the -127 of a 1-Wire thermometer.
_CODES = (127, 255, 6999, 7999, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
_NINES = [float(f"{'9' * a}.{'9' * b}") for a in range(2, 10) for b in range(5)]  # 99 and 999.9
_HUGE = 1e20  # netCDF, SCPI and single floats have their fill values above this
_REPEATS = 3  # another value must recur this often to be a code
_WINDOW = 7  # samples in a running median, which so passes over three bad ones in a row
_JUDGED = 30  # fewer samples do not show what is usual
_RARE = 6  # a spike is this many times the 99th percentile, which is 15 sigma of normal noise
_OUTSIDE = 3  # ranges; a sample this far out is a spike however many like it there are
_PERIODS = (2 * math.pi, 360.0, 4096.0, 65536.0)  # angles, and encoders of 12 and 16 bits


def sentinels(column: Array) -> list[float]:
    """Return the values, such as -9999, that stand for no sample in this column."""
    present = column[np.isfinite(column)]
    if not len(present):
        return []
    values, counts = np.unique(present, return_counts=True)
    size = np.abs(values)
    coded = np.isin(size, _CODES) | (size > _HUGE)
    coded |= np.isin(size, _NINES)
    found = []
    for k in {0, len(values) - 1, *np.flatnonzero(coded).tolist()}:
        value, rest = values[k], present[~np.isin(present, [values[k], *values[coded]])]
        if len(rest) < _WINDOW:
            continue
        low, high = np.quantile(rest, [0.01, 0.99])
        gap = max(low - value, value - high)
        # No quantity that is otherwise positive jumps to one and the same negative whole number.
        negative = value < 0 <= rest.min() and value.is_integer() and gap > rest.std()
        if (negative or gap > high - low) if coded[k] else (negative and counts[k] >= _REPEATS):
            found.append(float(value))
    return sorted(found)


def dropout(column: Array) -> float | None:
    """Return a value, often 0, to which the column jumps and which is far from its others.

    It is a sentinel if no other sensor follows. If one does, a pump or the like was off.
    """
    present = column[np.isfinite(column)]
    for value in (present.min(), present.max()) if len(present) else ():
        rest = present[present != value]
        if _REPEATS <= len(present) - len(rest) < len(rest) and len(np.unique(rest)) >= _WINDOW:
            low, high = np.quantile(rest, [0.01, 0.99])
            if max(low - value, value - high) > _OUTSIDE * (high - low):
                return float(value)
    return None


def spikes(y: Array) -> Array:
    """Mark the samples that leave their neighbours, and return, as the plant never does."""
    from scipy.ndimage import median_filter

    jump, outside = np.zeros((2, *y.shape))  # in 99th percentiles, and in ranges
    for k, column in enumerate(y.T):
        present = np.isfinite(column)
        values = column[present]
        if len(values) < _JUDGED or len(np.unique(values)) < _WINDOW:  # a switch may flip once
            continue
        smooth = median_filter(values, _WINDOW, mode="mirror")
        off = np.abs(values - smooth)
        if usual := max(np.quantile(each, 0.99) for each in (off, np.abs(np.diff(smooth)))):
            pace = median_filter(np.abs(np.diff(values, prepend=values[0])), 2 * _WINDOW - 1)
            jump[present, k] = off / np.maximum(usual, pace)  # a lively stretch has larger ones
        if span := np.ptp(smooth):
            outside[present, k] = np.maximum(smooth.min() - values, values - smooth.max()) / span
    alone = (jump > 1).sum(axis=1, keepdims=True) == 1  # what other sensors see too is the plant's
    return np.asarray((outside > _OUTSIDE) | ((jump > _RARE) & (alone | (outside > 1))))


def wrapping(column: Array) -> tuple[float, bool] | None:
    """Return the period at which a column wraps, and whether each wrap can be told from a move."""
    values = column[np.isfinite(column)]
    for period in _PERIODS if len(values) > _WINDOW else ():
        low, high = values.min() / period, values.max() / period
        if not any(start - 1e-3 <= low and high <= start + 1.001 for start in (0, -0.5)):
            continue
        steps = np.abs(np.diff(values)) / period
        across, moves = steps > 0.75, steps[steps <= 0.75]
        if not across.any() or not len(moves):
            continue
        # A flow that is switched off jumps too, but by any amount, and then rests at one value.
        rests = max(np.mean(values == values.min()), np.mean(values == values.max())) > 0.1
        if rests or np.median(1 - steps[across]) > 2 * np.quantile(moves, 0.99):
            continue
        if (moves > 0.25).sum() < across.sum():
            return period, bool((moves < 0.4).all())
        if high - low > 0.98 and across.mean() > 0.02:
            return period, False
    return None
