"""Deciding whether an attack or a wrong model made the readings unexplainable, and saying so."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from dsst_agents.core.arrays import Array, rms
from dsst_agents.core.tolerances import HUGE, TINY
from dsst_agents.diagnosis.declared import Declared
from dsst_agents.diagnosis.remedies import Candidate, gains_alone, remedies
from dsst_agents.diagnosis.residuals import Fit, Segment, fit, tolerated
from dsst_agents.formats.problems import listing
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.reports import Reason, Status
from dsst_agents.protocol.summary import Cause, Diagnosis, Misfit, Remedy

JUDGED_TICKS = 200  # from the onset; enough to know a noise level to 5%
APART = 50  # this many ticks in which no node reports unexplained data end an episode
MOST_STATES = 200  # beyond this, the few dozen passes of a filter take minutes
_LEAD = 100  # ticks, beyond a window, by which the onset may precede the first complaint
_LONGEST_LEAD = 1000  # ticks to look back if the onset is not within the shorter lead
_SETTLING = 12  # ticks in which a filter that starts vague cannot yet tell a misfit
_STANDS_OUT = 10.0  # a sensor that fits this many times worse than the rest may be a liar
_MOST_ASIDE = 10  # the most liars to look for, since each costs a pass of the filter
_WORST = 3  # sensors whose figures are quoted; more would bury the advice
_LISTED = 8  # sensors or list entries that are shown before the rest is abbreviated

_WHAT: dict[Remedy, str] = {
    "noise": "the sensors are noisier than declared",
    "quantisation": "the readings are rounded to steps that are coarser than the declared noise",
    "offset": "the readings have constant offsets",
    "gain": "the sensors' gains are off",
    "dynamics": "the state does not move as the model says, so A is off or an input is missing",
}


class Evidence(NamedTuple):
    """The readings and the nodes' verdicts over T ticks from `start`: the input of `diagnose`."""

    start: int
    y: Array  # T x readings
    unexplained: Array  # T: some node said that nothing explains the data
    tracking: Array  # T: most nodes were tracking
    suspected: Array  # T x p: some node suspected this one

    @classmethod
    def of(cls, start: int, y: Array, status: Array, reason: Array, suspected: Array) -> Self:
        """Summarise the nodes' T x p statuses and reasons."""
        unexplained = np.asarray((reason == Reason.UNEXPLAINED).any(axis=1))
        tracking = 2 * (status == Status.TRACKING).sum(axis=1) > status.shape[1]
        return cls(start, y, unexplained, tracking, suspected)


def diagnose(model: Declared, meta: Meta, evidence: Evidence) -> Diagnosis | None:
    """Explain why the readings do not fit. Return None if they do, but for at most s sensors.

    Real readings are tested even if no node complained, since an estimator's tests are lax and it
    can follow a slightly wrong model outside its bound. Only a wrong model is reported then,
    because an attack that moves may touch many sensors within the ticks tested.
    """
    complaints = np.flatnonzero(evidence.unexplained)
    last = len(evidence.y) - 1
    first = max(0, last + 1 - JUDGED_TICKS)
    if complaints.size:  # judge the episode that is still going on, or else the longest
        episodes = np.split(complaints, np.flatnonzero(np.diff(complaints) > APART) + 1)
        episode = episodes[-1] if evidence.unexplained[-APART:].any() else max(episodes, key=len)
        first, last = int(episode[0]), int(episode[-1])
    elif meta["truth"] or last < APART:  # of a simulated plant, the truth says more
        return None
    if len(model.A) > MOST_STATES:
        return None
    try:
        with np.errstate(all="ignore"):
            found = _diagnose(model, meta["max_attacked"], meta["window"], evidence, first, last)
    except np.linalg.LinAlgError:  # the state has overflowed
        return None
    wrong_model = found and found["cause"] == "model" and found["remedy"]
    noise = meta["scenario"]["plant"].get("noise", {})
    if wrong_model == "dynamics" and noise.keys() & {"model", "disturbance"}:
        wrong_model = None  # that is declared, and the nodes found it within its limits
    return found if complaints.size or wrong_model else None


def _diagnose(
    model: Declared, s: int, window: int, evidence: Evidence, first: int, last: int
) -> Diagnosis | None:
    # Sensors that were suspected shortly before count as lying, and do not help find the onset.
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

    # The estimate from before the onset separates honest sensors from liars that agree.
    informed = replace(segment, prior=fit(whole.part(0, onset), believed).end)
    sound = _sound_majority(model, informed)
    result = fit(informed, believed if sound is None else sound)
    wrong = (model.owner >= 0) & (result.factors > tolerated(len(segment.y)))
    misfits = _misfits(model, result, wrong, np.where(segment.wild, y[onset:stop], 0.0))
    if len(misfits) <= (0 if sound is None else s):
        return None

    # That estimate also separates a force, which moves the state gradually, from sudden offsets.
    # An early onset may be an error that was always there and has spoiled it, so it is not used.
    from_start = evidence.start + begin + onset < APART
    judged = segment if from_start else informed
    used = _without_liars(model, s, judged, believed)
    # Nodes take a reading beyond HUGE for a lie whatever is declared, so then there is no remedy.
    curable = not (np.abs(y[:stop, used]) > HUGE).any()
    candidates = remedies(model, judged, used) if curable else []
    if curable and not from_start and (gains := gains_alone(model, whole.part(0, stop), used)):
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
    """Mark NaN as a lie (inf), not a gap, if it is most of what a sensor gave while suspected."""
    blank = np.isnan(y) & suspected
    return np.where(blank & (2 * blank.sum(axis=0) > suspected.sum(axis=0)), np.inf, y)


def _onset(z: Array) -> int:
    """Find the tick from which z is too large, as the maximum of a CUSUM that runs backwards.

    A tick counts its mean z^2, which is 1 if all fits, less a drift of 2. It is capped, so that
    one outlier does not outweigh a calm segment after it.
    """
    surprise = np.minimum(rms(z.T) ** 2, 10) - 2
    onset = int(np.argmax(np.cumsum(surprise[::-1])[::-1]))
    return 0 if onset < _SETTLING else onset


def _sound_majority(model: Declared, segment: Segment) -> Array | None:
    """Find a majority of the sensing nodes that fit as declared, and mark their readings.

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
        # Drop a tenth at a time, so that large networks take few rounds.
        most = np.sort(factors[used])[::-1][used.sum() // 10]
        used = used & without(used & (factors >= max(most, limit)))
    return None


def _without_liars(model: Declared, s: int, segment: Segment, believed: Array) -> Array:
    """Mark the readings that a remedy must explain: all but up to s suspected or far-off nodes."""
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
    """Apply the table of causes in docs/diagnosis.md. `wrong` has the rows of C that do not fit."""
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
    """List each node's worst reading. `wild` has the readings that were clipped, and else 0."""
    residuals = np.maximum(rms(result.residuals), rms(wild))
    factors = result.factors * (residuals / np.maximum(rms(result.residuals), TINY))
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
    liars = f"more than s sensors seem to lie {when} ({listing(nodes, _LISTED)}; s = {s})"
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
