"""The speed at which a run went, and what to say about it."""

import math

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.status import RunStatus
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.measures import has_deadlines


def mean_speed(speeds: Array) -> float | None:
    """Return the plant's time over the wall clock's in ticks of these speeds, if any is known."""
    known = speeds[np.isfinite(speeds)]
    return float(f"{len(known) / math.fsum(1 / known):.3g}") if len(known) else None


def run_speed(run: RunArrays) -> float | None:
    """Return the speed that was given, or the mean under `--speed auto`. None without deadlines."""
    if run.meta.get("auto_speed"):
        return mean_speed(run.speed)
    return run.meta.get("speed", 1.0) if has_deadlines(run.meta) else None


def pace_found(about: Summary | RunStatus) -> str | None:
    """Name the speed that `--speed auto` has found, if it has."""
    speed = about.get("speed")
    if not (about.get("auto_speed") and speed):
        return None
    return "real time" if speed >= 1 else f"{speed:.3g} times real time"


def pace_sentences(about: Summary | RunStatus) -> list[str]:
    """Say which speed `--speed auto` found, and what to do about missed deadlines."""
    sentences = [f"The automatic speed is {found}."] if (found := pace_found(about)) else []
    return sentences + ([advice] if (advice := shortage(about)) else [])


def shortage(about: Summary | RunStatus) -> str | None:
    if not (speed := about.get("sufficient_speed")):
        return None
    if "sensors" in about or "own_sensors" in about:  # they set the pace
        return (
            "The machine is short of CPU, so nodes miss their deadlines; spread them over more "
            "machines, or use a model with a longer plant.dt."
        )
    if about.get("auto_speed"):
        return (
            "Some nodes are too slow to wait for, so missed deadlines have distorted the timing; "
            f"try `dsst run --speed {speed:g}`, or `--clock lockstep`."
        )
    return (
        "The machine is short of CPU, so missed deadlines have distorted the timing; "
        f"`dsst run --speed {speed:g}` should keep up, and `--speed auto` finds the fastest pace."
    )
