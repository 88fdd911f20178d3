"""From a scenario to the design of `kalman`."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dsst_agents.core.arrays import Array
from dsst_agents.core.modes import balancing_units, find_modes
from dsst_agents.design.detectability import Weakness, by_node, unit_rows, weakness
from dsst_agents.design.topology import Topology
from dsst_agents.estimators.kalman.design import Design
from dsst_agents.estimators.kalman.family import affordable, choose_subsets
from dsst_agents.estimators.kalman.system import detects
from dsst_agents.scenario.loaded import Scenario

# A sensor is taken to have at least this share of the process noise that it sees in one tick.
# An exact one would have a leverage of one, and its test would be lost in rounding.
_LEAST_NOISE = 1e-4
_WIDEST = 1e100  # limit on x0; a filter cannot start from more, as it squares its deviations
_NUGGET = 1e-8  # of independent noise, so that singular correlations can be inverted


class Study(NamedTuple):
    design: Design
    weaknesses: list[Weakness]  # of the plant with its unknown inputs
    covered: bool  # every subset sees every mode that lasts


def study(scenario: Scenario, network: Topology) -> Study:
    A, C, process_root = _augmented(scenario)
    order = [row for rows in scenario.sensors for row in rows]
    channels = np.array([len(rows) for rows in scenario.sensors])
    counts, trusted = channels[channels > 0], np.isin(np.arange(scenario.nodes), scenario.trusted)
    owner = np.repeat(np.arange(len(counts)), counts)

    def per_reading(values: Array | None, *shape: int) -> Array:
        return np.zeros((len(C), *shape)) if values is None else values[order]

    units, modes = balancing_units(A), find_modes(A)
    balanced = modes if (units == 1).all() else find_modes(A * units / units[:, None])
    unit = unit_rows(by_node(scenario.sensors, C * units))
    weaknesses = [weakness(mode, unit, trusted) for mode in balanced]
    vectors = [mode.eigenvectors for mode in balanced if not mode.stable]
    seen = unit_rows(C[order] * units) @ np.hstack([np.zeros((len(A), 0)), *vectors])
    lasting = np.stack([seen.real, seen.imag])
    ends = np.cumsum([each.shape[1] for each in vectors], dtype=int)

    gain, calibration = per_reading(scenario.gain_error), per_reading(scenario.calibration)
    variance, correlation = _measurement_noise(scenario, C @ process_root, order)
    rows = C[order] / np.sqrt(variance)[:, None] if variance.all() else unit_rows(C[order])
    strength = np.column_stack([((rows @ mode.subspace) ** 2).sum(axis=1) for mode in modes])
    subsets, covered = choose_subsets(
        np.add.reduceat(strength, np.cumsum(counts) - counts),
        trusted[channels > 0],
        scenario.max_attacked,
        affordable(len(A), len(C)),
        lambda subsets: bool(detects(lasting, ends, subsets[:, owner]).all()),
    )
    design = Design(
        tracker=scenario.tracker,
        dt=scenario.dt,
        s=scenario.max_attacked,
        channels=channels,
        edges=np.array(scenario.edges, dtype=int).reshape(-1, 2),
        roots=network.roots,
        plugin_path=[],
        exchanges=scenario.exchanges,
        diameter=network.diameter,
        states=len(scenario.A),
        A=A,
        B=np.pad(scenario.B, ((0, len(A) - len(scenario.A)), (0, 0))),
        C=C[order],
        D=per_reading(scenario.D, scenario.B.shape[1]),
        offset=per_reading(scenario.offset),
        input=scenario.input,
        process_root=process_root,
        # y = z + g / (1 + g) y + (b + v) / (1 + g), for the true value z: see equation (7).
        variance=variance / (1 - gain) ** 2,
        correlation=correlation,
        calibration=calibration / (1 - gain),
        gain_error=gain / (1 - gain),
        x0_limit=min(scenario.x0_limit, _WIDEST),
        units=units,
        trusted=trusted[channels > 0],
        subsets=subsets,
        lasting=lasting,
        lasting_ends=ends,
    )
    return Study(design.as_stored(), weaknesses, covered)


def _augmented(scenario: Scenario) -> tuple[Array, Array, Array]:
    """A, C and a root of Q for the state [x; d], where the unknown input d walks at random."""
    A, C, root = scenario.A, scenario.C, np.diag(scenario.process_noise)
    if scenario.process_covariance is not None:
        root = root @ _root(_correlation(scenario.process_covariance))
    if unknown := scenario.unknown_input:
        A = block_diag(A, np.eye(len(unknown.step)))
        A[: len(scenario.A), len(scenario.A) :] = unknown.B
        C, root = np.hstack([C, unknown.D]), block_diag(root, np.diag(unknown.step))
    return A, C, root


def _measurement_noise(
    scenario: Scenario, process: Array, order: list[int]
) -> tuple[Array, Array | None]:
    """R as the filters take it, never below the declared one: its diagonal, and correlations.

    `process` is C times a root of Q. A calibration error counts as noise of the same mean square,
    that of a uniform one, so that a badly calibrated sensor gets less weight.
    """
    more = (_LEAST_NOISE * np.linalg.norm(process, axis=1)) ** 2
    if scenario.calibration is not None:
        more += scenario.calibration**2 / 3
    own, R = scenario.measurement_noise, scenario.measurement_covariance
    if R is None or not (R - np.diag(R.diagonal())).any():
        return (own**2 + more)[order], None
    root = own[:, None] * _root(_correlation(R))
    R = (root @ root.T + np.diag(more + _NUGGET * own**2))[np.ix_(order, order)]
    return R.diagonal().copy(), _correlation(R)


def _correlation(covariance: Array) -> Array:
    deviations = np.sqrt(covariance.diagonal())
    deviations = np.where(deviations > 0, deviations, 1)
    correlation = covariance / np.outer(deviations, deviations)
    np.fill_diagonal(correlation, 1)
    return correlation


def _root(correlation: Array) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    return vectors * np.sqrt(values.clip(min=0))
