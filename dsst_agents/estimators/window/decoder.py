"""The decoder from tick to tick: last tick's support if it still fits, or else a paced search."""

from dsst_agents.core.nodesets import members
from dsst_agents.core.plugins import load_plugin
from dsst_agents.estimators.window.geometry import Geometry, Rows
from dsst_agents.protocol.reports import Reason
from dsst_agents.ssr.problem import Data, Solution
from dsst_agents.ssr.search import Steps, propose, search, trim

_REST = 25  # ticks between a search that found nothing and the next


class Decoder:
    def __init__(self, model: Geometry) -> None:
        design = model.design
        self._model = model
        self._plugin = load_plugin(design.decoder, design.plugin_path) if design.decoder else None
        self._budget = min(max(design.dt * 1e6 / 5, 1000.0), 4000.0)  # per tick; see ssr.search
        self.excluded: frozenset[int] = frozenset()  # row ids
        self._support: frozenset[int] = frozenset()  # the same, as positions in `_rows`
        self._rows: Rows | None = None
        self._search: tuple[Rows, Steps[Solution | None]] | None = None
        self._exhausted: int | None = None  # when a search last found nothing

    def decode(self, now: int, rows: Rows, data: Data, accused: int) -> Solution | Reason:
        """A solution that excludes at most s rows, or the reason why there is none yet."""
        if rows is not self._rows:
            self._rows = rows
            named = {self._model.v + node for node in members(accused)}
            if not self._adopt(rows, self.excluded | named) and not self._adopt(rows, named):
                self._adopt(rows, self.excluded)
        solution = rows.problem.fit(self._support).solve(data)
        if not solution.consistent:
            found = self._continue_search(now, rows, data)
            if found is None:
                return Reason.SEARCHING if self._exhausted is None else Reason.UNEXPLAINED
            solution = found
        self._search = self._exhausted = None
        solution = trim(rows.problem, data, solution)
        if solution.excluded != self._support:
            self._adopt(rows, {rows.ids[k] for k in solution.excluded})
        return solution

    def _adopt(self, rows: Rows, ids: set[int] | frozenset[int]) -> bool:
        support = frozenset(rows.position[row] for row in ids if row in rows.position)
        if len(support) > self._model.s:
            return False
        self._support, self.excluded = support, frozenset(rows.ids[k] for k in support)
        return True

    def _continue_search(self, now: int, rows: Rows, data: Data) -> Solution | None:
        if self._search is None:
            if self._exhausted is not None and now < self._exhausted + _REST:
                return None
            problem = rows.problem
            steps = propose(problem, data, self._plugin) if self._plugin else search(problem, data)
            self._search = rows, steps
        searched, steps = self._search
        spent = 0.0
        try:
            while spent < self._budget:
                spent += next(steps)
        except StopIteration as stop:
            self._search = None
            if stop.value is None:
                self._exhausted = None if self._plugin else now
                return None
            # The search saw an earlier tick's data, so its support has to fit today's too.
            self._adopt(rows, {searched.ids[k] for k in stop.value.excluded})
            solution = rows.problem.fit(self._support).solve(data)
            return solution if solution.consistent else None
        return None
