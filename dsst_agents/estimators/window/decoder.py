"""The decoder of `consensus`, which finds the blocks to exclude from the fit."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.plugins import PluginError, blaming, load_plugin
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.geometry import Blocks, Geometry
from dsst_agents.protocol.reports import Reason
from dsst_agents.ssr.problem import Data, Solution
from dsst_agents.ssr.search import Proposer, Steps, advance, propose, search, trim

_REST = 25  # ticks between a search that found nothing and the next; each is costly
# A tick's work on a search, in the rough microseconds of `ssr.search`.
_PARTS_OF_TICK = 5  # a search gets a fifth of a tick; messages and the bound need the rest
_LEAST_WORK = 1000.0  # so that a search ends even at a fast clock
_MOST_WORK = 4000.0  # since many nodes may share a core


def work_per_tick(design: Design) -> float:
    return min(max(design.dt * 1e6 / _PARTS_OF_TICK, _LEAST_WORK), _MOST_WORK)


def proposer(design: Design) -> Proposer | None:
    """Load the user's decoder, if there is one, wrapped in a check of what it returns."""
    if not design.decoder:
        return None
    name, plugin = f"the decoder {design.decoder}", load_plugin(design.decoder, design.plugin_path)

    def checked(T: Array, w: Array, s: int) -> Array:
        with blaming(name, "a call"):
            state = np.asarray(plugin(T, w, s), float)
        if state.shape != T.shape[2:]:
            raise PluginError(
                f"{name} returns the shape {state.shape}, and must return a state of T.shape[2] = "
                f"{T.shape[2]} numbers"
            )
        return state

    return checked


class Decoder:
    """Keeps the last tick's support while it fits, and otherwise spreads a search over ticks."""

    def __init__(self, geometry: Geometry) -> None:
        design = geometry.design
        self._geometry = geometry
        self._plugin = proposer(design)
        self._work = work_per_tick(design)
        self.excluded: frozenset[int] = frozenset()  # block ids
        self._support: frozenset[int] = frozenset()  # the same, as positions in `_blocks`
        self._blocks: Blocks | None = None
        self._search: tuple[Blocks, Steps[Solution | None]] | None = None
        self._exhausted: int | None = None  # when a search last found nothing

    def decode(self, now: int, blocks: Blocks, data: Data) -> Solution | Reason:
        """A solution that excludes at most s blocks, or the reason why there is none yet."""
        if blocks is not self._blocks:
            self._blocks = blocks
            self._adopt(blocks, self.excluded)
        solution = blocks.problem.fit(self._support).solve(data)
        if not solution.consistent:
            found = self._continue_search(now, blocks, data)
            if found is None:
                return Reason.SEARCHING if self._exhausted is None else Reason.UNEXPLAINED
            solution = found
        self._search = self._exhausted = None
        solution = trim(blocks.problem, data, solution)
        if solution.excluded != self._support:
            self._adopt(blocks, {blocks.ids[k] for k in solution.excluded})
        return solution

    def _adopt(self, blocks: Blocks, ids: set[int] | frozenset[int]) -> None:
        self._support = frozenset(blocks.position[g] for g in ids if g in blocks.position)
        self.excluded = frozenset(blocks.ids[k] for k in self._support)

    def _continue_search(self, now: int, blocks: Blocks, data: Data) -> Solution | None:
        if self._search is None:
            if self._exhausted is not None and now < self._exhausted + _REST:
                return None
            problem = blocks.problem
            steps = propose(problem, data, self._plugin) if self._plugin else search(problem, data)
            self._search = blocks, steps
        searched, steps = self._search
        ended, found = advance(steps, self._work)
        if ended:
            self._search = None
            if found is None:
                self._exhausted = None if self._plugin else now
        if found is None:
            return None
        # The search began on an earlier tick's data, so its support must fit this tick's too.
        self._adopt(blocks, {searched.ids[k] for k in found.excluded})
        solution = blocks.problem.fit(self._support).solve(data)
        return solution if solution.consistent else None
