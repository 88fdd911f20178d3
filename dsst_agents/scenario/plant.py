"""The `plant` section: the model, its sensors, its noise and where measurements come from."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsst_agents.packing import Array
from dsst_agents.scenario import limits, schema, units
from dsst_agents.scenario.fields import as_list, is_list, validate
from dsst_agents.scenario.matrices import read_matrix, read_vector, shape_of
from dsst_agents.scenario.problems import Context, Problem, at, counted, listing, show
from dsst_agents.scenario.series import read_series
from dsst_agents.scenario.signals import read_input

_X0_STREAM = 0x7830  # keeps x0 independent of all else that is drawn from the seed
_NEEDED = {
    "A": "the n x n state matrix, inline or as a file",
    "C": "a row per sensor, inline or as a file",
    "dt": "the seconds per tick, as in dt: 0.02",
}


@dataclass(frozen=True)
class Length:
    """How long a run can be, where a table sets that."""

    rows: int
    most: int
    key: str
    cure: str

    def settle(self, ticks: int | None, context: Context) -> int:
        if ticks is None:
            context.note(f"the run ends with {self.key}, after {counted(self.rows, 'tick')}")
            return self.rows
        if ticks > self.most:
            raise Problem(
                f"is {ticks:,}, but {self.key} has {counted(self.rows, 'row')}; {self.cure}"
            )
        return ticks


def is_system(value: object) -> bool:
    """Whether this is a state-space object, of python-control or of scipy."""
    return not isinstance(value, Mapping) and all(hasattr(value, name) for name in "ABCD")


def read_plant(raw: object, seed: int, context: Context) -> tuple[dict[str, Any], Length | None]:
    """The plant's fields of a `Scenario`, and the length of the shortest table that must last."""
    given = validate(schema.Plant, raw)
    if given.system is not None:
        given = _with_system(given)
    for key, meaning in _NEEDED.items():
        if getattr(given, key) is None:
            raise Problem(f"is missing; give {meaning}", key)
    with at("dt"):
        dt = units.positive(units.seconds(given.dt, None))
    A, B, C = _matrices(given, context)
    if given.continuous:
        A, B = _sampled(A, B, dt)
    n = len(A)
    with at("sensors"):
        sensors = _sensors(given.sensors, len(C))
    with at("x0"):
        x0 = np.random.default_rng([seed, _X0_STREAM]).standard_normal(n)
        if given.x0 is not None:
            x0 = read_vector(given.x0, context, "x0")
        if len(x0) != n:
            raise Problem(f"has {counted(len(x0), 'number')} but A is {n} x {n}; give {n}")
    with at("noise"):
        measurement, process = _noise(given.noise, n, sensors, context)

    lengths: list[Length] = []
    signal = log = None
    if given.input is not None:
        with at("input"):
            signal, rows = read_input(given.input, B.shape[1], dt, context)
        if rows is not None:  # the state of the last tick does not depend on that tick's input
            cure = "say what follows: input: {kind: table, values: ..., after: hold|repeat|zero}"
            lengths.append(Length(rows, rows + 1, "plant.input", f"lower ticks, or {cure}"))
    if given.log is not None:
        if given.live:
            raise Problem("samples come from a log or live, not both; remove one", "live")
        with at("log"):
            log = read_series(given.log, len(C), "row of C", dt, context, "log", gaps=True)
        lengths.append(Length(len(log), len(log), "plant.log", "lower ticks, or leave it out"))
    fields = {
        "dt": dt,
        "A": A,
        "B": B,
        "C": C,
        "x0": x0,
        "x0_limit": given.x0_limit,
        "input": signal,
        "measurement_noise": measurement,
        "process_noise": process,
        "sensors": sensors,
        "log": log,
        "live": given.live,
    }
    return fields, min(lengths, key=lambda length: (length.most, -length.rows), default=None)


def _with_system(given: schema.Plant) -> schema.Plant:
    """The same section, with the matrices and the time base of its state-space object."""
    system = given.system
    if not is_system(system):
        raise Problem(
            f"expected a state-space object, not {show(system)}; convert a transfer function "
            "first, and give files as A, B and C",
            "system",
        )
    if given.A is not None:
        raise Problem("is also given by system; keep one of them", "A")
    if given.input is not None and np.any(system.D):
        raise Problem("has a feedthrough D, which the model y = C x lacks; remove it", "system")
    step = getattr(system, "dt", None)  # 0 or None: continuous. True: discrete, with no period
    if step is None and hasattr(system, "isctime"):  # to python-control, None is "either"
        if "continuous" not in given.model_fields_set:
            raise Problem("the system has no time base; set this to true or false", "continuous")
    elif "continuous" in given.model_fields_set and given.continuous == bool(step):
        raise Problem("contradicts the system's own time base; remove it", "continuous")
    update = {
        "A": system.A,
        "B": system.B if given.B is None and given.input is not None else given.B,
        "C": system.C if given.C is None else given.C,
        "continuous": given.continuous if "continuous" in given.model_fields_set else not step,
    }
    if step and step is not True:
        with at("dt"):
            if given.dt is not None and not np.isclose(units.seconds(given.dt, None), step, atol=0):
                raise Problem(f"differs from the system's own period of {step:g} s; remove it")
        update["dt"] = step
    return given.model_copy(update=update)


def _matrices(given: schema.Plant, context: Context) -> tuple[Array, Array, Array]:
    with at("A"):
        A = np.atleast_2d(read_matrix(given.A, context, "A"))
        n = len(A)
        if A.shape != (n, n):
            raise Problem(f"A is {shape_of(A)}, but must be square; give n rows of n numbers")
        if n > limits.STATES:
            raise Problem(
                f"{n:,} states are above the limit of {limits.STATES:,}; reduce the model"
            )
    with at("C"):
        C = read_matrix(given.C, context, "C")
        C = C.reshape(-1, 1) if C.ndim == 1 and n == 1 else np.atleast_2d(C)
        if C.shape[1] != n:
            cure = "transpose it" if len(C) == n else "give it a column per state"
            raise Problem(f"C has {counted(C.shape[1], 'column')} but A is {n} x {n}; {cure}")
        if len(C) > limits.NODES:
            raise Problem(f"{len(C):,} sensors are above the limit of {limits.NODES:,}")
    if given.B is None:
        if given.input is not None:
            raise Problem("is missing, and input needs it; give a column per input", "B")
        return A, np.zeros((n, 0)), C
    with at("B"):
        B = read_matrix(given.B, context, "B")
        B = B.reshape(-1, 1) if B.ndim == 1 and n > 1 else np.atleast_2d(B)
        if len(B) != n:
            cure = "transpose it" if B.shape[1] == n else "give it a row per state"
            raise Problem(f"B has {counted(len(B), 'row')} but A is {n} x {n}; {cure}")
        if B.shape[1] > limits.STATES:
            raise Problem(f"{B.shape[1]:,} inputs are above the limit of {limits.STATES:,}")
    if given.input is None:
        context.note("plant.B is not used, because there is no plant.input")
        B = np.zeros((n, 0))
    return A, B, C


def _sampled(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The exact discretization, with the input held over each tick."""
    from scipy.linalg import expm

    n, q = B.shape
    with np.errstate(all="ignore"):
        joint = np.block([[A, B], [np.zeros((q, n + q))]]) * dt
        joint = expm(joint) if np.abs(joint).max() < 1e30 else joint * np.nan
    if not np.isfinite(joint).all():
        raise Problem(f"sampling A at {dt:g} s overflows; check its units, or lower dt", "dt")
    return joint[:n, :n].copy(), joint[:n, n:].copy()


def _sensors(raw: Any, rows: int) -> tuple[tuple[int, ...], ...]:
    if raw is None:
        return tuple((row,) for row in range(rows))
    if not is_list(raw):
        raise Problem(f"expected the rows of C at each node, as in [[1, 2], [3]], not {show(raw)}")
    if len(raw) > limits.NODES:
        raise Problem(f"{len(raw):,} nodes are above the limit of {limits.NODES:,}")
    sensors = []
    for index, item in enumerate(raw):
        try:
            sensors.append(tuple(units.whole(row, 1, rows) - 1 for row in as_list(item)))
        except Problem:
            raise Problem(
                f"node {index + 1} has {show(item)}, but the rows of C are numbered from 1 to "
                f"{rows}; a relay has []",
                index,
            ) from None
    uses = Counter(row for node in sensors for row in node)
    if twice := [row + 1 for row, count in uses.items() if count > 1]:
        raise Problem(
            f"these rows of C are given more than once: {listing(twice)}; "
            "for two like sensors, repeat the row in C"
        )
    if unused := [row + 1 for row in range(rows) if row not in uses]:
        raise Problem(
            f"these rows of C are at no node: {listing(unused)}; place them, or take them out of C"
        )
    return tuple(sensors)


def _noise(
    raw: object, n: int, sensors: tuple[tuple[int, ...], ...], context: Context
) -> tuple[Array, Array]:
    given = validate(schema.Noise, {} if raw is None else raw)
    owners = [node for _, node in sorted((r, i) for i, rows in enumerate(sensors) for r in rows)]
    result = []
    for key, count, per in (("measurement", len(owners), "row of C"), ("process", n, "state")):
        with at(key):
            values = read_vector(getattr(given, key), context, key)
            if (values < 0).any():
                raise Problem(f"a standard deviation is 0 or more, not {values.min():g}")
            if key == "measurement" and len(values) == len(sensors) != count:
                values = values[owners]
            if len(values) not in (1, count):
                raise Problem(
                    f"has {len(values)} numbers; give one for all, or {count}: one per {per}"
                )
            result.append(np.broadcast_to(values, count).copy())
    return result[0], result[1]
