"""The decoder: from the tests, which filters stand, which sensors to leave out, whom to name.

    a filter   on                                            becomes
    intact     a sensor that it reads fails a test           fallen, with a new start
    fallen     it fails, or has read what is now doubted     fallen, with a new start
    fallen     none of its sensors is doubted                intact

    a sensor   on                                            becomes
    believed   it disagrees with the best filter             doubted
    doubted    no intact filter that stands vouches for it   named, and still doubted
    doubted    it has agreed for as long as it disagreed     believed
    doubted    it has fallen silent                          believed
    doubted    2s others are, and have lately fitted worse   believed

A fallen filter leaves out its doubted sensors. Any filter *stands* unless this tick refutes that
all its sensors are honest now. So when an attack moves, the fallen filter that misses the new
liars is there to cover the truth. A "sensor" here is a source, with all its readings.

The bound needs two things of these rules: a filter that has read no lie stands, if none of its
sensors lies now; and a named sensor's lies stay in no filter. docs/kalman.md has the proof.
"""

from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, largest, some
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.residuals import Scores

FORGIVEN_AFTER = 10  # agreeing samples, at most
# Ticks for which s + 1 sensors may disagree; fewer for more. When an attack moves, the means of the
# old liars take some 20 ticks to come down, and noise bears them out at one tick in six.
_TOO_MANY_FOR = 32
_GROSS = 8.0  # times the limit; a random lie that large is within the limit on one tick in ten
_NARROWLY = 1.4  # of a limit of 8 standard deviations: three more, so noise alone seldom hides it
_ALL = 0  # the filter that reads every sensor


class Ruling(NamedTuple):
    """One tick's result. Arrays are Boolean."""

    standing: Array  # filters: one of these is honest
    best: int  # the filter that sensors are held against, and that new starts are taken from
    failed: Array  # filters: they need a new start
    named: Array  # sources


class Suspicion(NamedTuple):
    """What the decoder remembers."""

    fallen: Array  # filters
    distrust: Array  # sources: the agreeing samples that each still owes
    accused: Array  # sources that have disagreed with every judge since they were doubted
    too_many: int  # the sensors beyond s that disagreed, summed; less one for each tick with none
    settled: "_Settled | None" = None

    @classmethod
    def none(cls, design: Design) -> Self:
        filters, sources = design.subsets.shape
        return cls(
            fallen=np.zeros(filters, bool),
            distrust=np.zeros(sources, int),
            accused=np.zeros(sources, bool),
            too_many=0,
        )

    @property
    def doubted(self) -> Array:
        return self.distrust > 0

    def reads(self, design: Design) -> Array:
        """Filters x sources."""
        if self.settled:
            return self.settled.verdict.reads
        if not some(self.fallen):
            return design.subsets
        return design.subsets & ~(self.fallen[:, None] & self.doubted)


class _Verdict(NamedTuple):
    """What this tick's tests say of each filter."""

    reads: Array  # filters x sources
    failed: Array  # a sensor that it reads fails a test
    refuted: Array  # a sensor of its subset fails on this tick's reading alone, or more than s do
    standing: Array
    intact: Array  # it stands, and has not fallen
    judges: Array  # the intact ones; for lack of any, all that stand
    best: int


class _Settled(NamedTuple):
    """A tick that changed nothing. Another with the same results of its tests has its ruling."""

    results: bytes
    verdict: _Verdict
    ruling: Ruling


def decide(
    design: Design, past: Suspicion, scores: Scores, sampled: Array, heard: Array
) -> tuple[Suspicion, Ruling] | None:
    """None if no attack on s sensors explains the data.

    `scores` are filters x sources. `sampled` marks the sources with a sample of this tick; the
    others' scores are zero. `heard` marks those that have not fallen silent.
    """
    if largest(scores.worst) <= 1 and not (past.too_many or some(past.doubted)):
        # The usual tick. With no sensor doubted, no filter is fallen and nobody is accused.
        return past, Ruling(design.hypotheses, _ALL, failed=past.fallen, named=past.accused)
    if settled := past.settled:  # as during a steady attack
        results, was, ruling = settled
        best = _ALL if was.best == _ALL else _best(was.reads, was.judges, scores)
        if _results(design, scores, best, sampled, heard) == results:
            return past, Ruling(ruling.standing, best, ruling.failed, ruling.named)
    verdict = _judge_filters(design, past, scores)
    if verdict is None:
        return None

    # The best filter passes its own tests and reads every trusted sensor, so none of those is here.
    disagrees = scores.worst[verdict.best] > 1
    distrust = _distrust(past, scores, verdict.best, disagrees, sampled) * heard
    distrust = _with_blame(design, distrust, scores, verdict)
    distrust = _at_most(2 * design.s, distrust, scores.recent[verdict.best])
    doubted = distrust > 0
    excess = int((scores.ongoing[verdict.best] > 1).sum()) - design.s
    too_many = past.too_many + excess if excess > 0 else max(0, past.too_many - 1)
    if too_many > _TOO_MANY_FOR:
        return None

    accused = doubted & (past.accused | _contradicted(design, scores, verdict, doubted))
    failed = verdict.failed | _to_renew(design, past, scores, verdict, doubted)
    suspicion = Suspicion(
        fallen=(past.fallen | failed) & (design.subsets & doubted).any(axis=1),
        distrust=distrust,
        accused=accused,
        too_many=too_many,
    )
    named = _named(design, suspicion, scores, verdict)
    ruling = Ruling(verdict.standing, verdict.best, failed=failed, named=named)
    # With no failure and at most s doubted, no rule above has ranked sensors by their scores.
    unranked = not failed.any() and doubted.sum() <= design.s
    if unranked and _state(suspicion) == _state(past):
        results = _results(design, scores, verdict.best, sampled, heard)
        suspicion = suspicion._replace(settled=_Settled(results, verdict, ruling))
    return suspicion, ruling


def _state(suspicion: Suspicion) -> tuple[bytes, bytes, bytes, int]:
    fallen, distrust, accused, too_many, _ = suspicion
    return fallen.tobytes(), distrust.tobytes(), accused.tobytes(), too_many


def _results(design: Design, scores: Scores, best: int, sampled: Array, heard: Array) -> bytes:
    """Every comparison that the rules make of the scores."""
    now, _, worst, strict, ongoing = scores
    results = (
        worst > 1,
        now > 1,
        np.logical_or.reduce(design.subsets & (now >= _NARROWLY), axis=1),
        worst[best] > 1,
        strict[best] <= 1,
        now[best] > _GROSS,
        ongoing[best] > 1,
        sampled,
        heard,
    )
    return b"".join(map(np.ndarray.tobytes, results))


def _best(reads: Array, judges: Array, scores: Scores) -> int:
    misfit = np.vecdot(reads * scores.worst, scores.worst)
    return int(np.where(judges, misfit, np.inf).argmin())


def _judge_filters(design: Design, past: Suspicion, scores: Scores) -> _Verdict | None:
    """None if no filter stands."""
    reads = past.reads(design)
    failed = np.asarray((reads & (scores.worst > 1)).any(axis=1))
    if not past.fallen[_ALL]:  # it has read whatever an intact filter has failed on
        failed[_ALL] |= (failed & ~past.fallen).any()
    lying_now = scores.now > 1
    refuted = (design.subsets & lying_now).any(axis=1) | (lying_now.sum(axis=1) > design.s)
    passed = ~failed & ~refuted
    standing = passed & design.hypotheses
    if not standing.any():
        return None
    intact = standing & ~past.fallen
    judges = intact if intact.any() else standing
    best = _ALL if passed[_ALL] and not past.fallen[_ALL] else _best(reads, judges, scores)
    return _Verdict(
        reads=reads,
        failed=failed,
        refuted=refuted,
        standing=standing,
        intact=intact,
        judges=judges,
        best=best,
    )


def _distrust(
    past: Suspicion, scores: Scores, best: int, disagrees: Array, sampled: Array
) -> Array:
    """One more for each sample that disagrees with the best filter, one less for each that fits."""
    still_gross = past.doubted & (scores.now[best] > _GROSS)  # the end of such a lie will be plain
    owed = disagrees & ~still_gross
    repaid = sampled & (scores.strict[best] <= 1) & past.doubted
    return np.minimum(past.distrust + owed - repaid, FORGIVEN_AFTER)


def _with_blame(design: Design, distrust: Array, scores: Scores, verdict: _Verdict) -> Array:
    """With a doubted sensor in each failed filter, even if none disagrees with the best outright.

    Otherwise the filter would be intact again at once, and read the same lie.
    """
    distrust = distrust.copy()
    for failed in np.flatnonzero(verdict.failed).tolist():
        reads = verdict.reads[failed]
        if (reads & (distrust > 0)).any():
            continue
        candidates = reads & ~design.trusted
        unvouched = candidates & ~verdict.reads[verdict.best]
        if unvouched.any():
            distrust[np.argmax(np.where(unvouched, scores.worst[verdict.best], -1))] = 1
        elif candidates.any():
            distrust[np.argmax(np.where(candidates, scores.worst[failed], -1))] = 1
    return distrust


def _at_most(count: int, distrust: Array, recent: Array) -> Array:
    """Only the `count` doubted sensors that have lately fitted worst stay so.

    A move involves 2s sensors. An attack that moves on before those are believed again would
    otherwise leave the fallen filters nothing to read.
    """
    kept = np.zeros(len(distrust), bool)
    kept[np.argsort(np.where(distrust > 0, -recent, np.inf))[:count]] = True
    return distrust * kept


def _contradicted(design: Design, scores: Scores, verdict: _Verdict, doubted: Array) -> Array:
    """The sensors that disagree with every filter that may be the honest one.

    Those are the judges; and when an attack moves, a filter that fell for another sensor's lie.
    """
    held = design.subsets & doubted
    for_another = held.sum(axis=1, keepdims=True) > held
    may_be_honest = verdict.judges[:, None] | (verdict.standing[:, None] & for_another)
    return np.asarray(((scores.worst > 1) | ~may_be_honest).all(axis=0))


def _to_renew(
    design: Design, past: Suspicion, scores: Scores, verdict: _Verdict, doubted: Array
) -> Array:
    """The filters that need a new start, though they may have failed no test."""
    tainted = (verdict.reads & doubted).any(axis=1)
    # A fallen filter knows less and less of what it leaves out. If it came to miss a lie that the
    # others still see, it would stand and widen the bound; so it is renewed when that is near.
    fading = verdict.refuted & ((design.subsets * scores.now).max(axis=1) < _NARROWLY)
    fading[_ALL] = False  # the bound does not rest on it
    # Only an intact filter that stands may keep what it has read of a doubted sensor.
    return (tainted & (past.fallen | verdict.refuted)) | (fading & past.fallen)


def _named(design: Design, suspicion: Suspicion, scores: Scores, verdict: _Verdict) -> Array:
    """The doubted sensors that no judge reads, and against which the evidence is enough."""
    # Where no intact filter leaves out more than s sensors, what they all leave out is a liar.
    conclusive = verdict.intact.any() and bool(
        ((~design.subsets[verdict.intact]).sum(axis=1) <= design.s).all()
    )
    charged = suspicion.doubted if conclusive else suspicion.accused
    named = charged & ~verdict.reads[verdict.judges].any(axis=0)
    if named.sum() > design.s:  # the attack has moved: name those that lie now
        ranking = np.argsort(np.where(named, -scores.recent[verdict.best], np.inf))
        named[ranking[design.s :]] = False
    return named
