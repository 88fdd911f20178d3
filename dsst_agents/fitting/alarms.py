"""Set the detector's thresholds, by running it on rows that its model was not fitted to."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from dsst_agents.core.arrays import Array
from dsst_agents.core.progress import announce
from dsst_agents.estimators.kalman.detector import Detector, Evidence
from dsst_agents.estimators.kalman.hypotheses import AGES, DURATION, age_class
from dsst_agents.estimators.kalman.predictor import SPANS, Predictor
from dsst_agents.fitting.autoregression import (
    FREEDOMS,
    Autoregression,
    Parameters,
    fit_autoregression,
)
from dsst_agents.fitting.likelihood import smoothed_readings
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.scenario import Scenario

_FOR_BIASES = 0.75  # of the false alarms; the rest is for those that point to no sensor
_MARGIN = 1.2  # a threshold is set this far above an honest error that it is to pass
_CLEAR_JUMP = 2.0  # a jump this many times the largest usual one may be less than a slow error
# What a row of thresholds costs when it rises: the ticks of a typical bias to which it applies.
_COSTS = np.diff([0, *AGES[:-1], DURATION, 2 * DURATION])


class Calibrated(NamedTuple):
    parameters: Parameters
    suspected: float  # the share of held-out ticks at which a sensor was named
    alarmed: float  # and at which there was any alarm


def evidence(detector: Detector, rows: Rows) -> Iterator[Evidence]:
    """Yield what a node that starts with each stretch knows after each row."""
    known = detector.start()
    for y, u, follows in zip(rows.y, rows.u, rows.follows, strict=True):
        known = detector.step(known if follows else detector.start(), y, u)
        yield known


def fit_detector(rows: Rows, model: Model, scenario: Scenario, false_alarms: float) -> Calibrated:
    """Fit the detector for the scenario's sensors. The plant's `model` only fills gaps."""
    nodes = [node for node, own in enumerate(scenario.sensors) if own]
    owner = np.zeros(len(model.C), int)
    for source, node in enumerate(nodes):
        owner[list(scenario.sensors[node])] = source
    trusted = np.isin(nodes, scenario.trusted)
    fitted = fit_autoregression(rows, _filled(rows, model))
    return set_thresholds(
        fitted, lambda each: Detector(each, owner, trusted, scenario.max_attacked), false_alarms
    )


def _filled(rows: Rows, model: Model) -> Array:
    """Return the readings with a plausible value for each missing one, noise included."""
    missing = np.isnan(rows.y)
    if not missing.any():
        return rows.y
    expected = smoothed_readings(model, rows)
    noise = np.sqrt(model.variance) * np.random.default_rng(0).normal(size=missing.shape)
    return np.where(missing, expected + noise, rows.y)


def set_thresholds(
    fitted: Autoregression, make: Callable[[Parameters], Detector], false_alarms: float
) -> Calibrated:
    """Return all parameters, with which at most `false_alarms` of the held-out ticks have an alarm.

    The thresholds act only on the verdict, so the detector runs once.
    """
    predictor, share = Predictor(fitted.parameters), _FOR_BIASES * false_alarms
    m, spread = predictor.m, fitted.parameters["spread"][: predictor.m]
    thresholds = _least_thresholds(predictor, share)
    # Were the model right, biases as rare as this would make false alarms as rare as `share`.
    chances = share / m / np.array([DURATION, SPANS[-1]])

    def chosen(misfit: Array) -> Parameters:
        return {"thresholds": thresholds * spread, "misfit_thresholds": misfit, "chances": chances}

    never, misfits, alarms = np.full(len(SPANS), np.inf), list[Array](), dict[int, Evidence]()
    for fold in fitted.folds:
        announce("setting the detector's thresholds")
        detector = make(fold.parameters | chosen(never))
        for known in evidence(detector, fold.rows):
            if np.any(detector.verdict(known)):
                alarms[len(misfits)] = replace(known, gains=None)
            misfits.append(known.misfit)
    while len(alarms) > share * len(misfits):
        thresholds = _raised(thresholds, list(alarms.values()))
        detector = make(fitted.parameters | chosen(never))
        alarms = {t: known for t, known in alarms.items() if np.any(detector.verdict(known))}
    named = sum(detector.verdict(known).suspects.any() for known in alarms.values())

    level = 1 - (false_alarms - share) / len(SPANS)
    highest = _MARGIN * np.quantile(misfits, level, axis=0, method="higher")
    alarmed = np.logical_or.reduce(np.array(misfits) > highest, axis=1)
    alarmed[list(alarms)] = True
    parameters = chosen(highest) | fitted.parameters
    return Calibrated(parameters, float(named / len(misfits)), float(alarmed.mean()))


def _least_thresholds(predictor: Predictor, share: float) -> Array:
    """Return the thresholds that hold even if the held-out rows raised no alarm.

    A bias that began with no jump has only its level to show for it, so it must pass a heavy tail.
    """
    tail, slow = share / predictor.m / 2, predictor.slow_error
    jump = _CLEAR_JUMP / np.sqrt(predictor.usual_errors.precision.diagonal())
    sudden = -ndtri(tail) * np.minimum(slow, jump)
    return np.array([*[sudden] * len(AGES), -stdtrit(max(FREEDOMS), tail) * slow])


def _raised(thresholds: Array, alarms: list[Evidence]) -> Array:
    """Raise the one threshold that ends the most false alarms for the sensitivity that it loses."""
    size = np.vstack([each.sizes for each in alarms])
    row = age_class(np.vstack([each.hypotheses.age for each in alarms]))
    chances = [np.exp(each.hypotheses.score) for each in alarms]
    chance = np.concatenate([each / each.sum() for each in chances])
    options = []
    for k, i in product(*map(range, thresholds.shape)):
        over = np.flatnonzero((row[:, i] == k) & (size[:, i] > thresholds[k, i]))
        if len(over):
            over = over[size[over, i].argsort()]
            raised = _MARGIN * size[over, i]
            # Small biases are the commoner, and those beyond the readings' spread the more harmful.
            lost = np.log(raised / thresholds[k, i]) + raised - thresholds[k, i]
            worth = chance[over].cumsum() / lost / _COSTS[k]
            options.append((worth.max(), k, i, raised[worth.argmax()]))
    _, k, i, value = max(options)
    thresholds = thresholds.copy()
    thresholds[k, i] = value
    return thresholds
