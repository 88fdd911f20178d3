"""Reading the `plant` section: the model, its sensors, and where measurements come from."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.formats import limits, units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing, show
from dsst_agents.scenario import schema
from dsst_agents.scenario.actual import WrittenModel, read_actual
from dsst_agents.scenario.clock import WallClock, read_clock
from dsst_agents.scenario.inputs import read_channels, read_input, read_unknown_input, sampled
from dsst_agents.scenario.loaded import Length, UnknownInput
from dsst_agents.scenario.matrices import one_or_each, read_matrix, read_vector, shape_of
from dsst_agents.scenario.naming import read_limits, read_names, read_units, with_headings
from dsst_agents.scenario.noise import read_model_errors, read_noise
from dsst_agents.scenario.series import read_log
from dsst_agents.scenario.systems import is_system

_X0_STREAM = 0x7830  # keeps x0 independent of all else that is drawn from the seed
_NEEDED = {
    "A": "the n x n state matrix, inline or as a file",
    "C": "a row per sensor, inline or as a file",
    "dt": "the seconds per tick, as in dt: 0.02",
}


def checked_ticks(length: Length, ticks: int | None, context: Context) -> int:
    """Return the run's length: `ticks` if the table lasts that long, or by default the table's."""
    if ticks is None:
        context.note(f"the run ends with {length.key}, after {counted(length.rows, 'tick')}")
        return length.rows
    if ticks > length.most:
        raise InputProblem(
            f"is {ticks:,}, but {length.key} has {counted(length.rows, 'row')}; {length.cure}"
        )
    return ticks


def read_plant(
    given: schema.Plant, seed: int, context: Context, controlled: bool, folders: Sequence[str]
) -> dict[str, Any]:
    """Return the plant's fields of a `Scenario`, except the log, which needs the nodes' labels."""
    driven, written = controlled or given.input is not None, given
    if given.system is not None:
        given = _with_system(given, driven)
    for key, meaning in _NEEDED.items():
        if getattr(given, key) is None:
            raise InputProblem(f"is missing; give {meaning}", key)
    with at("dt"):
        dt = units.positive(units.seconds(given.dt, None))
    A, C = _matrices(given, context)
    n = len(A)
    B, D = read_channels(given.B, given.D, n, len(C), context)
    if given.input is not None and not B.shape[1]:
        raise InputProblem("is missing, and input needs it; give a column per input", "B")
    names = read_names(written, {"states": n, "readings": len(C), "inputs": B.shape[1]}, context)
    unknown, lengths = _unknown_input(given, n, len(C), dt, context)
    model = WrittenModel(A, B, C, D, unknown.B if unknown else B[:, :0], given.continuous, dt)
    idle = None
    if not (driven or given.live):
        idle = _idle_channels(given, A, B, D, dt, context)
        B, D = B[:, :0], D[:, :0]
    if given.continuous:
        if unknown:  # it is sampled separately, so that it changes no bit of A and B
            unknown = replace(unknown, B=sampled(A, unknown.B, dt)[1])
        A, B = sampled(A, B, dt)
    offset = given.read("offset", _offset, len(C), context)
    sensors = given.read("sensors", _sensors, len(C)) or tuple((row,) for row in range(len(C)))
    if (x0 := given.read("x0", read_vector, context, "x0")) is None:
        x0 = np.random.default_rng([seed, _X0_STREAM]).standard_normal(n)
    if len(x0) != n:
        raise InputProblem(f"has {counted(len(x0), 'number')} but A is {n} x {n}; give {n}", "x0")
    with at("noise"):
        noise = read_noise(given.noise, n, sensors, context)
        noise |= read_model_errors(given.noise, A, context)

    known = given.read("input", read_input, B.shape[1], dt, context, resample=given.resample)
    signal, rows = known or (None, None)
    if rows is not None:
        lengths.append(_table_length(rows, "input", D))
    if given.log is not None and given.live:
        raise InputProblem("samples come from a log or live, not both; remove one", "live")
    if given.actual is not None and (origin := _origin(given)):
        raise InputProblem(
            f"describes a simulated plant, but samples come from {origin}; set one of them to null",
            "actual",
        )
    return {
        "dt": dt,
        "A": A,
        "B": B,
        "C": C,
        "D": D if D.any() else None,
        "offset": offset,
        "x0": x0,
        "x0_limit": given.x0_limit,
        "input": signal,
        "unknown_input": unknown,
        **noise,
        "actual": given.read("actual", read_actual, model, folders, context),
        "sensors": sensors,
        "log": None,
        "log_format": given.log_format and dict(given.log_format),
        "live": given.live,
        "idle_channels": idle,
        "length": _shortest(lengths),
        "names": names,
    }


def with_log(
    plant: dict[str, Any], given: schema.Plant, labels: Sequence[str], context: Context
) -> dict[str, Any]:
    """Add the log to the fields that `read_plant` returned, and the names and clock it may give."""
    logged = WallClock()
    if given.log is not None:
        owners = {
            row: label for rows, label in zip(plant["sensors"], labels, strict=True) for row in rows
        }
        by_row, readings = [owners[row] for row in sorted(owners)], plant["names"]["readings"]
        with at("log"):
            log, logged = read_log(
                given.log, by_row, readings, plant["dt"], given.resample, context
            )
        length = Length(len(log), len(log), "plant.log", "lower ticks, or leave it out")
        plant = plant | {"log": log, "length": _shortest([plant["length"], length])}
    names = with_headings(plant["names"], context)
    start, shifts = read_clock(given, logged)
    return plant | {
        "names": names,
        "units": read_units(given, names, context),
        "limits": read_limits(given.limits, names["states"], context),
        "start": start,
        "clock_shifts": shifts,
    }


def _origin(given: schema.Plant) -> str | None:
    """Say where the samples come from, unless the plant is simulated."""
    if given.source is not None:
        return "plant.source"
    return "a live feed" if given.live else None if given.log is None else "plant.log"


def _shortest(lengths: Sequence[Length | None]) -> Length | None:
    return min(filter(None, lengths), key=lambda length: (length.most, -length.rows), default=None)


def _table_length(rows: int, key: str, D: Array) -> Length:
    """Return how long an input table lasts. Without a feedthrough, the last tick needs no row."""
    form = f"{key.rpartition('.')[2]}: {{kind: table, values: ..., after: hold|repeat|zero}}"
    cure = f"lower ticks, or say what follows: {form}"
    return Length(rows, rows if D.any() else rows + 1, f"plant.{key}", cure)


def _with_system(given: schema.Plant, driven: bool) -> schema.Plant:
    """Fill in the section's matrices and time base from its state-space object."""
    system = given.system
    if not is_system(system):
        raise InputProblem(
            f"expected a state-space object, not {show(system)}; convert a transfer function "
            "first, and give files as A, B and C",
            "system",
        )
    if given.A is not None:
        raise InputProblem("is also given by system; keep one of them", "A")
    step = getattr(system, "dt", None)  # 0 or None: continuous. True: discrete, with no period
    if step is None and hasattr(system, "isctime"):  # to python-control, None is "either"
        if "continuous" not in given.model_fields_set:
            raise InputProblem(
                "the system has no time base; set this to true or false", "continuous"
            )
    elif "continuous" in given.model_fields_set and given.continuous == bool(step):
        raise InputProblem("contradicts the system's own time base; remove it", "continuous")
    update = {
        "A": system.A,
        "B": system.B if given.B is None and np.size(system.B) else given.B,
        "C": system.C if given.C is None else given.C,
        "D": _system_feedthrough(given, driven) if given.D is None else given.D,
        "continuous": given.continuous if "continuous" in given.model_fields_set else not step,
    }
    if step and step is not True:
        with at("dt"):
            if given.dt is not None and not np.isclose(units.seconds(given.dt, None), step, atol=0):
                raise InputProblem(f"differs from the system's own period of {step:g} s; remove it")
        update["dt"] = step
    return given.model_copy(update=update)


def _system_feedthrough(given: schema.Plant, driven: bool) -> Any:
    """Return the state-space object's D, or None if it has no effect."""
    replaced = given.B is not None or given.C is not None
    if not np.any(given.system.D) or (replaced and not driven):
        return None
    if given.C is not None:
        raise InputProblem(
            "is missing: C replaces the system's sensors, so the system's feedthrough D no longer "
            "fits; give D with a row per row of C, or 0 for none",
            "D",
        )
    return given.system.D


def _matrices(given: schema.Plant, context: Context) -> tuple[Array, Array]:
    with at("A"):
        A = np.atleast_2d(read_matrix(given.A, context, "A"))
        n = len(A)
        if A.shape != (n, n):
            raise InputProblem(f"A is {shape_of(A)}, but must be square; give n rows of n numbers")
        if n > limits.STATES:
            raise InputProblem(
                f"{n:,} states are above the limit of {limits.STATES:,}; reduce the model"
            )
    with at("C"):
        C = read_matrix(given.C, context, "C")
        C = C.reshape(-1, 1) if C.ndim == 1 and n == 1 else np.atleast_2d(C)
        if C.shape[1] != n:
            cure = "transpose it" if len(C) == n else "give it a column per state"
            raise InputProblem(f"C has {counted(C.shape[1], 'column')} but A is {n} x {n}; {cure}")
        if len(C) > limits.NODES:
            raise InputProblem(f"{len(C):,} sensors are above the limit of {limits.NODES:,}")
    return A, C


def _idle_channels(
    given: schema.Plant, A: Array, B: Array, D: Array, dt: float, context: Context
) -> tuple[Array, Array] | None:
    """Discretize a B and D that nothing drives, in case `simulate(controller=...)` needs them."""
    for key, present in (("B", given.B is not None), ("D", D.any())):
        if present and given.system is None:
            context.note(f"plant.{key} is not used, because there is no plant.input")
    if not B.size:
        return None
    return sampled(A, B, dt)[1] if given.continuous else B, D


def _unknown_input(
    given: schema.Plant, n: int, rows: int, dt: float, context: Context
) -> tuple[UnknownInput | None, list[Length]]:
    """Read the unknown input, with its B not yet discretized."""
    if given.unknown_input is None:
        return None, []
    with at("unknown_input"):
        unknown, ticks = read_unknown_input(given.unknown_input, n, rows, dt, context)
    if unknown.actual is not None and (origin := _origin(given)):
        context.note(f"plant.unknown_input.actual is not used, because samples come from {origin}")
    elif ticks is not None:
        return unknown, [_table_length(ticks, "unknown_input.actual", unknown.D)]
    return unknown, []


def _offset(raw: Any, rows: int, context: Context) -> Array | None:
    values = one_or_each(read_vector(raw, context, "offset"), rows, "row of C")
    return values if values.any() else None


def _sensors(raw: Any, rows: int) -> tuple[tuple[int, ...], ...]:
    if not is_list(raw):
        raise InputProblem(
            f"expected the rows of C at each node, as in [[1, 2], [3]], not {show(raw)}"
        )
    if len(raw) > limits.NODES:
        raise InputProblem(f"{len(raw):,} nodes are above the limit of {limits.NODES:,}")
    sensors = []
    for index, item in enumerate(raw):
        try:
            sensors.append(tuple(units.whole(row, 1, rows) - 1 for row in as_list(item)))
        except InputProblem:
            raise InputProblem(
                f"node {index + 1} has {show(item)}, but the rows of C are numbered from 1 to "
                f"{rows}; a relay has []",
                index,
            ) from None
    uses = Counter(row for node in sensors for row in node)
    if twice := [row + 1 for row, count in uses.items() if count > 1]:
        raise InputProblem(
            f"these rows of C are given more than once: {listing(twice)}; "
            "for two like sensors, repeat the row in C"
        )
    if unused := [row + 1 for row in range(rows) if row not in uses]:
        raise InputProblem(
            f"these rows of C are at no node: {listing(unused)}; place them, or take them out of C"
        )
    return tuple(sensors)
