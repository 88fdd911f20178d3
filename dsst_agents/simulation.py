"""The same nodes and environment as a real run, in one process."""

import gc
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from dsst_agents.adversary.interceptor import capturable
from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedInput
from dsst_agents.core.progress import late_bar
from dsst_agents.environment.environment import Environment, GroundTruth, truth_chunk
from dsst_agents.environment.plants import Plant
from dsst_agents.errors import InputError
from dsst_agents.estimators import load_model
from dsst_agents.network import MemoryNetwork, ModelledLinks
from dsst_agents.node import loop
from dsst_agents.node.controller import Law
from dsst_agents.node.loop import ConnectedNode
from dsst_agents.node.node import Node
from dsst_agents.planning import Plan, make_plan
from dsst_agents.protocol.captures import Orders
from dsst_agents.protocol.chunks import Chunk, end_chunk, event_chunk, reports_chunk
from dsst_agents.protocol.estimator import ReportBatch
from dsst_agents.protocol.events import Event
from dsst_agents.protocol.frames import Inputs, Sample
from dsst_agents.protocol.life import Lives, node_targets, process_action
from dsst_agents.protocol.reports import Report
from dsst_agents.protocol.signing import new_keys
from dsst_agents.recording.run import Run
from dsst_agents.recording.space import require_memory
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
        of `controller.node`, or of node 1, at each tick at which that node has one. Several
        controlling nodes each run their own copy of an object.
    progress
        Whether a long run shows a bar. By default it does in a terminal and in a notebook.

    Returns
    -------
    Run
        The truth and every node's reports, as arrays.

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
    if scenario.sensor_source:
        raise InputError(
            f"{scenario.source}: plant.source: real sensors cannot be simulated; use `dsst run`, "
            "or add --set plant.source=null"
        )
    if scenario.ticks is None and not any("stop" in event for event in scenario.events):
        raise InputError(
            f"{scenario.source}: ticks: a simulation needs a length; add `ticks`, or pass --ticks"
        )


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A tick makes many objects and no cycles, so looking for those would waste a tenth of it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _SimulatedClock(loop.Clock):
    """Steps the environment up to the tick `until`, as fast as the nodes go."""

    now: GroundTruth

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self.until = 0
        self.past: list[GroundTruth] = []

    def ticks(self) -> Iterator[int]:
        while self.environment.tick < self.until:
            self.now = self.environment.step()
            yield self.now.tick
            self.past.append(self.environment.close() or self.now)


class _DirectLink:
    """A node's `Sensor` and `ActuatorLink`, where the environment is in the same process."""

    def __init__(self, node: Node, clock: _SimulatedClock) -> None:
        self._index = node.index
        self._clock = clock
        self._signal = node.model.design.signal

    def read(self, tick: int) -> list[Sample]:
        return self._clock.now.deliveries[self._index]

    def applied(self) -> list[Inputs]:
        """The nodes share one model, so only the first to ask finds an input that it lacks."""
        assert isinstance(self._signal, AppliedInput)
        inputs = self._clock.environment.inputs_since(self._signal.end)
        return [inputs] if inputs else []

    def command(self, tick: int, u: Array) -> None:
        self._clock.environment.command(self._index, tick, u)

    def orders(self, tick: int) -> Orders | None:
        return self._clock.now.orders.get(self._index)


class _Overheard:
    """A `Recorder` that also shows the adversary each estimate, in a row of its view."""

    def __init__(self, recorder: loop.Recorder, row: Array) -> None:
        self._recorder, self._row = recorder, row

    def add(self, report: Report, missed: bool) -> None:
        self._row[:] = report.estimate
        self._recorder.add(report, missed)


class Simulation:
    """Runs all nodes of a plan in this process, and kills, pauses and restarts them as it says."""

    def __init__(
        self,
        plan: Plan,
        law: Law | None = None,
        plant: Plant | None = None,
        adapt: Callable[[ConnectedNode], ConnectedNode] = lambda connected: connected,
    ) -> None:
        """`law` and `plant` stand in for the scenario's.

        `adapt` gets each node that starts, and may replace or wrap what it is connected to. It
        sees what a captured node sends, and not what that node's honest estimator would.
        """
        require_memory(plan.meta("simulate"))
        self._law, self._adapt = law, adapt
        self._end = plan.scenario.ticks
        self._environment = Environment(plan.scenario, plant)
        self._clock = _SimulatedClock(self._environment)
        self._model = load_model(plan.design.to_bytes())
        self._reports = [ReportBatch(self._model.design) for _ in range(self._model.design.p)]
        design = self._model.design
        self._keys = new_keys(design.p) if design.signed else [None] * design.p
        events = plan.scenario.events
        self._capturable = {node - 1 for event in events for node in event.get("capture", ())}
        if any(":" in event.get("attack", event.get("behaviour", "")) for event in events):
            self._environment.observation.estimates = np.full((design.p, design.n), np.nan)
        self._lives = Lives()  # by node, from 0
        self._started: dict[int, tuple[ConnectedNode, ModelledLinks, MemoryNetwork]] = {}
        self._reachable: dict[int, MemoryNetwork] = {}
        self._running: list[ConnectedNode] | None = None  # None after an event

    def chunks(self, interrupted: Callable[[], bool] = lambda: False) -> Iterator[Chunk]:
        """Run to the end, yielding the recording as it is made."""
        batches = 0
        while self._environment.tick != self._end and not interrupted():
            with np.errstate(all="ignore"), _collector_paused():
                chunks = list(self._batch())
            yield from chunks
            batches += 1
            if batches % _LINKS_EVERY == 0:
                yield from self._link_counts()
        yield from self._link_counts()
        yield end_chunk(self._environment.tick)

    def _link_counts(self) -> list[Chunk]:
        return [connected.node.take_link_counts() for connected, *_ in self._started.values()]

    def _batch(self) -> Iterator[Chunk]:
        environment, clock = self._environment, self._clock
        last = environment.tick + _BATCH
        while environment.tick not in (last, self._end):
            for event in environment.due():
                yield from self._apply(event)
            limits = last, self._end, environment.next_event
            clock.until = min(limit for limit in limits if limit is not None)
            if clock.until > environment.tick:
                loop.run(self._running or self._start_nodes(), clock)
        if clock.past:
            yield truth_chunk(clock.past)
            clock.past = []
        for index, batch in enumerate(self._reports):
            if batch:
                yield reports_chunk(index, *batch.take())

    def _apply(self, event: Event) -> Iterator[Chunk]:
        yield event_chunk(event, "scenario")
        self._environment.apply(event)
        self._running = None
        if "stop" in event:
            self._end = self._environment.tick
        if action := process_action(event):
            # The plant and the monitor are no processes here, and what they do is unaffected.
            for index in sorted(node_targets(event[action])):
                if self._lives.apply(index, action).ends and index in self._started:
                    yield self._started.pop(index)[0].node.take_link_counts()

    def _start_nodes(self) -> list[ConnectedNode]:
        """Return the nodes that run now, with their links' present models."""
        self._running = []
        self._reachable.clear()
        for index in range(self._model.design.p):
            if self._lives[index] == "running":
                if index not in self._started:
                    self._start(index)
                connected, links, self._reachable[index] = self._started[index]
                links.configure(self._environment.links.into(index))
                self._running.append(connected)
        return self._running

    def _start(self, index: int) -> None:
        environment = self._environment
        keys, seed = self._keys[index], environment.link_seed
        node = Node(self._model, index, environment.tick, law=self._law, keys=keys, seed=seed)
        memory = MemoryNetwork(index, self._reachable)
        links = ModelledLinks(memory, node, seed)
        direct = _DirectLink(node, self._clock)
        actuator = direct if isinstance(self._model.design.signal, AppliedInput) else None
        recorder: loop.Recorder = self._reports[index]
        if (estimates := environment.observation.estimates) is not None:
            recorder = _Overheard(recorder, estimates[index])
        connected = self._adapt(ConnectedNode(node, direct, links, recorder, actuator))
        if index in self._capturable:
            connected = capturable(connected, direct.orders)
        self._started[index] = connected, links, memory
