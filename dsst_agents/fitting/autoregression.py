"""Fit the detector's model of honest readings: equations (1) and (2) of docs/detector.md.

The log is cut into blocks, and each is held out in turn. The errors' distribution, and how far
each estimate is shrunk, come from the held-out errors alone.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve, lfilter
from scipy.special import gammaln, ndtri, stdtrit

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.predictor import SPANS
from dsst_agents.fitting.model import Rows
from dsst_agents.scenario.detector import resolution

_BLOCKS = 4  # long, so that slow errors differ between them as they will in another log
_RIDGES = 10.0 ** np.array([-10, -6, -4, -3, -2, -1, 0, 2])  # per row, for features of variance 1
_SHRINKAGES = (1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0)  # of a scatter, towards its diagonal
FREEDOMS = (3.0, 5.0, 10.0)  # no log is long enough to show that its tails are lighter
_SCALES = 2.0 ** np.arange(-4, 4.1, 0.5)  # of a scatter matrix, relative to the covariance
_OUTLIER = 9.0  # a row counts in a covariance with at most this many times the mean distance
_RARE = 1e-3  # the chance of the errors that matter for alarms
_LEAST = 1e-12  # a variance that keeps the scatter of a noiseless log regular

Parameters = dict[str, Array]


class Fold(NamedTuple):
    rows: Rows  # held out
    parameters: Parameters  # from the other rows


class Autoregression(NamedTuple):
    parameters: Parameters  # from all rows
    folds: list[Fold]


def fit_autoregression(rows: Rows, filled: Array) -> Autoregression:
    """Return all of the detector's parameters but its thresholds. `filled` is y without gaps."""
    m, q = rows.y.shape[1], rows.u.shape[1]
    values = np.hstack([filled, rows.u])
    centre, spread = values.mean(axis=0), values.std(axis=0)
    spread[spread == 0] = 1
    values = (values - centre) / spread
    means = np.vstack([_means(each) for each in rows.stretches(values)])
    block = np.arange(len(values)) * _BLOCKS // len(values)
    # The first means of a stretch are not yet what they would be.
    t = np.flatnonzero((rows.age >= SPANS[1]) & np.isfinite(rows.y).any(axis=1))
    own = np.arange(m)[:, None] + (m + q) * np.arange(len(SPANS))
    ahead = _regression(np.hstack([means[t - 1], values[t, m:]]), values[t, :m], block[t], own)
    slowest = means[t, -(m + q) :]
    level = _widened(_regression(slowest[:, m:], slowest[:, :m], block[t], own[:, :0]))
    common = {
        "degrees_of_freedom": np.array([ahead.freedom, level.freedom]),
        "centre": centre,
        "spread": spread,
        "resolution": resolution(rows.y),
        "rounding": np.zeros(m),
    }

    def parameters(k: int) -> Parameters:
        fitted = {
            "prediction": ahead.weights[k],
            "prediction_scatter": ahead.scatters[k],
            "level_scatter": level.scatters[k],
        }
        return common | fitted | ({"level": level.weights[k]} if q else {})

    ends = np.searchsorted(block, np.arange(_BLOCKS + 1))
    folds = [Fold(rows.part(ends[k], ends[k + 1]), parameters(k)) for k in range(_BLOCKS)]
    return Autoregression(parameters(_BLOCKS), folds)


def _means(values: Array) -> Array:
    """Return z after each row of a stretch."""
    moved = values - values[0]
    return np.hstack([values[0] + lfilter([1 / k], [1, 1 / k - 1], moved, axis=0) for k in SPANS])


class _Regression(NamedTuple):
    """Each list has an entry without each block, and then one from all the rows."""

    weights: list[Array]
    scatters: list[Array]
    freedom: float
    errors: Array  # held out


def _widened(fitted: _Regression) -> _Regression:
    """Widen the scatter where the errors are so slow that the log shows little of them.

    Each principal component is worth a number of independent samples, by Bartlett's formula.
    Student's t with that many degrees of freedom says how far a further one may go.
    """
    axes = np.linalg.eigh(fitted.scatters[-1])[1]
    components = fitted.errors @ axes
    sums = fftconvolve(components, components[::-1], axes=0)[len(components) - 1 :]
    correlation = sums / sums[0].clip(min=1e-300)
    squares = correlation**2 * np.logical_and.accumulate(correlation > 0)
    independent = len(components) / np.maximum(2 * squares.sum(axis=0) - 1, 1)
    wider = axes * (stdtrit(independent.clip(min=FREEDOMS[0]), _RARE) / ndtri(_RARE)) @ axes.T
    widened = [wider @ each @ wider for each in fitted.scatters]
    return fitted._replace(scatters=[(each + each.T) / 2 for each in widened])


def _regression(X: Array, Y: Array, block: Array, own: Array) -> _Regression:
    """Regress Y on X by ridge regression, shrunk towards each reading's fit to its `own` features.

    A short log of many sensors shows how each moves, but says little of how they move each other.
    """
    parts = [block != k for k in range(_BLOCKS + 1)]
    moments = [
        (X[part].T @ X[part] / part.sum(), X[part].T @ Y[part] / part.sum()) for part in parts
    ]
    alone = np.zeros((len(parts), X.shape[1], Y.shape[1]))
    for (k, (gram, cross)), (i, columns) in product(enumerate(moments), enumerate(own)):
        alone[k, columns, i] = np.linalg.lstsq(gram[np.ix_(columns, columns)], cross[columns, i])[0]

    def fitted(ridge: float) -> tuple[list[Array], Array]:
        weights = [
            (prior + np.linalg.solve(gram + ridge * np.eye(len(gram)), cross - gram @ prior)).T
            for (gram, cross), prior in zip(moments, alone, strict=True)
        ]
        return weights, Y - np.vstack([X[block == k] @ weights[k].T for k in range(_BLOCKS)])

    ridge = min(_RIDGES, key=lambda each: np.linalg.slogdet(_covariance(fitted(each)[1]))[1])
    weights, errors = fitted(ridge)
    return _Regression(weights, *_distribution(errors, parts), errors)


def _covariance(errors: Array) -> Array:
    """Return the errors' second moment, in which no single row has much of a say."""
    weights, m = np.ones(len(errors)), errors.shape[1]
    for _ in range(3):
        covariance = errors.T * weights @ errors / len(errors) + _LEAST * np.eye(m)
        weights = _OUTLIER * m / np.maximum(_distances(errors, covariance), _OUTLIER * m)
    return np.asarray(covariance)


def _distances(errors: Array, scatter: Array) -> Array:
    return np.asarray(np.vecdot(errors @ np.linalg.inv(scatter), errors).clip(min=0))


def _distribution(errors: Array, parts: list[Array]) -> tuple[list[Array], float]:
    """Return the scatters and the degrees of freedom under which held-out errors are likeliest."""
    covariances, m = [_covariance(errors[part]) for part in parts], errors.shape[1]
    tried = []
    for share in _SHRINKAGES:
        shrunk = [(1 - share) * each + share * np.diag(each.diagonal()) for each in covariances]
        held_out = [(errors[~part], each) for part, each in zip(parts, shrunk, strict=True)]
        distances = np.concatenate([_distances(*each) for each in held_out])
        volume = sum(len(e) * np.linalg.slogdet(each)[1] for e, each in held_out) / len(errors)
        for freedom, scale in product(FREEDOMS, _SCALES):
            tails = (freedom + m) * np.log1p(distances / scale / freedom).mean()
            constant = gammaln((freedom + m) / 2) - gammaln(freedom / 2)
            likelihood = constant - (m * np.log(freedom * scale) + volume + tails) / 2
            tried.append((likelihood, scale, shrunk, freedom))
    _, scale, shrunk, freedom = max(tried, key=lambda each: each[0])
    return [scale * each for each in shrunk], freedom
