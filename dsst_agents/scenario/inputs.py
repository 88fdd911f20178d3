"""Reading the plant's inputs, known and unknown: their matrices B and D, and their signals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.inputs import InputSpec, StepsSpec, TableSpec, WaveSpec
from dsst_agents.formats import limits, units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice, validate
from dsst_agents.scenario.loaded import UnknownInput
from dsst_agents.scenario.matrices import one_or_each, read_matrix, read_vector, shape_of
from dsst_agents.scenario.series import read_input_table

_KINDS = ("table", "constant", "sine", "square", "steps")


def read_input(
    raw: Any, width: int, dt: float, context: Context, key: str = "input", resample: bool = False
) -> tuple[InputSpec, int | None]:
    """Read a signal. Also return its number of rows, if it is a table that limits the run."""
    if not isinstance(raw, Mapping) or ("file" in raw and "kind" not in raw):
        values = read_input_table(raw, width, dt, context, key, resample)
        if len(values) == 1:
            raise InputProblem(
                "has one row, for one tick; to hold it, write {kind: constant, value: ...}"
            )
        return {"kind": "table", "values": values, "after": "hold"}, len(values)
    if raw.get("kind") is None:
        raise InputProblem(f"is missing; use one of {listing(_KINDS)}", "kind")
    with at("kind"):
        kind = choice(raw["kind"], _KINDS)
    if kind == "table":
        table = validate(schema.Table, raw)
        with at("values"):
            values = read_input_table(table.values, width, dt, context, key, resample)
        after = table.read("after", choice, ("hold", "repeat", "zero"))
        spec: TableSpec = {"kind": "table", "values": values, "after": after or "hold"}
        return spec, None if after else len(values)
    if kind == "constant":
        value = validate(schema.Constant, raw).value
        return {"kind": "constant", "value": _per_input(value, width, "value")}, None
    if kind == "steps":
        return _steps(validate(schema.Steps, raw), width, dt), None
    return _wave(validate(schema.Wave, raw), kind == "sine", width, dt), None


def _per_input(raw: object, width: int, key: str) -> list[float]:
    mismatch = f" but B has {counted(width, 'column')}; give one for all inputs, or one for each"
    with at(key):
        return one_or_each(list(map(units.number, as_list(raw))), width, mismatch=mismatch).tolist()


def _wave(given: schema.Wave, sine: bool, width: int, dt: float) -> WaveSpec:
    if (given.frequency is None) == (given.period is None):
        raise InputProblem("give either frequency, in hertz, or period, in seconds")
    if given.period is None:
        frequency = _per_input(given.frequency, width, "frequency")
    else:
        with at("period"):
            rates = [1 / units.positive(units.seconds(p, dt)) for p in as_list(given.period)]
        frequency = _per_input(rates, width, "period")
    if max(map(abs, frequency)) * dt > 1e6:
        raise InputProblem(f"the wave is far faster than a tick of {dt:g} s; slow it down")
    return {
        "kind": "sine" if sine else "square",
        "frequency": frequency,
        "amplitude": _per_input(given.amplitude, width, "amplitude"),
        "phase": _per_input(given.phase, width, "phase"),
        "offset": _per_input(given.offset, width, "offset"),
    }


def _steps(given: schema.Steps, width: int, dt: float) -> StepsSpec:
    if not is_list(given.steps) or not len(given.steps):
        raise InputProblem("expected a list such as [{at: 100, value: 0.5}]", "steps")
    levels: dict[int, list[float]] = {}
    for index, item in enumerate(given.steps):
        with at("steps", index):
            step = validate(schema.Step, item)
            with at("at"):
                tick = units.ticks(step.at, dt)
                if tick in levels:
                    raise InputProblem(f"another step is at tick {tick} too; keep one of them")
            levels[tick] = _per_input(step.value, width, "value")
    spec: StepsSpec = {
        "kind": "steps",
        "steps": [{"at": tick, "value": levels[tick]} for tick in sorted(levels)],
    }
    if repeat := given.read("repeat", units.ticks, dt, low=max(levels) + 1):
        spec["repeat"] = repeat
    return spec


def read_channels(
    raw_B: Any, raw_D: Any, n: int, rows: int, context: Context
) -> tuple[Array, Array]:
    """Read B (n x q) and D (rows x q). An omitted matrix is zero, and q is 0 if both are."""
    B = D = None
    if raw_B is not None:
        with at("B"):
            B = read_matrix(raw_B, context, "B")
            B = B.reshape(-1, 1) if B.ndim == 1 and n > 1 else np.atleast_2d(B)
            if len(B) != n:
                cure = "transpose it" if B.shape[1] == n else "give it a row per state"
                raise InputProblem(f"B has {counted(len(B), 'row')} but A is {n} x {n}; {cure}")
            _check_width(B)
    if raw_D is not None:
        with at("D"):
            D = _feedthrough(read_matrix(raw_D, context, "D"), rows, B)
    if B is None:
        B = np.zeros((n, 0 if D is None else D.shape[1]))
    return B, np.zeros((rows, B.shape[1])) if D is None else D


def _feedthrough(D: Array, rows: int, B: Array | None) -> Array | None:
    if D.size == 1 and not D.any():  # as in ss(A, B, C, 0)
        return None
    D = D.reshape(-1, 1) if D.ndim == 1 and rows > 1 else np.atleast_2d(D)
    if B is None:
        if len(D) != rows:
            cure = "transpose it" if D.shape[1] == rows else "give it a row per row of C"
            raise InputProblem(f"D has {counted(len(D), 'row')} but C has {rows}; {cure}")
    elif D.shape != (shape := (rows, B.shape[1])):
        cure = "transpose it" if D.T.shape == shape else f"give {rows} x {shape[1]}, or 0 for none"
        raise InputProblem(
            f"D is {shape_of(D)}, but C has {counted(rows, 'row')} and B has "
            f"{counted(shape[1], 'column')}; {cure}"
        )
    _check_width(D)
    return D


def _check_width(matrix: Array) -> None:
    if matrix.shape[1] > limits.STATES:
        raise InputProblem(f"{matrix.shape[1]:,} inputs are above the limit of {limits.STATES:,}")


def sampled(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Discretize A and B exactly, with a zero-order hold on the input."""
    from scipy.linalg import expm

    n, q = B.shape
    with np.errstate(all="ignore"):
        joint = np.block([[A, B], [np.zeros((q, n + q))]]) * dt
        joint = expm(joint) if np.abs(joint).max() < 1e30 else joint * np.nan
    if not np.isfinite(joint).all():
        raise InputProblem(f"sampling A at {dt:g} s overflows; check its units, or lower dt", "dt")
    return joint[:n, :n].copy(), joint[:n, n:].copy()


def read_unknown_input(
    raw: object, n: int, rows: int, dt: float, context: Context
) -> tuple[UnknownInput, int | None]:
    """Read `plant.unknown_input`, with B not yet discretized, and a length as `read_input` does."""
    given = validate(schema.UnknownInput, raw)
    B, D = read_channels(given.B, given.D, n, rows, context)
    width = B.shape[1]
    if not width:
        raise InputProblem(
            "is missing; give a column per unknown input, or D for one that only moves readings",
            "B",
        )
    if idle := (np.flatnonzero(~B.any(axis=0) & ~D.any(axis=0)) + 1).tolist():
        context.note(
            f"plant.unknown_input: these columns are zero in B and in D, and have no effect: "
            f"{listing(idle)}"
        )
    with at("step"):
        mismatch = f" for {counted(width, 'unknown input')}; give one for all, or one for each"
        step = one_or_each(read_vector(given.step, context, "step"), width, mismatch=mismatch)
        if (step <= 0).any():
            raise InputProblem(
                f"must be above 0, not {step.min():g}; for an input that hardly changes, "
                "give a small number"
            )
    signal = given.read("actual", read_input, width, dt, context, "unknown_input.actual")
    actual, length = signal or (None, None)
    return UnknownInput(B, D, step, actual), length
