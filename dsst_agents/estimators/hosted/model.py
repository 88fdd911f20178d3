"""Running a plug-in estimator at a node. A message body is empty, or an array's shape and bytes."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dsst_agents import plugin
from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import PluginError, blaming
from dsst_agents.estimators.hosted.design import Design, estimator_class
from dsst_agents.estimators.hosted.mailbox import OLDEST, Mailbox
from dsst_agents.protocol.estimator import View
from dsst_agents.protocol.frames import Readings
from dsst_agents.protocol.reports import Reason, Report, Status

MOST_FLOATS = 2**20  # in one message: 8 MiB
MOST_AXES = 8  # of an array in a message, which bounds the size of its shape

Body = Array | None

log = logging.getLogger(__name__)


class HostedModel:
    """Makes each node's `Host` from the stored design, and encodes and decodes its messages."""

    longest = OLDEST
    body_limit = 8 * MOST_FLOATS + 9 * MOST_AXES

    def __init__(self, fields: JsonObject) -> None:
        self.design = design = Design.from_fields(fields)
        self.phases = design.exchanges
        self._kind = estimator_class(design.tracker, design.plugin_path)

    def estimator(self, node: int, now: int, seed: int = 0) -> "Host":
        return Host(self.design, self._kind, node, now, seed)

    def prepare(self) -> None:
        _ = self.design.model

    def encode(self, tick: int, body: Body) -> Sequence[object]:
        return () if body is None else (body.shape, body.astype("<f8", copy=False).tobytes())

    def decode(self, tick: int, fields: Sequence[Any]) -> Body:
        if not fields:
            return None
        shape, raw = fields
        if not (
            type(raw) is bytes
            and type(shape) in (list, tuple)
            and len(shape) <= MOST_AXES
            and all(type(size) is int and 0 <= size <= MOST_FLOATS for size in shape)
            and len(raw) == 8 * math.prod(shape) <= 8 * MOST_FLOATS
        ):
            raise ValueError("an array whose shape does not fit its bytes")
        return np.frombuffer(raw, "<f8").reshape(shape)

    def usual_body(self, tick: int) -> Body:
        return np.zeros(self.design.usual_floats) if self.design.usual_floats else None


class Host:
    """Runs one node's plug-in: hands it samples and messages, and checks what it returns.

    A plug-in that fails ends the run, unless a neighbour's message may be the cause. Then it is
    started afresh, since a captured node must not be able to end an honest one.
    """

    def __init__(
        self,
        design: Design,
        kind: type[plugin.Estimator],
        node: int,
        now: int,
        seed: int = 0,
        trial: bool = False,
    ) -> None:
        """In a `trial` nobody lies, so every failure is the plug-in's own."""
        self._design = design
        self._kind = kind
        self._node = node
        self._seed = seed
        self._trial = trial
        self._payloads = self._payload_bytes = 0  # sent since they were last taken
        self._samples: dict[int, Array] = {}
        self._of_tick: dict[int, Array] = {}  # the samples of the present tick
        self._mailbox = Mailbox(design.senders[node], design.exchanges)
        self._had_estimate = False
        self._failed_at: int | None = None
        self._start(now)

    def _start(self, now: int) -> None:
        design = self._design
        with blaming(design.name, "__init__"):
            arguments = design.model, copy.deepcopy(design.own), self._node + 1, now
            # Made in two steps, so that `rng` works anywhere in the plug-in's own `__init__`.
            # The tick is in the seed, so that a restarted node does not repeat its draws.
            kind: Any = self._kind
            self.estimator: plugin.Estimator = kind.__new__(kind, *arguments)
            vars(self.estimator)["_rng_seed"] = self._seed, self._node, now
            kind.__init__(self.estimator, *arguments)

    def _recover(self, error: PluginError, now: int) -> None:
        if self._trial or not self._mailbox.may_have_caused(error.__cause__):
            raise error
        if self._failed_at is None:
            text = "node %d starts afresh, since a neighbour's message may have caused this: %s"
            log.warning(text, self._node + 1, error)
        self._failed_at = now
        self._mailbox.begin_again()
        self._start(now)

    def add(self, tick: int, values: Readings, now: int) -> None:
        design, node = self._design, self._node
        known = design.offset[node] + design.feedthrough[node] @ design.model.u(tick)
        self._samples[tick] = np.array(values, float) - known

    def receive(self, sender: int, tick: int, phase: int, body: Body) -> None:
        if body is not None:
            self._mailbox.put(sender, plugin.Message(body, tick, phase, fresh=True))

    receive_overtaken = receive  # the mailbox tells these from duplicates

    def take_sent(self) -> tuple[int, int]:
        sent = self._payloads, self._payload_bytes
        self._payloads = self._payload_bytes = 0
        return sent

    def exchange(self, now: int, phase: int, view: View) -> dict[int, Body]:
        samples, self._samples = dict(sorted(self._samples.items())), {}
        if phase == 0:
            self._of_tick = samples
        try:
            bodies = self._exchange(now, phase, samples, self._mailbox.take(now, view.heard))
        except PluginError as error:
            self._recover(error, now)
            # Like any new instance it begins with the first round. A failure now is its own.
            for each in range(phase + 1):
                nothing = self._mailbox.take(now, ())
                bodies = self._exchange(now, each, {} if each else self._of_tick, nothing)
        payloads = [body for body in bodies.values() if body is not None]
        self._mailbox.note_sent(payloads)
        self._payloads += len(payloads)
        self._payload_bytes += sum(body.nbytes for body in payloads)
        return bodies

    def _exchange(
        self, now: int, phase: int, samples: dict[int, Array], heard: plugin.Heard
    ) -> dict[int, Body]:
        design = self._design
        neighbours = design.model.out_neighbours[self._node + 1]
        with blaming(design.name, f"exchange, at tick {now}"):
            sent = self.estimator.exchange(now, phase, samples, heard)
            if not isinstance(sent, Mapping):
                return dict.fromkeys(design.receivers[self._node], self._body(sent))
            if strangers := [j for j in sent if j not in neighbours]:
                raise PluginError(
                    f"{design.name}: node {self._node + 1} sends to {strangers[0]!r}, but its "
                    f"{'out-' * design.model.directed}neighbours are {list(neighbours)}"
                )
            return {j - 1: self._body(sent.get(j)) for j in neighbours}

    def _body(self, value: object) -> Body:
        if value is None:
            return None
        array = self._real(value, "a message")
        if array.size > MOST_FLOATS or array.ndim > MOST_AXES:
            raise PluginError(
                f"{self._design.name}: a message has the shape {array.shape}, above the limit of "
                f"{MOST_FLOATS:,} numbers or {MOST_AXES} axes"
            )
        return array

    def _real(self, value: object, what: str) -> Array:
        array = np.asarray(value)
        if array.dtype.kind not in "fiub":
            raise PluginError(
                f"{self._design.name}: {what} is {value!r:.60}, not an array of real numbers"
            )
        return array.astype(float)

    def report(self, now: int, view: View) -> Report:
        report = Report.down(now, self._design.n)._replace(alive=view.alive)
        try:
            if self._failed_at != now:
                return self._estimated(report, now)
        except PluginError as error:
            self._recover(error, now)
        return report._replace(status=Status.LOST, reason=Reason.DIVERGED)

    def _estimated(self, report: Report, now: int) -> Report:
        with blaming(self._design.name, f"estimate, at tick {now}"):
            if (result := self.estimator.estimate()) is None:
                if self._had_estimate:
                    return report._replace(status=Status.LOST, reason=Reason.NO_ESTIMATE)
                return report._replace(status=Status.STARTING, reason=Reason.FILLING)
            state, bound, suspects = self._checked(result)
        self._had_estimate = True
        if not np.isfinite(state).all():
            return report._replace(status=Status.LOST, reason=Reason.DIVERGED, suspects=suspects)
        status = Status.TRACKING if math.isfinite(bound) else Status.UNVERIFIED
        return report._replace(status=status, bound=bound, estimate=state, suspects=suspects)

    def _checked(self, result: object) -> tuple[Array, float, int]:
        """The state, the bound or NaN, and the set of suspects."""
        design = self._design
        given, bound, suspects = (
            result if isinstance(result, plugin.Estimate) else (result, None, ())
        )
        state = self._real(given, "an estimate")
        if state.size != design.n or state.size not in (1, *state.shape):
            raise PluginError(
                f"{design.name}: an estimate has the shape {state.shape}, and the state is a "
                f"vector of {design.n}"
            )
        bound = math.nan if bound is None or bound == math.inf else float(bound)
        if bound < 0 or not all(node in design.model.C for node in suspects):
            raise PluginError(
                f"{design.name}: an estimate has the bound {bound:g} and the suspects "
                f"{suspects!r:.60}; a bound is at least 0, and nodes are 1 to {design.p}"
            )
        return state.ravel(), bound, sum({1 << int(node) - 1 for node in suspects})
