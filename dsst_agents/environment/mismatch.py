"""What `check` can tell before a run about `plant.actual`, without calling the user's code."""

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.environment.excess import ROUNDING, Allowance
from dsst_agents.scenario.loaded import ActualPlant, Scenario


def actual_notes(scenario: Scenario) -> list[str]:
    """Warn of each difference from the model that the declared errors do not cover."""
    if (actual := scenario.actual) is None:
        return []
    model, true = ActualPlant().matrices(scenario), actual.matrices(scenario)
    allowed, notes = Allowance(scenario), []
    # A disturbance covers any difference while x and u are small, which only a run can show.
    exact = (allowed.disturbance == 0)[:, None]
    of_gain, used = allowed.gain[:, None], scenario.B.shape[1]
    limits = {
        "A": (np.where(exact, allowed.model, np.inf), "model"),
        "B": (np.where(exact, 0.0, np.inf) if used else np.inf, "disturbance"),
        "E": (np.where(exact, 0.0, np.inf), "disturbance"),
        "C": (of_gain * abs(model["C"]), "gain"),
        "D": (of_gain * abs(model["D"]) if used else np.inf, "gain"),
    }
    for key, (limit, declaration) in limits.items():
        if worst := _worst_entry(true[key], model[key], limit):
            row, column, difference, allowance = worst
            notes.append(
                f"The true plant's {key} differs from the model's by {difference:.3g} in row "
                f"{row + 1}, column {column + 1}{' once sampled' * (key in 'ABE')}, and "
                f"{_allows(scenario, declaration, allowance)}. Estimates may leave their bounds."
            )
    if actual.step and not (allowed.model.any() or allowed.disturbance.any()):
        notes.append(
            f"The true plant is a function, and {_allows(scenario, 'model or disturbance', 0)}. "
            "If it differs from the model, estimates may leave their bounds; the verdict of a run "
            "says by how much it did."
        )
    return notes + _loop_notes(scenario, true)


def _worst_entry(
    true: Array, model: Array, limit: Array | float
) -> tuple[int, int, float, float] | None:
    """Return the row, column, difference and limit of the entry that is furthest beyond it."""
    difference, limit = abs(true - model), np.broadcast_to(limit, model.shape)
    beyond = difference - limit - ROUNDING * abs(model).sum(axis=1, keepdims=True)
    if not (beyond > 0).any():
        return None
    row, column = divmod(int(beyond.argmax()), model.shape[1])
    return row, column, float(difference[row, column]), float(limit[row, column])


def _allows(scenario: Scenario, key: str, allowance: float) -> str:
    if scenario.tracker != "kalman":
        return "only kalman allows for a wrong model"
    if allowance:
        return f"plant.noise.{key} allows for {allowance:.3g}"
    return f"no plant.noise.{key} allows for that"


def _loop_notes(scenario: Scenario, true: dict[str, Array]) -> list[str]:
    """Say if a gain that holds the model would lose the true plant, even with exact estimates."""
    if scenario.controller is None or (K := scenario.controller.gain) is None:
        return []
    designed, radius = (
        np.abs(np.linalg.eigvals(A - B @ K)).max()
        for A, B in ((scenario.A, scenario.B), (true["A"], true["B"]))
    )
    if not designed < 1 <= radius:
        return []
    return [
        "The controller holds the model, but not plant.actual: there, A - B K has an eigenvalue of "
        f"size {radius:.4g}."
    ]
