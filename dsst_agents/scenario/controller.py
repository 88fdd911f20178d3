"""Reading the `controller` section: the control law, the nodes that run it, and the actuator."""

from dataclasses import replace
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.tolerances import EPS
from dsst_agents.errors import InputError
from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list
from dsst_agents.formats.problems import Context, InputProblem, at, counted
from dsst_agents.scenario import schema
from dsst_agents.scenario.events import name_or_plugin, read_links
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.loaded import ControllerSettings, Scenario
from dsst_agents.scenario.matrices import one_or_each, read_matrix, read_vector, shape_of
from dsst_agents.scenario.nodes import Names

_LAWS = ("gain", "lqr", "law")
_ROUNDED = 1e-9  # asymmetry or negativity below this share of a weight's largest entry is rounding
# The residual of Riccati's equation may be this share of |P|. A sound solution leaves about 1e-14,
# and one that leaves this much is still optimal for a Q that is off by a millionth of P.
_RESIDUAL = 1e-6


def read_controller(raw: object, scenario: Scenario, context: Context) -> ControllerSettings:
    given = validate(schema.Controller, raw)
    _require_loop(scenario)
    n, q = scenario.B.shape
    laws = [key for key in _LAWS if getattr(given, key) is not None]
    if len(laws) != 1:
        found = f"has {' and '.join(laws)}" if laws else "has no control law"
        raise InputProblem(f"{found}; give one of gain, lqr and law, and set the others to null")
    names = Names.of(scenario)
    with at("node"):
        first, *others = (node - 1 for node in names.nodes(given.node))
        if 1 + len(others) < len(as_list(given.node)):
            raise InputProblem("names a node twice; each has one vote, so list it once")
    controller = replace(ControllerSettings.plain(first, n, q), others=tuple(others))
    for key in ("lqr", "cost"):
        if (weights := getattr(given, key)) is not None:
            with at(key):
                Q, R = _weights(weights, n, q, context)
                gain = lqr(scenario.A, scenario.B, Q, R) if key == "lqr" else controller.gain
                controller = replace(controller, gain=gain, Q=Q, R=R)
    fields: dict[str, Any] = {
        "gain": given.read("gain", _gain, n, q, context),
        "law": given.read("law", name_or_plugin, (), scenario.plugin_path),
        "reference": given.read("reference", _vector, n, "state", context),
        "limit": given.read("limit", _vector, q, "input", context),
    }
    if given.limit is not None and (fields["limit"] <= 0).any():
        raise InputProblem("is the largest size of a command; make it positive", "limit")
    if isinstance(given.link, dict) and given.link.keys() & {"between", "one_way"}:
        raise InputProblem("is one link, to the actuator; remove between and one_way", "link")
    if given.link != {} and (event := given.read("link", read_links, names, scenario.dt)):
        fields["link"] = event["links"]
    forever = given.hold == "forever"
    fields["hold"] = None if forever else given.read("hold", units.ticks, scenario.dt)
    return replace(controller, **{k: v for k, v in fields.items() if getattr(given, k) is not None})


def with_law(scenario: Scenario, name: str) -> Scenario:
    """Return the scenario with a Python object as its control law, and its other settings kept."""
    if scenario.idle_channels:
        B, D = scenario.idle_channels
        notes = tuple(note for note in scenario.notes if "there is no plant.input" not in note)
        scenario = replace(scenario, B=B, D=D if D.any() else None, idle_channels=None, notes=notes)
    try:
        _require_loop(scenario)
    except InputProblem as problem:
        raise InputError(f"{scenario.source}: controller: {problem.message}") from None
    controller = scenario.controller or ControllerSettings.plain(0, *scenario.B.shape)
    return replace(scenario, controller=replace(controller, gain=None, law=name))


def lqr(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """Compute K (q x n), for which u = -K x minimises the sum over the ticks of x'Qx + u'Ru.

    K = (R + B'PB)^-1 B'PA,    P = A'PA - A'PB K + Q
    """
    from scipy.linalg import solve_discrete_are

    try:
        with np.errstate(all="ignore"):
            P = solve_discrete_are(A, B, Q, R)
            K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            loop = A - B @ K
            residual = np.linalg.norm(loop.T @ P @ loop + K.T @ R @ K + Q - P)
            stable = np.abs(np.linalg.eigvals(loop)).max() < 1
    except (np.linalg.LinAlgError, ValueError):
        stable = False
    if not stable:
        raise InputProblem(
            "has no stabilising solution: B must reach every mode that does not decay, and Q must "
            "weigh every mode on the unit circle"
        )
    # Where Q weighs nothing that matters, P is zero but for rounding, on the scale of R.
    if not residual <= _RESIDUAL * np.linalg.norm(P) + EPS * np.linalg.norm(R):
        raise InputProblem(
            "cannot be solved in float64: the solver's result does not satisfy Riccati's equation. "
            "Scale the states and inputs to similar sizes, bring Q and R closer together, or give "
            "controller.gain"
        )
    return np.asarray(K)


def _require_loop(scenario: Scenario) -> None:
    if scenario.log is not None:
        raise InputProblem("cannot act on a recording; remove it, or remove plant.log")
    if scenario.live:
        raise InputProblem(
            "cannot reach a live plant's actuator; remove it, apply the input in your own "
            "process, and pass that to feed(readings, u=u)"
        )
    if not scenario.B.any():
        raise InputProblem("needs plant.B; give it a column per input")


def _gain(raw: object, n: int, q: int, context: Context) -> Array:
    K = read_matrix(raw, context, "K")
    K = K.reshape(-1, 1) if K.ndim == 1 and n == 1 else np.atleast_2d(K)
    if K.shape != (q, n):
        cure = "transpose it" if K.shape == (n, q) else "give a row per input, a column per state"
        raise InputProblem(f"is {shape_of(K)}, but B is {n} x {q}; {cure}")
    return K


def _vector(raw: object, count: int, per: str, context: Context) -> Array:
    mismatch = f", but the plant has {counted(count, per)}; give one for all, or one for each"
    return one_or_each(read_vector(raw, context, per), count, mismatch=mismatch)


def _weights(raw: object, n: int, q: int, context: Context) -> tuple[Array, Array]:
    given = validate(schema.Weights, raw)
    weights = []
    for key, size, per in (("Q", n, "state"), ("R", q, "input")):
        with at(key):
            W = read_matrix(getattr(given, key), context, key)
            if W.size in (1, size) and W.size in (1, *W.shape):
                W = np.diag(np.broadcast_to(W.ravel(), size))
            if W.shape != (size, size):
                raise InputProblem(
                    f"is {shape_of(W)}, but the plant has {counted(size, per)}; "
                    f"give one number, the diagonal, or {size} x {size}"
                )
            slack = _ROUNDED * np.abs(W).max()
            if np.abs(W - W.T).max() > slack or np.linalg.eigvalsh(W)[0] < -slack:
                raise InputProblem("is a weight; make it symmetric and positive semidefinite")
            weights.append((W + W.T) / 2)
    return weights[0], weights[1]
