"""Reading `plant.actual`: the simulated plant, where it differs from the nodes' model."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.plugins import load_plugin
from dsst_agents.errors import InputError
from dsst_agents.formats.problems import Context, InputProblem, at, counted, show
from dsst_agents.scenario import schema
from dsst_agents.scenario.events import name_or_plugin
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.inputs import sampled
from dsst_agents.scenario.loaded import ActualPlant
from dsst_agents.scenario.matrices import read_matrix, shape_of
from dsst_agents.scenario.systems import is_nonlinear_system, is_system

_REPLACED = {"step": "AB", "read": "CD"}  # the matrices whose place each function takes
_IN_THE_MODEL = {"B": "plant.B", "D": "plant.B or plant.D", "E": "plant.unknown_input"}


class WrittenModel(NamedTuple):
    """The model's matrices before sampling. One that it lacks has no columns."""

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array  # the unknown input's B
    continuous: bool
    dt: float


def read_actual(
    raw: object, model: WrittenModel, folders: Sequence[str], context: Context
) -> ActualPlant:
    """Read the section, and sample its matrices as the model's are."""
    whole = not isinstance(raw, Mapping)
    section = validate(schema.Actual, _as_section(raw, folders) if whole else raw)
    given = dict(section, read=section.reader)
    matrices: dict[str, Array] = {}
    for key in "ABCDE":
        if given.get(key) is not None:
            with at(key):
                matrices[key] = _matrix(given[key], key, getattr(model, key), context)
    functions: dict[str, str] = {}
    continuous = model.continuous
    for key, replaced in _REPLACED.items():
        if (value := given[key]) is None:
            continue
        if both := [name for name in replaced if name in matrices]:
            raise InputProblem(
                f"takes the place of {both[0]}, which is given too; set one of them to null", key
            )
        with at(*() if whole else (key,)):
            found = _loaded(value, folders)
            if not is_system(found):
                functions[key] = _function(value, found, key, model, folders)
                continue
            _check_sizes(key, len(found.A), found.B.shape[1], len(found.C), model)
            for name in replaced if model.B.size else replaced[0]:
                matrices[name] = _matrix(getattr(found, name), name, getattr(model, name), context)
            if key == "step":
                continuous = _is_continuous(found, model.dt)
    return ActualPlant(**_in_discrete_time(matrices, continuous, model), **functions)  # type: ignore[arg-type]


def _as_section(raw: object, folders: Sequence[str]) -> dict[str, Any]:
    """A function stands for `step`, and a system with outputs of its own for `read` too."""
    found = _loaded(raw, folders)
    if not (callable(found) or is_system(found) or hasattr(found, "to_ss")):
        raise InputProblem(
            "expected matrices, as in {A: true_A.csv}, a function, as in {step: module:name}, "
            f"or a python-control system, not {show(raw)}"
        )
    has_outputs = is_system(found) or getattr(found, "outfcn", None) is not None
    return {"step": raw, "read": raw if has_outputs else None}


def _loaded(value: object, folders: Sequence[str]) -> Any:
    if not (isinstance(value, str) and ":" in value):
        return value
    try:
        return load_plugin(value, folders)
    except InputError as error:
        raise InputProblem(f"{error}; install the module, or put it beside the scenario") from None


def _matrix(raw: object, key: str, own: Array, context: Context) -> Array:
    """Read a matrix that must have the shape of the model's `own`."""
    matrix = read_matrix(raw, context, key)
    if key == "D" and matrix.size == 1 and not matrix.any():  # as in ss(A, B, C, 0)
        return np.zeros(own.shape)
    if not own.size:
        raise InputProblem(f"the model has no such input; give {_IN_THE_MODEL[key]} too")
    if matrix.ndim == 1:
        matrix = matrix.reshape((-1, 1) if own.shape[1] == 1 else (1, -1))
    if matrix.shape != own.shape:
        cure = "transpose it" if matrix.T.shape == own.shape else "give both the same size"
        raise InputProblem(f"is {shape_of(matrix)}, but the model's is {shape_of(own)}; {cure}")
    return matrix


def _function(
    value: object, found: Any, key: str, model: WrittenModel, folders: Sequence[str]
) -> str:
    """Return the import path of a function, a class or a nonlinear system."""
    takes: tuple[str, ...] = () if isinstance(found, type) else ("tick", "x", "u")
    if is_nonlinear_system(found):
        _check_sizes(key, found.nstates, found.ninputs, found.noutputs, model)
        _is_continuous(found, model.dt)
        takes = ()
    elif hasattr(found, "to_ss"):
        raise InputProblem("a transfer function has no states; convert it to the model's states")
    return name_or_plugin(value, (), folders, takes)


def _check_sizes(
    key: str, states: int | None, inputs: int | None, outputs: int | None, model: WrittenModel
) -> None:
    """A system may leave a size open. If the model has no input, the system's is zero."""
    n, q = model.B.shape
    if states not in (None, n):
        raise InputProblem(f"the system has {counted(states or 0, 'state')}, and the model {n}")
    if q and inputs not in (None, q):
        raise InputProblem(f"the system has {counted(inputs or 0, 'input')}, and the model {q}")
    if key == "read" and outputs not in (None, len(model.C)):
        raise InputProblem(
            f"the system has {counted(outputs or 0, 'output')}, but C has "
            f"{counted(len(model.C), 'row')}; to keep the model's sensors, give it only as "
            "actual: {step: ...}"
        )


def _is_continuous(system: Any, dt: float) -> bool:
    period = system.dt  # 0 or None: continuous. True: discrete, with no period
    if period is None and hasattr(system, "isctime"):  # to python-control, None is "either"
        raise InputProblem("the system has no time base; give it dt=0 or the plant's dt")
    if period and period is not True and not np.isclose(period, dt, atol=0):
        raise InputProblem(f"the system's period is {period:g} s, but plant.dt is {dt:g} s")
    return not period


def _in_discrete_time(
    matrices: dict[str, Array], continuous: bool, model: WrittenModel
) -> dict[str, Array]:
    """Sample A, B and E. Another A also changes how the model's B and E act over a tick."""
    A, result = matrices.get("A", model.A), dict(matrices)
    if continuous and "A" in matrices:
        result["A"] = sampled(A, model.B[:, :0], model.dt)[0]
    for key, in_continuous_time in (("B", continuous), ("E", model.continuous)):
        channel = matrices.get(key, getattr(model, key))
        if in_continuous_time and channel.size and matrices.keys() & {"A", key}:
            result[key] = sampled(A if continuous else model.A, channel, model.dt)[1]
    return result
