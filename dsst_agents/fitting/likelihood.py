"""Maximum likelihood by expectation maximisation (Shumway and Stoffer, 1982), with gaps.

The states given all readings are Gaussian, with a block-tridiagonal precision J:

    J[t, t] = C' R_t^-1 C + Q^-1 + A' Q^-1 A,    J[t+1, t] = -Q^-1 A

R_t^-1 is zero for a missing reading. Each step is lengthened for as long as that raises the
likelihood (Salakhutdinov and Roweis, 2003), since plain steps crawl when Q is small.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dsst_agents.core.arrays import Array
from dsst_agents.fitting.model import Model, Rows

# The state is held in units in which the readings of one tick determine it to about 1.
_LEAST_PROCESS = 1e-7  # the least variance; J holds its inverse, and must keep half its digits
_PRIOR = 1e-6  # the precision of a stretch's first state: vague, but enough to keep J regular
_LEAST_NOISE = 1e-6  # the noise assumed in a noiseless log, relative to a reading's spread
_UNSEEN = 1e-6  # a state with less relative information is scaled as if it had this much
_ROUND = 5  # steps, after which a smaller Q is tried, and the gain is judged
_Q_FACTOR = 0.25  # shrinks that Q; without process noise, EM alone would take for ever
# A round that gains fewer nats for each sample is the last. A gain of 1e-4 changes the prediction
# errors by about 0.01%, and on a real log EM would go on making such gains for minutes.
_CONVERGED = 1e-4
_RIDGE = 1e-3  # for inputs of variance 1, some of which may be constant or copies in these rows
_GROWTH = 1.6  # a step is lengthened by this factor after each success


class Posterior(NamedTuple):
    x: Array  # T x n
    P: Array  # T x n x n
    lagged: Array  # (T - 1) x n x n: Cov(x[t+1], x[t])
    log_likelihood: float  # up to a constant
    offset: Array


def refine(model: Model, rows: Rows, steps: int, free: bool, unknown_inputs: int = 0) -> Model:
    """Improve a model by EM. A to D change only if `free`. Unknown inputs are the last states."""
    least = (_LEAST_NOISE * np.nanstd(rows.y, axis=0)) ** 2
    model = model._replace(variance=np.maximum(model.variance, least))
    basis = _natural_basis(model, diagonal=not free)
    best = model.in_basis(basis)
    best = best._replace(Q=_floored(best.Q))
    posterior, relaxation = smooth(best, rows, not free), 1.0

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
            plain = _maximised(best, rows, posterior, free, unknown_inputs)
            if improved_by(_overrelaxed(best, plain, relaxation, least)):
                relaxation *= _GROWTH
            else:
                relaxation = max(1.0, relaxation / _GROWTH**2)
                improved_by(_overrelaxed(best, plain, 1.0, least))
        improved_by(best._replace(Q=_floored(best.Q * _Q_FACTOR)))
        if posterior.log_likelihood < before + _CONVERGED * np.isfinite(rows.y).sum():
            break
    fitted = best._replace(offset=posterior.offset).in_basis(np.linalg.inv(basis))
    return fitted if free else fitted._replace(A=model.A, B=model.B, C=model.C)


def smoothed_readings(model: Model, rows: Rows) -> Array:
    """Return what each sensor would have read without noise, given all of the rows."""
    model = model.in_basis(_natural_basis(model, diagonal=False))
    x = smooth(model._replace(Q=_floored(model.Q)), rows).x
    return np.asarray(x @ model.C.T + rows.u @ model.D.T + model.offset)


def _natural_basis(model: Model, diagonal: bool) -> Array:
    information = model.information()
    if diagonal:
        information = np.diag(information.diagonal())
    return _spectral(information, lambda v: np.sqrt(np.maximum(v, _UNSEEN * v.max())))


def smooth(model: Model, rows: Rows, with_offset: bool = False) -> Posterior:
    """Smooth the states. `with_offset` also solves for the offset, which EM approaches slowly."""
    A, C, n = model.A, model.C, len(model.A)
    present = np.isfinite(rows.y)
    y = np.where(present, model.of_state(rows), 0)
    weights = present / model.variance
    precision = np.linalg.inv(model.Q)
    linked = rows.follows[1:, None, None]
    diagonal = (weights @ (C[:, :, None] * C[:, None]).reshape(len(C), -1)).reshape(-1, n, n)
    diagonal[~rows.follows] += _PRIOR * np.eye(n)
    diagonal[1:] += linked * precision
    diagonal[:-1] += linked * (A.T @ precision @ A)
    b = (weights * y) @ C
    pull = linked[:, 0] * rows.u[:-1] @ (model.B.T @ precision)
    b[1:] += pull
    b[:-1] -= pull @ A
    columns = b[:, :, None]
    if with_offset:  # G = C' R_t^-1 is how an offset enters b
        columns = np.concatenate([columns, C.T * weights[:, None]], axis=2)
    solution = solve_tridiagonal(diagonal, linked * (-precision @ A), columns)
    x, shift = solution.x[:, :, 0], np.zeros(len(C))
    if with_offset:  # (sum of R_t^-1 - G' J^-1 G) shift = sum of R_t^-1 (y - C x)
        G, pulled = (each[:, :, 1:].reshape(-1, len(C)) for each in (columns, solution.x))
        scale = 1 / np.sqrt(weights.sum(axis=0))
        schur = np.eye(len(C)) - scale[:, None] * (G.T @ pulled) * scale
        target = scale * (weights * (y - x @ C.T)).sum(axis=0)
        shift = scale * np.linalg.lstsq(schur, target, rcond=_UNSEEN)[0]
        x, y = x - solution.x[:, :, 1:] @ shift, y - shift
    disturbances = _disturbances(A, model.B, x, rows)
    twice_negative = (
        (weights * (y - x @ C.T) ** 2).sum()
        + np.vecdot(disturbances @ precision, disturbances).sum()
        + _PRIOR * (x[~rows.follows] ** 2).sum()
        + present.sum(axis=0) @ np.log(model.variance)
        + len(disturbances) * np.linalg.slogdet(model.Q)[1]
        + solution.log_det
    )
    return Posterior(
        x, solution.diagonal, solution.below, -float(twice_negative) / 2, model.offset + shift
    )


def _disturbances(A: Array, B: Array, x: Array, rows: Rows) -> Array:
    """Return the process noise w at each tick that has a successor."""
    disturbances = x[1:] - x[:-1] @ A.T - rows.u[:-1] @ B.T
    return np.asarray(disturbances[rows.follows[1:]])


def _maximised(
    model: Model, rows: Rows, posterior: Posterior, free: bool, unknown_inputs: int
) -> Model:
    """Return the least-squares fit to the expected states and their covariances: the M step."""
    x, P, lagged, *_ = posterior
    n, linked = len(model.A), rows.follows[1:]
    present = np.isfinite(rows.y)
    before, after, cross = P[:-1][linked].sum(0), P[1:][linked].sum(0), lagged[linked].sum(0)
    spread = (present.T @ P.reshape(len(P), -1)).reshape(-1, n, n)  # for each reading
    A, B, C, D = model.A, model.B, model.C.copy(), model.D.copy()
    if free:
        known = np.hstack([x, rows.u])
        earlier, later = known[:-1][linked], x[1:][linked]
        target = earlier.T @ later
        target[:n] += cross.T
        A, B = np.hsplit(_regressed(earlier, before, target).T, [n])
        for i, has in enumerate(present.T):
            centred = known[has] - known[has].mean(axis=0)
            C[i], D[i] = np.split(_regressed(centred, spread[i], centred.T @ rows.y[has, i]), [n])
    errors = rows.y - x @ C.T - rows.u @ D.T
    offset = np.nanmean(errors, axis=0)
    squares = np.nansum((errors - offset) ** 2, axis=0)
    disturbances = _disturbances(A, B, x, rows)
    Q = (
        disturbances.T @ disturbances + after - cross @ A.T - A @ cross.T + A @ before @ A.T
    ) / len(disturbances)
    if unknown_inputs:
        Q *= (np.maximum.outer(np.arange(n), np.arange(n)) < n - unknown_inputs) | np.eye(
            n, dtype=bool
        )
    variance = (squares + np.einsum("ij,ijk,ik->i", C, spread, C)) / present.sum(axis=0)
    return Model(A, B, C, D, offset, Q, variance)


def _regressed(known: Array, uncertainty: Array, target: Array) -> Array:
    """Solve the normal equations for rows of [x, u], where x has this summed `uncertainty`."""
    inputs = np.eye(known.shape[1] - len(uncertainty))
    return np.linalg.solve(known.T @ known + block_diag(uncertainty, _RIDGE * inputs), target)


def _overrelaxed(old: Model, new: Model, factor: float, least: Array) -> Model:
    """Return old + factor (new - old). The noises move in logarithms, so they stay positive."""

    def beyond(a: Array, b: Array) -> Array:
        return a + factor * (b - a)

    logs = (_spectral(m.Q, lambda v: np.log(np.maximum(v, _LEAST_PROCESS))) for m in (old, new))
    variance = np.exp(beyond(np.log(old.variance), np.log(np.maximum(new.variance, least))))
    return Model(
        A=beyond(old.A, new.A),
        B=beyond(old.B, new.B),
        C=beyond(old.C, new.C),
        D=beyond(old.D, new.D),
        offset=beyond(old.offset, new.offset),
        Q=_spectral(beyond(*logs), lambda v: np.maximum(np.exp(v), _LEAST_PROCESS)),
        variance=np.maximum(variance, least),
    )


def _floored(Q: Array) -> Array:
    return _spectral(Q, lambda values: np.maximum(values, _LEAST_PROCESS))


def _spectral(symmetric: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh((symmetric + symmetric.T) / 2)
    return np.asarray(vectors * function(values) @ vectors.T)


class Solution(NamedTuple):
    x: Array  # T x n x columns: J^-1 b
    diagonal: Array  # T x n x n: block (t, t) of J^-1
    below: Array  # (T - 1) x n x n: block (t + 1, t)
    log_det: float  # of J


def solve_tridiagonal(diagonal: Array, below: Array, b: Array) -> Solution:
    """Solve J x = b by cyclic reduction, for J with these blocks at (t, t) and (t + 1, t).

    Each odd t is eliminated: x[t] = J_tt^-1 b[t] + left x[t-1] + right x[t+1]. This gives what the
    Rauch-Tung-Striebel smoother does in log2(T) array steps, and scipy's banded solvers do not give
    the blocks of the inverse. It raises LinAlgError unless J is positive definite.
    """
    T, n, _ = diagonal.shape
    eliminated = diagonal[1::2] if T > 1 else diagonal
    log_det = 2 * float(np.log(np.einsum("kii->ki", np.linalg.cholesky(eliminated))).sum())
    inverse = np.linalg.inv(eliminated)
    if T == 1:
        return Solution(inverse @ b, inverse, below, log_det)
    odd, inner = T // 2, (T - 1) // 2  # the odd ticks, and those of them with a successor
    from_left, to_right = below[0::2], below[1::2]
    left, right = -inverse @ from_left, -inverse[:inner] @ to_right.mT
    own = inverse @ b[1::2]

    reduced, target = diagonal[0::2].copy(), b[0::2].copy()
    reduced[:odd] += from_left.mT @ left
    reduced[1:] += to_right @ right
    target[:odd] -= from_left.mT @ own
    target[1:] -= to_right @ own[:inner]
    even = solve_tridiagonal((reduced + reduced.mT) / 2, to_right @ left[:inner], target)

    x, blocks, lower = np.empty(b.shape), np.empty((T, n, n)), np.empty((T - 1, n, n))
    x[0::2], blocks[0::2] = even.x, even.diagonal
    x[1::2] = own + left @ even.x[:odd]
    x[1 : 2 * inner : 2] += right @ even.x[1:]
    with_left = left @ even.diagonal[:odd]  # block (t, t - 1)
    with_left[:inner] += right @ even.below
    with_right = left[:inner] @ even.below.mT + right @ even.diagonal[1:]  # block (t, t + 1)
    blocks[1::2] = inverse + with_left @ left.mT
    blocks[1 : 2 * inner : 2] += with_right @ right.mT
    lower[0::2], lower[1::2] = with_left, with_right.mT
    return Solution(x, blocks, lower, log_det + even.log_det)
