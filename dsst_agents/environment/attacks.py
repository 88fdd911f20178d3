"""What spoofed sensors report.

An attack is a function that takes a `Target` when the spoof starts and returns a `Forger`. The
forger is called once a tick with the ticks since the start and the honest readings of the named
sensors, and returns what they report instead. Plug-ins have the same form.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.errors import InputError
from dsst_agents.protocol.captures import AdversaryView

REPLAY_DELAY = 50  # ticks
HORIZON = 256  # ticks over which `worst-case` weighs what the sensors see
_FAINT = 1e-6  # a share of output energy that counts as not seen


def _no_view() -> AdversaryView:
    raise InputError("this Target was made outside a run, and so has no view; give it one")


@dataclass(frozen=True, eq=False)
class Target:
    """What an attacker knows when a spoof starts."""

    nodes: tuple[int, ...]  # the named nodes, from 1
    tick: int
    dt: float
    size: float
    delay: int | None
    options: JsonObject
    A: Array
    C: Array  # the named nodes' rows, node by node
    C_others: Array  # the rows at every other node
    history: Array  # the named rows' latest honest readings, a row per tick, oldest first
    rng: np.random.Generator
    # Call it in the forger, for the true state and all readings of that tick.
    view: Callable[[], AdversaryView] = _no_view


Forger = Callable[[int, Array], Array]
Attack = Callable[[Target], Forger]


def bias(target: Target) -> Forger:
    size = target.size
    return lambda k, honest: honest + size


def ramp(target: Target) -> Forger:
    slope = target.size * target.dt
    return lambda k, honest: honest + slope * (k + 1)


def random(target: Target) -> Forger:
    size, rng = target.size, target.rng
    return lambda k, honest: honest + size * rng.standard_normal(len(honest))


def nan(target: Target) -> Forger:
    return lambda k, honest: np.full(len(honest), np.nan)


def stuck(target: Target) -> Forger:
    held = np.full(len(target.C), np.nan)

    def forge(k: int, honest: Array) -> Array:
        np.copyto(held, honest, where=np.isnan(held))  # a log may have a gap at the start
        return held

    return forge


def replay(target: Target) -> Forger:
    delay = REPLAY_DELAY if target.delay is None else target.delay
    tape = deque(target.history[max(0, len(target.history) - delay) :].copy())
    shown = np.full(len(target.C), np.nan)

    def forge(k: int, honest: Array) -> Array:
        tape.append(honest)
        old = tape.popleft() if len(tape) > delay else tape[0]
        np.copyto(shown, old, where=~np.isnan(old))  # a gap on the tape repeats the last reading
        return np.where(np.isnan(shown), honest, shown)

    return forge


def stealthy(target: Target) -> Forger:
    direction = target.rng.standard_normal(len(target.A))
    return _false_trajectory(target, direction / np.linalg.norm(direction))


def worst_case(target: Target) -> Forger:
    direction = least_seen_direction(target.A, target.C, target.C_others)
    return stealthy(target) if direction is None else _false_trajectory(target, direction)


def _false_trajectory(target: Target, direction: Array) -> Forger:
    A, C, size = target.A, target.C, target.size

    def forge(k: int, honest: Array) -> Array:
        nonlocal direction
        offset = C @ direction
        direction = A @ direction
        return honest + size * offset

    return forge


def least_seen_direction(A: Array, C_named: Array, C_others: Array) -> Array | None:
    """The unit state that shows most at the named sensors for what it shows at the others.

    It maximises a ratio of output energies: the named sensors' over the second half of a horizon,
    to the others' over all of it. Counting only the second half rules out modes that die at once,
    and a floor under the denominator rules out states that nobody sees. The horizon shrinks if
    nothing lasts that long. None if the named sensors see nothing.
    """
    A = A / max(1.0, np.abs(np.linalg.eigvals(A)).max())  # or the fastest growth swamps the rest
    named, others = C_named.T @ C_named, C_others.T @ C_others
    chosen = named, others
    power, span = A, 1
    while span < max(HORIZON, 2 * len(A)):  # each pass doubles the span of both Gramians
        late = power.T @ named @ power
        named, others = named + late, others + power.T @ others @ power
        if not (np.isfinite(named).all() and np.isfinite(others).all()):
            break
        if np.trace(late) > _FAINT * np.trace(named):
            chosen = late, others
        power, span = power @ power, 2 * span
    shown, hidden = chosen
    if not (np.trace(shown) > 0 and np.isfinite(shown + hidden).all()):
        return None
    energies, axes = np.linalg.eigh(hidden)
    whiten = axes / np.sqrt(np.maximum(energies, 0) + _FAINT * np.linalg.norm(shown, 2))
    direction = whiten @ np.linalg.eigh(whiten.T @ shown @ whiten)[1][:, -1]
    direction /= direction[np.abs(direction).argmax()]  # fixes the sign, which eigh leaves open
    return direction / np.linalg.norm(direction)


ATTACKS: Mapping[str, Attack] = {
    "bias": bias,
    "ramp": ramp,
    "random": random,
    "stuck": stuck,
    "replay": replay,
    "nan": nan,
    "stealthy": stealthy,
    "worst-case": worst_case,
}
