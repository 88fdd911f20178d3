"""Plants and scenarios for tests, built without the product's design code."""

import numpy as np
from scipy.linalg import block_diag, expm

import dsst_agents as dsst


def rotation(angle, radius=1.0):
    return radius * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def jordan(eigenvalue, size, coupling=1.0):
    return eigenvalue * np.eye(size) + coupling * np.eye(size, k=1)


def oscillators(frequencies, dt):
    return block_diag(*(rotation(frequency * dt) for frequency in frequencies))


def pushed_oscillator():
    """A, C and 300 noisy readings. From tick 100 a force acts that A omits."""
    C = np.array([[1, 0], [0, 1], [1, 1], [1, -1], [2, 1], [1, 2]])
    step = expm(0.02 * np.array([[0, 1, 0], [-4, 0, 1], [0, 0, 0]]))
    x = [np.array([1.0, 0, 0])]
    for tick in range(1, 300):
        x.append(step @ x[-1] + [0, 0, 5 * (tick == 100)])
    log = np.array(x)[:, :2] @ C.T + 1e-3 * np.random.default_rng(0).normal(size=(300, 6))
    return step[:2, :2], C, log


def disguised(A, rng):
    """The same dynamics in well-conditioned but otherwise arbitrary coordinates."""
    basis = np.linalg.qr(rng.normal(size=A.shape))[0] * rng.uniform(0.5, 2, len(A))
    return basis @ A @ np.linalg.inv(basis), np.linalg.inv(basis)


def document(A, C, s, graph="ring", dt=0.02, ticks=400, events=(), seed=0, plant=None, **more):
    return {
        "seed": seed,
        "ticks": ticks,
        "plant": {
            "dt": dt,
            "A": np.asarray(A).tolist(),
            "C": np.asarray(C).tolist(),
            **(plant or {}),
        },
        "network": {"graph": graph, **more.pop("network", {})},
        "security": {"max_attacked": s, **more.pop("security", {})},
        "events": list(events),
        **more,
    }


def scenario(*arguments, **options):
    return dsst.load_scenario(document(*arguments, **options))


def ieee14(events=(), ticks=700, spoof_at=0, **overrides):
    """The bundled grid with buses 3 and 12 spoofed, and other events."""
    spoof = {"at": spoof_at, "spoof": [3, 12], "attack": "stealthy", "size": 5}
    changes = {key.replace("__", "."): value for key, value in overrides.items()}
    events = [*([] if spoof_at is None else [spoof]), *events]
    return dsst.load_scenario("ieee14", {"ticks": ticks, "events": events, **changes})


def errors(run):
    return np.linalg.norm(run.estimate - run.x[:, None], axis=2)


def relative_errors(run):
    return errors(run) / np.linalg.norm(run.x, axis=1)[:, None]


def assert_promise(run, truth_has_gaps=False):
    """Some node tracks, and every tracking or coasting estimate lies within its bound.

    A killed plant or monitor takes some of the truth with it, and those ticks cannot be checked.
    """
    claimed = np.isin(run.status, ["tracking", "coasting"])
    if truth_has_gaps:
        claimed &= np.isfinite(run.x).all(axis=1, keepdims=True)
    assert (run.status[claimed] == "tracking").any(), (
        "no node ever tracked, so nothing was promised"
    )
    assert np.isfinite(run.x[claimed.any(axis=1)]).all(), "there is no truth to check against"
    assert np.isfinite(run.bound[claimed]).all(), "an infinite bound promises nothing"
    broken = claimed & ~(errors(run) <= run.bound)
    assert not broken.any(), (
        f"outside the bound at (tick, index) {np.argwhere(broken)[:5].tolist()}"
    )
    outside = claimed[:, :, None] & ~(np.abs(run.estimate - run.x[:, None]) <= run.state_bound)
    assert not outside.any(), f"(tick, index, state) {np.argwhere(outside)[:5].tolist()} is outside"


def suspects(run, tick=-1):
    """The distinct sets of suspects among the nodes, numbered from 1."""
    return {tuple((np.flatnonzero(row) + 1).tolist()) for row in run.suspected[tick]}
