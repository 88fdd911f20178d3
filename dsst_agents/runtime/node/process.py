"""A node's process: it connects a new node to its sockets for each run that the plant begins."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsst_agents import estimators
from dsst_agents.adversary.interceptor import capturable
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.errors import InputError
from dsst_agents.network import ModelledLinks
from dsst_agents.node import loop
from dsst_agents.node.node import Node
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.roles import node_index
from dsst_agents.runtime.folder import Role, load_keys
from dsst_agents.runtime.node.clocks import AutoSpeed, Lockstep, RealTime
from dsst_agents.runtime.node.neighbours import Inbox, SocketNetwork
from dsst_agents.runtime.node.plant import PlantClient
from dsst_agents.runtime.node.reporting import MonitorClient
from dsst_agents.runtime.node.rounds import NumberedInbox, NumberedNetwork
from dsst_agents.runtime.transport import Transport

_BUSY = 400  # node-ticks a second, above which waking for every frame costs too much
# A busy network takes the latencies of one tick in so many, and of one in so many seconds at most.
_TIMED_EVERY, _TIMED_SECONDS = 8, 0.4


def load_model(role: Role) -> Model[Any]:
    try:
        return estimators.load_model(role.read("design.bin"))
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError, KeyError):
        path = role.folder / "design.bin"
        raise InputError(f"{path} is damaged or of another release; deploy again") from None


def run_node(
    role: Role, stopping: Callable[[], bool], fd: int | None = None, model: Model[Any] | None = None
) -> None:
    """Run until the plant ends the run or `stopping` is true."""
    model, index = model or load_model(role), node_index(role.name) or 0
    keys = load_keys(role, index, model.design.p) if model.design.signed else None
    if "source" in role.settings:
        from dsst_agents.runtime.sensing.process import run_sensing_node

        return run_sensing_node(role, model, index, keys, stopping, fd)
    lockstep = role.settings["clock"] == "lockstep"
    with Transport(role) as transport, np.errstate(all="ignore"):
        plant = PlantClient(transport, model.design)
        network, inbox = (NumberedNetwork, NumberedInbox) if lockstep else (SocketNetwork, Inbox)
        sockets = network(transport, model, index, plant.time, fd)
        monitor = MonitorClient(transport, model.design)
        paced = AutoSpeed if role.settings.get("auto_speed") else RealTime
        clock = (Lockstep if lockstep else paced)(plant, sockets, monitor, stopping)
        timed_every = _TIMED_EVERY if lockstep else _timed_every(model.design.p, plant.period)

        while first := clock.upcoming():
            if monitor.epoch is not None and isinstance(model.design.signal, AppliedInput):
                model = estimators.load_model(model.design.to_bytes())  # without the old inputs
                plant.applied()
            node = Node(model, index, first.start, first.epoch, keys=keys, seed=first.seed)
            sockets.inbox = inbox(node, timed_every)
            links = ModelledLinks(sockets, node, first.seed)
            monitor.begin(node, first.epoch)
            clock.begin(node, links)
            connected = loop.ConnectedNode(
                node, sensor=plant, network=links, recorder=monitor, actuator=plant
            )
            loop.run([capturable(connected, plant.orders)], clock)

        monitor.leave(confirmed=plant.stopped)
        sockets.close()


def _timed_every(p: int, period: float) -> int:
    return max(_TIMED_EVERY, round(_TIMED_SECONDS / period)) if p / period > _BUSY else 1
