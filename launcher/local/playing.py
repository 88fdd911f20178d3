"""`dsst play`: publish a scenario's readings to an MQTT broker, as real sensors would."""

import json
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

from dsst_agents.core.brokers import broker_address
from dsst_agents.environment.environment import Environment
from dsst_agents.errors import DsstError, InputError
from dsst_agents.formats.problems import InputProblem, at
from dsst_agents.protocol.events import Event
from dsst_agents.runtime.sensing.mqtt import Broker
from dsst_agents.runtime.sensing.problems import Problems
from dsst_agents.scenario import Scenario, topics
from launcher.deploy.sensing import new_schedule

_PATIENCE = 30.0  # seconds for the first connection, since the broker may be starting too
_LONGEST_SLEEP = 0.1  # seconds, so that Ctrl-C is noticed soon
_OF_SENSORS = {"spoof", "clear", "samples", "stop"}  # the other events act on nodes and links


def play(
    scenario: Scenario,
    url: str,
    topic: str,
    speed: float,
    stamped: bool,
    stopping: Callable[[], bool],
) -> int:
    """Publish each tick's readings at its time, and return the number of ticks played."""
    unplayable = {
        "plant.live": scenario.live,
        "controller": scenario.controller,
        "plant.source": scenario.sensor_source,
    }
    if key := next((key for key, present in unplayable.items() if present), None):
        raise InputError(
            f"{scenario.source}: {key}: only a log or a plant without feedback can be played; add "
            f"--set {key}=null"
        )
    places = _places(scenario, url, topic)
    problems = Problems("dsst play")
    with closing(Broker(url, problems)) as broker:
        deadline = time.monotonic() + _PATIENCE
        while not (broker.connected or stopping()):
            if time.monotonic() > deadline:
                raise DsstError(" ".join(problems.present) or f"the broker {url} does not answer")
            time.sleep(_LONGEST_SLEEP / 10)
        # A log's start is long past. That of a simulated plant keeps its input in step with nodes.
        timed = scenario if scenario.simulated else replace(scenario, start=None)
        schedule, environment = new_schedule(timed, scenario.dt / speed), Environment(scenario)
        while environment.tick != schedule.end and not stopping():
            if (early := schedule.time_of(environment.tick) - time.time()) > 0:
                time.sleep(min(early, _LONGEST_SLEEP))
                continue
            for event in environment.due():
                if "stop" in event:
                    return environment.tick
                environment.apply(event)
            deliveries = environment.step().deliveries
            if -early > schedule.period / 2 and not stamped:
                continue  # its readings would be taken for those of a later tick
            for own, samples in zip(places, deliveries, strict=True):
                for tick, readings in samples:
                    for name, where in own.items():
                        values = [readings[place] for place in where]
                        if any(value is not None for value in values):
                            stamp = schedule.time_of(tick) if stamped else None
                            broker.publish(name, _payload(values, stamp))
        return environment.tick


def unplayed(scenario: Scenario) -> list[Event]:
    return [event for event in scenario.events if not event.keys() & _OF_SENSORS]


def _places(scenario: Scenario, url: str, topic: str) -> list[dict[str, list[int]]]:
    """For each node, the places of its readings by their topic."""
    try:
        broker_address(url)
    except ValueError as error:
        raise InputError(f"--mqtt: {error}") from None
    found: list[dict[str, list[int]]] = [{} for _ in scenario.sensors]
    try:
        with at("--topic"):
            for own, readings in zip(found, topics.reading_words(scenario), strict=True):
                for place, words in enumerate(readings):
                    own.setdefault(topics.topic(topic, words), []).append(place)
    except InputProblem as problem:
        raise InputError(problem.describe()) from None
    if len(set().union(*found)) < sum(map(len, found)):
        raise InputError("--topic: each node needs its own; put {label} or {node} in it")
    return found


def _payload(values: list[float | None], time: float | None) -> str:
    value = values[0] if len(values) == 1 else values
    if time is None:
        return json.dumps(value)
    return json.dumps({"value": value, "time": round(time, 6)})
