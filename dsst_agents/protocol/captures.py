"""What the adversary knows, and what it tells a node that it has captured."""

from typing import NamedTuple, TypedDict

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject


class AdversaryView(NamedTuple):
    """What attacks and behaviours know at one tick. No honest node gets any of it."""

    tick: int
    x: Array  # the true state; NaN with a log or a live feed
    readings: Array  # of every sensor before any spoof, by row of C; NaN where one is missing
    noiseless: Array  # the same as the model gives them for x, or else `readings`
    captured: tuple[int, ...]  # the nodes, from 1
    commands: dict[int, Array]  # in a closed loop: each controlling node's last, by node from 1
    estimates: Array | None = None  # in `simulate`: each node's last, nodes x states, or NaN


class Capture(TypedDict):
    """One `capture` event in force. All its nodes get the same one, so they can collude."""

    serial: int  # it numbers the captures of a run
    nodes: list[int]  # from 1
    behaviour: str
    size: float
    delay: int  # ticks
    options: JsonObject
    seed: int  # it does not give away the scenario's
    sensors: list[list[int]]  # the rows of C at each node
    noise: Array  # a standard deviation for each row of C
    plugin_path: list[str]


class Orders(NamedTuple):
    """What a captured node is told at one tick."""

    capture: Capture
    view: AdversaryView
