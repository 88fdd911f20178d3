"""The error, bound and smallest named bias that `check` predicts, from the mid-run covariances."""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, norm
from dsst_agents.core.tolerances import RANK_CUT, SIGMAS, TINY
from dsst_agents.design.appraisal import Forecast, forecast_tick
from dsst_agents.design.topology import Topology
from dsst_agents.environment.plants import nominal
from dsst_agents.estimators.kalman.bound import Radii, prior_radii, systematic_radius
from dsst_agents.estimators.kalman.build import reading_order
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.fresh import Correction
from dsst_agents.estimators.kalman.health import WARM_UP
from dsst_agents.estimators.kalman.rehearsal import Rehearsal, rehearse
from dsst_agents.estimators.kalman.roots import square_root
from dsst_agents.estimators.kalman.system import FRESH_TICKS, System
from dsst_agents.estimators.kalman.thresholds import SPANS, mean_deviation, slack
from dsst_agents.estimators.kalman.uncertainty import Uncertainty
from dsst_agents.estimators.kalman.unmodelled import reach, step_limits
from dsst_agents.estimators.kalman.update import Update
from dsst_agents.formats.limits import EXCHANGES
from dsst_agents.scenario.loaded import Scenario

_RESPONSE = 96  # ticks for which a bias is followed: the longest mean then has 78% of it
_MARGIN = 2.0  # standard deviations beyond a limit, so that noise seldom saves the lie
_SAMPLED = 200  # ticks of the plant that show the size of its readings
_WIDE = 1e3  # times the state's size: a limit on x0 that is as good as none
_PROBES = 32  # biases put through an update at once, which bounds the memory
_SETTLED = 4 * _RESPONSE  # ticks after which a filter's response to a constant error is steady
_SNAPSHOTS = 8  # ticks of the run at which the bound is computed to compare with the alert limit
_WORTH_A_NOTE = 2  # the factor by which a bound must differ for `check` to mention it


class _Expected(NamedTuple):
    """The error and the bounds to expect at one node."""

    error: float  # the median
    bounds: Array  # for each filter of the design, its term of (12)


class _Snapshot(NamedTuple):
    """The design's filters at one tick, followed by the estimate's, which reads honest sensors."""

    update: Update
    systematic: Array  # each filter's M of (8)
    allowance: Array  # what the bounded errors add to each residual
    zeta: Array  # x0, as a share of the last filter's limit on it
    rehearsal: Rehearsal | None  # if the plant has unmodelled steps


class Outlook(NamedTuple):
    """A forecast, with what a model error does to the start and to the long run."""

    forecast: Forecast
    growth: float = 1.0  # as in `Rehearsal`
    warm_up: int = WARM_UP


def outlook(scenario: Scenario, network: Topology, design: Design) -> Outlook:
    """Predict the figures, assuming that sensors which stay spoofed have been named."""
    system = System(design)
    honest = _honest(scenario, system, scenario.ticks or math.inf)
    snapshot = _snapshot(scenario, system, honest, forecast_tick(scenario))
    rehearsal = snapshot.rehearsal
    if rehearsal and rehearsal.growth == math.inf:
        return Outlook(Forecast.unknown(design.p), math.inf)
    found = _forecast(scenario, network, system, snapshot, honest)
    if rehearsal is None or not system.steps_follow_state:
        return Outlook(found)
    return Outlook(found, rehearsal.growth, rehearsal.warm_up)


def _forecast(
    scenario: Scenario, network: Topology, system: System, snapshot: _Snapshot, honest: Array
) -> Forecast:
    design = system.design
    expected = _at_nodes(system, network, snapshot)
    error = float(np.median([each.error for each in expected]))
    by_filter = np.median([each.bounds for each in expected], axis=0)
    left = _candidates(design, honest)
    before, bound = float(by_filter[design.hypotheses].max()), float(by_filter[left].max())
    if not np.isfinite(before + error):
        return Forecast.unknown(design.p)
    notes = []
    if (exchanges := network.diameter + 1) <= EXCHANGES:
        prompt = _at_node(system, snapshot, 0 * system.owner).bounds
        if _WORTH_A_NOTE * (narrower := prompt[left].max()) < bound:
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
        smallest_named=_smallest_named(system, snapshot.update, snapshot.allowance),
        notes=tuple(notes),
        under_alert_limit=_under_alert_limit(scenario, system, network),
    )


def _under_alert_limit(scenario: Scenario, system: System, network: Topology) -> float | None:
    """The share of the nodes' reports with a bound under the limit, from that at a few ticks."""
    if scenario.alert_limit is None:
        return None
    design, length = system.design, scenario.ticks or 2 * forecast_tick(scenario)
    first = network.diameter // design.exchanges + WARM_UP - 1
    if length <= first:
        return 0.0
    last = max(first, min(length, 2 * forecast_tick(scenario)))
    known = np.unique(np.geomspace(first, last, _SNAPSHOTS).astype(int))
    everyone = np.ones(len(system.sources), bool)
    snapshots = (_snapshot(scenario, system, everyone, tick) for tick in known.tolist())
    bounds = np.log([[at.bounds for at in _at_nodes(system, network, each)] for each in snapshots])
    under = []
    for tick in np.linspace(first, length - 1, _SAMPLED):
        left = _candidates(design, _honest(scenario, system, tick))
        by_node = [np.interp(tick, known, each) for each in bounds[:, :, left].max(axis=2).T]
        under.append(np.mean(np.exp(by_node) <= scenario.alert_limit))
    return float(np.mean(under)) * (1 - first / length)


def _honest(scenario: Scenario, system: System, tick: float) -> Array:
    """The sources that are not spoofed just before that tick; all, if more than s are."""
    spoofed: set[int] = set()
    for event in scenario.events:
        if event["at"] < tick:
            spoofed = spoofed.union(event.get("spoof", ())).difference(event.get("clear", ()))
    return ~np.isin(system.sources + 1, list(spoofed)) | (len(spoofed) > scenario.max_attacked)


def _candidates(design: Design, honest: Array) -> Array:
    return design.hypotheses & ~(design.subsets & ~honest).any(axis=1)


def _snapshot(scenario: Scenario, system: System, honest: Array, ticks: int) -> _Snapshot:
    design = system.design
    readings, size = _sizes(scenario, min(ticks + 1, _SAMPLED))
    scale = system.scale(size)
    uses = np.vstack([design.subsets, honest])[:, system.owner]
    # The error is found as a difference of variances, which a vast limit on x0 would round away.
    limit = min(design.x0_limit, _WIDE * size) or design.x0_limit
    starts = np.append(np.full(len(design.subsets), design.x0_limit), limit)
    if system.bounded_steps:
        rehearsal = rehearse(system, uses, starts, scenario, ticks)
        update = rehearsal.update
    else:
        rehearsal = None
        update = Update(system, _prior_after(system, uses, starts, ticks, scale), uses, scale)
    bounded = design.calibration + design.gain_error * readings
    x0 = scenario.x0 if scenario.simulated else 0 * scenario.x0
    systematic, allowance = _steady_response(system, update, np.diag(bounded)[:, bounded > 0])
    if rehearsal:  # D is then never forgotten
        allowance = allowance + update.start_allowance
    return _Snapshot(update, systematic, allowance, zeta=x0 / limit, rehearsal=rehearsal)


def _at_nodes(system: System, network: Topology, snapshot: _Snapshot) -> list[_Expected]:
    ages = (hops[system.sources][system.owner] // system.design.exchanges for hops in network.hops)
    return [_at_node(system, snapshot, each) for each in ages]


def _at_node(system: System, snapshot: _Snapshot, ages: Array) -> _Expected:
    """Predict for a node at which the m readings are `ages` ticks old."""
    update, systematic, _, zeta, rehearsal = snapshot
    posterior = update.posterior
    scale = update.scale
    n = system.design.n
    age = int(ages.max())
    root = posterior.root[-1, :n]
    covariance = root @ root.T
    if age:
        uses = update.uses[-1] & (ages <= np.arange(min(age, FRESH_TICKS))[::-1, None])
        steps = None if rehearsal is None else step_limits(system, rehearsal.X, posterior)[-1]
        fresh = Correction(system, posterior.root[-1], scale, age, uses, steps)
        covariance = (fresh.root @ fresh.root.T - fresh.gain @ fresh.cross.T)[:n, :n]
    variance = abs(float(covariance.trace()))
    power, noise, _ = (matrix[:n] for matrix in system.transition(age, scale))
    systematic = power @ systematic
    # The filters take x0 for a seventh of its limit in each direction, but the run's own is known.
    assert posterior.start is not None
    start = power @ posterior.start[-1, :, : len(system.A)]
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
    if rehearsal:
        added = reach(system, rehearsal.X, posterior, scale, 0, age)[:, :n]
        radii = radii.plus(Radii(block_norms(added), added))
    return _Expected(error=error, bounds=(radii.norm + distance)[:-1])


def _sizes(scenario: Scenario, ticks: int) -> tuple[Array, float]:
    """Each reading's root mean square, in the design's order; and the state's largest entry."""
    order = reading_order(scenario)
    if scenario.readings_unknown:  # nothing is known of the readings but their offsets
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
    """Return the steady state errors, and summed |residuals|, due to m x c constant biases."""
    X = np.zeros((len(update.uses), len(system.A), constants.shape[1]))
    residuals = np.zeros((*update.uses.shape, constants.shape[1]))
    for _ in range(_SETTLED if constants.size else 0):
        X = system.A @ X
        change, residuals = update.apply(constants - system.C @ X)
        X += change
    return X, np.abs(residuals).sum(axis=2)


def _smallest_named(system: System, update: Update, allowance: Array) -> list[float | None]:
    """Return for each node the smallest step in its readings that is named and stays named.

    Every filter that reads the node must fail. For the name to last, the node's residual must then
    stay beyond the limit in the filters that do not read it.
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

    # A single sample is the first span. Its deviation is one.
    spans = np.vstack([[[[1.0]]], SPANS])
    deviation = np.vstack([np.ones((1, *direct.shape)), mean_deviation(update.error_share)])
    sigmas = system.thresholds.name + _MARGIN
    limit = slack(allowance, update.error_share, design.drift) + sigmas * deviation
    X = np.zeros(pull.shape)
    means = np.zeros(limit.shape)
    worst = np.zeros(direct.shape)
    for _ in range(_RESPONSE):
        X = system.A @ X
        means += (direct - np.vecdot(through_state, X.mT[:, owner]) - means) / spans
        worst = np.maximum(worst, (np.abs(means) / limit).max(axis=0))
        X += pull - undone @ X
    weakest = system.by_source(worst[:-1]).min(axis=0)
    found: list[float | None] = [None] * design.p
    for source in np.flatnonzero(~design.subsets.all(axis=0) & (weakest > 0)).tolist():
        found[system.sources[source]] = 1 / float(weakest[source])
    return found


class _RiccatiMap(NamedTuple):
    """The Riccati recursion over some ticks: P -> h h' + A (P^-1 + g g')^-1 A'."""

    A: Array  # K x N x N, like the others
    g: Array  # a root of the information that the ticks' readings give on the first state
    h: Array  # a root of the covariance that their noise leaves in the last

    def then(self, later: "_RiccatiMap") -> "_RiccatiMap":
        """Compose the two maps. This is the step of the doubling algorithm."""
        left, values, right = np.linalg.svd(later.g.mT @ self.h)
        h = self.h @ right.mT
        g = later.g @ left
        shrink = 1 / np.hypot(1, values)[:, None]
        through = self.A - (h * values[:, None] * shrink**2) @ (g.mT @ self.A)
        return _RiccatiMap(
            A=later.A @ through,
            g=square_root(self.g, self.A.mT @ (g * shrink)),
            h=square_root(later.h, later.A @ (h * shrink)),
        )


def _prior_after(
    system: System, uses: Array, starts: Array, ticks: int, scale: float
) -> Uncertainty:
    """Return each filter's prior after `ticks` of the readings `uses`. `starts` limit |x0|."""
    noise = system.noise(scale)
    rows = uses[:, :, None] * (system.C / np.sqrt(noise.variance)[:, None])
    if noise.correlation is not None:
        rows = noise.whitening(uses) @ system.C
    nothing = np.zeros((len(uses), *system.A.shape))
    tick = _RiccatiMap(
        A=system.A + nothing, g=square_root(rows.mT, nothing), h=noise.process_root + nothing
    )
    total = _RiccatiMap(A=system.identity + nothing, g=nothing, h=nothing)
    while ticks:
        if ticks % 2:
            total = total.then(tick)
        if ticks := ticks // 2:
            tick = tick.then(tick)
    # The prior is a multiple of I, so along the axes of g it shrinks with nothing to cancel.
    axes, values, _ = np.linalg.svd(total.g)
    values *= values > RANK_CUT * values[:, :1]
    radius = starts[:, None, None]
    shrink = 1 / np.hypot(1, radius / SIGMAS * values[:, None])
    left = total.A @ (axes * (radius * shrink))
    return Uncertainty(root=square_root(total.h, left / SIGMAS), start=(left * shrink) @ axes.mT)
