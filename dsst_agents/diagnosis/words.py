"""A diagnosis in a few sentences."""

import json

from dsst_agents.protocol.summary import Diagnosis, Misfit, Remedy

_WORST = 3  # sensors with their figures
_LISTED = 8  # sensors by number, or entries of a list to declare

_WHAT: dict[Remedy, str] = {
    "noise": "the sensors are noisier than declared",
    "quantisation": "the readings are rounded to steps that are coarser than the declared noise",
    "offset": "the readings have constant offsets",
    "gain": "the sensors' gains are off",
    "dynamics": "the state does not move as the model says, so A is off or an input is missing",
}


def sentence(diagnosis: Diagnosis, s: int, ongoing: bool) -> str:
    since, misfits, remedy = diagnosis["since"], diagnosis["misfits"], diagnosis["remedy"]
    when = f"from tick {since}" + ("" if ongoing else f" to {diagnosis['until']}")
    nodes = sorted(misfit["node"] for misfit in misfits)
    more = f" and {len(nodes) - _LISTED} more" if nodes[_LISTED:] else ""
    liars = f"more than s sensors seem to lie {when} ({', '.join(map(str, nodes[:_LISTED]))}{more}"
    liars += f"; s = {s})"
    model = "the model or the declared noise does not fit"
    worst = f"The sensors that fit worst: {'; '.join(map(_misfit, misfits[:_WORST]))}."
    if diagnosis["cause"] == "model":
        why = f": {_WHAT[remedy]}" if remedy else ""
        return f"{_capital(model)} {when}{why}. {worst} {_capital(_cure(diagnosis))}."
    if diagnosis["cause"] == "either":
        return (
            f"Either {model}, or {liars}; the data cannot tell which. {worst} "
            f"If they are honest, {_cure(diagnosis)}."
        )
    doubt = f" If they are honest, {_WHAT[remedy]}: {_cure(diagnosis)}." if remedy else ""
    return f"{_capital(liars)}. {worst}{doubt}"


def _misfit(misfit: Misfit) -> str:
    if misfit["residual"] is None:
        return f"{misfit['node']} (not finite)"
    size = f"{misfit['node']}, off by {_short(misfit['residual'])}"
    if misfit["factor"] is None:
        return f"{size} (no noise is declared)"
    return f"{size} ({_short(misfit['factor'])} times its noise)"


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _short(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def _cure(diagnosis: Diagnosis) -> str:
    if not diagnosis["declare"]:
        return (
            "check A, C, dt and the order of the readings, since no one declaration makes them fit"
        )
    ((key, value),) = diagnosis["declare"].items()
    shown = json.dumps(value)
    if isinstance(value, list) and value[_LISTED:]:
        shown = f"{json.dumps(value[:_LISTED])[:-1]}, ...], in full under `declare` in --json"
    if diagnosis["remedy"] == "dynamics":
        return f"declare {key}: {shown}, or correct A, plant.input or plant.unknown_input"
    return f"declare {key}: {shown}"
