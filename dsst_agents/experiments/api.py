"""`sweep` and `compare`, as Python calls them."""

import logging
import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path

from dsst_agents.errors import InputError
from dsst_agents.experiments.cases import Experiment, Values, usual_trackers
from dsst_agents.experiments.engine import Engine, start_workers
from dsst_agents.experiments.journal import Journal
from dsst_agents.experiments.study import Study
from dsst_agents.scenario import ScenarioLike, load_scenario

_log = logging.getLogger(__name__)


def sweep(
    scenario: ScenarioLike,
    vary: Mapping[str, Values] | None = None,
    *,
    seeds: int | Iterable[int] = 1,
    ticks: int | None = None,
    overrides: Mapping[str, object] | None = None,
    within: float | None = None,
    jobs: int | None = None,
    cluster: object = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Study:
    """Simulate a scenario with every combination of some values, and several seeds.

    A run that raises or is killed gets a row that says why. After Ctrl-C, the finished rows are
    in the attribute `study` of the KeyboardInterrupt.

    Parameters
    ----------
    scenario
        A `Scenario`, a bundled name, a path or a mapping.
    vary
        The values of each dotted key: a list, or a mapping from a label to each value.
    seeds
        How many seeds, counting up from the scenario's; or a list of them.
    ticks, overrides
        The length of the runs, and values by dotted key that hold for all of them.
    within
        The error that counts as accurate. The default is 5% of the state's size.
    jobs
        How many runs at a time. The default is one for each core, or each thread of the cluster.
    cluster
        The address of a Dask scheduler, a Dask cluster or a client.
    out, resume
        A .csv file that gets each row as it finishes, and whether to go on from the rows in it.
    progress
        Whether a long study shows a bar. By default it does in a terminal and in a notebook.

    Returns
    -------
    Study
        The rows, with their tables and plots.

    Examples
    --------
    >>> import dsst_agents as dsst
    >>> study = dsst.sweep("paper-ring", {"network.links.loss": [0, 0.3]}, ticks=30, jobs=1)
    >>> study.rows["network.links.loss"].tolist()
    [0.0, 0.3]
    """
    experiment = Experiment(scenario, _fixed(ticks, overrides), vary or {}, seeds, within)
    return _conduct(experiment, jobs, cluster, out, resume, progress)


def compare(
    scenario: ScenarioLike,
    trackers: Values | None = None,
    *,
    vary: Mapping[str, Values] | None = None,
    seeds: int | Iterable[int] = 1,
    ticks: int | None = None,
    overrides: Mapping[str, object] | None = None,
    within: float | None = None,
    jobs: int | None = None,
    cluster: object = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool | None = None,
) -> Study:
    """Simulate the same plants, noise and events under several estimators.

    Parameters
    ----------
    scenario
        A `Scenario`, a bundled name, a path or a mapping.
    trackers
        A list of estimators, or a mapping from a label to each. An estimator is a bundled name, an
        import path, a class, or keys of `estimator` as in ``{"tracker": "paper", "window": 8}``.
        The default is the scenario's own and all that are bundled.
    vary, seeds, ticks, overrides, within, jobs, cluster, out, resume, progress
        As for `sweep`.

    Returns
    -------
    Study
        The rows, with their tables and plots.

    Examples
    --------
    >>> import dsst_agents as dsst
    >>> study = dsst.compare("paper-ring", ["paper", "consensus"], seeds=2, ticks=30, jobs=1)
    >>> study.table()["runs"].tolist()
    [2, 2]
    """
    fixed = _fixed(ticks, overrides)
    if trackers is None:
        trackers = usual_trackers(load_scenario(scenario, fixed))
    experiment = Experiment(scenario, fixed, vary or {}, seeds, within, trackers)
    return _conduct(experiment, jobs, cluster, out, resume, progress)


def _fixed(ticks: int | None, overrides: Mapping[str, object] | None) -> dict[str, object]:
    return {**(overrides or {}), **({} if ticks is None else {"ticks": ticks})}


def _conduct(
    experiment: Experiment,
    jobs: int | None,
    cluster: object,
    out: str | os.PathLike[str] | None,
    resume: bool,
    progress: bool | None,
) -> Study:
    if resume and out is None:
        raise InputError("resume goes on from the rows of a file; name it with out")
    with closing(start_workers(jobs, cluster)) as workers:
        journal = None if out is None else Journal(Path(out).expanduser(), experiment, resume)
        engine = Engine(experiment, journal)
        try:
            engine.run(workers, progress)
        except BaseException as error:
            vars(error)["study"] = Study(engine.rows, experiment.columns, experiment.varied)
            error.add_note(
                f"{len(engine.rows)} of {len(experiment.cases)} runs had finished. They are this "
                "exception's `study`, which in a notebook is sys.last_value.study."
            )
            raise
    if failures := [row["finding"] for row in engine.rows if row["result"] == "failed"]:
        _log.warning(
            "%d of %d runs failed. The first: %s", len(failures), len(engine.rows), failures[0]
        )
    return Study(engine.rows, experiment.columns, experiment.varied)
