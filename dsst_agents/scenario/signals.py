"""An input signal, from how a user writes it to the spec that `core.inputs.Input` takes."""

from collections.abc import Mapping
from typing import Any

from dsst_agents.core.inputs import InputSpec, StepsSpec, TableSpec, WaveSpec
from dsst_agents.formats import units
from dsst_agents.formats.literals import as_list, is_list
from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing
from dsst_agents.scenario import schema
from dsst_agents.scenario.fields import choice, validate
from dsst_agents.scenario.series import read_input_table

_KINDS = ("table", "constant", "sine", "square", "steps")


def read_input(
    raw: Any, width: int, dt: float, context: Context, key: str = "input", resample: bool = False
) -> tuple[InputSpec, int | None]:
    """The canonical spec, and the number of rows if it is a table that the run may not outlast."""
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
        with at("after"):
            after = choice(
                "hold" if table.after is None else table.after, ("hold", "repeat", "zero")
            )
        spec: TableSpec = {"kind": "table", "values": values, "after": after}
        return spec, len(values) if table.after is None else None
    if kind == "constant":
        value = validate(schema.Constant, raw).value
        return {"kind": "constant", "value": _per_input(value, width, "value")}, None
    if kind == "steps":
        return _steps(validate(schema.Steps, raw), width, dt), None
    return _wave(validate(schema.Wave, raw), kind == "sine", width, dt), None


def _per_input(raw: object, width: int, key: str) -> list[float]:
    with at(key):
        values = [units.number(item) for item in as_list(raw)]
        if len(values) not in (1, width):
            raise InputProblem(
                f"has {len(values)} numbers but B has {counted(width, 'column')}; "
                "give one for all inputs, or one for each"
            )
    return values * (width // len(values))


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
    if given.repeat is not None:
        with at("repeat"):
            spec["repeat"] = units.ticks(given.repeat, dt, low=max(levels) + 1)
    return spec
