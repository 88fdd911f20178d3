"""Say when, where and by how much the true plant went beyond its model and the declared errors."""

from collections.abc import Iterator

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.protocol.chunks import Meta
from dsst_agents.protocol.summary import Excess
from dsst_agents.recording.arrays import RunArrays
from dsst_agents.recording.measures import finite
from dsst_agents.recording.names import Names

_TOLD = 3  # states, and as many readings, that a verdict names; it counts the rest
_KEYS = {
    "state": "plant.noise.model and disturbance",
    "reading": "plant.noise.calibration and gain",
}


def has_actual(meta: Meta) -> bool:
    return "actual" in meta.get("scenario", {}).get("plant", {})


def by_group(run: RunArrays) -> dict[str, Array]:
    """Split `run.excess` into that of the states and that of the readings."""
    n = run.meta["n"]
    return {"state": run.excess[:, :n], "reading": run.excess[:, n:]}


def beyond_model(run: RunArrays) -> list[Excess]:
    """List each state and then each reading that went beyond what was declared."""
    names, found = Names(run.meta), []
    for group, excess in by_group(run).items():
        for entry in np.flatnonzero(excess.any(axis=0)).tolist():
            ticks = np.flatnonzero(excess[:, entry])
            each: Excess = {
                "state": entry + 1 if group == "state" else None,
                "reading": entry + 1 if group == "reading" else None,
                "name": (names.states if group == "state" else names.readings)[entry].name,
                "from": int(ticks[0]),
                "to": int(ticks[-1]),
                "ticks": len(ticks),
                "size": finite(excess[:, entry].max()),
            }
            found.append(each)
    return found


def excess_text(names: Names, group: str, entry: int, size: float | None, when: str) -> str:
    """Describe an incident by its largest excess."""
    return f"the plant went beyond its model {when}, most in {_amount(names, group, entry, size)}"


def excess_sentences(run: RunArrays, found: list[Excess]) -> Iterator[str]:
    """Yield the verdict's account of `beyond_model`."""
    if not found:
        return
    names, first, last = Names(run.meta), min(e["from"] for e in found), max(e["to"] for e in found)
    count = int(run.excess.any(axis=1).sum())
    when = names.period(first, last)
    if count <= last - first:
        when = f"at {count} ticks {when}"
    places, keys = [], []
    for group, numbered in (
        ("state", [(each["state"], each["size"]) for each in found if each["state"]]),
        ("reading", [(each["reading"], each["size"]) for each in found if each["reading"]]),
    ):
        numbered.sort(key=lambda each: -(each[1] or np.inf))
        places += [_amount(names, group, number - 1, size) for number, size in numbered[:_TOLD]]
        if more := len(numbered[_TOLD:]):
            places.append(f"{more} more {group}{'s' * (more > 1)}")
        keys += [_KEYS[group]] * bool(numbered)
    yield f"The plant went beyond its model and the declared errors {when}: in {'; '.join(places)}."
    cure = f"To cover that, raise {', and '.join(keys)}; --json has every amount."
    if any(each["reading"] for each in found):
        cure += " A sensor's error is covered only if its offset and its gain are constant."
    if run.meta["tracker"] != "kalman":
        cure = "Only kalman allows for a wrong model."
    yield f"That is outside the promise's conditions. {cure}"


def _amount(names: Names, group: str, entry: int, size: float | None) -> str:
    quantity = (names.states if group == "state" else names.readings)[entry]
    if size is None:
        return f"{quantity.name}, beyond any number"
    return f"{quantity.name}, by up to {quantity.amount(size)}" + " a tick" * (group == "state")
