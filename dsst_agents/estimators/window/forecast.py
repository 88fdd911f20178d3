"""The error, bound and smallest named bias that `check` predicts, from a few simulated windows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsst_agents.core.arrays import Array, norm, spectral_radius
from dsst_agents.core.effort import SECOND, SVD, Exhausted, metered
from dsst_agents.core.progress import announce
from dsst_agents.design.appraisal import Forecast, forecast_tick, run_length
from dsst_agents.design.topology import Topology
from dsst_agents.estimators.window.certifier import Certifier, Estimate
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.geometry import Blocks, Geometry
from dsst_agents.estimators.window.messages import Partial
from dsst_agents.estimators.window.sensorbudget import SensorBudget, residual_tolerance
from dsst_agents.scenario.loaded import Scenario

_DRAWS = 16  # windows; the median of that many errors is good to about a quarter
_TICKS = 2000  # spread over the run, for the share under the alert limit: good to 0.05%
_VAST = 1e40  # times the state; beside its rounding, the other terms of a bound vanish
_SECONDS = 30  # of `core.effort` for all the windows, so that `check` answers in good time


def forecast(scenario: Scenario, network: Topology, design: Design, x0: Array) -> Forecast:
    """Decode as a typical node would. The known input is left out, as nodes subtract it exactly."""
    geometry = Geometry(replace(design, input=None))
    rng = np.random.default_rng(0)
    certifier = Certifier(geometry)
    ages = network.hops[len(network.hops) // 2] // scenario.exchanges
    length = geometry.length + int(ages.max())
    now = max(forecast_tick(scenario), length)
    errors, estimates = [], []
    with suppress(Exhausted), metered(_SECONDS):
        for states in _trajectories(design, x0, now, length, rng):
            W = _sum(geometry, states, ages, now, rng)
            if isinstance(estimate := certifier.estimate(now, W, W.heard), Estimate):
                errors.append(norm((estimate.x - states[-1]) * design.units))
                estimates.append(estimate)
    if not estimates:
        return Forecast.unknown(design.p)
    typical = sorted(estimates, key=lambda estimate: estimate.bound.norm)[len(estimates) // 2]
    share = None
    if scenario.alert_limit is not None:
        growing = _growing(scenario, geometry, x0, ages, now)
        share = _under_alert_limit(scenario, geometry, estimates, growing, now)
    announce("finding the smallest bias that each node names")
    return Forecast(
        error=float(np.median(errors)),
        bound=typical.bound.norm * float(design.units.max()),
        smallest_named=[_smallest_named(geometry, node, typical) for node in range(design.p)],
        under_alert_limit=share,
    )


def _under_alert_limit(
    scenario: Scenario, geometry: Geometry, estimates: list[Estimate], growing: float, now: int
) -> float:
    """Return the share of ticks with a bound under the alert limit, from the bounds at `now`.

    Two parts of a bound change with time: the hidden state's decays, and `growing` follows the
    plant's largest mode. A node has no bound until the first windows have crossed the network.
    """
    design, length = geometry.design, run_length(scenario)
    ticks = (np.arange(_TICKS) + 0.5) * length // _TICKS
    change = design.hidden_start * (design.hidden_rate**ticks - design.hidden_rate**now)
    if growing:
        change += growing * (spectral_radius(design.A) ** (ticks - now) - 1)
    bounds = np.array([[each.bound.norm] for each in estimates]) + change
    started = ticks >= geometry.length - 1 + estimates[0].age
    return float(np.mean(started & (bounds * design.units.max() <= scenario.alert_limit)))


def _growing(scenario: Scenario, geometry: Geometry, x0: Array, ages: Array, now: int) -> float:
    """The part of the bound at `now` that is rounding of an unstable plant in open loop."""
    design, rng = geometry.design, np.random.default_rng(0)
    if scenario.tells_input or scenario.log is not None or spectral_radius(design.A) <= 1:
        return 0.0
    tracked = design.from_tracked @ design.to_tracked
    noiseless = replace(design, A=tracked @ design.A, process_noise=0 * design.process_noise)
    length = geometry.length + int(ages.max())
    states = _trajectories(noiseless, _VAST * tracked @ x0, now, length, rng)[0]
    W = _sum(geometry, states, ages, now, rng)
    estimate = Certifier(geometry).estimate(now, W, W.heard)
    return estimate.bound.norm / _VAST if isinstance(estimate, Estimate) else 0.0


def _trajectories(
    design: Design, x0: Array, now: int, length: int, rng: np.random.Generator
) -> Array:
    """Draws x `length` x n: the states of the ticks up to `now`."""
    x = np.tile(x0, (_DRAWS, 1))
    states = np.empty((_DRAWS, length, design.n))
    for tick in range(now + 1):
        if tick > now - length:
            states[:, tick - now - 1] = x
        x = x @ design.A.T + design.process_noise * rng.standard_normal(x.shape)
    return states


def _sum(
    geometry: Geometry, states: Array, ages: Array, now: int, rng: np.random.Generator
) -> Partial:
    """W, where node j's window ended ages[j] ticks ago."""
    design = geometry.design
    sums = np.zeros((design.v, geometry.width))
    for age in range(int(ages.max()), -1, -1):  # Horner's rule for the sum of F^age phi
        nodes = np.flatnonzero((ages == age) & (design.row >= 0))
        Y = geometry.C[nodes] @ states[len(states) - age - design.window :][: design.window].T
        noise = (design.weights[nodes] * design.measurement_noise[nodes])[:, :, None]
        Y += noise * rng.standard_normal(Y.shape)
        z = (Y @ design.U).reshape(len(nodes), geometry.width - 1)
        sums = sums @ geometry.shift(1)
        np.add.at(sums, design.row[nodes], np.column_stack([z, np.linalg.norm(Y, axis=(1, 2))]))
    return Partial.undisturbed(design.p, geometry.sensors, now - int(ages.max()), sums)


def _smallest_named(geometry: Geometry, node: int, estimate: Estimate) -> float | None:
    """The bias that, once it fills the window, fails the sanity check or the residual test.

    Each limit is doubled: noise, or the bias's pull on the estimate, may hide as much again.
    """
    design = geometry.design
    if design.row[node] < 0 or design.trusted[node]:
        return None
    own = Blocks(geometry, pooled=0, alone=1 << node)
    tolerances = own.tolerances(age=0, inflation=1.0)
    rounding = float(tolerances.model_rounding[0]) * estimate.size
    sanity = SensorBudget(design, geometry.budget, node).noise + rounding
    # The leverage is at most 1, which has to do where an SVD for each node would take too long.
    exact = design.p * SVD * design.n**3 <= _SECONDS * SECOND / 3
    leverage = own.leverage[0] if exact else 1.0
    test = float(residual_tolerance(tolerances.noise[0], leverage, estimate.metric_bound))
    # The sanity check sees a bias outside the clean windows, and the residual test sees it inside.
    bias = np.ones(geometry.length)
    outside = norm(bias - design.clean @ (bias @ design.clean))
    inside = norm(bias @ geometry.U)
    best = max(outside / sanity, inside / (test + rounding))
    return 2 / (norm(design.weights[node]) * best) if best > 0 else None
