"""The status logic of `kalman`: whether the decoder can be trusted, and which sources are silent.

    the decoder (the first line that applies)                   reason        status
    has lately skipped a tick, or is on probation               UNEXPLAINED   lost
    has an undetectable candidate, after the warm-up            TOO_FEW       lost
    has had too few samples, and the node is still starting     FILLING       starting
    has had too few samples                                     SETTLING      lost
    otherwise                                                   NONE          tracking

There is no coasting: a tick without samples is an ordinary step of a Kalman filter.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, every
from dsst_agents.protocol.reports import Reason, Status

WARM_UP = 12  # ticks of samples, at most, before the first estimate
# The warm-up ends sooner if the error has come down to this share of the largest that it has been,
_NARROWED = 1e-3
_STILL_FALLING = 1.5  # and has fallen by less than this factor in the last step.
# Beside a wide prior any lie passes, so an attack that moves in the warm-up may spoil every filter.
# That shows once they have narrowed and disagree, which is given this many ticks. So is an error
# that a declared model error lets narrow only slowly.
LONG_WARM_UP = 3 * WARM_UP
# A tick that nothing explains is skipped, as real recordings have bursts of those. Beyond this
# many strikes, it is the filters that are wrong.
_STRIKES = 6
_LAPSE = 16  # ticks in which one strike lapses
_PROBATION = 16  # ticks for which the data must fit again
_RECOVERED = 256  # a fit that has lasted this long wipes out the failures before it
_SILENT_AFTER = 12  # ticks without a sample: as long as a stream that has stopped is waited for
_GAPS = 4  # plus this many of a source's own gaps, so that it may lose three samples in a row
_OUTAGE = 32  # more ticks for an outage to end, if only the grouping makes a filter undetectable
_FADING = 0.9  # a remembered gap shrinks by this factor with each sample


class Widths(NamedTuple):
    """The norm of the candidates' covariance roots, before and after one step."""

    before: float
    after: float


class Health(NamedTuple):
    """A state machine that decides whether the decoder is trusted. `Health()` is the start."""

    steps: int = 0  # since the decoder was started
    probation: int = 0  # the steps for which it must fit, since an earlier decoder failed
    strikes: float = 0.0  # a leaky count of the ticks that no filter explained
    recovery: int = 0  # ticks that must still fit before tracking resumes: one for each strike
    observed: int = 0  # steps in a row with enough sensors
    warm: bool = False  # the warm-up is over: those steps have brought the error down
    peak_width: float = 0.0  # the largest that the error has been in those steps
    moved: bool = False  # during the warm-up, no fixed set of liars fitted at some step

    @property
    def on_probation(self) -> bool:
        return self.steps < self.probation

    @property
    def reason(self) -> Reason:
        """Why the decoder cannot be trusted, or NONE if it can."""
        if self.recovery or self.on_probation:
            return Reason.UNEXPLAINED
        if not self.observed and self.steps > WARM_UP:
            return Reason.TOO_FEW
        return Reason.NONE if self.warm else Reason.FILLING

    @property
    def may_skip(self) -> bool:
        """Whether the decoder survives if nothing explains the next tick."""
        return self.steps > 0 and self._strikes_after(skipped=True) <= _STRIKES

    def stepped(
        self,
        *,
        skipped: bool,
        blind: bool,
        widths: Widths | None,
        moved: bool = False,
        narrowing: bool = False,
    ) -> "Health":
        """After a step of the decoder.

        skipped    nothing explained the tick's samples, so the step was made without them
        blind      some candidate hears no sensor on a mode that does not decay
        widths     may be None once the decoder is warm
        moved      the core has no candidate left
        narrowing  under a model error, the readings are still bringing the error down
        """
        strikes = self._strikes_after(skipped=skipped)
        observed = 0 if blind else self.observed + 1
        warm = self.warm and not blind
        peak_width = 0.0 if blind else self.peak_width
        moved = not (warm or blind) and (self.moved or moved or skipped)
        if not (warm or blind):
            assert widths is not None
            peak_width = max(peak_width, widths.before)
            settled = widths.before < _STILL_FALLING * widths.after < _NARROWED * peak_width
            warm = (
                observed >= LONG_WARM_UP if moved or narrowing else observed >= WARM_UP or settled
            )
        return Health(
            steps=self.steps + 1,
            probation=self.probation,
            strikes=strikes,
            recovery=math.ceil(strikes) if skipped else max(0, self.recovery - 1),
            observed=observed,
            warm=warm,
            peak_width=peak_width,
            moved=moved,
        )

    def failed(self) -> "Health":
        """Return the health of the next decoder, after this one was abandoned.

        Its probation doubles, or a wrong model would be trusted between failures.
        """
        if self.probation and self.steps < _RECOVERED:
            return Health(probation=max(self.probation, 2 * self.steps))
        return Health(probation=_PROBATION)

    def _strikes_after(self, *, skipped: bool) -> float:
        return max(0.0, self.strikes - 1 / _LAPSE) + skipped


def next_status(status: Status, reason: Reason) -> tuple[Status, Reason]:
    """Return the next status and reason, from the last status. No node returns to `starting`."""
    if reason is Reason.NONE:
        return Status.TRACKING, reason
    if reason is not Reason.FILLING:
        return Status.LOST, reason
    if status is Status.STARTING:
        return Status.STARTING, reason
    return Status.LOST, Reason.SETTLING


class Timeouts(NamedTuple):
    """Detects silent sources, with a timeout for each that follows its own sampling rate."""

    silence: Array  # ticks since each source's last sample; infinite before the first
    gap: Array  # the longest of its recent gaps between samples
    heard: Array  # it has not timed out
    regular: bool = False  # every source has a sample at every tick

    @classmethod
    def unheard(cls, sources: int) -> Self:
        return cls(
            silence=np.full(sources, np.inf), gap=np.zeros(sources), heard=np.zeros(sources, bool)
        )

    @property
    def heard_lately(self) -> Array:
        """Flag the sources that are heard, or that timed out at most _OUTAGE ticks ago."""
        return self.silence <= _allowed_silence(self.gap) + _OUTAGE

    def after(self, sampled: Array) -> "Timeouts":
        """Update for a tick at which the `sampled` sources had a sample."""
        if self.regular and every(sampled):
            return self
        # An outage counts as a gap of at most twice the silence that was allowed.
        ended = np.minimum(self.silence, 2 * _allowed_silence(self.gap)) * (self.silence < np.inf)
        gap = np.where(sampled, np.maximum(np.floor(_FADING * self.gap), ended), self.gap)
        silence = np.where(sampled, 0, self.silence + 1)
        return Timeouts(
            silence=silence,
            gap=gap,
            heard=silence <= _allowed_silence(gap),
            regular=not (silence + gap).any(),
        )


def _allowed_silence(gap: Array) -> Array:
    return _SILENT_AFTER + _GAPS * gap
