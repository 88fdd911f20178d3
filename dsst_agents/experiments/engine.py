"""Run the cases of an experiment, so that no finished row is lost whatever happens to the rest."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from numbers import Integral
from time import sleep
from typing import Any

from dsst_agents.core.progress import late_bar
from dsst_agents.errors import DsstError, InputError
from dsst_agents.experiments.cases import Case, Experiment
from dsst_agents.experiments.cluster import ClusterWorkers
from dsst_agents.experiments.journal import Journal
from dsst_agents.experiments.rows import Row, failed, refused
from dsst_agents.experiments.workers import LocalWorkers, Workers, cause_of_death

_POLL = 0.2  # seconds between looks at whether to stop; a user does not notice that


def start_workers(jobs: int | None, cluster: object) -> Workers:
    if jobs is not None and not (isinstance(jobs, Integral) and jobs >= 1):
        raise InputError(f"jobs is {jobs!r:.60}; give a number of processes, or None for all cores")
    return LocalWorkers(jobs) if cluster is None else ClusterWorkers(cluster, jobs)


class Engine:
    """Holds the rows that are finished, also after `run` has raised."""

    def __init__(self, experiment: Experiment, journal: Journal | None) -> None:
        self._experiment, self._journal = experiment, journal
        self._finished: dict[Case, Row] = dict(journal.kept) if journal else {}

    @property
    def rows(self) -> list[Row]:
        """The finished rows, in the order of the cases."""
        return [self._finished[case] for case in self._experiment.cases if case in self._finished]

    def run(
        self,
        workers: Workers,
        progress: bool | None = None,
        stopping: Callable[[], bool] = lambda: False,
        after_row: Callable[[], object] = lambda: None,
    ) -> None:
        """Run the cases that have no row, until all have one or `stopping` is true."""
        experiment, journal = self._experiment, self._journal
        waiting = deque(case for case in experiment.cases if case not in self._finished)
        with late_bar(experiment.name, len(waiting), progress, "run") as advance:
            for finished in self._rounds(waiting, workers, stopping):
                for case, measured in finished.items():
                    self._finished[case] = row = experiment.row(case, measured)
                    if journal:
                        journal.add(row)
                    after_row()
                advance(len(finished))
        if journal:
            journal.replace(self.rows)

    def _rounds(
        self, waiting: deque[Case], workers: Workers, stopping: Callable[[], bool]
    ) -> Iterator[Mapping[Case, Row]]:
        """Keep the workers busy, and yield what has finished since the last time."""
        running: dict[Future[Any], Case] = {}
        while (waiting or running) and not stopping():
            for _ in range(min(len(waiting), workers.capacity() - len(running))):
                case = waiting.popleft()
                try:
                    parcel = self._experiment.parcel(case)
                except InputError as error:  # with this seed only, as for a random graph
                    yield {case: refused(str(error))}
                else:
                    running[workers.submit(parcel)] = case
            if not running:
                sleep(_POLL)
            done = wait(running, _POLL, FIRST_COMPLETED).done
            ended = {running.pop(future): future for future in done if not future.cancelled()}
            errors = {case: future.exception() for case, future in ended.items()}
            yield {case: ended[case].result() for case, error in errors.items() if not error}
            if not stopping():  # the signal that stops this process may have killed the workers too
                yield {case: failed(cause_of_death(e)) for case, e in errors.items() if e}
                if len(ended) < len(done):
                    raise DsstError("the Dask cluster has dropped the cases that it was running")
