"""Finding changes to the scenario, such as more noise, under which all readings would fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.diagnosis.residuals import Belief, Fit, Segment, fit, tolerated, triangle
from dsst_agents.protocol.summary import Remedy

_MOST_STATES = 150  # a filter with a constant for each reading is too slow beyond this many states
_WHITE = 0.4  # the largest correlation of successive residuals that passes for noise
_MISJUDGED = 4.0  # a real sensor's noise is seldom white, and can be underrated by this factor
_GAIN = 0.05  # the standard deviation of gain errors that are thought possible
# The advice exceeds the measured value by these factors. A wrong model errs the same way for many
# ticks, so the white process noise that is to cover it needs the largest margin.
_NOISE_MARGIN, _GAIN_MARGIN, _PROCESS_MARGIN = 1.25, 2.0, 5.0


class Candidate(NamedTuple):
    """One proposed change to the scenario, and how well the readings fit under it."""

    remedy: Remedy
    declare: dict[str, float | list[float]]
    score: float  # its log likelihood, less Schwarz's penalty for what was fitted
    result: Fit


def remedies(model: Declared, segment: Segment, used: Array) -> list[Candidate]:
    """Return the changes under which every reading in `used` fits, the likeliest first."""
    first = fit(segment, used)
    proposals = [
        *_noise(model, segment, used, first),
        *_dynamics(model, segment, used, first),
        *_offsets(model, segment, used, first),
        *_gains(model, segment, used),
    ]
    found = [candidate for candidate in proposals if _fits(candidate.result, used)]
    return sorted(found, key=lambda candidate: -candidate.score)


def gains_alone(model: Declared, segment: Segment, used: Array) -> list[Candidate]:
    """Return the remedy of gain errors, if it makes every reading in `used` fit."""
    return [each for each in _gains(model, segment, used) if _fits(each.result, used)]


def _fits(result: Fit, used: Array) -> bool:
    return bool((result.factors[used] <= tolerated(len(result.z))).all())


def _noise(model: Declared, segment: Segment, used: Array, result: Fit) -> Iterator[Candidate]:
    """Propose more measurement noise, scaling each reading's deviation until its factor is 1."""
    scale, limit = np.ones(len(used)), tolerated(len(segment.y))
    for _ in range(4):
        scale = np.maximum(scale * result.factors, 1)
        result = fit(replace(segment, deviation=segment.deviation * scale), used)
    raised = used & (scale > limit)
    if not raised.any():
        return
    deviation = _NOISE_MARGIN * scale * np.median(segment.deviation, axis=0)
    steps = np.array([_step(column) for column in (segment.y + model.offset).T])
    # Rounding to steps of q has the deviation q / sqrt(12), but does not average out of a slow
    # signal. It is never more than q / 2.
    coarse = 2 * (steps > deviation / 2)[raised].sum() > raised.sum()
    z = np.nan_to_num(result.z[:, raised])
    white = np.sum(z[1:] * z[:-1]) <= _WHITE * np.sum(z**2)
    if not (coarse or white or scale[raised].max() < _MISJUDGED):
        return
    if coarse:
        deviation = np.maximum(np.where(steps > 0, steps / 2, deviation), model.measurement)
    # Where most sensors are too noisy, so are the others, which chance kept below the limit.
    if raised.sum() <= used.sum() / 2:
        deviation = np.where(raised, deviation, model.measurement)
    deviation = np.where(used, deviation, np.maximum(model.measurement, deviation[used].max()))
    score = result.log_likelihood - raised.sum() * np.log(len(segment.y)) / 2
    declare = {"plant.noise.measurement": _figures(deviation)}
    yield Candidate("quantisation" if coarse else "noise", declare, score, result)


def _step(readings: Array) -> float:
    """Return the quantisation step of the readings, or 0 if they lie on no grid."""
    gaps = np.diff(np.unique(readings[np.isfinite(readings)]))
    gaps = gaps[gaps > 1e-9 * gaps.max(initial=0.0)]
    if len(gaps) < 2:
        return 0.0
    multiples = gaps / gaps.min()
    return float(gaps.min()) if np.abs(multiples - multiples.round()).max() < 1e-3 else 0.0


def _dynamics(model: Declared, segment: Segment, used: Array, first: Fit) -> Iterator[Candidate]:
    """Propose process noise q I, with the q of greatest likelihood."""
    plant_states = np.eye(len(model.A), len(model.process))

    def attempt(exponent: float) -> Fit:
        noise = 10**exponent * plant_states
        start = triangle(np.hstack([segment.prior.root, noise]).T).T
        root = np.hstack([segment.process_root, noise])
        prior = Belief(segment.prior.state, start)
        return fit(replace(segment, process_root=root, prior=prior), used)

    # q is at most what would make up the whole residual in one tick, and the likelihood has one
    # peak in log q: so step down from there, and then halve the step.
    implied = rms(first.residuals)[used].max() / np.linalg.norm(model.C[used], 2)
    exponent = float(np.log10(implied)) + 1
    best = attempt(exponent)
    for _ in range(10):
        if (lower := attempt(exponent - 1)).log_likelihood <= best.log_likelihood:
            break
        exponent, best = exponent - 1, lower
    for step in (0.5, 0.25):
        tried = [(exponent, best), *((e, attempt(e)) for e in (exponent - step, exponent + step))]
        exponent, best = max(tried, key=lambda each: each[1].log_likelihood)
    for _ in range(4):  # one q for all states may be too little for the state that strays
        if not _fits(best, used):
            exponent += 0.5
            best = attempt(exponent)
    process = np.hypot(model.process, _PROCESS_MARGIN * 10**exponent)
    score = best.log_likelihood - np.log(len(segment.y)) / 2
    yield Candidate("dynamics", {"plant.noise.process": _figures(process)}, score, best)


def _offsets(model: Declared, segment: Segment, used: Array, first: Fit) -> Iterator[Candidate]:
    """Propose an offset for each reading. As for gains, the prior already penalises the score."""
    m, n = model.C.shape
    if n + m > _MOST_STATES:
        return
    size = rms(segment.y) + rms(first.residuals)
    result = fit(segment.with_constants(np.ones(segment.y.shape), np.diag(size)), used)
    offset = model.offset + result.end.state[n:]
    # An offset must be right to well within the noise, however large it is.
    digits = np.ceil(-np.log10(np.median(segment.deviation, axis=0) / 10)).astype(int)
    exact = [
        round(value, k) + 0.0 for value, k in zip(offset.tolist(), digits.tolist(), strict=True)
    ]
    yield Candidate("offset", {"plant.offset": exact}, result.log_likelihood, result)


def _gains(model: Declared, segment: Segment, used: Array) -> Iterator[Candidate]:
    m, n = model.C.shape
    if n + m > _MOST_STATES:
        return
    # Without an input, a gain common to all would only rescale the state, and the noise with it.
    common = 0.0 if segment.drive.any() else np.outer(used, used) / used.sum()
    apart = _GAIN * (np.eye(m) - common)
    result = fit(segment.with_constants(np.nan_to_num(segment.y + model.offset), apart), used)
    gain = np.abs(result.end.state[n:][used]).max()
    if gain < 3 * _GAIN:
        declare = {"plant.noise.gain": _figures(model.gain + _GAIN_MARGIN * gain)}
        yield Candidate("gain", declare, result.log_likelihood, result)


def _figures(values: Array) -> float | list[float]:
    """Round to two digits, and give one number for all if they are within a factor of 2."""
    short = [float(f"{value:.2g}") for value in values.tolist()]
    return max(short) if max(short) <= 2 * min(short) else short
