"""A fitted model as the mapping of a scenario."""

import math
from pathlib import Path

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.packing import JsonObject
from dsst_agents.design.topology import analyse
from dsst_agents.fitting.model import Model, Rows
from dsst_agents.fitting.source import Source

_EXCHANGE = 0.25  # seconds that any network needs for an exchange
_MOST_EXCHANGES = 8  # each costs as much to simulate as a tick
_DIGITS = 4  # of a noise level
_LIMIT_MARGIN = 1e3  # on the readings' size, for the limit on x0


def _rounded(values: Array, digits: int) -> object:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()


def document_of(
    source: Source, model: Model, calibration: Array, rows: Rows, own_states: bool
) -> JsonObject:
    """With no more digits than the noise makes use of."""
    base, given = source.scenario, dict(source.document["plant"])
    n = len(base.A) if own_states else len(model.A)
    size = float(np.nanmax(np.abs(rows.y)))
    finest = math.sqrt(min(model.variance.min(), np.linalg.eigvalsh(model.Q)[0].clip(min=1e-300)))
    digits = int(np.clip(_DIGITS + math.log10(size / finest), 6, 17))
    Q = (model.Q + model.Q.T)[:n, :n] / 2
    if not own_states:
        Q = np.diag(Q.diagonal())  # as it is in this basis, but for rounding
        given |= {"A": _rounded(model.A, digits), "C": _rounded(model.C, digits)}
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
    last = {key: given.pop(key) for key in ("resample", "log") if key in given}
    plant = {**given, "offset": _rounded(model.offset, digits), "noise": noise}
    shown = np.linalg.norm(model.C, axis=1).max()
    if (limit := _LIMIT_MARGIN * size / shown) > base.x0_limit:
        plant["x0_limit"] = 10.0 ** math.ceil(math.log10(limit))
    network = dict(source.document["network"])
    crossing = analyse(base.nodes, base.edges, None).diameter + 1
    if "exchanges" not in network and crossing <= min(_MOST_EXCHANGES, base.dt / _EXCHANGE):
        network["exchanges"] = crossing
    return {
        "version": 1,
        "name": Path(source.name).stem,
        "plant": plant | last,
        "network": network,
        "security": source.document["security"],
        "estimator": {"tracker": "kalman"},
    }
