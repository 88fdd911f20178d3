"""Write a fitted model as a scenario: first as a mapping, then as commented YAML."""

import math
import os
import re
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.design.topology import analyse
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.source import Source
from dsst_agents.scenario import dump_scenario

_EXCHANGE = 0.25  # seconds that any network needs for an exchange
_MOST_EXCHANGES = 8  # each costs as much to simulate as a tick
_DIGITS = 4  # significant digits of a noise level
_LIMIT_MARGIN = 1e3  # the limit on x0 allows for readings this many times the log's largest

_COMMENTS = {
    "plant": "x[t+1] = A x[t] + B u[t] + noise;  y[t] = C x[t] + D u[t] + offset + noise",
    "  dt": "Seconds per tick.",
    "  names": "What views and exports call each reading. A log's columns are matched by these.",
    "  offset": "What each sensor reads at x = 0.",
    "    measurement": "A standard deviation for each sensor.",
    "    process": "What the model leaves unexplained in a tick, for each state.",
    "    process_covariance": "What the model leaves unexplained in a tick.",
    "    calibration": (
        "How far each honest sensor may be off for long. The bound allows for these errors. Raise "
        "them if nodes cannot explain honest data."
    ),
    "  detector": "It names the sensors. Set it to null to have the filters' tests name them.",
    "    thresholds": (
        "The least bias that is named, with a column for each reading. The rows are for a bias "
        "that began under 4 ticks ago, under 16, earlier, and without a jump. Raise a column if "
        "its sensor is wrongly named."
    ),
    "    misfit_thresholds": "For an alarm that points to no sensor, over 1, 4 and 16 ticks.",
    "    chances": "The rest is the detector's model of honest readings.",
    "  log": "To run on another recording: --set plant.log=OTHER.csv. For real sensors: source.",
    "  log_format": "How this log was read. Any other log is read in the same way.",
    "  resample": "The rows' times are irregular, so each tick is the mean of the rows near it.",
    "  labels": "A log's columns are matched with the nodes by these names.",
    "  exchanges": "Ticks are long, so samples can cross the network within one or two.",
}
_FITTED_STATE = "The states have no physical meaning. They are scaled to the sensors' unit."
_SPOOF = "To try a spoof:\nevents:\n- {{at: {at}, spoof: [{node}], attack: bias, size: {size:.2g}}}"


def _rounded(values: Array, digits: int) -> object:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()


def document_of(
    source: Source, model: Model, calibration: Array, rows: Rows, own_states: bool
) -> JsonObject:
    """Return the scenario's mapping, with only as many digits as the noise makes meaningful."""
    base, given = source.scenario, dict(source.document["plant"])
    n = len(base.A) if own_states else len(model.A)
    size = float(max(np.nanmax(np.abs(rows.y)), np.abs(model.offset).max()))
    finest = math.sqrt(min(model.variance.min(), np.linalg.eigvalsh(model.Q)[0].clip(min=1e-300)))
    digits = int(np.clip(_DIGITS + math.log10(size / finest), 6, 17))
    Q = (model.Q + model.Q.T)[:n, :n] / 2
    if not own_states:
        Q = np.diag(Q.diagonal())  # Q is diagonal in this basis, except for rounding
        given |= {"A": _rounded(model.A, digits), "C": _rounded(model.C, digits)}
        if rows.u.size:
            given |= {"B": _rounded(model.B, digits), "D": _rounded(model.D, digits)}
    noise = {"measurement": _rounded(np.sqrt(model.variance), _DIGITS)}
    if own_states:  # the margin keeps it positive definite once it is rounded
        noise["process_covariance"] = _rounded(Q + 1e-6 * n * np.diag(Q.diagonal()), 7)
    else:
        noise["process"] = _rounded(np.sqrt(Q.diagonal()), _DIGITS)
    if calibration.any():
        noise["calibration"] = _rounded(calibration, _DIGITS)
    if base.unknown_input:
        step = _rounded(np.sqrt(model.Q.diagonal()[n:]), _DIGITS)
        given["unknown_input"] = {**given["unknown_input"], "step": step}
    last = {key: given.pop(key) for key in ("resample", "log", "log_format") if key in given}
    plant = {**given, "offset": _rounded(model.offset, digits), "noise": noise}
    shown = np.linalg.norm(model.C, axis=1).max()
    if (limit := _LIMIT_MARGIN * size / shown) > base.x0_limit:
        plant["x0_limit"] = 10.0 ** math.ceil(math.log10(limit))
    network = dict(source.document["network"])
    crossing = analyse(base.nodes, base.edges, None, base.absent_directions).diameter + 1
    exchanges = min(crossing, _MOST_EXCHANGES, int(base.dt / _EXCHANGE))
    if "exchanges" not in network and 2 * exchanges >= crossing and exchanges > 1:
        network["exchanges"] = exchanges
    return {
        "version": 1,
        "name": Path(source.name).stem,
        "plant": plant | last,
        "network": network,
        "security": source.document["security"],
        "estimator": {"tracker": "kalman"},
    }


def with_detector(document: JsonObject, parameters: Mapping[str, Array]) -> JsonObject:
    """Add the detector, with only as many digits as its smallest errors make meaningful."""
    scatters = parameters["prediction_scatter"], parameters["level_scatter"]
    finest = min(np.linalg.eigvalsh(each)[0] / each.max() for each in scatters)
    offset = np.abs(parameters["centre"] / parameters["spread"]).max(initial=1.0)
    digits = int(
        np.clip(_DIGITS + math.log10(offset / min(finest, scatters[0].diagonal().min())), 6, 17)
    )
    detector = {
        key: _rounded(value, _DIGITS if key.endswith(("thresholds", "chances")) else digits)
        for key, value in parameters.items()
    }
    return {**document, "estimator": {**document["estimator"], "detector": detector}}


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
    """Make an absolute path, given alone or under `file`, relative to `folder`."""
    if isinstance(given, Mapping) and "file" in given:
        return {**given, "file": relative(given["file"], folder)}
    if isinstance(given, str) and os.path.isabs(given):
        with suppress(ValueError):  # on another drive
            return Path(os.path.relpath(os.path.realpath(given), folder.resolve())).as_posix()
    return given
