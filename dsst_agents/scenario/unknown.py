"""`plant.unknown_input`: an input d that no node is told."""

import numpy as np

from dsst_agents.formats.problems import Context, InputProblem, at, counted, listing
from dsst_agents.scenario import schema
from dsst_agents.scenario.channels import read_channels
from dsst_agents.scenario.fields import validate
from dsst_agents.scenario.loaded import UnknownInput
from dsst_agents.scenario.matrices import read_vector
from dsst_agents.scenario.signals import read_input


def read_unknown_input(
    raw: object, n: int, rows: int, dt: float, context: Context
) -> tuple[UnknownInput, int | None]:
    """With B as it was written, and the length of `actual` if the run may not outlast it."""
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
        step = read_vector(given.step, context, "step")
        if len(step) not in (1, width):
            raise InputProblem(
                f"has {len(step)} numbers for {counted(width, 'unknown input')}; "
                "give one for all, or one for each"
            )
        if (step <= 0).any():
            raise InputProblem(
                f"must be above 0, not {step.min():g}; for an input that hardly changes, "
                "give a small number"
            )
    actual = length = None
    if given.actual is not None:
        with at("actual"):
            actual, length = read_input(given.actual, width, dt, context, "unknown_input.actual")
    return UnknownInput(B, D, np.broadcast_to(step, width).copy(), actual), length
