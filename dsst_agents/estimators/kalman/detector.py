"""The bias detector of a fitted scenario: a multiple-hypothesis test for biases that come and go.

Each hypothesis gives some sensors a bias, and predicts the readings less that bias. At each tick a
bias may start, change or end, and the likeliest hypotheses are kept. So the jump with which a bias
began is remembered for as long as nothing speaks against it. docs/detector.md has the method.

The detector reads the samples and the known input, and gives only names. The filters and the bound
never see it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.estimators.kalman.design import Design, first_readings, source_of_readings
from dsst_agents.estimators.kalman.hypotheses import (
    DURATION,
    Hypotheses,
    Moves,
    age_class,
    branched,
)
from dsst_agents.estimators.kalman.predictor import SPANS, Errors, Gains, Predictor

NOTE = (
    "Sensors are named by estimator.detector, at the rate of false alarms that it was fitted for. "
    "The declared noise and security.false_alarms do not change those names."
)
ALARM = 0.9  # the probability of a bias at which there is an alarm
RULED_OUT = 0.003  # the probability below which a rival explanation is ignored
# The logs of the chances, in a tick, that a bias changes or ends with a jump; that it turns out to
# have changed without one; and that it has gone without one, or never was a bias
_JUMPS, _CREEPS, _FADES = math.log(1 / DURATION), math.log(1e-3), math.log(1e-4)
_DRIFT = 40  # ticks over which the mean of the prediction errors follows the plant
_USUAL = 4.0  # times its expected squared distance, beyond which an error moves an estimate no more
_FARTHEST = 1e6  # spreads; a reading beyond it is no less a lie, and its square stays finite
_ASTRAY = 1e4  # a variance, or a squared distance per reading, at which the means begin again
_ROUNDED = 4.0  # times the slow error that rounding adds, by which the thresholds then rise
_SILENT = 32  # ticks without a sample, after which a sensor is not named
_SIZE_PRIOR = 4.0  # nats; about what the prior of its size costs a bias that is just detected


class Verdict(NamedTuple):
    """Each field flags sources."""

    suspects: Array
    one_of: Array  # all of them, if the readings do not fit and no bias explains that


@dataclass(eq=False, slots=True)
class Evidence:
    """All that the detector remembers. `Detector.step` returns a new one."""

    hypotheses: Hypotheses
    gains: Gains | None  # None: nothing is known of the means
    ticks: int  # since then
    silent: Array  # m: ticks since each reading came
    misfit: Array  # for each span, the mean log of the best hypothesis's squared distance

    @property
    def sizes(self) -> Array:
        """Each hypothesis's biases as thresholds judge them: less while all errors are large.

        A sudden one counts for no more than its jump, since it absorbs the honest ones that follow.
        """
        found, unrest = self.hypotheses, math.sqrt(max(1.0, math.expm1(self.misfit[-1])))
        most = np.where(np.isinf(found.age), np.inf, found.jump)
        return np.asarray(np.minimum(np.abs(found.bias), most) / unrest)


class Detector:
    """The steps of the detector, which are pure functions.

    `owner` gives each reading's source. At most `s` sources have a bias, and no `trusted` one.
    """

    def __init__(
        self, parameters: Mapping[str, Array], owner: Array, trusted: Array, s: int
    ) -> None:
        self.predictor = Predictor(parameters)
        self._owner, self._untrusted, self._s = owner, ~trusted, s
        self._membership = (owner[:, None] == np.arange(len(trusted))).astype(float)
        self._sudden, self._gradual = np.log(parameters["chances"]).tolist()
        self._spread = parameters["spread"][: len(owner)]
        self._thresholds = parameters["thresholds"] / self._spread
        self._thresholds += _ROUNDED * self.predictor.added_by_rounding
        self._misfit_thresholds = parameters["misfit_thresholds"]

    @classmethod
    def of(cls, design: Design) -> Self:
        """Return a design's detector. Its readings are in the order of the scenario's C."""
        assert design.detector
        owner = np.zeros(len(design.detector["rounding"]), int)
        owner[design.detector["order"]] = source_of_readings(design.channels)
        return cls(design.detector, owner, design.trusted, design.s)

    def start(self) -> Evidence:
        m = self.predictor.m
        honest = Hypotheses.without_bias(m, len(self.predictor.vague))
        return Evidence(honest, None, 0, np.zeros(m), np.zeros(len(SPANS)))

    def step(self, before: Evidence, y: Array, u: Array) -> Evidence:
        """Take the next tick's m readings, NaN where missing, and its known input."""
        predictor, present = self.predictor, ~np.isnan(y)
        gains = predictor.gains(before.gains, present)
        y, u = predictor.scaled(y, u)
        y = np.where(present, y, 0).clip(-_FARTHEST, _FARTHEST)

        # With no past to jump from, a bias that was there all along would pass for a jump.
        start = self._sudden if before.ticks >= SPANS[1] else -math.inf
        found, distance = self._after_jumps(before.hypotheses, y, u, gains, start)
        found = self._after_slow_changes(found, gains).without_beaten_rivals()
        misfit, readings = before.misfit, gains.prediction.readings
        misfit = misfit + (math.log1p(distance / max(readings, 1)) - misfit) / SPANS
        silent = np.where(present, 0, before.silent + 1)
        if distance > _ASTRAY * readings or gains.covariance.diagonal().max() > _ASTRAY:
            found = found._replace(means=0 * found.means)
            return Evidence(found, None, 0, silent, misfit)
        return Evidence(found, gains, before.ticks + 1, silent, misfit)

    def verdict(self, known: Evidence) -> Verdict:
        """Name each source that all likely hypotheses blame, or else a group that covers them."""
        found = known.hypotheses
        least = self._thresholds[age_class(found.age), np.arange(self.predictor.m)]
        biased = (known.sizes > least) & (known.silent < _SILENT)
        lying = biased @ self._membership > 0
        suspects, one_of = _blamed(lying, np.exp(found.score) / np.exp(found.score).sum())
        if suspects.any() or one_of.any():
            row = int(lying.any(axis=1).argmax())
            for reading in np.flatnonzero(biased[row] & np.isinf(found.jump[row])).tolist():
                alike = self._alike(found.means[row], reading, found.bias.item(row, reading))
                if (alike > suspects).any():
                    suspects, one_of = suspects > alike, one_of | alike
        misfit = not suspects.any() and (known.misfit > self._misfit_thresholds).any()
        return Verdict(suspects, self._untrusted if misfit else one_of)

    def _alike(self, means: Array, reading: int, bias: float) -> Array:
        """Flag the sources whose bias would explain the level about as well as this one does.

        Without a clear jump nothing else tells them apart. What the hypotheses gain on each other
        from tick to tick is then mostly chance.
        """
        errors = self.predictor.usual_level
        r = self.predictor.level_errors(means[None])[0]
        r[reading] += bias
        distance = errors.distance(r)
        rest = np.maximum(distance - (r @ errors.precision) ** 2 / errors.precision.diagonal(), 0)
        gain = errors.log_density(rest) - errors.log_density(distance)
        rivals = gain >= max(gain[reading] + math.log(RULED_OUT), gain[reading] / 2)
        return np.asarray((rivals @ self._membership > 0) & self._untrusted)

    def smallest_named(self) -> Array:
        """Estimate for each reading the least sudden, lasting bias that raises an alarm."""
        predictor, errors = self.predictor, self.predictor.usual_errors
        ages, sizes = np.arange(_DRIFT), np.geomspace(1, _FARTHEST, 200)
        needed = _SIZE_PRIOR - self._sudden + math.log(ALARM / (1 - ALARM))
        found = []
        for i, usual in enumerate(predictor.slow_error):
            effects = predictor.effects(np.full(len(ages), i), ages)
            distances = errors.distance(effects * (1 - 1 / _DRIFT) ** ages[:, None])
            honest = errors.log_density(errors.readings + np.outer((usual * sizes) ** 2, distances))
            evidence = (errors.log_density(np.array(errors.readings)) - honest).sum(axis=1)
            found.append(usual * sizes[:-1][evidence[:-1] < needed].max(initial=1.0))
        return np.asarray(np.maximum(found, self._thresholds[-2]) * self._spread)

    def _starts(self, found: Hypotheses, chance: float) -> Array:
        """Give the log `chance` to each reading at which a hypothesis may have a further bias."""
        lying = (found.bias != 0) @ self._membership > 0
        allowed = lying | (self._untrusted & (lying.sum(axis=1, keepdims=True) < self._s))
        return np.where(allowed[:, self._owner], chance, -np.inf)

    def _after_jumps(
        self, found: Hypotheses, y: Array, u: Array, gains: Gains, start: float
    ) -> tuple[Hypotheses, float]:
        """Score the readings by (1). Also return the best hypothesis's squared distance."""
        predictor, errors = self.predictor, gains.prediction
        present = errors.precision.diagonal() > 0
        predicted = predictor.predicted(found.means, u) + found.drift
        e = (y - found.bias - predicted) * present
        # Only a bias that was believed can end. Otherwise any jump towards the usual level would
        # pass for the end of one.
        doubted = np.isinf(found.age) & (found.score < found.score[found.unbiased])[:, None]
        jumps = np.where(doubted, -np.inf, _JUMPS)
        score = found.score + errors.log_density(errors.distance(e))
        found, unmoved = found._replace(score=score, age=found.age + 1), present
        usual = _USUAL * max(errors.readings, 1)
        for tried in count(1):  # several biases may jump at once, and each round finds one
            moves = Moves(self._starts(found, start), jumps, jumps, unmoved, sudden=True)
            found, parents, change = branched(found, e, errors, moves, predictor.slow_error)
            predicted, jumps, e = predicted[parents], jumps[parents], e[parents] - change
            # One of two jumps explains little by itself, so it need not lead.
            if not change[0].any() and (tried >= self._s or errors.distance(e[0]) < usual):
                break
            unmoved = unmoved & (change[0] == 0)
        distance = errors.distance(e)
        limited = e * np.sqrt(usual / np.maximum(distance, usual))[:, None]
        means = predictor.advanced(found.means, predicted, u) + e @ gains.gain
        found = found._replace(means=means, drift=found.drift + limited / _DRIFT)
        return self._refined(found, limited, errors), float(distance[0])

    def _refined(self, found: Hypotheses, e: Array, errors: Errors) -> Hypotheses:
        """Improve the size of each bias by recursive least squares, since one jump gives it ill."""
        at = rows, readings = np.nonzero((found.bias != 0) & (found.age > 0))
        effects = self.predictor.effects(readings, found.age[at])
        weighted = effects @ errors.precision
        information, bias, means = found.information.copy(), found.bias.copy(), found.means.copy()
        information[at] += np.vecdot(weighted, effects)
        change = np.vecdot(weighted, e[rows]) / information[at]
        bias[at] += change
        by_span = means.reshape(len(means), len(SPANS), -1)
        by_span[rows, :, readings] -= change[:, None] * self.predictor.shares(found.age[at] + 1)
        return found._replace(information=information, bias=bias, means=means)

    def _after_slow_changes(self, found: Hypotheses, gains: Gains) -> Hypotheses:
        """Score the level by (2), and allow for biases that came or went without a jump.

        The level's errors are slow, so a tick adds next to nothing to what earlier ticks showed.
        Its density therefore replaces that of the tick before, and does not accumulate.
        """
        predictor, errors = self.predictor, gains.level
        r = predictor.level_errors(found.means)
        level = errors.log_density(errors.distance(r))
        found = found._replace(score=found.score - found.level + level)
        every = np.ones(predictor.m, bool)
        moves = Moves(self._starts(found, self._gradual), _CREEPS, _FADES, every, sudden=False)
        found, parents, change = branched(found, r, errors, moves, predictor.slow_error)
        found.means.reshape(len(change), len(SPANS), -1)[:, :, : predictor.m] -= change[:, None]
        # What the drift has absorbed of a bias that is found only now is taken out of it.
        effect = change @ predictor.lasting_effects
        weighted = effect @ gains.prediction.precision
        absorbed = np.vecdot(weighted, found.drift) / (np.vecdot(weighted, effect) + 1e-300)
        return found._replace(
            score=found.score - found.score[0],
            drift=found.drift - absorbed.clip(0, 1)[:, None] * effect,
            level=errors.log_density(errors.distance(r[parents] - change)),
        )


def _blamed(lying: Array, chance: Array) -> Verdict:
    """Return the verdict from hypotheses x sources of who lies, and each hypothesis's `chance`."""
    suspects = nobody = np.zeros(lying.shape[1], bool)
    while (further := chance * (lying > suspects).any(axis=1)).sum() > ALARM:
        others, further = lying > suspects, further / further.sum()
        shares = further @ others
        if shares.max() < 1 - RULED_OUT:
            order = np.argsort(-shares, kind="stable")
            covered = further @ np.logical_or.accumulate(others[:, order], axis=1)
            group = order[: covered.searchsorted(1 - RULED_OUT) + 1]
            return Verdict(suspects, np.isin(np.arange(len(nobody)), group))
        suspects = suspects | (shares >= 1 - RULED_OUT)
    return Verdict(suspects, nobody)


def smallest_named(design: Design) -> list[float | None]:
    """Return `Detector.smallest_named` for each node, or None if it cannot be named."""
    assert design.detector
    sizes = Detector.of(design).smallest_named()[design.detector["order"]]
    by_source = np.minimum.reduceat(sizes, first_readings(source_of_readings(design.channels)))
    found: list[float | None] = [None] * design.p
    for node, size, trusted in zip(
        design.channels.nonzero()[0], by_source, design.trusted, strict=True
    ):
        found[node] = None if trusted or not design.s else float(size)
    return found


class SharedDetection:
    """A design's detector for its nodes. It caches only pure functions, `size` results of each."""

    def __init__(self, design: Design, size: int) -> None:
        assert design.detector
        self._detector, self._order = Detector.of(design), design.detector["order"]
        self._input = design.signal
        self.begin = lru_cache(1)(lambda tick: self._detector.start())
        self.step = lru_cache(size)(self._step)
        self.verdict = lru_cache(size)(self._detector.verdict)

    def _step(self, before: Evidence, readings: bytes, tick: int) -> Evidence:
        y = np.full(self._detector.predictor.m, np.nan)
        y[self._order] = np.frombuffer(readings)
        u = self._input.between(tick, tick + 1)[0] if self._input else np.zeros(0)
        return self._detector.step(before, y, u)
