"""How near a run comes to breaking the promise. A score above 1 is a finding."""

from typing import NamedTuple

import numpy as np

OBJECTIVES = ("outside bound", "lost", "honest named", "useless bound", "useless error")
SIGMAS = 7  # the standard deviations of noise that the promise allows for
OVER_CLEAN = 30  # faint lies and lost samples may cost several times the clean run's figure
OVER_MODEL = 10  # a sound bound may add up several terms that are each as large as the model's
ROUNDING = 1e-9  # of the state's size: a thousand times what the estimators allow for rounding
REFILL = 70  # ticks beyond a window in which `consensus` does without a restarted node's sensor
RECENT = 10  # ticks in which a noisy error comes near its usual size
CEILING = 1e300  # stands for a ratio that is infinite or not a number


class Score(NamedTuple):
    value: float
    figures: str = ""


def scores(run, scenario, end, clean, available=True):
    """Each objective's score over the ticks before `end`.

    `clean()` gives the same run without attacks and faults. It is called only where it matters.
    Unless they must be `available`, nodes need not have a useful estimate.
    """
    with np.errstate(all="ignore"):
        claimed = np.isin(run.status[:end], ("tracking", "coasting")) & ~_captured(run, end)
        model = model_alone(run, scenario, end)
        found = (
            outside_bound(run, scenario, claimed),
            lost(run, scenario, claimed),
            honest_named(run, end),
            useless("bound", run, claimed, model, clean),
            useless("error", run, claimed, model, clean),
        )
    by_name = dict(zip(OBJECTIVES, found, strict=True))
    if scenario.tracker == "consensus":  # it does not claim a bound within the model's own
        del by_name["useless bound"]
    return by_name if available else {k: by_name[k] for k in ("outside bound", "honest named")}


def _captured(run, end):
    """The search also runs on versions that have no captures."""
    return getattr(run, "captured", np.zeros_like(run.spoofed))[:end]


def _ratio(above, below):
    return np.where(above == 0, 0, np.nan_to_num(above / below, nan=CEILING, posinf=CEILING))


def _peak(values):
    return tuple(map(int, np.unravel_index(np.argmax(values), values.shape)))


def _below_one(value):
    """A sign of strain, mapped so that it guides the climb and can never be a finding."""
    return float(1 - 1 / (1 + value))


def outside_bound(run, scenario, claimed):
    """The largest error over its bound, of the norm or of one state.

    An unseen state that starts near `x0_limit` stays near its bound, and rightly so. A ratio that
    the start can explain therefore counts half, or the climb would end there.
    """
    end = len(claimed)
    errors = np.dstack([run.error[:end], np.abs(run.estimate[:end] - run.x[:end, None])])
    bounds = np.dstack([run.bound[:end], run.state_bound[:end]])
    ratios = _ratio(errors, bounds) * claimed[:, :, None]
    ratios[ratios <= np.linalg.norm(scenario.x0) / scenario.x0_limit] /= 2
    tick, node, entry = worst = _peak(ratios)
    return Score(
        float(ratios[worst]),
        f"node {node + 1} has an error of {errors[worst]:.3g} under a bound of {bounds[worst]:.3g} "
        f"in {f'state {entry}' if entry else 'the norm'} at tick {tick}; "
        f"{(ratios > 1).any(axis=(1, 2)).sum()} ticks are outside",
    )


def lost(run, scenario, claimed):
    """The ticks without an estimate after a node has had one.

    Short of that, the signs are a bound that widens and suspects that keep changing.
    """
    end = len(claimed)
    judged = np.logical_or.accumulate(claimed)
    for event in run.events:
        for number in event.get("restart", ()):
            since, own = slice(event["at"], end), number - 1
            back = np.logical_or.accumulate(claimed[since, own])
            judged[since, own] &= back
            if scenario.tracker == "consensus":
                judged[event["at"] : event["at"] + run.meta["window"] + REFILL] = False
            else:
                judged[since, own] |= run.status[since, own] == "lost"
    missing = judged & ~claimed & ~_captured(run, end)
    if missing.any():
        ticks, (tick, node) = int(missing.any(axis=1).sum()), _peak(missing)
        figures = f"{ticks} ticks without an estimate, from node {node + 1} at tick {tick}"
        return Score(1.0 + ticks, figures)
    bounds = np.where(claimed & judged, run.bound[:end], np.nan)
    widening = np.fmax.reduce(bounds[1:] / bounds[:-1], axis=None, initial=1.0)
    changes = np.diff(run.suspected[:end], axis=0).any(axis=2).sum() / claimed.shape[1]
    return Score(_below_one(np.log10(min(widening, CEILING)) + np.log10(1 + changes)))


def honest_named(run, end):
    """The ticks at which an honest node names one that has not yet been spoofed or captured.

    Short of that, the sign is the largest residual of such a sensor.
    """
    captured = _captured(run, end)
    honest = ~np.logical_or.accumulate(run.spoofed[:end] | captured)
    named = (run.suspected[:end] & ~captured[:, :, None]).any(axis=1) & honest
    if named.any():
        ticks, (tick, node) = int(named.any(axis=1).sum()), _peak(named)
        figures = f"honest sensors are named for {ticks} ticks, from {node + 1} at tick {tick}"
        return Score(1.0 + ticks, figures)
    return Score(_below_one(np.fmax.reduce(run.residual[:end][honest], initial=0.0)))


def model_alone(run, scenario, end):
    """For each tick, a bound on the state's norm from `x0_limit`, the input and the errors."""
    A = scenario.A
    powers = [np.eye(len(A))]
    for _ in range(end - 1):
        powers.append(A @ powers[-1])
    powers = np.array(powers)
    radius = np.linalg.norm(powers, axis=(1, 2)) * scenario.x0_limit
    radius += SIGMAS * np.sqrt(np.cumsum(((powers * scenario.process_noise) ** 2).sum(axis=(1, 2))))
    if scenario.B.size:
        response = np.linalg.norm(powers @ scenario.B, axis=(1, 2))
        radius[1:] += np.convolve(response, np.linalg.norm(run.u[:end], axis=1))[: end - 1]
    if scenario.model_error is not None:
        sizes, share = (
            np.linalg.norm(powers, 2, axis=(1, 2)),
            np.linalg.norm(scenario.model_error, 2),
        )
        push = 0 if scenario.disturbance is None else np.linalg.norm(scenario.disturbance)
        for tick in range(1, end):
            radius[tick] += sizes[tick - 1 :: -1] @ (share * radius[:tick] + push)
    return radius + ROUNDING * np.maximum.accumulate(radius)


def useless(name, run, claimed, model, clean):
    """The bound or the error, over both the clean run's and what the model alone gives.

    Short of a finding, the score is a mean of both ratios, so that a gain in either counts.
    """
    end = len(claimed)
    values = np.where(claimed, getattr(run, name)[:end], 0)
    over_model = _ratio(values, OVER_MODEL * model[:, None])
    possible = over_model.max() > 1
    usual = np.fmax.reduce(getattr(clean() if possible else run, name)[:end], axis=1)
    if name == "error":  # an error passes through zero, so its recent peak stands for it
        usual = np.fmax.reduce([np.roll(usual, shift) for shift in range(RECENT)])
    if not possible:  # the run's own best so far stands in for the clean run, which saves a run
        usual = np.fmin.accumulate(usual)
    usual = np.nan_to_num(usual, nan=np.inf)  # no clean estimate, so nothing to compare with
    over_clean = _ratio(values, OVER_CLEAN * usual[:, None])
    ratios = np.minimum(over_model, over_clean)
    if ratios.max() <= 1:
        return Score(float(np.sqrt(over_model.clip(max=1) * over_clean.clip(max=1)).max()))
    tick, node = worst = _peak(ratios)
    return Score(
        float(ratios[worst]),
        f"node {node + 1}'s {name} is {values[worst]:.3g} at tick {tick}, against "
        f"{usual[tick]:.3g} in the clean run and {model[tick]:.3g} from the model alone",
    )
