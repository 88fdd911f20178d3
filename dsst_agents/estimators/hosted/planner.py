"""A hosted estimator's design step, its part of `check`, and a trial of its nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dsst_agents import plugin
from dsst_agents.core.packing import JsonObject, pack, unpack
from dsst_agents.core.plugins import PluginError, blaming
from dsst_agents.core.progress import announce
from dsst_agents.design.appraisal import Appraisal, declared_imperfections
from dsst_agents.design.topology import Topology
from dsst_agents.errors import InputError
from dsst_agents.estimators.hosted.design import Design, estimator_class
from dsst_agents.estimators.hosted.model import Host
from dsst_agents.formats import limits
from dsst_agents.scenario.loaded import Scenario

_TRIAL_TICKS = 2  # so that each node hears a message of every round
_TRIAL_NODES = 16  # enough to show most mistakes, and quick on any network


def plan(scenario: Scenario, network: Topology) -> tuple[Design, Appraisal]:
    kind = estimator_class(scenario.tracker, list(scenario.plugin_path))
    design = _without_own(scenario, network, _options(scenario, kind)).as_stored()
    if missing := sorted(kind.__abstractmethods__):
        raise PluginError(f"{design.name} lacks {' and '.join(missing)}; define what it lacks")
    announce(f"the design of {scenario.tracker}")
    with blaming(design.name, "design"):
        design = replace(design, own=unpack(pack(dict(kind.design(design.model)))))
    if not (type(design.exchanges) is int and 1 <= design.exchanges <= limits.EXCHANGES):
        raise PluginError(
            f"{design.name} asks for {design.exchanges!r:.40} exchanges a tick; "
            f"make it a whole number from 1 to {limits.EXCHANGES}"
        )
    with blaming(design.name, "check"):
        problems = _sentences(kind.check(design.model, design.own))
        notes = _sentences(kind.notes(design.model, design.own))
    design = replace(design, usual_floats=_trial(design, kind)).as_stored()
    appraisal = Appraisal.of_plant(scenario)
    notes += _beyond_the_model(scenario)
    return design, replace(appraisal, problems=problems, notes=notes, exchanges=design.exchanges)


def _sentences(given: Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given or ()))


def _options(scenario: Scenario, kind: type[plugin.Estimator]) -> JsonObject:
    given = scenario.options or {}
    if unknown := [key for key in given if key not in kind.options]:
        takes = ", ".join(kind.options) or "none, since its class lists no `options`"
        raise InputError(
            f"{scenario.source}: estimator.options.{unknown[0]}: {scenario.tracker} has no such "
            f"option; it takes {takes}"
        )
    return {**kind.options, **given}


def _without_own(scenario: Scenario, network: Topology, options: JsonObject) -> Design:
    rows = [list(own) for own in scenario.sensors]
    m, inputs = len(scenario.C), scenario.B.shape[1] if scenario.input_at_nodes else 0
    R, Q = scenario.measurement_covariance, scenario.process_covariance
    D = np.zeros((m, inputs)) if scenario.D is None else scenario.D[:, :inputs]
    offset = np.zeros(m) if scenario.offset is None else scenario.offset
    variance = scenario.measurement_noise**2
    return Design(
        tracker=scenario.tracker,
        dt=scenario.dt,
        s=scenario.max_attacked,
        channels=np.array(list(map(len, rows))),
        edges=np.array(scenario.edges, dtype=int).reshape(-1, 2),
        roots=network.roots,
        plugin_path=list(scenario.plugin_path) if ":" in scenario.tracker else [],
        A=scenario.A,
        B=scenario.B[:, :inputs],
        Q=np.diag(scenario.process_noise**2) if Q is None else Q,
        input=scenario.input_at_nodes,
        x0_limit=scenario.x0_limit,
        trusted=[node + 1 for node in scenario.trusted],
        C=[scenario.C[own] for own in rows],
        R=[np.diag(variance[own]) if R is None else R[np.ix_(own, own)] for own in rows],
        feedthrough=[D[own] for own in rows],
        offset=[offset[own] for own in rows],
        asked_exchanges=scenario.exchanges,
        options=options,
        own={},
        absent_directions=scenario.absent_directions,
    )


def _beyond_the_model(scenario: Scenario) -> list[str]:
    keys = declared_imperfections(scenario)
    return [f"The tracker {scenario.tracker} is not told of {' or '.join(keys)}."] if keys else []


@dataclass
class _AllUp:
    """A `View` of a network in which no link has failed."""

    alive: int
    heard: tuple[int, ...]
    up: tuple[int, ...]
    tree: tuple[int, ...] = ()


def _trial(design: Design, kind: type[plugin.Estimator]) -> int:
    """Run a few nodes on readings of zero. Returns the numbers in their largest message."""
    nodes = range(min(design.p, _TRIAL_NODES))
    hosts = [Host(design, kind, node, 0, trial=True) for node in nodes]
    everyone = (1 << design.p) - 1
    views = [_AllUp(everyone, tuple(design.senders[k]), tuple(design.neighbours[k])) for k in nodes]
    largest = 0
    for tick in range(_TRIAL_TICKS):
        for node, host in enumerate(hosts):
            if design.channels[node]:
                host.add(tick, [0.0] * design.channels[node], tick)
        for phase in range(design.exchanges):
            sent = [hosts[node].exchange(tick, phase, views[node]) for node in nodes]
            for sender, bodies in enumerate(sent):
                for receiver, body in bodies.items():
                    if body is not None:
                        largest, body.flags.writeable = max(largest, body.size), False
                    if receiver in nodes:
                        hosts[receiver].receive(sender, tick, phase, body)
        for node in nodes:
            hosts[node].report(tick, views[node])
    return largest
