"""A fitted scenario as commented YAML."""

import os
import re
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from dsst_agents.core.packing import JsonObject
from dsst_agents.scenario import dump_scenario

_COMMENTS = {
    "plant": "x[t+1] = A x[t] + process noise;  y[t] = C x[t] + offset + measurement noise",
    "  dt": "Seconds per tick.",
    "  offset": "What each sensor reads at x = 0.",
    "    measurement": "A standard deviation for each sensor.",
    "    process": "What the model leaves unexplained in a tick, for each state.",
    "    process_covariance": "What the model leaves unexplained in a tick.",
    "    calibration": (
        "How far each honest sensor may be off for long. Raise one if its sensor is wrongly "
        "suspected; lower them all to name smaller spoofs."
    ),
    "  log": "To run on another recording: --set plant.log=OTHER.csv. For a feed: live: true.",
    "  resample": "The rows' times are irregular, so each tick is the mean of the rows near it.",
    "  labels": "A log's columns are matched with the nodes by these names.",
    "  exchanges": "Ticks are long, so samples can cross the network within one.",
}
_FITTED_STATE = "The states have no physical meaning. They are scaled to the sensors' unit."
_SPOOF = "To try a spoof:\nevents:\n- {{at: {at}, spoof: [{node}], attack: bias, size: {size:.2g}}}"


def commented(
    document: JsonObject, heading: list[str], own_states: bool, spoof: Mapping[str, float] | None
) -> str:
    comments = _COMMENTS | ({} if own_states else {"  A": _FITTED_STATE})
    lines = [line for text in heading for line in _comment(text, "")]
    for line in dump_scenario(document).splitlines():
        if (key := re.match(r"( *)\w+(?=:)", line)) and key[0] in comments:
            lines += _comment(comments[key[0]], key[1])
        lines.append(line)
    if spoof:
        lines += [f"# {line}" for line in _SPOOF.format(**spoof).splitlines()]
    return "\n".join([*lines, ""])


def _comment(text: str, indent: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def relative(given: object, folder: Path) -> object:
    """An absolute path, alone or under `file`, as a scenario in `folder` names it."""
    if isinstance(given, Mapping) and "file" in given:
        return {**given, "file": relative(given["file"], folder)}
    if isinstance(given, str) and os.path.isabs(given):
        with suppress(ValueError):  # on another drive
            return Path(os.path.relpath(os.path.realpath(given), folder.resolve())).as_posix()
    return given
