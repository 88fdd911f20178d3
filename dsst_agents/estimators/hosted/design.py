"""The design of an estimator that follows the public protocol."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dsst_agents import plugin
from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import AppliedInput, InputSpec
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import load_plugin
from dsst_agents.estimators.rivals import RIVALS
from dsst_agents.protocol import estimator as protocol

_INPUTS_KEPT = 256  # ticks; messages are seldom older


@dataclass(frozen=True, eq=False)
class Design(protocol.Design):
    """The model that a plug-in is given, and the result of the plug-in's own design step."""

    tracker: str
    dt: float
    s: int
    channels: Array
    edges: Array
    roots: Array
    plugin_path: list[str]
    A: Array
    B: Array
    Q: Array
    input: InputSpec | None
    x0_limit: float
    trusted: list[int]  # from 1
    # An entry for each node
    C: list[Array]
    R: list[Array]
    feedthrough: list[Array]
    offset: list[Array]
    asked_exchanges: int  # by the scenario
    options: JsonObject
    own: JsonObject  # from `Estimator.design`
    usual_floats: int = 0  # the largest message of a trial
    absent_directions: Sequence[Sequence[int]] = ()
    hosted = True

    @property
    def n(self) -> int:
        return len(self.A)

    @property
    def certifies(self) -> bool:
        return False

    @property
    def exchanges(self) -> int:
        return self.own.get("exchanges", self.asked_exchanges)

    @property
    def name(self) -> str:
        return f"the estimator {self.tracker}"

    @cached_property
    def model(self) -> plugin.Model:
        signal = self.signal

        @lru_cache(0 if isinstance(signal, AppliedInput) else _INPUTS_KEPT)
        def u(tick: int) -> Array:
            return _frozen(signal.between(tick, tick + 1)[0] if signal else np.zeros(0))

        return plugin.Model(
            dt=self.dt,
            A=_frozen(self.A),
            B=_frozen(self.B),
            C=dict(enumerate(map(_frozen, self.C), 1)),
            Q=_frozen(self.Q),
            R=dict(enumerate(map(_frozen, self.R), 1)),
            u=u,
            x0_limit=self.x0_limit,
            s=self.s,
            trusted=frozenset(self.trusted),
            neighbours={i: tuple(j + 1 for j in own) for i, own in enumerate(self.senders, 1)},
            exchanges=self.asked_exchanges,
            options=self.options,
        )


def _frozen(values: Array) -> Array:
    """Return a read-only copy: simulated nodes share the model, and must not talk through it."""
    values = np.array(values)
    values.flags.writeable = False
    return values


def estimator_class(tracker: str, folders: list[str]) -> type[plugin.Estimator]:
    return load_plugin(RIVALS.get(tracker, tracker), () if tracker in RIVALS else folders)
