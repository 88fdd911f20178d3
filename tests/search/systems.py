"""The plant, sensors and network of a case, as a scenario document without events."""

from functools import cache

import numpy as np
from scipy.linalg import block_diag

import dsst_agents as dsst
from tests.search.genes import INEXACT, SIGNED

DT = 0.1  # seconds; nothing that is judged depends on it
GROWTH = 1e4  # of an unstable mode over a run: more would drown the noise in rounding
LONG = 10_000  # ticks from which only the smallest network is cheap enough


def lead_of(case):
    """The quiet ticks before the first event. Only a restart makes them worth their cost."""
    return case["lead"] if case["restarts"] else 0


def system(case):
    ticks = lead_of(case) + int(case["length"])
    s, spare = (1, 0) if ticks > LONG else (case["s"], case["spare"])
    rng = np.random.default_rng(case["plant_seed"])
    A, seen, outputs = _dynamics(case, ticks, rng)
    n = len(A)
    C, sensors, noise = _sensors(case, 2 * s + 1 + spare, seen, outputs)
    C = np.pad(C, ((0, 0), (0, n - seen)))
    B, x0 = rng.normal(size=(n, 1)), rng.normal(size=n)
    x0 *= case["x0"] / np.linalg.norm(x0)
    if case["rotated"]:
        T = np.linalg.qr(rng.normal(size=(n, n)))[0]
        A, B, C, x0 = T @ A @ T.T, T @ B, C @ T.T, T @ x0
    plant = {"dt": DT, "A": A.tolist(), "C": C.tolist(), "sensors": sensors, "x0": x0.tolist()}
    plant["noise"] = _errors(case, noise)
    if case["slack"]:  # otherwise the default holds, which is far above every x0 here
        plant["x0_limit"] = max(case["slack"], 1.001) * case["x0"]  # clear of the norm's rounding
    if case["input"] or case["loop"]:
        plant["B"] = B.tolist()
    if case["input"]:
        plant["input"] = _input(case)
    document = {
        "seed": case["seed"],
        "ticks": ticks,
        "plant": plant,
        "network": {"graph": case["graph"]},
        "security": {"max_attacked": s},
        "estimator": {"tracker": case["tracker"]},
    }
    if case["loop"]:
        document["controller"] = {"node": 1, "lqr": {"Q": 1, "R": case["loop"]}}
    if case["tracker"] == SIGNED:
        document["security"]["signed"], document["estimator"]["tracker"] = True, "kalman"
        if case["loop"]:
            document["controller"]["node"] = list(range(1, 2 * s + 2))
    if case["tracker"] == INEXACT:
        document["estimator"]["tracker"] = "kalman"
        error = case["model_error"] * abs(A)
        signs = {
            "outward": np.sign(A),
            "inward": -np.sign(A),
            "random": rng.choice([-1, 1], A.shape),
        }
        plant["actual"] = {"A": (A + signs[case["model_signs"]] * error).tolist()}
        plant["noise"] |= {"model": error.tolist(), "disturbance": case["disturbance"]}
    return document


def _chain(pole, size, coupling):
    return pole * np.eye(size) + coupling * np.eye(size, k=1)


def _dynamics(case, ticks, rng):
    """A, the number of seen states, which come first, and a row of C that observes them all."""
    kind, seen, rate = case["dynamics"], case["seen"], case["rate"]
    stretch = case["stretch"] if case["tracker"] == "consensus" else 1
    if kind == "oscillators":
        angles = [rate * (k + 1) for k in range(seen // 2)]
        turns = [[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in angles]
        blocks = turns + [[[1.0]]] * (seen % 2)
    elif kind == "integrators":  # the coupling is that of a sampled plant, and so below 1
        blocks = [_chain(1.0, seen, min(case["coupling"] / 10, 20 / ticks))]
    elif kind == "chain":
        blocks = [_chain(1 - rate, seen * stretch, case["coupling"])]
    else:
        first = min(1 + rate, GROWTH ** (1 / ticks)) if kind == "unstable" else 1 - rate
        blocks = [[[pole]] for pole in [first, *rng.uniform(-0.9, 1, seen - 1)]]
    outputs = np.concatenate([np.eye(len(block))[0] for block in blocks])
    seen, unseen = len(outputs), case["unseen"] * stretch
    A = block_diag(*blocks, _chain(1 - case["unseen_rate"], unseen, case["coupling"]))
    if unseen and case["drives_unseen"]:
        A[-1, 0] = case["coupling"]
    return A, seen, outputs


def _sensors(case, p, seen, outputs):
    """C, the rows at each node, and each row's noise, which rises with the node's number."""
    rng = np.random.default_rng(case["sensor_seed"])
    counts = rng.integers(1, case["readings"] + 1, p)
    C = rng.normal(size=(counts.sum(), seen)).round(2)
    if case["layout"] == "sparse":
        C *= rng.random(C.shape) < 0.75  # enough that most such networks are still solvable
    firsts = np.cumsum(counts) - counts
    if case["layout"] == "redundant":
        C[firsts] = outputs
    sensors = [list(range(a + 1, a + k + 1)) for a, k in zip(firsts, counts, strict=True)]
    noise = case["noise"] * (case["spread"] or 1) ** np.sort(rng.random(p)).round(1)
    return C, sensors, np.repeat(noise, counts)


def _errors(case, noise):
    errors = {"measurement": noise.tolist(), "process": case["process"]}
    if case["tracker"] != "consensus":  # which takes none of these
        if case["calibration"]:
            errors["calibration"] = (case["calibration"] * noise).tolist()
        if case["gain"]:
            errors["gain"] = case["gain"]
        if _takes_drift():
            errors["drift"] = case["drift"]
    return errors


def _input(case):
    if case["wave"] == "constant":
        return {"kind": "constant", "value": case["input"]}
    period = DT * int(case["length"])  # slow, so that a slow state follows it
    return {"kind": case["wave"], "amplitude": case["input"], "period": period}


@cache
def _takes_drift():
    """Whether this version has the key. The search also runs on versions that do not."""
    if not hasattr(dsst.load_scenario("paper-ring"), "drift"):
        return False
    try:
        dsst.load_scenario("quadruple-tank", {"plant.noise.drift": 0})
    except dsst.InputError:
        return False
    return True
