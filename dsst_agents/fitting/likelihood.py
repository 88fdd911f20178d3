"""Maximum likelihood by expectation maximisation (Shumway and Stoffer, 1982), with gaps.

The states given all readings are Gaussian, with a block-tridiagonal precision J:

    J[t, t] = C' R_t^-1 C + Q^-1 + A' Q^-1 A,    J[t+1, t] = -Q^-1 A

R_t^-1 is zero for a missing reading. Each step is stretched for as long as that raises the
likelihood (Salakhutdinov and Roweis, 2003), since plain steps crawl when Q is small.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.tridiagonal import solve

# The state is held in units in which the readings of one tick determine it to about 1.
_LEAST_PROCESS = 1e-7  # a variance: J holds its inverse, and half of float64's digits must remain
_PRIOR = 1e-6  # the precision of a stretch's first state: vague, but enough to keep J regular
_LEAST_NOISE = 1e-6  # of a reading's spread: a log without noise is taken to have that much
_UNSEEN = 1e-6  # of the most information: a state with less is scaled as if it had that
_ROUND = 5  # steps, after which a smaller Q is tried, and the gain is judged
_LEAP = 0.25  # by which that Q is smaller; without process noise, EM alone would take for ever
_CONVERGED = 0.1  # nats gained in a round; a parameter's standard error costs 0.5
_STRETCH = 1.6  # by which a step grows after each success


class Posterior(NamedTuple):
    x: Array  # T x n
    P: Array  # T x n x n
    lagged: Array  # (T - 1) x n x n: Cov(x[t+1], x[t])
    log_likelihood: float  # up to a constant
    offset: Array


def refine(model: Model, rows: Rows, steps: int, free: bool, walks: int = 0) -> Model:
    """A and C change only if they are `free`. The last `walks` states have independent noise."""
    least = (_LEAST_NOISE * np.nanstd(rows.y, axis=0)) ** 2
    model = model._replace(variance=np.maximum(model.variance, least))
    basis = _natural_basis(model, diagonal=not free)
    rows = rows._replace(drive=None if rows.drive is None else rows.drive @ basis.T)
    best = model.in_basis(basis)
    best = best._replace(Q=_floored(best.Q))
    posterior, stretch = smooth(best, rows, not free), 1.0

    def improved_by(tried: Model) -> bool:
        nonlocal best, posterior
        with suppress(np.linalg.LinAlgError):
            found = smooth(tried, rows, not free)
            if found.log_likelihood > posterior.log_likelihood:
                best, posterior = tried, found
        return best is tried

    for _ in range(steps // _ROUND):
        before = posterior.log_likelihood
        for _ in range(_ROUND):
            plain = _maximised(best, rows, posterior, free, walks)
            if improved_by(_stretched(best, plain, stretch, least)):
                stretch *= _STRETCH
            else:
                stretch = max(1.0, stretch / _STRETCH**2)
                improved_by(_stretched(best, plain, 1.0, least))
        improved_by(best._replace(Q=_floored(best.Q * _LEAP)))
        if posterior.log_likelihood < before + _CONVERGED:
            break
    fitted = best._replace(offset=posterior.offset).in_basis(np.linalg.inv(basis))
    return fitted if free else fitted._replace(A=model.A, C=model.C)


def _natural_basis(model: Model, diagonal: bool) -> Array:
    information = model.information()
    if diagonal:
        information = np.diag(information.diagonal())
    return _spectral(information, lambda v: np.sqrt(np.maximum(v, _UNSEEN * v.max())))


def smooth(model: Model, rows: Rows, with_offset: bool = False) -> Posterior:
    """`with_offset` solves for the likeliest offset too, which EM alone would approach slowly."""
    A, C, n = model.A, model.C, len(model.A)
    present = np.isfinite(rows.y)
    y = np.where(present, rows.y - model.offset, 0)
    weights = present / model.variance
    precision = np.linalg.inv(model.Q)
    linked = rows.follows[1:, None, None]
    diagonal = (weights @ (C[:, :, None] * C[:, None]).reshape(len(C), -1)).reshape(-1, n, n)
    diagonal[~rows.follows] += _PRIOR * np.eye(n)
    diagonal[1:] += linked * precision
    diagonal[:-1] += linked * (A.T @ precision @ A)
    b = (weights * y) @ C
    if rows.drive is not None:
        pull = linked[:, 0] * rows.drive[:-1] @ precision
        b[1:] += pull
        b[:-1] -= pull @ A
    columns = b[:, :, None]
    if with_offset:  # G = C' R_t^-1 is how an offset enters b
        columns = np.concatenate([columns, C.T * weights[:, None]], axis=2)
    solution = solve(diagonal, linked * (-precision @ A), columns)
    x, shift = solution.x[:, :, 0], np.zeros(len(C))
    if with_offset:  # (sum of R_t^-1 - G' J^-1 G) shift = sum of R_t^-1 (y - C x)
        G, pulled = (each[:, :, 1:].reshape(-1, len(C)) for each in (columns, solution.x))
        scale = 1 / np.sqrt(weights.sum(axis=0))
        schur = np.eye(len(C)) - scale[:, None] * (G.T @ pulled) * scale
        target = scale * (weights * (y - x @ C.T)).sum(axis=0)
        shift = scale * np.linalg.lstsq(schur, target, rcond=_UNSEEN)[0]
        x, y = x - solution.x[:, :, 1:] @ shift, y - shift
    pushes = _pushes(A, x, rows)
    twice_negative = (
        (weights * (y - x @ C.T) ** 2).sum()
        + np.vecdot(pushes @ precision, pushes).sum()
        + _PRIOR * (x[~rows.follows] ** 2).sum()
        + present.sum(axis=0) @ np.log(model.variance)
        + len(pushes) * np.linalg.slogdet(model.Q)[1]
        + solution.log_det
    )
    return Posterior(
        x, solution.diagonal, solution.below, -float(twice_negative) / 2, model.offset + shift
    )


def _pushes(A: Array, x: Array, rows: Rows) -> Array:
    """w at each tick that has a successor."""
    pushes = x[1:] - x[:-1] @ A.T
    if rows.drive is not None:
        pushes -= rows.drive[:-1]
    return np.asarray(pushes[rows.follows[1:]])


def _maximised(model: Model, rows: Rows, posterior: Posterior, free: bool, walks: int) -> Model:
    """The least-squares fit to the expected states, with their covariances counted in."""
    x, P, lagged, *_ = posterior
    n, linked = len(model.A), rows.follows[1:]
    present = np.isfinite(rows.y)
    before, after, cross = P[:-1][linked].sum(0), P[1:][linked].sum(0), lagged[linked].sum(0)
    spread = (present.T @ P.reshape(len(P), -1)).reshape(-1, n, n)  # for each reading
    A, C = model.A, model.C.copy()
    if free:
        earlier, later = x[:-1][linked], x[1:][linked]
        A = np.linalg.solve(earlier.T @ earlier + before, earlier.T @ later + cross.T).T
        for i, has in enumerate(present.T):
            centred = x[has] - x[has].mean(axis=0)
            C[i] = np.linalg.solve(centred.T @ centred + spread[i], centred.T @ rows.y[has, i])
    offset = np.nanmean(rows.y - x @ C.T, axis=0)
    squares = np.nansum((rows.y - x @ C.T - offset) ** 2, axis=0)
    pushes = _pushes(A, x, rows)
    Q = (pushes.T @ pushes + after - cross @ A.T - A @ cross.T + A @ before @ A.T) / len(pushes)
    if walks:
        Q *= (np.maximum.outer(np.arange(n), np.arange(n)) < n - walks) | np.eye(n, dtype=bool)
    variance = (squares + np.einsum("ij,ijk,ik->i", C, spread, C)) / present.sum(axis=0)
    return Model(A, C, offset, Q, variance)


def _stretched(old: Model, new: Model, factor: float, least: Array) -> Model:
    """old + factor (new - old); for the noises in their logarithms, so that they stay positive."""

    def beyond(a: Array, b: Array) -> Array:
        return a + factor * (b - a)

    logs = (_spectral(m.Q, lambda v: np.log(np.maximum(v, _LEAST_PROCESS))) for m in (old, new))
    variance = np.exp(beyond(np.log(old.variance), np.log(np.maximum(new.variance, least))))
    return Model(
        A=beyond(old.A, new.A),
        C=beyond(old.C, new.C),
        offset=beyond(old.offset, new.offset),
        Q=_spectral(beyond(*logs), lambda v: np.maximum(np.exp(v), _LEAST_PROCESS)),
        variance=np.maximum(variance, least),
    )


def _floored(Q: Array) -> Array:
    return _spectral(Q, lambda values: np.maximum(values, _LEAST_PROCESS))


def _spectral(symmetric: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh((symmetric + symmetric.T) / 2)
    return np.asarray(vectors * function(values) @ vectors.T)
