"""When the decoder is to be believed, and what a node then says: two state machines without arrays.

    the decoder, first line that applies                        reason        status
    has lately skipped a tick, or is on probation               UNEXPLAINED   lost
    has a candidate that is blind, after the warm-up            TOO_FEW       lost
    has not had enough samples, and the node has said no more   FILLING       starting
    has not had enough samples                                  SETTLING      lost
    otherwise                                                   NONE          tracking

The warm-up is longer if the attack has moved in it.
There is no coasting: a tick without samples is an ordinary step of a Kalman filter.
"""

import math
from typing import NamedTuple

from dsst_agents.protocol.reports import Reason, Status

WARM_UP = 12  # ticks of samples, at most, before the first estimate
# The warm-up ends sooner if the error has come down to this share of the largest that it has been,
_NARROWED = 1e-3
_STILL_FALLING = 1.5  # and has fallen by less than this factor in the last step.
# Beside a wide prior any lie passes, so an attack that moves in the warm-up may spoil every filter.
# That shows once they have narrowed and disagree, which is given this many ticks.
_LONG_WARM_UP = 3 * WARM_UP
# A tick that nothing explains is skipped, as real recordings have bursts of those. Beyond this
# many strikes, it is the filters that are wrong.
_STRIKES = 6
_LAPSE = 16  # ticks in which one strike lapses
_PROBATION = 16  # ticks for which the data must fit again
_RECOVERED = 256  # a fit that has lasted this long wipes out the failures before it


class Widths(NamedTuple):
    """The size of the candidates' errors, around one step."""

    before: float
    after: float


class Health(NamedTuple):
    """The default is that of a node's first decoder. `stepped` and `failed` are the transitions."""

    steps: int = 0  # since the decoder was started
    probation: int = 0  # the steps that it must last, as an earlier one failed
    strikes: float = 0.0  # ticks that nothing explained, lately
    wary: int = 0  # ticks that must yet fit: one for each of those
    fed: int = 0  # steps in a row with enough sensors
    warm: bool = False  # they have brought the error down from the prior
    widest: float = 0.0  # the largest that the error has been in those steps
    moved: bool = False  # at one of them before it was warm, no fixed set of liars fitted

    @property
    def on_probation(self) -> bool:
        return self.steps < self.probation

    @property
    def reason(self) -> Reason:
        """Why the decoder is not to be believed; NONE if it is."""
        if self.wary or self.on_probation:
            return Reason.UNEXPLAINED
        if not self.fed and self.steps > WARM_UP:
            return Reason.TOO_FEW
        return Reason.NONE if self.warm else Reason.FILLING

    @property
    def may_skip(self) -> bool:
        """Whether the decoder survives if nothing explains the next tick."""
        return self.steps > 0 and self._strikes_after(skipped=True) <= _STRIKES

    def stepped(
        self, *, skipped: bool, blind: bool, widths: Widths | None, moved: bool = False
    ) -> "Health":
        """After a step of the decoder.

        skipped  nothing explained the tick's samples, so the step was made without them
        blind    some candidate hears no sensor on a mode that does not decay
        widths   may be None once the decoder is warm
        moved    the core has no candidate left
        """
        strikes = self._strikes_after(skipped=skipped)
        fed = 0 if blind else self.fed + 1
        warm = self.warm and not blind
        widest = 0.0 if blind else self.widest
        moved = not (warm or blind) and (self.moved or moved or skipped)
        if not (warm or blind):
            assert widths is not None
            widest = max(widest, widths.before)
            settled = widths.before < _STILL_FALLING * widths.after < _NARROWED * widest
            warm = fed >= _LONG_WARM_UP if moved else fed >= WARM_UP or settled
        return Health(
            steps=self.steps + 1,
            probation=self.probation,
            strikes=strikes,
            wary=math.ceil(strikes) if skipped else max(0, self.wary - 1),
            fed=fed,
            warm=warm,
            widest=widest,
            moved=moved,
        )

    def failed(self) -> "Health":
        """That of the next decoder, after this one was given up.

        Its fit must last twice as long, or a wrong model would be believed between failures.
        """
        if self.probation and self.steps < _RECOVERED:
            return Health(probation=max(self.probation, 2 * self.steps))
        return Health(probation=_PROBATION)

    def _strikes_after(self, *, skipped: bool) -> float:
        return max(0.0, self.strikes - 1 / _LAPSE) + skipped


def next_status(status: Status, reason: Reason) -> tuple[Status, Reason]:
    """What a node says that last said `status`, given the decoder's reason. It starts once."""
    if reason is Reason.NONE:
        return Status.TRACKING, reason
    if reason is not Reason.FILLING:
        return Status.LOST, reason
    if status is Status.STARTING:
        return Status.STARTING, reason
    return Status.LOST, Reason.SETTLING
