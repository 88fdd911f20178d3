"""From the ticks at which nodes could not explain the data, to a diagnosis."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.tolerances import TINY
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.diagnosis.remedies import Candidate, gains_alone, remedies
from dsst_agents.diagnosis.residuals import Fit, Segment, fit, tolerated
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.reports import Reason, Status
from dsst_agents.protocol.summary import Cause, Diagnosis, Misfit, Remedy

JUDGED_TICKS = 200  # from the onset; enough to know a noise level to 5%
APART = 50  # ticks without a complaint, which end an episode
MOST_STATES = 200  # beyond this, the few dozen passes of a filter take minutes
_LEAD = 100  # ticks, beyond a window, by which the onset may precede the first complaint
_LONGEST_LEAD = 1000
_SETTLING = 12  # ticks in which a filter that starts vague cannot yet tell a misfit
_STANDS_OUT = 10.0  # times the others' largest factor: such a sensor may be one of the s liars
_MOST_ASIDE = 10  # of those that are looked for, at a pass of the filter each
_WORST = 3  # sensors with their figures
_LISTED = 8  # sensors by number, or entries of a list to declare

_WHAT: dict[Remedy, str] = {
    "noise": "the sensors are noisier than declared",
    "quantisation": "the readings are rounded to steps that are coarser than the declared noise",
    "offset": "the readings have constant offsets",
    "gain": "the sensors' gains are off",
    "dynamics": "the state does not move as the model says, so A is off or an input is missing",
}


class Evidence(NamedTuple):
    """What the monitor has of T ticks from `start`."""

    start: int
    y: Array  # T x readings
    unexplained: Array  # T: some node said that nothing explains the data
    tracking: Array  # T: most nodes were
    suspected: Array  # T x p: by some node

    @classmethod
    def of(cls, start: int, y: Array, status: Array, reason: Array, suspected: Array) -> Self:
        """From the nodes' T x p statuses and reasons."""
        unexplained = np.asarray((reason == Reason.UNEXPLAINED).any(axis=1))
        tracking = 2 * (status == Status.TRACKING).sum(axis=1) > status.shape[1]
        return cls(start, y, unexplained, tracking, suspected)


def diagnose(model: Declared, meta: Meta, evidence: Evidence) -> Diagnosis | None:
    """None if the readings fit, or if at most s sensors do not."""
    s, window = meta["max_attacked"], meta["window"]
    if not evidence.unexplained.any():  # a simulated plant is as declared
        return None if meta["truth"] else _audit(model, s, window, evidence)
    # The episode in which the evidence ends, or else the longest.
    complaints = np.flatnonzero(evidence.unexplained)
    episodes = np.split(complaints, np.flatnonzero(np.diff(complaints) > APART) + 1)
    ongoing = evidence.unexplained[-APART:].any()
    episode = episodes[-1] if ongoing else max(episodes, key=len)
    return _guarded(model, s, window, evidence, int(episode[0]), int(episode[-1]))


def _audit(model: Declared, s: int, window: int, evidence: Evidence) -> Diagnosis | None:
    """For readings of which no node complained: is the model wrong all the same?

    An estimator's tests are lax, so it can follow a model that is a little off, outside its bound.
    Nothing is said of attacks, since one that moves may touch many sensors within the segment.
    """
    last = len(evidence.y) - 1
    if last < APART:
        return None
    found = _guarded(model, s, window, evidence, max(0, last + 1 - JUDGED_TICKS), last)
    return found if found and found["cause"] == "model" and found["remedy"] else None


def _guarded(
    model: Declared, s: int, window: int, evidence: Evidence, first: int, last: int
) -> Diagnosis | None:
    if len(model.A) > MOST_STATES:
        return None
    try:
        with np.errstate(all="ignore"):
            return _diagnose(model, s, window, evidence, first, last)
    except np.linalg.LinAlgError:  # the state has overflowed
        return None


def _diagnose(
    model: Declared, s: int, window: int, evidence: Evidence, first: int, last: int
) -> Diagnosis | None:
    # Those named shortly before are taken to be lying already, and say nothing of the onset.
    before = (evidence.suspected & evidence.tracking[:, None])[max(0, first - APART) : first]
    named = [*(np.flatnonzero(row) for row in before if 0 < row.sum() <= s)][-1:]
    believed = (model.owner >= 0) & ~np.isin(model.owner, named)

    for lead in (window + _LEAD, _LONGEST_LEAD):
        begin = max(0, first - min(lead, _LONGEST_LEAD))
        ticks = slice(begin, first + JUDGED_TICKS)
        y = _with_lies(evidence.y[ticks], evidence.suspected[ticks][:, model.owner])
        whole = Segment.of(model, evidence.start + begin, y)
        latest = first if evidence.unexplained[first] else last
        onset = _onset(fit(whole.part(0, latest + 1 - begin), believed).z[:, believed])
        if onset >= APART or not begin:
            break
    stop = min(last + 1 - begin, onset + JUDGED_TICKS)
    segment = whole.part(onset, stop)

    # Knowing the state at the onset tells liars who agree with each other from the honest.
    informed = replace(segment, prior=fit(whole.part(0, onset), believed).end)
    sound = _sound_majority(model, informed)
    result = fit(informed, believed if sound is None else sound)
    wrong = (model.owner >= 0) & (result.factors > tolerated(len(segment.y)))
    misfits = _misfits(model, result, wrong, np.where(segment.wild, y[onset:stop], 0.0))
    if len(misfits) <= (0 if sound is None else s):
        return None

    # It also tells a force, which moves the state gradually, from offsets that come at once.
    # An error that was there from the start may show only after some ticks, and spoil it.
    from_start = evidence.start + begin + onset < APART
    judged = segment if from_start else informed
    used = _without_liars(model, s, judged, believed)
    candidates = remedies(model, judged, used)
    if not from_start and (gains := gains_alone(model, whole.part(0, stop), used)):
        candidates, from_start = gains, True  # they were off all along, and the signal has grown
    cause = _cause(model.C[wrong], sound is not None, from_start, candidates)
    if cause == "attack" and not from_start:  # no declaration fits both before and after
        candidates = []
    if cause == "model":  # the liars are no fault of the model's
        misfits = [each for each in misfits if each["node"] - 1 in model.owner[used]] or misfits
    diagnosis: Diagnosis = {
        "cause": cause,
        "since": evidence.start + begin + onset,
        "until": evidence.start + last,
        "misfits": misfits,
        "remedy": candidates[0].remedy if candidates else None,
        "declare": candidates[0].declare if candidates else {},
        "text": "",
    }
    diagnosis["text"] = sentence(diagnosis, s, ongoing=last >= len(evidence.y) - APART)
    return diagnosis


def _with_lies(y: Array, suspected: Array) -> Array:
    """NaN is a missing reading, unless it is most of what a sensor gave while it was suspected."""
    blank = np.isnan(y) & suspected
    return np.where(blank & (2 * blank.sum(axis=0) > suspected.sum(axis=0)), np.inf, y)


def _onset(z: Array) -> int:
    """The tick from which z is too large, by the maximum of a CUSUM that runs backwards.

    A tick counts its mean z^2, which is 1 if all fits, less a drift of 2. It is capped, so that
    one outlier does not outweigh a calm segment after it.
    """
    surprise = np.minimum(rms(z.T) ** 2, 10) - 2
    onset = int(np.argmax(np.cumsum(surprise[::-1])[::-1]))
    return 0 if onset < _SETTLING else onset


def _sound_majority(model: Declared, segment: Segment) -> Array | None:
    """The readings of more than half of the sensing nodes that fit as declared, if such are found.

    Each round drops the worst nodes. A liar drags the estimate, so some of those are honest, and
    are taken back at the end.
    """
    read = used = model.owner >= 0
    nodes, limit = len(set(model.owner[read])), tolerated(len(segment.y))

    def without(flagged: Array) -> Array:
        return ~np.isin(model.owner, model.owner[flagged])

    while 2 * len(set(model.owner[used])) > nodes:
        factors = fit(segment, used).factors
        worst = factors[used].max()
        if worst <= limit:
            return read & without(factors > limit)
        ranked = np.sort(factors[used])[::-1]
        most = ranked[
            len(ranked) // 10
        ]  # a tenth at a time, so that large networks take few rounds
        used = used & without(used & (factors >= max(most, limit)))
    return None


def _without_liars(model: Declared, s: int, segment: Segment, believed: Array) -> Array:
    """A remedy need not explain up to s nodes: those named, and those far worse than the rest."""
    spare = s - len(set(model.owner[~believed].tolist()) - {-1})
    kept = rest = believed
    factors = fit(segment, rest).factors
    for _ in range(min(spare, _MOST_ASIDE)):
        rest = rest & (model.owner != model.owner[np.argmax(np.where(rest, factors, -1))])
        if not rest.any():
            break
        factors = fit(segment, rest).factors
        if factors[kept & ~rest].max() > _STANDS_OUT * factors[rest].max():
            kept = rest
    return kept


def _cause(
    wrong: Array, sound_majority: bool, from_start: bool, candidates: Sequence[Candidate]
) -> Cause:
    """`wrong` has the rows of C that do not fit. docs/diagnosis.md has these rules as a table."""
    remedy = candidates[0].remedy if candidates else None
    if remedy == "quantisation" or (remedy == "gain" and from_start):
        return "model"
    if sound_majority:
        # Process noise explains any readings that do not check each other, which shows nothing.
        agree = remedy == "dynamics" and np.linalg.matrix_rank(wrong) < len(wrong)
        return "either" if agree else "attack"
    if from_start or remedy in ("dynamics", "noise"):
        return "model"
    return "attack" if remedy else "either"


def _misfits(model: Declared, result: Fit, wrong: Array, wild: Array) -> list[Misfit]:
    """The worst reading of each node. `wild` has the readings that were cut off, and else 0."""
    residuals = np.maximum(rms(result.residuals), rms(wild))
    factors = result.factors * residuals / np.maximum(rms(result.residuals), TINY)
    residuals[np.isinf(wild).any(axis=0)] = np.inf
    noisy = model.measurement + model.calibration + model.gain > 0
    found: dict[int, Misfit] = {}
    for reading in sorted(np.flatnonzero(wrong).tolist(), key=lambda k: -factors[k]):
        node = int(model.owner[reading]) + 1
        finite = np.isfinite([residuals[reading], factors[reading]]).all()
        residual = float(residuals[reading]) if finite else None
        factor = float(factors[reading]) if finite and noisy[reading] else None
        found.setdefault(node, Misfit(node=node, residual=residual, factor=factor))
    return list(found.values())


def sentence(diagnosis: Diagnosis, s: int, ongoing: bool) -> str:
    since, misfits, remedy = diagnosis["since"], diagnosis["misfits"], diagnosis["remedy"]
    when = f"from tick {since}" + ("" if ongoing else f" to {diagnosis['until']}")
    nodes = sorted(misfit["node"] for misfit in misfits)
    more = f" and {len(nodes) - _LISTED} more" if nodes[_LISTED:] else ""
    liars = f"more than s sensors seem to lie {when} ({', '.join(map(str, nodes[:_LISTED]))}{more}"
    liars += f"; s = {s})"
    model = "the model or the declared noise does not fit"
    worst = f"The sensors that fit worst: {'; '.join(map(_misfit, misfits[:_WORST]))}."
    if diagnosis["cause"] == "model":
        why = f": {_WHAT[remedy]}" if remedy else ""
        return f"{_capital(model)} {when}{why}. {worst} {_capital(_cure(diagnosis))}."
    if diagnosis["cause"] == "either":
        return (
            f"Either {model}, or {liars}; the data cannot tell which. {worst} "
            f"If they are honest, {_cure(diagnosis)}."
        )
    doubt = f" If they are honest, {_WHAT[remedy]}: {_cure(diagnosis)}." if remedy else ""
    return f"{_capital(liars)}. {worst}{doubt}"


def _misfit(misfit: Misfit) -> str:
    if misfit["residual"] is None:
        return f"{misfit['node']} (not finite)"
    size = f"{misfit['node']}, off by {_short(misfit['residual'])}"
    if misfit["factor"] is None:
        return f"{size} (no noise is declared)"
    return f"{size} ({_short(misfit['factor'])} times its noise)"


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _short(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _cure(diagnosis: Diagnosis) -> str:
    if not diagnosis["declare"]:
        return (
            "check A, C, dt and the order of the readings, since no one declaration makes them fit"
        )
    ((key, value),) = diagnosis["declare"].items()
    shown = json.dumps(value)
    if isinstance(value, list) and value[_LISTED:]:
        shown = f"{json.dumps(value[:_LISTED])[:-1]}, ...], in full under `declare` in --json"
    if diagnosis["remedy"] == "dynamics":
        return f"declare {key}: {shown}, or correct A, plant.input or plant.unknown_input"
    return f"declare {key}: {shown}"
