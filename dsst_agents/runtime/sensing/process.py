"""The process of a node that reads its own sensor."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from dsst_agents import estimators
from dsst_agents.errors import InputError
from dsst_agents.node import loop
from dsst_agents.node.node import Node
from dsst_agents.protocol.estimator import Model
from dsst_agents.protocol.roles import MONITOR
from dsst_agents.protocol.sensing import Schedule
from dsst_agents.protocol.signing import Keys
from dsst_agents.runtime.folder import Role
from dsst_agents.runtime.node.reporting import MonitorClient
from dsst_agents.runtime.sensing.clock import WallClock, plant_time
from dsst_agents.runtime.sensing.outputs import open_outputs
from dsst_agents.runtime.sensing.problems import Problems
from dsst_agents.runtime.sensing.readings import Readings
from dsst_agents.runtime.sensing.reporting import Reporter
from dsst_agents.runtime.sensing.skew import Skew, TimedInbox, TimedNetwork
from dsst_agents.runtime.sensing.sources import open_source
from dsst_agents.runtime.transport import Transport

_LONG_WAIT = 10.0  # seconds to the first tick, from which a node says that it waits


def run_sensing_node(
    role: Role,
    model: Model[Any],
    index: int,
    keys: Keys | None,
    stopping: Callable[[], bool],
    fd: int | None,
) -> None:
    """Run node `index`, counted from 0, until its run ends or `stopping` is true."""
    design, source = model.design, role.settings["source"]
    schedule, problems = Schedule(*role.settings["schedule"]), Problems(role.name)
    _check_start(schedule, role, problems)
    partial_samples = estimators.factory(design.tracker, design.plugin_path).partial_samples
    readings = Readings(source, schedule, problems, partial_samples)
    with Transport(role) as transport, ExitStack() as stack, np.errstate(all="ignore"):
        now = partial(plant_time, schedule, design.dt)
        network = TimedNetwork(transport, model, index, now, fd)
        stack.callback(network.close)
        outputs = open_outputs(role.settings["output"], index + 1, problems, stack)
        monitor = MonitorClient(transport, design) if MONITOR in role.addresses else None
        reporter = Reporter(role, readings, problems, outputs, monitor)
        if source["channels"]:
            stack.callback(open_source(source, index + 1, schedule, readings, problems).close)

        while True:
            tick = schedule.following(time.time())
            node = Node(model, index, tick, schedule.run, keys=keys, seed=schedule.run)
            skew = Skew(node.links, source["skew"])
            network.inbox = TimedInbox(node, skew)
            reporter.begin(node, skew)
            clock = WallClock(node, schedule, network, readings, source["skew"], stopping)
            loop.run([loop.ConnectedNode(node, reporter, network, reporter)], clock)
            reporter.flush()
            if not clock.step:
                break
            # Its ticks no longer count the time since its earlier readings.
            problems.mention(
                "step", f"its clock was set by {clock.step:+.3g} s, so it starts afresh"
            )
        if monitor:
            monitor.leave(confirmed=not stopping())


def _check_start(schedule: Schedule, role: Role, problems: Problems) -> None:
    now = time.time()
    if schedule.end is not None and (past := now - schedule.time_of(schedule.end)) > 0:
        raise InputError(
            f"{role.folder}: by this machine's clock, the run's {schedule.end} ticks ended "
            f"{past:,.0f} s ago; deploy again, with --set ticks=null for a run without an end"
        )
    if (wait := schedule.start - now) > _LONG_WAIT:
        problems.mention("start", f"by this machine's clock, tick 0 comes in {wait:,.0f} s")
