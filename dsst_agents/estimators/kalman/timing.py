"""What it adds to the model that real sensors are not read exactly at their tick.

A reading of tick t may have been taken at t + phi, for any |phi| <= rho <= 1 ticks. It then shows
C x(t + phi) in place of C x[t]. The difference has two parts.

The process noise is taken to accumulate evenly between ticks, so its part has the variance
|phi| (C Q C')_ii. That is correlated with w and across the sensors. With lambda the largest
eigenvalue of the correlations in C Q C', the filters cover any such correlation by

    Q <- 2 Q,    R <- R + 2 lambda rho diag(C Q C')                                      (24)

The rest, tau, is the plant's own motion. On any parabola through the ticks t - 1, t and t + 1,

    |tau[t]| <= rho max |C (x[k] - x[k-1])| + max |D (u[k] - u[k-1])|,   k = t, t + 1    (25)

where each step is taken without its noise. Each reading's tau is a further state, which is set anew
in each tick by a step of any shape within that limit. Each filter finds the limit from its own
x[t-1], and treats the step as it does d of (18). No tau acts on another state.
"""

from dataclasses import replace

import numpy as np

from dsst_agents.core.arrays import Array, block_norms, correlation_of
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.system import System


def with_timing_errors(design: Design, rho: float) -> Design:
    """Return the design for readings that are taken up to `rho` ticks from their tick."""
    return _with_states(_with_noise(design, rho), rho) if rho else design


def _with_noise(design: Design, rho: float) -> Design:
    """Equation (24)."""
    seen = design.C @ design.process_root
    if not seen.any():
        return design
    lengths = block_norms(seen)
    shared = np.linalg.norm(seen[lengths > 0] / lengths[lengths > 0, None], 2) ** 2
    added = 2 * shared * rho * lengths**2
    variance, correlation = design.variance + added, design.correlation
    if correlation is not None:
        R = correlation * np.sqrt(np.outer(design.variance, design.variance))
        np.fill_diagonal(R, variance)
        correlation = correlation_of(R)
    root = np.sqrt(2) * design.process_root
    return replace(design, process_root=root, variance=variance, correlation=correlation)


def _with_states(design: Design, rho: float) -> Design:
    """Add the m states tau, unless noise is all that moves the readings."""
    A, C, (m, N) = design.A, design.C, design.C.shape
    F, peak = C @ (A - np.eye(N)), design.signal.peak if design.signal else np.zeros(0)
    model = np.zeros((N, N)) if design.model_error is None else design.model_error
    disturbance = np.zeros(N) if design.disturbance is None else design.disturbance
    if not any(each.any() for each in (F, peak, model, disturbance)):
        return design
    # The steps d[t-1] and d[t] move the readings too. Their part of (25) has the form of (18).
    push = abs(design.B) @ peak + disturbance + SIGMAS * block_norms(design.process_root)
    share = abs(F) @ model + abs(C) @ model @ np.maximum(abs(A) + model, np.eye(N))
    constant = (abs(F) + abs(C)) @ disturbance + abs(C) @ model @ push
    model = np.pad(np.vstack([model, rho * share]), ((0, 0), (0, m)))
    disturbance = np.append(disturbance, rho * constant)
    sizes, below = block_norms(C * design.units), ((0, m), (0, 0))
    assert design.lasting_basis is not None
    return replace(
        design,
        A=np.pad(A, (0, m)),
        B=np.pad(design.B, below),
        C=np.hstack([C, np.eye(m)]),
        process_root=np.pad(design.process_root, (0, m)),
        units=np.append(design.units, np.where(sizes > 0, sizes, 1.0)),
        lasting_basis=np.pad(design.lasting_basis, below),
        model_error=model if model.any() else None,
        disturbance=disturbance if disturbance.any() else None,
        timing=rho,
    )


def known_changes(system: System, tick: int) -> Array:
    """Return (2m) what the known input adds to `Design.changes` @ x[tick - 1]."""
    design, m = system.design, len(system.C)
    before, after = design.timing * system.signals(tick - 1, tick + 1).drive
    through = design.changes[:m] @ system.drive(tick - 1)
    return np.concatenate([system.C @ before, through + system.C @ after])


def timing_limits(system: System, changes: Array, tick: int | None) -> Array:
    """Return (25) for each reading, from limits on the 2m changes along the last axis.

    Without a `tick`, the known input is left out.
    """
    design, m = system.design, len(system.C)
    noise = system.thresholds.reject * block_norms(design.changes[:m] @ design.process_root)
    limits = np.maximum(changes[..., :m], changes[..., m:] + noise)
    if tick is not None:
        around = system.signals(tick - 1, tick + 2).feedthrough
        limits += abs(np.diff(around, axis=0)).max(axis=0)
    return limits
