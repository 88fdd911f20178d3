"""A small noisy plant, and textbook filters to hold `kalman` against."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

import dsst_agents as dsst
from dsst_agents.core.inputs import Input
from dsst_agents.estimators import load_model
from dsst_agents.estimators.kalman.fresh import FreshCorrector, Prediction
from dsst_agents.planning import make_plan
from tests.plants import assert_promise, rotation, scenario

A = block_diag(rotation(0.2), [[0.95]])
C = np.random.default_rng(0).normal(size=(6, 3))
SIGMA = 0.01
NOISE = {"measurement": SIGMA, "process": 0.005}


def case(events=(), ticks=120, graph="ring", s=1, A=A, C=C, plant=None, **more):
    plant = {"noise": NOISE, **(plant or {})}
    more.setdefault("estimator", {"tracker": "kalman"})
    return scenario(A, C, s, graph, ticks=ticks, events=events, plant=plant, **more)


def simulate(*arguments, **options):
    run = dsst.simulate(case(*arguments, **options))
    assert (run.status == "tracking").any()
    assert_promise(run)
    return run


def model(*arguments, **options):
    return load_model(make_plan(case(*arguments, **options)).design.to_bytes())


def spoof(at, nodes, attack="bias", size=20 * SIGMA, **more):
    return {"at": at, "spoof": nodes, "attack": attack, "size": size, **more}


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def ever_suspected(run, start=0):
    return set((np.flatnonzero(run.suspected[start:].any(axis=(0, 1))) + 1).tolist())


def correct(x, P, y, C, R):
    """The textbook update, on the readings that are not NaN."""
    seen = ~np.isnan(y)
    H, R = C[seen], R[np.ix_(seen, seen)]
    gain = np.linalg.solve(H @ P @ H.T + R, H @ P).T
    kept = np.eye(len(x)) - gain @ H
    return x + gain @ (y[seen] - H @ x), kept @ P @ kept.T + gain @ R @ gain.T


def informed(plant, run, ages, prior):
    """At each tick, the optimal estimate from the honest readings that are at least `ages` old."""
    A, C, oldest = plant.A, plant.C, max(ages)
    Q, R = np.diag(plant.process_noise**2), np.diag(plant.measurement_noise**2)
    Q = Q if plant.process_covariance is None else plant.process_covariance
    R = R if plant.measurement_covariance is None else plant.measurement_covariance
    pushes, y = np.zeros((run.ticks, len(A))), run.y - (0 if plant.offset is None else plant.offset)
    if plant.input:
        u = Input(plant.input, plant.dt).between(0, run.ticks)
        pushes, y = u @ plant.B.T, y - (0 if plant.D is None else u @ plant.D.T)
    for node, rows in enumerate(plant.sensors):
        y[np.ix_(run.spoofed[:, node], rows)] = np.nan
    settled, estimates = (
        (np.zeros(len(A)), prior**2 * np.eye(len(A))),
        np.full(pushes.shape, np.nan),
    )
    for now in range(oldest, run.ticks):
        x, P = settled
        for tick in range(now - oldest, now + 1):
            x, P = correct(x, P, np.where(np.array(ages) <= now - tick, y[tick], np.nan), C, R)
            estimates[now] = x
            x, P = A @ x + pushes[tick], A @ P @ A.T + Q
            if tick == now - oldest:
                settled = x, P
    return estimates


def one_filter(A, C, noise, **plant):
    """A model with s = 0, so that one filter reads every sensor. Its second node is a relay."""
    sensors = [list(range(1, len(C) + 1)), []]
    return model(A=A, C=C, s=0, graph="path", plant={"noise": noise, "sensors": sensors, **plant})


def follow(kalman, readings, start=0):
    """The supervised decoder after a row of readings for each tick from `start`, with no links."""
    supervised = kalman.begin(start)
    for y in readings:
        supervised = supervised.step(kalman.system, np.array(y, float))
    return supervised


def history(kalman, readings):
    """The decoder after each row of readings."""
    supervised, decoders = kalman.begin(0), []
    for y in readings:
        supervised = supervised.step(kalman.system, np.array(y, float))
        decoders.append(supervised.decoder)
    return decoders


def level(sensors, s=1, **noise):
    """Like sensors on one state that walks at random. Its prior and their noise have variance 1."""
    plant = {"noise": {"measurement": 1, "process": 0.1, **noise}, "x0": [0], "x0_limit": 7}
    return model(A=[[1]], C=np.ones((sensors, 1)), s=s, plant=plant)


def claim(kalman, supervised, age=0):
    """The estimate's filter's state `age` ticks after the last readings, with both bounds."""
    decoder, now = supervised.decoder, supervised.tick - 1 + age
    assert decoder and not supervised.health.strikes and not supervised.health.probation
    choice = kalman.choice(decoder)
    nothing = np.full((age, len(kalman.design.C)), np.nan)
    x = FreshCorrector(kalman.system).estimate(
        Prediction(kalman.system, choice, now), lambda a, b: nothing[: b - a]
    )
    return x[: kalman.design.n], *kalman.bounds(decoder, now).of(x[: kalman.design.n])


def uncapped(supervised):
    """Without the model's own set, so that a bound rests on the filters alone."""
    return replace(supervised, decoder=replace(supervised.decoder, prior=None))


def core(supervised):
    """The filters, as long as none has failed."""
    assert not supervised.decoder.scored.rows.standby.any()
    return supervised.decoder.scored.bank


def holds(bank, row=0):
    """Whether that filter's gain will serve for the next step too."""
    return bool(bank.gains.until[row] > bank.steps)


def repeats(bank, row=0):
    """The steps for which that filter's gain has been reused."""
    return bank.steps - 1 - bank.gains.made[row]


def assert_covered(truth, estimate, bound, state_bound):
    error = estimate - np.array(truth, float)
    assert np.linalg.norm(error) <= bound
    assert (np.abs(error) <= state_bound).all()
