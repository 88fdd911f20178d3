"""What to expect of `kalman`, from its covariances in the middle of the run."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, norm
from dsst_agents.core.tolerances import SIGMAS, TINY
from dsst_agents.design.appraisal import Forecast, forecast_tick
from dsst_agents.design.topology import Topology
from dsst_agents.estimators.kalman.bound import prior_radii, systematic_radius
from dsst_agents.estimators.kalman.build import reading_order
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.fresh import Correction
from dsst_agents.estimators.kalman.residuals import SPANS, limits
from dsst_agents.estimators.kalman.riccati import prior_after
from dsst_agents.estimators.kalman.system import FRESH_TICKS, System
from dsst_agents.estimators.kalman.update import Update
from dsst_agents.formats.limits import EXCHANGES
from dsst_agents.scenario.loaded import Scenario
from dsst_agents.world.trajectory import nominal

_RESPONSE = 96  # ticks for which a bias is followed: the longest mean then has 78% of it
_MARGIN = 2.0  # standard deviations beyond a limit, so that noise seldom saves the lie
_SAMPLED = 200  # ticks of the plant that show the size of its readings
_WIDE = 1e3  # times the state's size: a limit on x0 that is as good as none
_PROBES = 32  # biases put through an update at once, which bounds the memory
_SETTLED = 4 * _RESPONSE  # ticks after which a filter's response to a constant error is steady
_WORTH_A_NOTE = 2  # the factor by which a bound must differ for `check` to mention it


class _Expected(NamedTuple):
    """At one node."""

    error: float  # the median
    bounds: Array  # for each filter of the design, its term of (12)


def forecast(scenario: Scenario, network: Topology, design: Design) -> Forecast:
    """Sensors that the scenario leaves spoofed are taken to have been named."""
    system = System(design)
    ticks = forecast_tick(scenario)
    readings, size = _sizes(scenario, min(ticks + 1, _SAMPLED))
    scale = system.scale(size)
    honest = ~np.isin(system.sources, _left_spoofed(scenario))
    reads = np.vstack([design.subsets, honest])  # the last filter is the estimate's
    uses = reads[:, system.owner]
    # The error is found as a difference of variances, which a vast limit on x0 would round away.
    limit = min(design.x0_limit, _WIDE * size) or design.x0_limit
    starts = np.append(np.full(len(design.subsets), design.x0_limit), limit)
    prior = prior_after(system, uses, starts, ticks, scale)
    update = Update(system, prior, uses, scale)
    bounded = design.calibration + design.gain_error * readings
    systematic, allowance = _steady_response(system, update, np.diag(bounded)[:, bounded > 0])

    errors = []
    bounds = []
    x0 = scenario.x0 if scenario.log is None and not scenario.live else 0 * scenario.x0
    for hops in network.hops:
        ages = hops[system.sources][system.owner] // design.exchanges
        expected = _at_node(system, update, systematic, ages, x0 / limit)
        errors.append(expected.error)
        bounds.append(expected.bounds)
    error = float(np.median(errors))
    by_filter = np.median(bounds, axis=0)
    standing = design.hypotheses & ~(design.subsets & ~honest).any(axis=1)
    before = float(by_filter[design.hypotheses].max())
    bound = float(by_filter[standing].max())
    if not np.isfinite(before + error):
        return Forecast.unknown(design.p)
    notes = []
    if (exchanges := network.diameter + 1) <= EXCHANGES:
        prompt = _at_node(system, update, systematic, 0 * system.owner, x0 / limit).bounds
        if _WORTH_A_NOTE * (narrower := prompt[standing].max()) < bound:
            notes.append(
                "Most of the bound is due to the ticks that samples take to cross the network. If "
                f"the links allow network.exchanges: {exchanges}, it is about {narrower:.2g} in "
                f"place of {bound:.2g}."
            )
    if before > _WORTH_A_NOTE * bound:
        notes.append(
            f"Until the spoof is named, expect a bound of about {before:.2g}: it must allow for a "
            "lie at a sensor that the others check only loosely."
        )
    return Forecast(
        error=error,
        bound=bound,
        smallest_named=_smallest_named(system, update, allowance),
        notes=tuple(notes),
    )


def _left_spoofed(scenario: Scenario) -> list[int]:
    """The nodes, from 0, that are spoofed at the end; none if they are more than s."""
    spoofed: set[int] = set()
    for event in scenario.events:
        if scenario.ticks is None or event["at"] < scenario.ticks:
            spoofed = spoofed.union(event.get("spoof", ())).difference(event.get("clear", ()))
    return [node - 1 for node in spoofed] if len(spoofed) <= scenario.max_attacked else []


def _at_node(
    system: System, update: Update, systematic: Array, ages: Array, zeta: Array
) -> _Expected:
    """Where the m readings have these ages. `systematic` is each filter's M of (8).

    `zeta` is x0 as a share of the last filter's limit on it.
    """
    posterior = update.posterior
    scale = update.scale
    n = system.design.n
    age = int(ages.max())
    root = posterior.root[-1, :n]
    covariance = root @ root.T
    if age:
        uses = update.uses[-1] & (ages <= np.arange(min(age, FRESH_TICKS))[::-1, None])
        fresh = Correction(system, posterior.root[-1], scale, age, uses)
        covariance = (fresh.root @ fresh.root.T - fresh.gain @ fresh.cross.T)[:n, :n]
    variance = abs(float(covariance.trace()))
    power, noise = (matrix[:n] for matrix in system.transition(age, scale))
    systematic = power @ systematic
    # The filters take x0 for a seventh of its limit in each direction, but the run's own is known.
    assert posterior.start is not None
    start = power @ posterior.start[-1]
    random = max(variance - norm(start) ** 2 / SIGMAS**2, 0)
    # A sensor's error is taken as uniform within its limit, with a third of the limit's square.
    constant = norm(start[:, :n] @ zeta) ** 2 + norm(systematic[-1]) ** 2 / 3
    # The median of a chi-square with k degrees of freedom is about k (1 - 2 / 9k)^3.
    freedom = max(1.0, (variance / (norm(covariance) + TINY)) ** 2)
    error = math.sqrt(random * (1 - 2 / (9 * freedom)) ** 3 + constant)

    # A filter differs from the estimate by the variance that it has more, having less data.
    wider = ((power @ posterior.root) ** 2).sum(axis=(1, 2)) + norm(noise) ** 2 - variance
    distance = np.sqrt(wider.clip(min=0))
    radii = prior_radii(system, posterior, np.ones(len(wider), bool), age, scale)
    radii = radii.plus(systematic_radius(systematic))
    return _Expected(error=error, bounds=(radii.norm + distance)[:-1])


def _sizes(scenario: Scenario, ticks: int) -> tuple[Array, float]:
    """Each reading's root mean square, in the design's order; and the state's largest entry."""
    order = reading_order(scenario)
    if scenario.live:  # nothing is known of the readings but their offsets
        offset = np.zeros(len(order)) if scenario.offset is None else scenario.offset
        return np.abs(offset[order]), 1.0
    if scenario.log is not None:
        x, y = np.ones(1), scenario.log[:ticks, order]
    else:
        x, y = map(np.array, zip(*islice(nominal(scenario), ticks), strict=True))
        y = y[:, order]
    squares = np.nansum(y**2, axis=0) / np.maximum(np.isfinite(y).sum(axis=0), 1)
    return np.sqrt(squares), float(np.nan_to_num(np.abs(x), nan=1.0, posinf=1.0).max())


def _steady_response(system: System, update: Update, constants: Array) -> tuple[Array, Array]:
    """What constant errors (m x any) do to the filters' states; and to their residuals, summed."""
    X = np.zeros((len(update.uses), len(system.A), constants.shape[1]))
    residuals = np.zeros((*update.uses.shape, constants.shape[1]))
    for _ in range(_SETTLED if constants.size else 0):
        X = system.A @ X
        change, residuals = update.apply(constants - system.C @ X)
        X += change
    return X, np.abs(residuals).sum(axis=2)


def _smallest_named(system: System, update: Update, allowance: Array) -> list[float | None]:
    """For each node, the step in its readings that the decoder names, and goes on naming.

    Every filter that reads the node must fail. Its residual at the filters that do not read it
    must then stay beyond the limit for being doubted.
    """
    design = system.design
    owner = system.owner
    readings = np.arange(len(owner))
    # An update is linear: in a unit bias at each source, and in the state that the bias has moved.
    direct = np.empty(update.uses.shape)
    pulls = []
    for first in range(0, len(system.sources), _PROBES):
        own = owner[:, None] == np.arange(first, min(first + _PROBES, len(system.sources)))
        change, residuals = update.apply(own[None].astype(float))
        rows = own.any(axis=1)
        direct[:, rows] = residuals[:, readings[rows], owner[rows] - first]
        pulls.append(change)
    pull = np.concatenate(pulls, axis=2)
    undone, through_state = update.apply(system.C[None])

    limit = limits(allowance, update.error_share, sigmas=SIGMAS + _MARGIN)
    X = np.zeros(pull.shape)
    means = np.zeros(limit.shape)
    worst = np.zeros(direct.shape)
    for _ in range(_RESPONSE):
        X = system.A @ X
        means += (direct - np.vecdot(through_state, X.mT[:, owner]) - means) / SPANS[:, None, None]
        worst = np.maximum(worst, (np.abs(means) / limit).max(axis=0))
        X += pull - undone @ X
    weakest = system.by_source(worst[:-1]).min(axis=0)
    found: list[float | None] = [None] * design.p
    for source in np.flatnonzero(~design.subsets.all(axis=0) & (weakest > 0)).tolist():
        found[system.sources[source]] = 1 / float(weakest[source])
    return found
