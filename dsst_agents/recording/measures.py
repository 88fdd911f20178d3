"""Small computations that the live view and the summary share."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta, wall_tick
from dsst_agents.protocol.reports import REASON_TEXT, WORKING, Premise, Status

RECENT = 20  # ticks over which a sensor's residual is shown as a root mean square
STATUS_NAMES = tuple(status.name.lower() for status in Status)
WORKING_NAMES = tuple(STATUS_NAMES[status] for status in WORKING)
Plain = TypeVar("Plain")
_REASONS = {int(reason): text for reason, text in REASON_TEXT.items()}
_PREMISES = {int(premise): premise.name.lower() for premise in Premise}


def reason_text(code: int) -> str:
    return _REASONS.get(code, f"reason {code}")


def premise_name(code: int) -> str:
    return _PREMISES.get(code, f"premise {code}")


def alert_limit(meta: Meta) -> float | None:
    limit: float | None = meta.get("scenario", {}).get("security", {}).get("alert_limit")
    return limit


def report_lag(meta: Meta) -> int:
    """By how many ticks a healthy node's reports, which come in batches, can trail the newest."""
    return max(3, math.ceil(0.6 / wall_tick(meta))) if meta.get("clock") == "realtime" else 70


def norm(vectors: Array) -> Array:
    """The 2-norm along the last axis of a stack of vectors, safe from overflow and underflow."""
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
        extreme = (lengths > 1e150) | (lengths < 1e-150)
        lengths[extreme] = np.hypot.reduce(vectors[extreme], axis=-1, initial=0.0)
    return lengths


def distance(estimates: Array, reference: Array) -> Array:
    with np.errstate(all="ignore"):
        return norm(estimates - reference)


def disagreement(estimates: Array, tracking: Array) -> Array:
    """Each node's distance from the median estimate of the tracking nodes, or else of all."""
    usable = np.isfinite(estimates).all(axis=1)
    voters = usable & tracking if (usable & tracking).any() else usable
    if not voters.any():
        return np.full(len(estimates), np.nan)
    with np.errstate(all="ignore"):
        return distance(estimates, np.median(estimates[voters], axis=0))


def unpack_sets(bits: Array, p: int) -> Array:
    """Sets of nodes as Booleans along the last axis."""
    return np.unpackbits(bits, axis=-1, count=p, bitorder="little").view(bool)


def numbers(members: Array) -> list[int]:
    """The nodes that a Boolean vector marks, counting from 1."""
    return (np.flatnonzero(members) + 1).tolist()


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def median(values: Array) -> float | None:
    values = values[~np.isnan(values)]
    with np.errstate(all="ignore"):
        return finite(float(np.median(values))) if len(values) else None


def strict(value: Plain) -> Plain:
    """A copy of plain data that strict JSON can hold: None stands for NaN and infinity."""
    return _strict(value)


def _strict(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return finite(value) if isinstance(value, float) else value
