"""The order and the model, from rows of which the last third is held out."""

from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.progress import announce
from dsst_agents.fitting.likelihood import refine
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.prediction import misses
from dsst_agents.fitting.subspace import Subspace

MOST_STATES = 24  # that are tried unasked
_PATIENCE = 4  # orders without a better score; a pair of modes may only pay off together
_TRIAL_STEPS = 40  # of EM, for an order that is being tried
_FINAL_STEPS = 300
_BLOCKS = 8  # of the held-out rows, whose scores give a standard error despite correlated misses
_NEGLIGIBLE = 0.01  # of the score: half a percent of the misses' size is not worth a state


class Identified(NamedTuple):
    trained: Model  # without the held-out rows
    final: Model  # with them
    scores: dict[int, float]  # by order: the geometric mean of the held-out misses' rms


class TooLittle(Exception):
    """The rows do not carry a model. The argument is the largest order that they might."""


def held_out_from(rows: Rows) -> int:
    return 2 * len(rows.y) // 3


def identify(rows: Rows, states: int | None) -> Identified:
    """The lowest order that predicts the held-out rows within a standard error of the best."""
    split = held_out_from(rows)
    training, held_out = rows.part(0, split), rows.part(split)
    subspace = Subspace(training)
    if subspace.largest < (states or 1):
        raise TooLittle(subspace.largest)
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
        if best and n >= best + _PATIENCE:
            break
    if not best:
        raise TooLittle(0)
    order = next(n for n, loss in losses.items() if _as_good(loss, losses[best]))
    announce(f"refining the model of order {order}")
    trained = refine(models[order], training, _FINAL_STEPS, free=True)
    final = refine(trained, rows, _FINAL_STEPS, free=True)
    scores = {n: float(np.exp(loss.mean() / 2)) for n, loss in losses.items()}
    spread = np.nanvar(rows.y, axis=0)
    return Identified(_readable(trained, spread), _readable(final, spread), scores)


def complete(given: Model, rows: Rows, walks: int) -> Identified:
    """Offsets and noise for the given A and C. The last `walks` states are unknown inputs."""
    announce("fitting the offsets and the noise")
    steps = np.diff(rows.y, axis=0)[rows.follows[1:]]
    # A sensor that never has two samples in a row starts from its whole spread.
    paired = np.isfinite(steps).any(axis=0)
    variance = np.nanvar(rows.y, axis=0)
    variance[paired] = np.minimum(variance[paired], np.nanmean(steps[:, paired] ** 2, axis=0) / 2)
    start = given._replace(variance=np.where(variance > 0, variance, np.nanvar(rows.y, axis=0)))
    information = start.information().diagonal()
    start = start._replace(Q=np.diag(1 / np.where(information > 0, information, np.inf)))
    trained = refine(start, rows.part(0, held_out_from(rows)), _FINAL_STEPS, False, walks)
    final = refine(trained, rows, _FINAL_STEPS, False, walks)
    return Identified(_least_offset(trained, given), _least_offset(final, given), {})


def _losses(model: Model, held_out: Rows) -> Array:
    """For each block of rows: the mean over the sensors of the log of the mean squared miss."""
    squares = np.hstack(misses(model, held_out)) ** 2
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


def _readable(model: Model, spread: Array) -> Model:
    """In the basis in which a state of norm 1 moves a typical reading by about 1.

    So errors and bounds are in the sensors' unit. The states are those that Q drives most, first.
    `spread` is each reading's variance in the log.
    """
    relative = model._replace(variance=spread / np.exp(np.log(spread).mean()))
    values, vectors = np.linalg.eigh(relative.information() / len(model.C))
    model = model.in_basis(np.sqrt(values.clip(min=1e-6 * values[-1]))[:, None] * vectors.T)
    axes = np.linalg.eigh(model.Q)[1][:, ::-1]
    return model.in_basis((axes * np.where((model.C @ axes).sum(axis=0) < 0, -1, 1)).T)


def _least_offset(model: Model, given: Model) -> Model:
    """An integrator's level cannot be told from an offset, so it stays in the state."""
    _, values, right = np.linalg.svd(model.A - np.eye(len(model.A)))
    weights = 1 / np.sqrt(model.variance)
    seen = model.C @ right[values <= 1e-9 * max(1.0, values[0])].T  # A x = x, but for rounding
    level = np.linalg.lstsq(weights[:, None] * seen, weights * (model.offset - given.offset))[0]
    return model._replace(offset=model.offset - seen @ level)
