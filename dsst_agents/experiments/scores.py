"""Score a run by the truth, and not by what its nodes claim."""

import time
from itertools import pairwise
from typing import NamedTuple, TypedDict, cast

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.planning import Plan
from dsst_agents.protocol.linkstats import merge
from dsst_agents.protocol.reports import Status
from dsst_agents.protocol.summary import Summary
from dsst_agents.recording.analysis import SETTLED, live_nodes, outside_bounds
from dsst_agents.recording.measures import finite, median, norm
from dsst_agents.recording.run import Run
from dsst_agents.simulation import Simulation

WITHIN = 0.05  # an error below this share of the state's root mean square counts as converged
# A log's readings hold noise, so a prediction is accurate if it misses by less than this share.
_WITHIN_A_LOG = 0.5


class Scores(TypedDict):
    """The figures of a run. None means that it never happened, or is not known."""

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
    run: Run  # of the honest nodes
    summary: Summary
    scores: Scores


def trial(plan: Plan, within: float | None = None) -> Trial:
    simulation = Simulation(plan)
    began = time.process_time()
    chunks = list(simulation.chunks())
    seconds = time.process_time() - began
    recorded = Run(plan.meta("simulate"), chunks)
    run = recorded.honest
    running = live_nodes(run)
    live = running & ~run.captured
    error = errors(run, plan)
    late = np.arange(run.ticks)[:, None] >= run.ticks - max(1, run.ticks // 4)
    bounds = run.bound[late & (run.status_code == Status.TRACKING)]
    converged, recovery = None, None
    if run.meta["truth"] and run.ticks:
        near = (error <= (within or accurate(run, plan))) | ~live | run.spoofed
        converged, recovery = _settling_times(run, np.asarray(near.all(axis=1)))
    outside = outside_bounds(run, Status.TRACKING, Status.COASTING)
    directions = 2 * len(plan.scenario.edges) - len(plan.scenario.absent_directions)
    link_ticks = directions * run.ticks
    scores = Scores(
        error=_rms_error(error[late & live & ~run.spoofed]),
        error_if_spoofed=_rms_error(error[late & live & run.spoofed]),
        bound=median(bounds),
        outside_bound=int(outside.sum()) if np.isfinite(run.bound).any() else None,
        ticks_to_converge=converged,
        slowest_recovery=recovery,
        bytes_per_link_tick=merge(run.links.values())["bytes"] / link_ticks if link_ticks else None,
        cpu_us_per_node_tick=1e6 * seconds / max(1, int(running.sum())),
    )
    return Trial(run, recorded.summary(), scores)


def accurate(run: Run, plan: Plan) -> float:
    """Return the largest error that counts as accurate, unless the user gives one."""
    if plan.scenario.log is None:
        return WITHIN * float(rms(norm(run.x)))
    return _WITHIN_A_LOG * float(rms(from_state(plan.scenario.log, run, plan).ravel()))


def from_state(readings: Array, run: Run, plan: Plan) -> Array:
    """Return the part of the readings that comes from the state."""
    scenario = plan.scenario
    readings = readings[: run.ticks] - (0 if scenario.offset is None else scenario.offset)
    return readings - run.u @ scenario.D.T if scenario.D is not None and run.u.size else readings


def errors(run: Run, plan: Plan) -> Array:
    """Return T x p errors. For a log: the root mean square of its readings less the predicted."""
    scenario = plan.scenario
    if scenario.log is None:
        return run.error
    readings = from_state(scenario.log, run, plan)
    error = np.full(run.bound.shape, np.nan)
    for node in range(scenario.nodes):
        known = np.isfinite(run.estimate[:, node]).all(axis=1)
        with np.errstate(all="ignore"):
            error[known, node] = rms((readings - run.estimate[:, node] @ scenario.C.T)[known].T)
    return error


def _rms_error(values: Array) -> float | None:
    """Return the root mean square of the finite errors, or None unless most are finite."""
    known = values[np.isfinite(values)]
    return finite(float(rms(known))) if 2 * len(known) > len(values) else None


def _settling_times(run: Run, good: Array) -> tuple[int | None, int | None]:
    """Return the ticks to converge, and the longest time to recover from a later event.

    Either ends only where the nodes then stay accurate, since a wrong estimate crosses the truth
    now and then.
    """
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
            later = settled[settled > bad[-1]]
            if not len(later):
                return converged, None
            slowest = max(slowest, int(later[0]) - at)
    return converged, slowest
