"""The same agents and world as a real run, in one process."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from dsst_agents.agent.law import Law
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.core.progress import late_bar
from dsst_agents.engine.batch import Batch
from dsst_agents.engine.stage import Stage, truth_chunk
from dsst_agents.engine.station import Station
from dsst_agents.environment.world import GroundTruth
from dsst_agents.errors import InputError
from dsst_agents.estimators import load_model
from dsst_agents.planning import Plan, make_plan
from dsst_agents.protocol.chunks import Chunk, end_chunk, event_chunk, reports_chunk
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.life import Lives, node_targets, process_action
from dsst_agents.recording.memory import require_memory
from dsst_agents.recording.run import Run
from dsst_agents.scenario import Scenario, ScenarioLike, as_scenario
from dsst_agents.scenario.controller import with_law

_BATCH = 32  # ticks in a chunk
_LINKS_EVERY = 8  # batches


def simulate(
    scenario: ScenarioLike,
    *,
    ticks: int | None = None,
    force: bool = False,
    controller: Law | None = None,
    progress: bool | None = None,
) -> Run:
    """Run `scenario` in this process, with the results of ``dsst run --clock lockstep``.

    Parameters
    ----------
    scenario
        A `Scenario`, a bundled name, a path or a mapping.
    ticks
        In place of the scenario's length.
    force
        Run even what `check` rejects, which otherwise raises Unsolvable.
    controller
        ``law(tick, estimate) -> u``, in place of the scenario's control law. It gets the estimate
        of `controller.node`, or of node 1, at each tick at which that node has one.
    progress
        Whether a long run shows a bar. By default it does in a terminal and in a notebook.

    Examples
    --------
    >>> import dsst_agents as dsst
    >>> run = dsst.simulate("ieee14", ticks=300)
    >>> set(run.status[-1].tolist())
    {'tracking'}
    """
    scenario = as_scenario(scenario, ticks)
    if controller is not None:
        scenario = with_law(scenario, _name_of(controller))
    require_simulable(scenario)
    plan = make_plan(scenario, force)
    chunks = Simulation(plan, controller).chunks()
    return Run(plan.meta("simulate"), _with_bar(chunks, scenario, progress))


def _name_of(law: object) -> str:
    if not callable(law):
        raise InputError(
            f"controller is {law!r:.60}; give a function of (tick, estimate) that returns u, or "
            "put a gain under the scenario's key `controller`"
        )
    named = law if hasattr(law, "__qualname__") else type(law)
    return f"{named.__module__}:{named.__qualname__}"


def _with_bar(chunks: Iterable[Chunk], scenario: Scenario, wanted: bool | None) -> Iterator[Chunk]:
    with late_bar(scenario.name, scenario.ticks, wanted) as advance:
        for chunk in chunks:
            if chunk["kind"] == "truth":
                advance(len(chunk["x"]))
            yield chunk


def require_simulable(scenario: Scenario) -> None:
    if scenario.live:
        raise InputError(f"{scenario.source}: plant.live: a live feed needs `dsst run`")
    if scenario.ticks is None and not any("stop" in event for event in scenario.events):
        raise InputError(
            f"{scenario.source}: ticks: a simulation needs a length; add `ticks`, or pass --ticks"
        )


class Simulation:
    def __init__(self, plan: Plan, law: Law | None = None) -> None:
        """`law` stands in for the plug-in that the controller names."""
        require_memory(plan.meta("simulate"))
        self._law = law
        self._ticks = plan.scenario.ticks
        self._stage = Stage(plan.scenario)
        self._model = load_model(plan.design.to_bytes())
        self._stations: dict[int, Station] = {}
        self._running: dict[int, Station] | None = None  # None after an event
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
            self._stations[node] = Station(
                self._model, node, stage.tick - 1, 0, stage.link_seed, law=self._law
            )
        return self._stations[node]

    def _batch(self) -> None:
        stage = self._stage
        moments: list[GroundTruth] = []
        reports: dict[int, Batch] = defaultdict(lambda: Batch(self._model.design))
        while len(moments) < _BATCH and stage.tick != self._ticks:
            for event in stage.due():
                self._apply(event)
            if stage.tick != self._ticks:
                moment = stage.step()
                self._tick(moment, reports)
                moments.append(stage.close() or moment)
        if moments:
            self._pending.append(truth_chunk(moments))
        self._pending += [reports_chunk(node, *batch.take()) for node, batch in reports.items()]

    def _apply(self, event: Event) -> None:
        self._pending.append(event_chunk(event, "scenario"))
        self._stage.apply(event)
        self._running = None
        if "stop" in event:
            self._ticks = self._stage.tick
        if action := process_action(event):
            # The plant and the monitor are no processes here, and what they do is unaffected.
            for node in sorted(node_targets(event[action])):
                if self._lives.apply(node, action).ends and node in self._stations:
                    self._pending.append(self._stations.pop(node).link_chunk())

    def _tick(self, moment: GroundTruth, reports: dict[int, Batch]) -> None:
        told = self._model.design.signal
        if isinstance(told, AppliedInput) and (inputs := self._stage.inputs_since(told.end)):
            told.extend(*inputs, self._stage.responses_with(inputs))
        if self._running is None:
            nodes = range(self._model.design.p)
            self._running = {j: self._station(j) for j in nodes if self._lives[j] == "running"}
            for node, station in self._running.items():
                station.configure(self._stage.settings_for(node))
        running, tick = self._running, moment.tick
        for phase in range(self._model.phases):
            sent = [
                (node, station.exchange(tick, phase, () if phase else moment.deliveries[node]))
                for node, station in running.items()
            ]
            for node, frames in sent:
                for receiver, frame in frames:
                    if receiver in running:
                        running[receiver].receive(node, frame)
        for node, station in running.items():
            report = station.report()
            reports[node].add(report)
            if station.commander and (command := station.commander.command(report)) is not None:
                self._stage.command(node, moment.tick, command)
