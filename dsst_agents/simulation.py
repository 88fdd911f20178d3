"""The same agents and world as a real run, in one process."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dsst_agents.engine.batch import Batch
from dsst_agents.engine.stage import Stage, truth_chunk
from dsst_agents.engine.station import Station
from dsst_agents.errors import InputError
from dsst_agents.estimators import load_model
from dsst_agents.planning import Plan, make_plan
from dsst_agents.protocol.chunks import Chunk, end_chunk, event_chunk
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.life import Lives, node_targets, process_action
from dsst_agents.recording.run import Run
from dsst_agents.scenario import Scenario, load_scenario, scenario_to_dict
from dsst_agents.world.world import Moment

_BATCH = 32  # ticks in a chunk
_LINKS_EVERY = 8  # batches


def simulate(scenario: Scenario, *, ticks: int | None = None, force: bool = False) -> Run:
    """Run `scenario` in this process, with the results of ``dsst run --clock lockstep``.

    Raises Unsolvable for a scenario that `check` rejects, unless forced.

    >>> import dsst_agents as dsst
    >>> run = dsst.simulate(dsst.load_scenario("ieee14"), ticks=300)
    >>> set(run.status[-1].tolist())
    {'tracking'}
    """
    if ticks is not None:
        resized = load_scenario(scenario_to_dict(scenario), {"ticks": ticks})
        scenario = replace(scenario, ticks=resized.ticks)
    require_simulable(scenario)
    plan = make_plan(scenario, force)
    return Run(plan.meta("simulate"), Simulation(plan).chunks())


def require_simulable(scenario: Scenario) -> None:
    if scenario.live:
        raise InputError(f"{scenario.source}: plant.live: a live feed needs `dsst run`")
    if scenario.ticks is None and not any("stop" in event for event in scenario.events):
        raise InputError(
            f"{scenario.source}: ticks: a simulation needs a length; add `ticks`, or pass --ticks"
        )


class Simulation:
    def __init__(self, plan: Plan) -> None:
        self._ticks = plan.scenario.ticks
        self._stage = Stage(plan.scenario)
        self._model = load_model(plan.design.to_bytes())
        self._stations: dict[int, Station] = {}
        self._lives = Lives()  # by node, from 0
        self._pending: list[Chunk] = []

    def chunks(self, interrupted: Callable[[], bool] = lambda: False) -> Iterator[Chunk]:
        """Run to the end, yielding the recording as it is made."""
        stage, batches = self._stage, 0
        while stage.tick != self._ticks and not interrupted():
            with np.errstate(all="ignore"):
                self._batch()
            batches += 1
            if batches % _LINKS_EVERY == 0:
                self._pending += [station.link_chunk() for station in self._stations.values()]
            yield from self._pending
            self._pending = []
        yield from (station.link_chunk() for station in self._stations.values())
        yield end_chunk(stage.tick)

    def _station(self, node: int) -> Station:
        """Like a node's process, it starts at the first tick that it hears of."""
        stage = self._stage
        if node not in self._stations:
            stage.repeat_settings(node)
            self._stations[node] = Station(self._model, node, stage.tick - 1, 0, stage.link_seed)
        return self._stations[node]

    def _batch(self) -> None:
        stage = self._stage
        moments: list[Moment] = []
        reports: dict[int, Batch] = defaultdict(lambda: Batch(self._model.design))
        while len(moments) < _BATCH and stage.tick != self._ticks:
            for event in stage.due():
                self._apply(event)
            if stage.tick != self._ticks:
                moments.append(stage.step())
                self._tick(moments[-1], reports)
        if moments:
            self._pending.append(truth_chunk(moments))
        for node, batch in reports.items():
            data, details = batch.take()
            self._pending.append(
                {"kind": "reports", "node": node, "data": data, "details": details}
            )

    def _apply(self, event: Event) -> None:
        self._pending.append(event_chunk(event, "scenario"))
        self._stage.apply(event)
        if "stop" in event:
            self._ticks = self._stage.tick
        if action := process_action(event):
            # The plant and the monitor are no processes here, and what they do is unaffected.
            for node in sorted(node_targets(event[action])):
                if self._lives.apply(node, action).ends and node in self._stations:
                    self._pending.append(self._stations.pop(node).link_chunk())

    def _tick(self, moment: Moment, reports: dict[int, Batch]) -> None:
        nodes = range(self._model.design.p)
        running = {j: self._station(j) for j in nodes if self._lives[j] == "running"}
        for node, station in running.items():
            station.move_to(moment.tick)
            station.configure(self._stage.settings_for(node))
        for phase in range(self._model.phases):
            for node, station in running.items():
                samples = () if phase else moment.deliveries[node]
                for receiver, frame in station.exchange(moment.tick, phase, samples):
                    if receiver in running:
                        running[receiver].receive(node, frame)
        for node, station in running.items():
            reports[node].add(station.report())
