"""Identify the model and its order from a log, whose last third is held out for validation."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.progress import announce
from dsst_agents.fitting.likelihood import refine
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.validation import prediction_errors

MOST_STATES = 24  # the highest order that is tried unless the user asks for one
_EXTRA_ORDERS = 4  # orders tried beyond the best, since a pair of modes may only help together
_TRIAL_STEPS = 40  # EM steps for an order that is being tried
_FINAL_STEPS = 300
_BLOCKS = 8  # held-out blocks, whose scores give a standard error despite correlated errors
_NEGLIGIBLE = 0.01  # a smaller gain in score, half a percent of the error, is not worth a state

_LONGEST_HORIZON = 40  # ticks of past and of future
_ROWS_EACH = 12  # rows for each column of the past, so that chance correlations stay small
_COMPONENTS = 24  # more readings are first reduced to this many principal components
_RANK = 1e-7  # a smaller relative singular value is taken for the log's rounding
_INTEGRATOR = 1e-2  # |1 - eigenvalue| below which the log does not show a mode's equilibrium


class Identified(NamedTuple):
    trained: Model  # without the held-out rows
    final: Model  # with them
    scores: dict[int, float]  # by order: the geometric mean of the held-out errors' rms


class NotEnoughData(Exception):
    """The log is too short for a model. The argument is the highest order that it supports."""


def held_out_from(rows: Rows) -> int:
    return 2 * len(rows.y) // 3


def identify(rows: Rows, states: int | None) -> Identified:
    """Fit the lowest order that predicts the held-out rows within a standard error of the best."""
    split = held_out_from(rows)
    training, held_out = rows.part(0, split), rows.part(split)
    subspace = Subspace(training)
    if subspace.largest < (states or 1):
        raise NotEnoughData(subspace.largest)
    models: dict[int, Model] = {}
    losses: dict[int, Array] = {}
    best = 0
    for n in [states] if states else range(1, min(subspace.largest, MOST_STATES) + 1):
        announce(f"fitting a model of order {n}")
        try:
            models[n] = refine(subspace.model(n), training, _TRIAL_STEPS, free=True)
            loss = _losses(models[n], held_out)
        except np.linalg.LinAlgError:  # it has states that the rows do not show
            continue
        if len(loss) > 1 and np.isfinite(loss).all():
            losses[n] = loss
            best = n if not best or loss.mean() < losses[best].mean() - _NEGLIGIBLE else best
        if best and n >= best + _EXTRA_ORDERS:
            break
    if not best:
        raise NotEnoughData(0)
    order = next(n for n, loss in losses.items() if _as_good(loss, losses[best]))
    announce(f"refining the model of order {order}")
    trained = refine(models[order], training, _FINAL_STEPS, free=True)
    final = refine(trained, rows, _FINAL_STEPS, free=True)
    scores = {n: float(np.exp(loss.mean() / 2)) for n, loss in losses.items()}
    spread = np.nanvar(rows.y, axis=0)
    return Identified(_in_sensor_units(trained, spread), _in_sensor_units(final, spread), scores)


def fit_noise(given: Model, rows: Rows, unknown_inputs: int) -> Identified:
    """Fit offsets and noise for the given A and C. Unknown inputs are the last states."""
    announce("fitting the offsets and the noise")
    steps = np.diff(rows.y, axis=0)[rows.follows[1:]]
    # A sensor that never has two samples in a row starts from its whole spread.
    paired = np.isfinite(steps).any(axis=0)
    variance = np.nanvar(rows.y, axis=0)
    variance[paired] = np.minimum(variance[paired], np.nanmean(steps[:, paired] ** 2, axis=0) / 2)
    start = given._replace(variance=np.where(variance > 0, variance, np.nanvar(rows.y, axis=0)))
    information = start.information().diagonal()
    start = start._replace(Q=np.diag(1 / np.where(information > 0, information, np.inf)))
    trained = refine(start, rows.part(0, held_out_from(rows)), _FINAL_STEPS, False, unknown_inputs)
    final = refine(trained, rows, _FINAL_STEPS, False, unknown_inputs)
    return Identified(_least_offset(trained, given), _least_offset(final, given), {})


def _losses(model: Model, held_out: Rows) -> Array:
    """Return for each block of rows the sensors' mean log of the mean squared prediction error."""
    squares = np.hstack(prediction_errors(model, held_out)) ** 2
    counts, sums = (
        np.array([block.sum(axis=0) for block in np.array_split(each, _BLOCKS)])
        for each in (np.isfinite(squares), np.nan_to_num(squares, nan=0.0, posinf=np.inf))
    )
    logs = np.log(sums / counts.clip(min=1) + (counts == 0))
    judged = (counts > 0).sum(axis=1)
    return np.asarray(logs.sum(axis=1)[judged > 0] / judged[judged > 0])


def _as_good(loss: Array, best: Array) -> bool:
    if len(loss) != len(best):
        return bool(loss.mean() <= best.mean() + _NEGLIGIBLE)
    excess = loss - best
    return bool(excess.mean() <= max(_NEGLIGIBLE, excess.std(ddof=1) / np.sqrt(len(excess))))


def _in_sensor_units(model: Model, spread: Array) -> Model:
    """Change the basis so that a state of norm 1 moves a typical reading by about 1.

    Errors and bounds are then in the sensors' unit. The states that Q drives most come first.
    `spread` is each reading's variance in the log.
    """
    relative = model._replace(variance=spread / np.exp(np.log(spread).mean()))
    values, vectors = np.linalg.eigh(relative.information() / len(model.C))
    model = model.in_basis(np.sqrt(values.clip(min=1e-6 * values[-1]))[:, None] * vectors.T)
    axes = np.linalg.eigh(model.Q)[1][:, ::-1]
    return model.in_basis((axes * np.where((model.C @ axes).sum(axis=0) < 0, -1, 1)).T)


def _least_offset(model: Model, given: Model) -> Model:
    """Move an integrator's level from the offset to the state, since no log tells them apart."""
    _, values, right = np.linalg.svd(model.A - np.eye(len(model.A)))
    weights = 1 / np.sqrt(model.variance)
    seen = model.C @ right[values <= 1e-9 * max(1.0, values[0])].T  # A x = x, but for rounding
    level = np.linalg.lstsq(weights[:, None] * seen, weights * (model.offset - given.offset))[0]
    return model._replace(offset=model.offset - seen @ level)


class Subspace:
    """Gives EM its starting model of each order, by canonical variate analysis (Larimore, 1990).

    The state at t is the n combinations of past readings that correlate best with the future ones.
    A and C follow by least squares, so there are no local optima.
    """

    def __init__(self, rows: Rows) -> None:
        y = _filled(rows.y)
        reduced = (y - y.mean(axis=0)) / y.std(axis=0)
        if y.shape[1] > _COMPONENTS:
            reduced = reduced @ np.linalg.svd(reduced, full_matrices=False)[2][:_COMPONENTS].T
        T, width = reduced.shape
        horizon = int(np.clip(T // (_ROWS_EACH * width), 1, _LONGEST_HORIZON))
        # The ticks t whose rows from t - horizon to t + horizon - 1 follow each other
        stretch = np.cumsum(~rows.follows)
        t = np.arange(horizon, T - horizon + 1)
        t = t[stretch[t - horizon] == stretch[t + horizon - 1]]
        self.largest = 0  # the highest order that the log supports
        if len(t) <= 2 * horizon * width:
            return
        past, future = (
            _orthonormal(np.hstack([reduced[t + lag] for lag in lags]))
            for lags in (range(-horizon, 0), range(horizon))
        )
        variates = np.linalg.svd(past.T @ future, full_matrices=False)[0]
        self._states = past @ variates * np.sqrt(len(t))
        self._y = y[t]
        self._pairs = np.flatnonzero(np.diff(t) == 1)
        self.largest = variates.shape[1]

    def model(self, n: int) -> Model:
        x = np.column_stack([self._states[:, :n], np.ones(len(self._states))])
        before, after = x[self._pairs], x[self._pairs + 1, :n]
        dynamics = np.linalg.lstsq(before, after)[0].T
        sensors = np.linalg.lstsq(x, self._y)[0].T
        A, C = dynamics[:, :n], sensors[:, :n]
        # x = A x + constant at rest, and the model's state is counted from there.
        left, values, right = np.linalg.svd(np.eye(n) - A)
        sure = values > _INTEGRATOR
        rest = right[sure].T @ (left[:, sure].T @ dynamics[:, n] / values[sure])
        disturbances = after - before @ dynamics.T
        return Model(
            A=A,
            C=C,
            offset=sensors[:, n] + C @ rest,
            Q=disturbances.T @ disturbances / len(disturbances),
            variance=(self._y - x @ sensors.T).var(axis=0),
        )


def _filled(y: Array) -> Array:
    """Interpolate the missing samples. Only the starting model uses these values."""
    ticks = np.arange(len(y))
    known = np.isfinite(y)
    return np.column_stack(
        [np.interp(ticks, ticks[has], each[has]) for each, has in zip(y.T, known.T, strict=True)]
    )


def _orthonormal(columns: Array) -> Array:
    left, values, _ = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return np.asarray(left[:, values > _RANK * values[0]])
