"""From a scenario to the design of `kalman`: the model (1), (2) and (7), and the subsets."""

from collections.abc import Callable
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dsst_agents.core.arrays import Array, correlation_of
from dsst_agents.core.modes import Mode, balancing_units, find_modes
from dsst_agents.core.progress import announce
from dsst_agents.core.tolerances import SIGMAS
from dsst_agents.design.detectability import Weakness, by_node, unit_rows, weaknesses
from dsst_agents.design.topology import Topology
from dsst_agents.estimators.kalman.design import Design, first_readings, source_of_readings
from dsst_agents.estimators.kalman.priors import WIDEST
from dsst_agents.estimators.kalman.subspace import lasting_basis
from dsst_agents.estimators.kalman.system import detects
from dsst_agents.estimators.kalman.timing import with_timing_errors
from dsst_agents.scenario.loaded import Scenario

# A sensor is taken to have at least this share of the process noise that it sees in one tick.
# An exact one would have a leverage of one, and its test would be lost in rounding.
_LEAST_NOISE = 1e-4
_NUGGET = 1e-8  # of independent noise, so that singular correlations can be inverted
_TRADE_OFFS = 0.5 ** np.arange(12)  # k in `_for_any_gains`; the last widens R by a negligible 0.05%
MOST_FILTERS = 2000  # the limit if detectability needs many; a tick then takes 0.1 s or more
_FEWEST = 16  # filters that any plant may have: enough for G = 6 at s = 2
_BUDGET = 300.0  # microseconds for a step of all filters, as `affordable` reckons it
# With at most 4 s sources, groups can leave a filter as few as s to read, which may all lie. So all
# the subsets are then taken, if they are at most this many times too many.
_UNGROUPED = 4
_OVERHEAD = 10  # microseconds for a step of the smallest filter
_PER_OPERATION = 4e-3  # microseconds more for each of its (m + 3N) N^2 operations
_UNSEEN = 1e-300  # keeps the shares in a mode that no source sees at zero


class Study(NamedTuple):
    """A design, with the findings that `check` reports about it."""

    design: Design
    weaknesses: list[Weakness]  # of the plant with its unknown inputs
    covered: bool  # every subset sees every mode that does not decay


def reading_order(scenario: Scenario) -> list[int]:
    """The rows of the scenario's C in the design's order, which is that of their nodes."""
    return [row for rows in scenario.sensors for row in rows]


def study(scenario: Scenario, network: Topology) -> Study:
    A, C, process_root = _augmented(scenario)
    order = reading_order(scenario)
    channels = np.array([len(rows) for rows in scenario.sensors])
    owner = source_of_readings(channels)
    trusted = np.isin(np.arange(scenario.nodes), scenario.trusted)

    def per_reading(values: Array | None, *shape: int) -> Array:
        return np.zeros((len(C), *shape)) if values is None else values[order]

    def padded(values: Array | None) -> Array | None:
        """The unknown inputs' model is taken as right."""
        return None if values is None else np.pad(values, (0, len(A) - len(scenario.A)))

    # Whether a sensor sees a mode is judged in units in which the states compare.
    units = balancing_units(A)
    modes = find_modes(A * units / units[:, None])
    rows_by_node = unit_rows(by_node(scenario.sensors, C * units))
    lasting, lasting_ends = _lasting_modes(modes, unit_rows(C[order] * units))

    variance, correlation = _measurement_noise(scenario, C @ process_root, order)
    gain = per_reading(scenario.gain_error)
    # How well it sees one is judged in the plant's units. Rounding breaks ties in the grouping, so
    # converting `modes` to those units would change a badly scaled plant's groups and fingerprint.
    own_modes = modes if (units == 1).all() else find_modes(A)
    announce("choosing the filters")
    subsets, covered = choose_subsets(
        strength=_strength(own_modes, C[order], variance, owner),
        trusted=trusted[channels > 0],
        s=scenario.max_attacked,
        filters=affordable(len(A), len(C)),
        suffices=lambda subsets: bool(detects(lasting, lasting_ends, subsets[:, owner]).all()),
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
        # Signed entries are repeated until they are acknowledged, so they need two-way links.
        absent_directions=() if scenario.signed else scenario.absent_directions,
        states=len(scenario.A),
        A=A,
        B=np.pad(scenario.B, ((0, len(A) - len(scenario.A)), (0, 0))),
        C=C[order],
        D=per_reading(scenario.D, scenario.B.shape[1]),
        offset=per_reading(scenario.offset),
        input=scenario.input_at_nodes,
        process_root=process_root,
        # Each error in equation (7) is divided by 1 + g, which may be as little as 1 - gain.
        variance=variance / (1 - gain) ** 2,
        correlation=correlation,
        calibration=per_reading(scenario.calibration) / (1 - gain),
        gain_error=gain / (1 - gain),
        x0_limit=min(scenario.x0_limit, WIDEST),
        units=units,
        trusted=trusted[channels > 0],
        subsets=subsets,
        lasting=lasting,
        lasting_ends=lasting_ends,
        lasting_basis=lasting_basis(A * units / units[:, None], modes),
        risk=scenario.risk,
        false_alarms=scenario.false_alarms,
        drift=scenario.drift,
        signed=scenario.signed,
        model_error=padded(scenario.model_error),
        disturbance=padded(scenario.disturbance),
        detector={**scenario.detector, "order": np.array(order)} if scenario.detector else None,
    )
    return Study(
        design=with_timing_errors(design, scenario.timing_error).as_stored(),
        weaknesses=weaknesses(modes, rows_by_node, trusted),
        covered=covered,
    )


def _augmented(scenario: Scenario) -> tuple[Array, Array, Array]:
    """A, C and a root of Q for the state [x; d], where the unknown input d walks at random.

    A = [A  B_d]    C = [C  D_d]    Q = [Q  0           ]
        [0  I  ]                        [0  diag(step)^2]
    """
    A, C = scenario.A, scenario.C
    root = np.diag(scenario.process_noise)
    if scenario.process_covariance is not None:
        root = root @ _root(correlation_of(scenario.process_covariance))
    if unknown := scenario.unknown_input:
        A = block_diag(A, np.eye(len(unknown.step)))
        A[: len(scenario.A), len(scenario.A) :] = unknown.B
        C = np.hstack([C, unknown.D])
        root = block_diag(root, np.diag(unknown.step))
    return A, C, root


def _lasting_modes(modes: list[Mode], rows: Array) -> tuple[Array, Array]:
    """`Design.lasting` and `Design.lasting_ends`, for the m x N unit `rows` of C."""
    vectors = [mode.eigenvectors for mode in modes if not mode.stable]
    seen = rows @ np.hstack([np.zeros((rows.shape[1], 0)), *vectors])
    ends = np.cumsum([each.shape[1] for each in vectors], dtype=int)
    return np.stack([seen.real, seen.imag]), ends


def _strength(modes: list[Mode], C: Array, variance: Array, owner: Array) -> Array:
    """Sources x modes: the squared ratio of signal to noise that a mode of unit size gives."""
    rows = C / np.sqrt(variance)[:, None] if variance.all() else unit_rows(C)
    by_reading = np.column_stack([((rows @ mode.subspace) ** 2).sum(axis=1) for mode in modes])
    return np.add.reduceat(by_reading, first_readings(owner))


def _measurement_noise(
    scenario: Scenario, process: Array, order: list[int]
) -> tuple[Array, Array | None]:
    """R as the filters take it, never below the declared one: its diagonal, and correlations.

    `process` is C times a root of Q. A calibration error counts as noise of the same mean square,
    that of a uniform one, so that a badly calibrated sensor gets less weight.
    """
    added = (_LEAST_NOISE * np.linalg.norm(process, axis=1)) ** 2
    if scenario.disturbance is not None:
        added += (_LEAST_NOISE * abs(scenario.C) @ scenario.disturbance / SIGMAS) ** 2
    if scenario.calibration is not None:
        added += scenario.calibration**2 / 3
    deviations = scenario.measurement_noise
    declared = scenario.measurement_covariance
    if declared is None or not (declared - np.diag(declared.diagonal())).any():
        return (deviations**2 + added)[order], None
    root = deviations[:, None] * _root(correlation_of(declared))
    R = root @ root.T + np.diag(added + _NUGGET * deviations**2)
    if scenario.gain_error is not None and scenario.gain_error.any():
        R = _for_any_gains(R, scenario.gain_error)
    R = R[np.ix_(order, order)]
    return R.diagonal().copy(), correlation_of(R)


def _for_any_gains(R: Array, gain: Array) -> Array:
    """Widen R so that R / ((1 - gain)(1 - gain)') covers Cov(v / (1 + g)) for any gain errors g.

    Unequal gains keep correlated noise from cancelling, so larger variances are not enough. Write 1
    / (1 + g) = (1 + e) / (1 - gain^2), where |e| <= gain. With rho the largest eigenvalue of the
    correlation matrix, and for any k > 0,

        Cov((1 + e) v) <= (1 + k) R + (1 + 1 / k) rho diag(gain^2 R)

    The k that gives the least determinant is taken.
    """
    rho = np.linalg.eigvalsh(correlation_of(R))[-1]
    independent = np.diag(rho * gain**2 * R.diagonal())
    covers = [(1 + k) * R + (1 + 1 / k) * independent for k in _TRADE_OFFS]
    return min(covers, key=lambda cover: np.linalg.slogdet(cover)[1]) / np.outer(1 + gain, 1 + gain)


def _root(correlation: Array) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    return vectors * np.sqrt(values.clip(min=0))


def affordable(states: int, readings: int) -> int:
    """Return how many filters keep a step cheap. Each takes a QR of m + N rows and one of 2N."""
    operations = (readings + 3 * states) * states**2
    return max(_FEWEST, int(_BUDGET / (_OVERHEAD + _PER_OPERATION * operations)))


def group_count(sources: int, s: int, filters: int) -> int:
    """Return the most groups that give about `filters` subsets; at least s + 1 if possible."""
    if sources <= 4 * s and comb(sources, s) <= _UNGROUPED * filters:
        return sources
    groups = min(s + 1, sources)
    while groups < sources and comb(groups + 1, s) <= filters:
        groups += 1
    return groups


def choose_subsets(
    strength: Array, trusted: Array, s: int, filters: int, suffices: Callable[[Array], bool]
) -> tuple[Array, bool]:
    """Return the subsets (K x sources, the full set first), and whether `suffices` accepts them.

    The untrusted sources are divided into G groups, and each of C(G, s) subsets leaves out s
    groups. Liars are in at most s groups, so one subset has none. More groups give a tighter bound
    for more work. G is the largest with at most `filters` subsets, or the next that suffices.
    `strength` (sources x modes) is how well each source sees each mode.
    """
    count = int((~trusted).sum())
    s = min(s, count)
    if s == 0:
        everyone = np.ones((1, len(trusted)), bool)
        return everyone, suffices(everyone)
    groups = group_count(count, s, filters)
    first = subsets = _subsets(_deal(strength, trusted, groups), groups, s)
    while not suffices(subsets):
        if groups == count or comb(groups + 1, s) > MOST_FILTERS:
            return first, False
        groups += 1
        subsets = _subsets(_deal(strength, trusted, groups), groups, s)
    return subsets, True


def _subsets(group: Array, groups: int, s: int) -> Array:
    return np.array([~np.isin(group, out) for out in [(), *combinations(range(groups), s)]])


def _deal(strength: Array, trusted: Array, groups: int) -> Array:
    """Each source's group, -1 if it is trusted. Sources that see the same modes are kept apart."""
    share = strength / (strength.sum(axis=0) + _UNSEEN)
    group = np.full(len(trusted), -1)
    sizes = np.zeros(groups, int)
    load = np.zeros((groups, share.shape[1]))
    for source in np.argsort(-share.max(axis=1), kind="stable"):
        if not trusted[source]:
            # Only the smallest groups may take it, so all stay equal in size and none is empty.
            crowding = np.where(sizes == sizes.min(), load @ share[source], np.inf)
            group[source] = chosen = int(np.argmin(crowding))
            load[chosen] += share[source]
            sizes[chosen] += 1
    return group
