"""A small scenario, built without the reader, and a way to play it."""

from dataclasses import replace

import numpy as np

from dsst_agents.environment.environment import Environment
from dsst_agents.scenario.loaded import Scenario


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def scenario(A=None, C=None, **changes):
    A = rotation(0.1) if A is None else np.array(A, float)
    C = np.array([[1, 0], [0, 1], [1, 1], [1, -2]] if C is None else C, float)
    base = Scenario(
        name="test",
        description="",
        source="test",
        notes=(),
        seed=7,
        ticks=None,
        dt=0.02,
        A=A,
        B=np.zeros((len(A), 0)),
        C=C,
        x0=np.arange(1.0, len(A) + 1),
        x0_limit=10.0,
        input=None,
        measurement_noise=np.zeros(len(C)),
        process_noise=np.zeros(len(A)),
        sensors=tuple((row,) for row in range(len(C))),
        log=None,
        live=False,
        edges=(),
        labels=("",) * len(C),
        conditions=(),
        max_attacked=1,
        trusted=(),
        tracker="consensus",
        decoder=None,
        window=None,
        rows=None,
        events=(),
        plugin_path=(),
    )
    return replace(base, **changes)


def play(scenario, ticks, *events):
    environment, moments = Environment(scenario), []
    for tick in range(ticks):
        for event in events:
            if event["at"] == tick:
                environment.apply(event)
        moments.append(environment.step())
    return moments


def stack(moments, field):
    return np.array([getattr(moment, field) for moment in moments])


def spoof(at, nodes, attack, size=1.0, **more):
    return {"at": at, "spoof": nodes, "attack": attack, "size": size, **more}


def offsets(scenario, ticks, *events):
    """What the events add to the readings."""
    return stack(play(scenario, ticks, *events), "y") - stack(play(scenario, ticks), "y")
