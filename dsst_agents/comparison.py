"""Score estimators on one scenario by the truth, and not by what their nodes claim."""

import time
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypedDict, cast

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.planning import Plan
from dsst_agents.protocol.linkstats import merge
from dsst_agents.protocol.reports import Status
from dsst_agents.recording.analysis import SETTLED, live_nodes, outside_bounds
from dsst_agents.recording.measures import finite, median, norm
from dsst_agents.recording.run import Run
from dsst_agents.simulation import Simulation

WITHIN = 0.05  # an error below this share of the state's root mean square counts as converged


class Scores(TypedDict):
    """The columns of `dsst compare`. None means that it never happened, or is not known."""

    error: float | None
    error_if_spoofed: float | None
    bound: float | None
    outside_bound: int | None
    ticks_to_converge: int | None
    slowest_recovery: int | None
    bytes_per_link_tick: float | None
    cpu_us_per_node_tick: float | None


NO_SCORES = cast(Scores, dict.fromkeys(Scores.__annotations__))


class Trial(NamedTuple):
    run: Run
    scores: Scores


def trial(plan: Plan, within: float | None = None) -> Trial:
    simulation = Simulation(plan)
    began = time.process_time()
    chunks = list(simulation.chunks())
    seconds = time.process_time() - began
    run = Run(plan.meta("simulate"), chunks)
    live = live_nodes(run)
    error = run.error if run.meta["truth"] else _output_error(run, plan)
    late = np.arange(run.ticks)[:, None] >= run.ticks - max(1, run.ticks // 4)
    bounds = run.bound[late & (run.status_code == Status.TRACKING)]
    converged, recovery = None, None
    if run.meta["truth"] and run.ticks:
        limit = within or WITHIN * float(rms(norm(run.x)))
        near = (error <= limit) | ~live | run.spoofed
        converged, recovery = _settling_times(run, np.asarray(near.all(axis=1)))
    outside = outside_bounds(run, Status.TRACKING, Status.COASTING)
    link_ticks = 2 * len(plan.scenario.edges) * run.ticks
    scores = Scores(
        error=_rms_error(error[late & live & ~run.spoofed]),
        error_if_spoofed=_rms_error(error[late & live & run.spoofed]),
        bound=median(bounds),
        outside_bound=int(outside.sum()) if np.isfinite(run.bound).any() else None,
        ticks_to_converge=converged,
        slowest_recovery=recovery,
        bytes_per_link_tick=merge(run.links.values())["bytes"] / link_ticks if link_ticks else None,
        cpu_us_per_node_tick=1e6 * seconds / max(1, int(live.sum())),
    )
    return Trial(run, scores)


def _output_error(run: Run, plan: Plan) -> Array:
    """Return T x p for a log: the root mean square of its readings less the predicted ones."""
    scenario = plan.scenario
    assert scenario.log is not None
    readings = scenario.log[: run.ticks] - (0 if scenario.offset is None else scenario.offset)
    if scenario.D is not None and run.u.size:
        readings = readings - run.u @ scenario.D.T
    error = np.full(run.bound.shape, np.nan)
    for node in range(scenario.nodes):
        known = np.isfinite(run.estimate[:, node]).all(axis=1)
        with np.errstate(all="ignore"):
            error[known, node] = rms((readings - run.estimate[:, node] @ scenario.C.T)[known].T)
    return error


def _rms_error(errors: Array) -> float | None:
    """Return the root mean square of the finite errors, or None unless most are finite."""
    known = errors[np.isfinite(errors)]
    return finite(float(rms(known))) if 2 * len(known) > len(errors) else None


def _settling_times(run: Run, good: Array) -> tuple[int | None, int | None]:
    """Return the ticks to converge, and the longest time to recover from a later event."""
    span = min(SETTLED, run.ticks)
    settled = np.flatnonzero(np.convolve(good, np.ones(span, int), "valid") == span)
    if not len(settled):
        return None, None
    converged = int(settled[0])
    starts = sorted({event["at"] for event in run.events if converged < event["at"] < run.ticks})
    slowest = 0
    for at, until in pairwise([*starts, run.ticks]):
        if len(bad := at + np.flatnonzero(~good[at:until])):
            # An error that is still too large at the next event counts until it ends.
            later = np.flatnonzero(good[bad[-1] :])
            if not len(later):
                return converged, None
            slowest = max(slowest, int(bad[-1] + later[0]) - at)
    return converged, slowest


def combined(scores: Sequence[Scores]) -> Scores:
    """Return the median over seeds, where None counts as the worst. Broken bounds are summed."""
    result = NO_SCORES.copy()
    for key in NO_SCORES:
        values = [dict(each)[key] for each in scores]
        known = sorted(value for value in values if isinstance(value, int | float))
        if key == "outside_bound" and known:
            result["outside_bound"] = int(sum(known))
        elif len(known) > len(values) // 2:
            result[key] = known[len(values) // 2]  # type: ignore[literal-required]
    return result
