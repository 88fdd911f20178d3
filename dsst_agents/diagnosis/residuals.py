"""Measuring how well readings fit a model, by a Kalman filter's residuals and likelihood."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.tolerances import TINY
from dsst_agents.diagnosis.declared import Declared

_ROUNDING = 1e-8  # the least noise that is assumed, as a share of the readings' size
_VAGUE = 100.0  # a filter starts with an uncertainty of this many times the state's apparent size
_WILD = 1e6  # readings are clipped at this many times the typical one, where they still fit nothing
_UNCHECKED = 1e-9  # below this share of its variance left, no other data can check a reading


class Belief(NamedTuple):
    """A Gaussian estimate in square-root form: x ~ N(state, root root')."""

    state: Array
    root: Array


@dataclass(frozen=True, eq=False)
class Segment:
    """T consecutive ticks of m readings, together with a model of n states to test on them."""

    A: Array
    C: Array  # T x m x n
    process_root: Array  # n x any
    drive: Array  # T x n: B u
    y: Array  # T x m, less D u and the offset; NaN where missing
    wild: Array  # T x m: the reading was cut off
    deviation: Array  # T x m: of each reading's error
    prior: Belief

    @classmethod
    def of(cls, model: Declared, start: int, readings: Array) -> Self:
        ticks, n = len(readings), len(model.A)
        u = model.inputs(start, start + ticks)
        y = readings - u @ model.D.T - model.offset
        y[:, model.owner < 0] = np.nan
        # Scales come from medians, so that a minority of lying sensors cannot set them.
        norms = np.maximum(np.linalg.norm(model.C, axis=1), TINY)
        implied = np.sort(np.abs(y) / norms, axis=1)  # NaN sorts last
        middle = implied[np.arange(ticks), np.isfinite(implied).sum(axis=1) // 2]
        size = np.maximum(np.nan_to_num(middle, posinf=0.0), TINY)  # of x, at each tick
        size = np.maximum(size, np.median(size))[:, None]
        floor = np.median(model.measurement / norms)
        largest = _WILD * (size + floor) * norms
        wild = np.abs(y) > largest
        y = np.clip(y, -largest, largest)
        # Constant errors count as noise of their whole size, which can only excuse a sensor.
        constant = model.calibration + model.gain * np.nan_to_num(np.abs(y + model.offset))
        rounding = _ROUNDING * (size * norms + np.abs(model.offset))
        return cls(
            A=model.A,
            C=np.broadcast_to(model.C, (ticks, *model.C.shape)),
            process_root=model.process_root,
            drive=u @ model.B.T,
            y=y,
            wild=wild,
            deviation=np.hypot(model.measurement, constant) + rounding + TINY,
            prior=Belief(np.zeros(n), _VAGUE * float(size[0, 0] + floor) * np.eye(n)),
        )

    def part(self, start: int, stop: int | None = None) -> Self:
        per_tick = ("C", "drive", "y", "wild", "deviation")
        return replace(self, **{name: getattr(self, name)[start:stop] for name in per_tick})

    def with_constants(self, regressors: Array, root: Array) -> Self:
        """Add a constant state c ~ N(0, root root'). Reading i gains regressors[t, i] c_i."""
        (ticks, m), n = self.y.shape, len(self.A)
        A, start = np.eye(n + m), np.zeros((n + m, n + m))
        A[:n, :n] = self.A
        start[:n, :n], start[n:, n:] = self.prior.root, root
        return replace(
            self,
            A=A,
            C=np.concatenate([self.C, regressors[:, :, None] * np.eye(m)], axis=2),
            process_root=np.pad(self.process_root, ((0, m), (0, 0))),
            drive=np.hstack([self.drive, np.zeros((ticks, m))]),
            prior=Belief(np.pad(self.prior.state, (0, m)), start),
        )


class Fit(NamedTuple):
    """The result of filtering a segment: how far each reading is from what the others imply."""

    residuals: Array  # T x m: each reading less what all other data in use predicts for it
    z: Array  # the same in standard deviations; NaN where there is nothing to compare with
    log_likelihood: float  # of the readings in use, but for a constant
    end: Belief  # for the tick after the last

    @property
    def factors(self) -> Array:
        """Return the root mean square of each reading's z, which is about 1 if it fits."""
        return rms(self.z)


def triangle(matrix: Array) -> Array:
    """Return R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def fit(segment: Segment, used: Array) -> Fit:
    """Filter the readings that `used` marks, and compare all with the result.

    With the root S, the readings' deviations sigma and the innovation nu, one QR factorisation

        [C S / sigma, nu / sigma; I, 0] = Q [U, c; 0, r]

    gives S <- S U^-1 and x <- x + S c. The innovation's log density is -r^2 / 2 - log |det U|
    - sum log sigma. With e = y - C x and h = |C_i S|^2 after the update, a reading in use differs
    from the rest by e sigma^2 / (sigma^2 - h), or z = e / sqrt(sigma^2 - h) standard deviations.
    Any other differs by e, or z = e / sqrt(sigma^2 + h).
    """
    x, S = segment.prior
    n = len(x)
    noise = segment.process_root[:, segment.process_root.any(axis=0)]
    lower = np.eye(n + 1, n + 1)
    lower[n, n] = 0
    errors, shares = np.empty(segment.y.shape), np.empty(segment.y.shape)
    log_likelihood = 0.0
    for t, (C, y, sigma) in enumerate(zip(segment.C, segment.y, segment.deviation, strict=True)):
        rows = used & np.isfinite(y)
        upper = np.column_stack([C[rows] @ S, y[rows] - C[rows] @ x]) / sigma[rows, None]
        R = triangle(np.vstack([upper, lower]))
        S = np.linalg.solve(R[:n, :n].T, S.T).T
        x = x + S @ R[:n, n]
        log_likelihood -= R[n, n] ** 2 / 2
        log_likelihood -= np.log(np.abs(R.diagonal()[:n])).sum() + np.log(sigma[rows]).sum()
        errors[t] = y - C @ x
        shares[t] = ((C @ S / sigma[:, None]) ** 2).sum(axis=1)
        x = segment.A @ x + segment.drive[t]
        S = segment.A @ S
        if noise.size:
            S = triangle(np.hstack([S, noise]).T).T
    left = np.where(used, 1 - shares, 1 + shares)
    left[~(left > _UNCHECKED)] = np.nan
    return Fit(
        residuals=np.where(used, errors / left, errors),
        z=errors / segment.deviation / np.sqrt(left),
        log_likelihood=float(np.nan_to_num(log_likelihood, nan=-np.inf)),
        end=Belief(x, S),
    )


def tolerated(ticks: int) -> float:
    """Return the largest of `Fit.factors` that still counts as fitting.

    The root mean square of T honest z has a standard deviation of 1 / sqrt(2 T). Five of those are
    allowed, and never less than 40%, since a declared noise is seldom known better.
    """
    return 1 + max(0.4, 5 / np.sqrt(2 * ticks))
