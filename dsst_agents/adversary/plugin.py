"""A user's own behaviour: a function of each message, with the adversary's view."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dsst_agents.adversary.behaviours import ACTUATOR, Behaviour, Outgoing
from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.core.plugins import load_plugin
from dsst_agents.protocol.captures import AdversaryView, Capture
from dsst_agents.protocol.estimator import Design


@dataclass(eq=False)
class Message:
    """What a captured node would send if it were honest. Nodes count from 1."""

    sender: int
    receiver: int | None  # None for the actuator
    tick: int
    phase: int  # the number of the exchange within the tick
    values: Array  # flat, and a copy
    # For each value
    nodes: Array  # whose reading it is; 0 for a sum, an estimate or a command
    rows: Array  # its row of C, from 0; -1 if it is no reading
    ticks: Array  # when it was taken
    # Of the event
    size: float
    delay: int
    options: JsonObject
    seed: int
    frame: Outgoing  # to change more than values; its form may change between releases

    @cached_property
    def rng(self) -> np.random.Generator:
        """It draws the same numbers for every message of this tick, at every node of the event."""
        return np.random.default_rng([self.seed, self.tick])


class UsersBehaviour(Behaviour):
    """Calls the function that the capture names. Of a class, each node has its own instance."""

    def __init__(self, capture: Capture, design: Design, node: int) -> None:
        super().__init__(capture, design, node)
        plugin = load_plugin(capture["behaviour"], capture["plugin_path"])
        self._function = plugin() if isinstance(plugin, type) else plugin
        self._options = copy.deepcopy(capture["options"])  # as a process has its own

    def change(self, honest: Outgoing, view: AdversaryView) -> Outgoing | None:
        values, capture = honest.values(), self.capture
        message = Message(
            sender=self.node + 1,
            receiver=None if honest.receiver == ACTUATOR else honest.receiver + 1,
            tick=honest.tick,
            phase=honest.phase,
            values=values.numbers.copy(),
            nodes=values.nodes + 1,
            rows=self.rows_of(values),
            ticks=values.ticks.copy(),
            size=capture["size"],
            delay=capture["delay"],
            options=self._options,
            seed=capture["seed"],
            frame=honest,
        )
        result = self._function(message, view)
        if result is None or isinstance(result, Outgoing):
            return result
        numbers = np.asarray(result.values if isinstance(result, Message) else result)
        if numbers.dtype.kind not in "fiu" or numbers.shape != values.numbers.shape:
            raise ValueError(
                f"it returns {result!r:.40}; return {len(values.numbers)} numbers, as in "
                "message.values, or None to send nothing"
            )
        return honest.with_values(numbers.astype(float))
