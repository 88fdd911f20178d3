"""Identify the model and its order from a log, whose last third is held out for validation."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.progress import announce
from dsst_agents.fitting.likelihood import refine
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.validation import prediction_errors

MOST_STATES = 24  # the highest order that is tried unless the user asks for one
_ORDERS = (
    1,
    2,
    3,
    4,
    5,
    6,
    7,
    8,
    10,
    12,
    15,
    19,
    MOST_STATES,
)  # one more state matters less and less
_EXTRA_ORDERS = 3  # orders tried beyond the best, since a pair of modes may only help together
_TRIAL_ROWS = 3000  # at most, to which an order is fitted while it is tried
# A step of EM takes time in proportion to rows x (states + 4)^2. These are the most of that work
# for an order that is tried and for the chosen one, within the fewest and the most steps.
_TRIAL_WORK, _FINAL_WORK = 5e6, 3e7
_FEWEST_STEPS, _MOST_STEPS = 10, 300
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
    centre, spread = rows.u.mean(axis=0), rows.u.std(axis=0)
    spread[spread == 0] = 1
    rows = rows._replace(u=(rows.u - centre) / spread)
    split = held_out_from(rows)
    training, held_out = rows.part(0, split), rows.part(split)
    subspace = Subspace(training)
    if subspace.largest < (states or 1):
        raise NotEnoughData(subspace.largest)
    models: dict[int, Model] = {}
    losses: dict[int, Array] = {}
    best = 0
    for n in [states] if states else [n for n in _ORDERS if n <= subspace.largest]:
        announce(f"fitting a model of order {n}")
        try:
            models[n] = _refined(subspace.model(n), _for_trials(training), _TRIAL_WORK)
            loss = _losses(models[n], held_out)
        except np.linalg.LinAlgError:  # it has states that the rows do not show
            continue
        if len(loss) > 1 and np.isfinite(loss).all():
            losses[n] = loss
            best = n if not best or loss.mean() < losses[best].mean() - _NEGLIGIBLE else best
        if sum(tried > best for tried in losses) >= _EXTRA_ORDERS:
            break
    if not best:
        raise NotEnoughData(0)
    order = next(n for n, loss in losses.items() if _as_good(loss, losses[best]))
    announce(f"refining the model of order {order}")
    trained = _refined(models[order], training, _FINAL_WORK)
    final = _refined(trained, rows, _FINAL_WORK)
    scores = {n: float(np.exp(loss.mean() / 2)) for n, loss in losses.items()}
    trained, final = (
        _in_sensor_units(_for_raw_inputs(each, centre, spread), np.nanvar(rows.y, axis=0))
        for each in (trained, final)
    )
    return Identified(trained, final, scores)


def _for_trials(training: Rows) -> Rows:
    """Return the newest rows, or all if some sensor or input says next to nothing in those."""
    newest = training.part(-_TRIAL_ROWS)
    some, every = (np.nanvar(np.hstack([each.y, each.u]), axis=0) for each in (newest, training))
    return newest if (some >= every / 100).all() else training


def _refined(model: Model, rows: Rows, work: float) -> Model:
    steps = work / len(rows.y) / (len(model.A) + 4) ** 2
    return refine(model, rows, int(np.clip(steps, _FEWEST_STEPS, _MOST_STEPS)), free=True)


def _for_raw_inputs(model: Model, centre: Array, spread: Array) -> Model:
    """Convert a model of the inputs (u - centre) / spread. Its state moves by a constant."""
    B, D = model.B / spread, model.D / spread
    rest = np.linalg.lstsq(np.eye(len(model.A)) - model.A, B @ centre)[0]
    return model._replace(B=B, D=D, offset=model.offset - D @ centre - model.C @ rest)


def fit_noise(given: Model, rows: Rows, unknown_inputs: int) -> Identified:
    """Fit offsets and noise for the given A to D. Unknown inputs are the last states."""
    announce("fitting the offsets and the noise")
    y = given.of_state(rows)
    steps = np.diff(y, axis=0)[rows.follows[1:]]
    # A sensor that never has two samples in a row starts from its whole spread.
    paired = np.isfinite(steps).any(axis=0)
    variance = np.nanvar(y, axis=0)
    variance[paired] = np.minimum(variance[paired], np.nanmean(steps[:, paired] ** 2, axis=0) / 2)
    start = given._replace(variance=np.where(variance > 0, variance, np.nanvar(rows.y, axis=0)))
    information = start.information().diagonal()
    start = start._replace(Q=np.diag(1 / np.where(information > 0, information, np.inf)))
    trained = refine(start, rows.part(0, held_out_from(rows)), _MOST_STEPS, False, unknown_inputs)
    final = refine(trained, rows, _MOST_STEPS, False, unknown_inputs)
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
    The past includes the known inputs, and what the future ones explain is taken out of both. A to
    D follow by least squares, so there are no local optima.
    """

    def __init__(self, rows: Rows) -> None:
        y = _filled(rows.y)
        reduced = (y - y.mean(axis=0)) / y.std(axis=0)
        if y.shape[1] > _COMPONENTS:
            reduced = reduced @ np.linalg.svd(reduced, full_matrices=False)[2][:_COMPONENTS].T
        T, width = len(y), reduced.shape[1] + rows.u.shape[1]
        horizon = int(np.clip(T // (_ROWS_EACH * width), 1, _LONGEST_HORIZON))
        # The ticks t whose rows from t - horizon to t + horizon - 1 follow each other
        stretch = np.cumsum(~rows.follows)
        t = np.arange(horizon, T - horizon + 1)
        t = t[stretch[t - horizon] == stretch[t + horizon - 1]]
        self.largest = 0  # the highest order that the log supports
        if len(t) <= 2 * horizon * width:
            return

        def stacked(values: Array, first: int) -> Array:
            columns = np.hstack([values[t + first + lag] for lag in range(horizon)])
            return np.asarray(columns - columns.mean(axis=0))

        past, future = stacked(np.hstack([reduced, rows.u]), -horizon), stacked(reduced, 0)
        coming = stacked(rows.u, 0)
        coming = coming @ _whitening(coming)
        free_past, free_future = (each - coming @ (coming.T @ each) for each in (past, future))
        to_past, to_future = _whitening(free_past), _whitening(free_future)
        correlations = to_past.T @ (free_past.T @ free_future) @ to_future
        variates = np.linalg.svd(correlations, full_matrices=False)[0]
        self._states = past @ (to_past @ variates) * np.sqrt(len(t))
        self._y, self._u = y[t], rows.u[t]
        self._pairs = np.flatnonzero(np.diff(t) == 1)
        self.largest = variates.shape[1]

    def model(self, n: int) -> Model:
        x = np.column_stack([self._states[:, :n], self._u, np.ones(len(self._states))])
        before, after = x[self._pairs], x[self._pairs + 1, :n]
        dynamics = np.linalg.lstsq(before, after)[0].T
        sensors = np.linalg.lstsq(x, self._y)[0].T
        A, C = dynamics[:, :n], sensors[:, :n]
        # x = A x + constant at rest, and the model's state is counted from there.
        left, values, right = np.linalg.svd(np.eye(n) - A)
        sure = values > _INTEGRATOR
        rest = right[sure].T @ (left[:, sure].T @ dynamics[:, -1] / values[sure])
        disturbances = after - before @ dynamics.T
        return Model(
            A=A,
            B=dynamics[:, n:-1],
            C=C,
            D=sensors[:, n:-1],
            offset=sensors[:, -1] + C @ rest,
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


def _whitening(columns: Array) -> Array:
    """Return W such that `columns @ W` is an orthonormal basis of the columns' span."""
    _, values, right = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
    sure = values > _RANK * values.max(initial=0.0)
    return np.asarray(right[sure].T / values[sure])
