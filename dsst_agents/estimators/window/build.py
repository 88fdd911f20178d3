"""From a scenario to its design: split the modes, choose the window, then choose D."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from math import inf

import numpy as np

from dsst_agents.core.arrays import Array
from dsst_agents.core.effort import metered, spent
from dsst_agents.core.inputs import signal_of
from dsst_agents.core.modes import Mode, balancing_units, find_modes, modal_coordinates, span
from dsst_agents.core.progress import announce
from dsst_agents.core.tolerances import RANK_CUT
from dsst_agents.design.detectability import Weakness, by_node, unit_rows, weaknesses
from dsst_agents.design.topology import Topology
from dsst_agents.errors import InputError
from dsst_agents.estimators.window import constants
from dsst_agents.estimators.window.basis import Split, clean_basis, clean_windows, make_window
from dsst_agents.estimators.window.budget import rms_to_radius
from dsst_agents.estimators.window.compression import (
    SEARCH_SECONDS,
    Pooling,
    Sensors,
    choose_pooling,
    row_counts,
)
from dsst_agents.estimators.window.design import Design
from dsst_agents.estimators.window.powers import too_many
from dsst_agents.scenario.loaded import Scenario

SAMPLED_ATTACKS = 12
_LONGEST = 3000  # samples in an automatic window, at most
_TRYING_SECONDS = 30  # of `core.effort`; with no design by then, all stable modes are given up
_LONGER = 1.25  # from one window that is tried to the next
_SAMPLE_PRICE = 1.5  # a window 1% longer must cut the error by this many percent
_AMPLE = 1e4  # without noise, a gain this low leaves the error near 1e-12; long windows get more
_MOST_GROWTH = 1e12  # of the plant over a window; float64 then resolves its start to four digits
_AUTO_GROWTH = 1e8  # the same for an automatic window, which keeps half of the digits
_RUNAWAY = 1e60  # a power this large, whatever the eigenvalues, would overflow in a longer window
_QUIETEST = 1e-3  # of the median noise; a sensor weighted as any quieter would swamp its pool
_UNSEEN = 1e-14  # a unit row of C that shows less of the hidden modes shows only rounding
# If hidden modes gather less rounding than this share of the state, the other terms' margins cover
# it. The exception is a noiseless plant with an input, where those terms can die away first.
_GATHERED = 1e-13


@dataclass(frozen=True, eq=False)
class Study:
    """A design, with the findings that `check` reports about it."""

    design: Design
    x0: Array  # in the design's units; for the forecast, and never for a node
    detectable: bool
    weaknesses: list[Weakness]  # one for each mode
    hidden: list[Mode]
    hidden_bounded: bool  # False if float64 cannot prove that the hidden modes decay
    gain: float  # from a sensor's noise to the state; infinite if no bound can be certified
    proven: bool  # the gain covers every attack, not a sample of them
    detectability_with_D: int | None  # the sparse detectability, where it is proven


def study(scenario: Scenario, network: Topology) -> Study:
    """Design for `scenario`, whether or not the result can track."""
    with metered():
        try:
            return _study(*_balanced(_uncorrelated(scenario)), network)
        except np.linalg.LinAlgError:
            raise InputError(
                f"{scenario.source}: plant.A: is so far from normal that float64 cannot tell its "
                "modes apart, or hold its powers over a window. Scale the states so that each has "
                "about the same size, leave out those that no sensor sees, or shorten the window"
            ) from None


def _study(scenario: Scenario, units: Array, network: Topology) -> Study:
    plant = _Plant(scenario)
    # Where no bound can be certified, stable modes are given up, the quickest to decay first.
    stable = [mode for mode in plant.modes if mode.stable]
    for kept in dict.fromkeys(len(stable) * quarters // 4 for quarters in (4, 3, 2, 1, 0)):
        if kept and spent() > _TRYING_SECONDS:
            continue
        planner = _Planner(plant, network, stable[kept:])
        sensors = planner.sensors(planner.given_window() or planner.best_window())
        rows = scenario.rows if planner.detectable else scenario.rows or sensors.count
        pooling, gain = choose_pooling(sensors, rows, planner.noisy)
        proven = gain < inf
        if planner.detectable and not proven:
            announce("certifying a sample of attacks")
            gain = sensors.sampled_gain(pooling, SAMPLED_ATTACKS)
        certified = gain < inf and planner.hidden_decay is not None
        if certified or not planner.detectable or scenario.rows or scenario.window:
            break
    design = planner.design(sensors, pooling, units)
    gain *= float(np.median(np.abs(design.weights)[planner.used]) * units.max())
    return Study(
        design=design,
        x0=scenario.x0 / units,
        detectable=planner.detectable,
        weaknesses=planner.weaknesses,
        hidden=planner.hidden,
        hidden_bounded=planner.hidden_decay is not None,
        gain=gain,
        proven=proven,
        detectability_with_D=planner.detectability_with_D(sensors, pooling),
    )


def _uncorrelated(scenario: Scenario) -> Scenario:
    """The plant with independent noise that is no smaller than its own in any direction."""
    widened = constants.independent_noise
    return replace(
        scenario,
        measurement_noise=widened(scenario.measurement_noise, scenario.measurement_covariance),
        process_noise=widened(scenario.process_noise, scenario.process_covariance),
    )


def _balanced(scenario: Scenario) -> tuple[Scenario, Array]:
    """Rescale a badly scaled plant's states. Return it, and its units, which are powers of two."""
    units = balancing_units(scenario.A)
    if (units == 1).all():
        return scenario, units
    balanced = replace(
        scenario,
        A=scenario.A * units / units[:, None],
        B=scenario.B / units[:, None],
        C=scenario.C * units,
        process_noise=scenario.process_noise / units,
    )
    return balanced, units


class _Plant:
    """The analysis of the plant that does not depend on which modes are hidden."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.C = by_node(scenario.sensors, scenario.C)
        self.trusted = np.isin(np.arange(scenario.nodes), scenario.trusted)
        self.modes = find_modes(scenario.A)
        self.weaknesses = weaknesses(self.modes, unit_rows(self.C), self.trusted)
        self.radius = abs(self.modes[0].eigenvalue)
        self.clean = lru_cache(1)(partial(clean_windows, scenario.A))
        self.process_noise_rms = lru_cache(1)(
            partial(constants.process_noise_rms, scenario.A, scenario.process_noise, self.C)
        )

    @cached_property
    def shortest(self) -> int:
        """The degree of A's minimal polynomial, as far as float64 resolves it."""
        announce("finding the shortest window")
        A = self.scenario.A
        return clean_basis(A / max(1.0, self.radius), 2 * len(A)).shape[1]


class _Planner:
    """Makes the design for one split of the modes, with `given_up` hidden besides the weak ones."""

    def __init__(self, plant: _Plant, network: Topology, given_up: list[Mode]) -> None:
        self.plant = plant
        self.scenario = scenario = plant.scenario
        self.radius, self.C, self.trusted = plant.radius, plant.C, plant.trusted
        self.network = network
        A, s = scenario.A, scenario.max_attacked
        self.channels = np.array([len(channels) for channels in scenario.sensors])
        self.used = np.arange(max(1, self.channels.max())) < self.channels[:, None]
        self.sigma = by_node(scenario.sensors, scenario.measurement_noise)
        self.noisy = bool(self.sigma.any() or scenario.process_noise.any())

        unit = unit_rows(self.C)
        self.weaknesses = plant.weaknesses
        weak = [
            each.mode for each in self.weaknesses if each.count <= 2 * s or each.mode in given_up
        ]
        self.detectable = all(mode.stable for mode in weak)
        self.hidden = [mode for mode in weak if mode.stable]
        self.tracked = [each.mode for each in self.weaknesses if each.mode not in self.hidden]
        self.hidden_basis = np.linalg.qr(span(self.hidden, len(A)))[0]
        basis = np.linalg.qr(span(self.tracked, len(A)))[0] if self.hidden else np.eye(len(A))
        inverse = np.linalg.inv(np.hstack([basis, self.hidden_basis]))
        to_tracked, self.to_hidden = np.split(inverse, [basis.shape[1]])
        seen = np.abs(unit @ self.hidden_basis).max(initial=0.0) > _UNSEEN
        self.split = Split(A, basis, to_tracked, self.hidden_basis[:, : None if seen else 0])
        self.modal = modal_coordinates(self.tracked, basis)

    def levels(self, rms: Array, length: int) -> Array:
        """What each channel is divided by: its noise, or without noise its row of C's norm."""
        size = np.linalg.norm(self.C, axis=2)
        size = np.where(size > RANK_CUT * size.max(), size, size.max() or 1.0)
        noise = np.hypot(self.sigma, rms / np.sqrt(length))
        if not noise.any():
            return size
        return np.maximum(noise, _QUIETEST * np.median((noise / size)[noise > 0]) * size)

    def sensors(self, N: int) -> Sensors:
        scenario = self.scenario
        announce(f"building a window of {N} samples, for {len(self.tracked)} modes")
        window = make_window(self.split, N, self.plant.clean(N))
        rms, _ = self.plant.process_noise_rms(len(window.clean))
        return Sensors(
            C=self.C / self.levels(rms, len(window.clean))[:, :, None],
            present=self.channels > 0,
            trusted=self.trusted,
            s=scenario.max_attacked,
            multiplicity=max((mode.eigenvectors.shape[1] for mode in self.tracked), default=0),
            modal=self.modal,
            from_tracked=self.split.from_tracked,
            window=window,
        )

    def given_window(self) -> int | None:
        N = self.scenario.window
        place = f"{self.scenario.source}: estimator.window"
        if N is not None and (shortest := self.plant.shortest) > N:
            raise InputError(f"{place}: this plant needs at least {shortest} samples; or use auto")
        if N is not None and self.radius > _MOST_GROWTH ** (1 / N):
            raise InputError(
                f"{place}: the plant grows more than 1e12-fold in {N} samples, "
                "which float64 cannot resolve; use a shorter window, or auto"
            )
        return N

    def best_window(self) -> int:
        """Return the window length beyond which more samples cut the error too little."""
        shortest, n = self.plant.shortest, len(self.scenario.A)
        N = max(2 * shortest, 8)
        if self.radius > _AUTO_GROWTH ** (1 / N):
            return shortest + 1
        if too_many(round(N * _LONGER), n):  # there is no other length to compare with
            return N
        best, best_cost = N, inf
        while self.detectable and N <= _LONGEST and self.radius <= _AUTO_GROWTH ** (1 / N):
            sensors = self.sensors(N)
            if np.abs(sensors.window.last).max() > _RUNAWAY:
                break
            error = self.predicted_error(sensors)
            if not self.noisy and error <= _AMPLE * min(max(1.0, N / 100) ** 4, 1e3):
                return N
            if error * N**_SAMPLE_PRICE < best_cost:
                best, best_cost = N, error * N**_SAMPLE_PRICE
            elif self.noisy and 2 * best < N and best_cost < inf:
                break
            N = round(N * (_LONGER if best_cost < inf else 1.6))
            if too_many(N, n) or spent() > SEARCH_SECONDS:
                break
        return best

    def predicted_error(self, sensors: Sensors) -> float:
        scenario = self.scenario
        window = sensors.window
        counts = row_counts(sensors)
        for v in dict.fromkeys([scenario.rows or counts[min(2, len(counts) - 1)], counts[-1]]):
            if (gain := sensors.gain(sensors.deal(v, np.random.default_rng(0)))) < inf:
                break
        else:
            gain = sensors.sampled_gain(sensors.identity(), 1)
        if not window.F.size:
            return 0.0
        # Data crosses the network by being carried forward, which amplifies its errors.
        age = self.network.depth + (2 if self.noisy else 10)
        with np.errstate(all="ignore"):
            gain *= max(1.0, float(np.linalg.norm(np.linalg.matrix_power(window.F, age))))
        if not self.noisy:
            return gain / max(1.0, self.radius) ** (len(window.U) + age)
        rms, final = constants.process_noise_rms(
            scenario.A, scenario.process_noise, sensors.C, len(window.clean)
        )
        return gain * (1 + float(np.median(rms[self.used]))) + final

    @cached_property
    def hidden_decay(self) -> constants.HiddenDecay | None:
        if not self.hidden:
            return constants.HiddenDecay()
        scenario = self.scenario
        if np.linalg.norm(scenario.x0) > scenario.x0_limit:
            raise InputError(
                f"{scenario.source}: plant.x0_limit: x0 is larger than {scenario.x0_limit:g}, and "
                "the bound on the modes that too few sensors see rests on it; raise the limit"
            )
        return constants.hidden_decay(
            A=scenario.A,
            bases=(self.split.from_tracked, self.hidden_basis),
            inverses=(self.split.to_tracked, self.to_hidden),
            slowest=abs(self.hidden[0].eigenvalue),
            x0_limit=scenario.x0_limit,
            deviations=scenario.process_noise,
        )

    def design(self, sensors: Sensors, pooling: Pooling, units: Array) -> Design:
        scenario, network = self.scenario, self.network
        window = sensors.window
        length = len(window.clean)
        rms, _ = self.plant.process_noise_rms(length)
        # If such a run is forced, no node certifies an estimate.
        hidden = self.hidden_decay or constants.HiddenDecay(start=inf, rate=1.0)
        gathers = hidden.rounding > _GATHERED or (scenario.input_at_nodes and not self.noisy)
        feedthrough, offset = (
            None if each is None else by_node(scenario.sensors, each)
            for each in (scenario.D, scenario.offset)
        )
        # The peak of each reading's known part
        known = np.zeros(rms.shape) if offset is None else np.abs(offset)
        if feedthrough is not None and (signal := signal_of(scenario.input_at_nodes, scenario.dt)):
            known += np.abs(feedthrough) @ signal.peak
        spectrum = network.spectrum if network.spectrum.size else np.ones(1)
        radii = constants.RiskAllocation.of(scenario.nodes, len(scenario.A), length, network.depth)
        chances = (scenario.risk, scenario.false_alarms) if scenario.witness else (None, None)
        bound_sigmas, naming_sigmas = radii.sigmas(*chances)
        design = Design(
            dt=scenario.dt,
            units=units,
            A=scenario.A,
            B=scenario.B,
            C=self.C,
            channels=self.channels,
            input=scenario.input_at_nodes,
            measurement_noise=self.sigma,
            process_noise=scenario.process_noise,
            s=scenario.max_attacked,
            trusted=self.trusted,
            from_tracked=self.split.from_tracked,
            to_tracked=self.split.to_tracked,
            modal_basis=self.modal.basis,
            modal_ends=np.array([0] + [block.stop for block in self.modal.blocks]),
            hidden_start=hidden.start,
            hidden_rate=hidden.rate,
            hidden_floor=rms_to_radius(bound_sigmas) * hidden.settled_rms,
            hidden_rounding=hidden.rounding if gathers else 0.0,
            U=window.U,
            clean=window.clean,
            F=window.F,
            Theta=window.Theta,
            rounding=window.rounding,
            process_noise_rms=rms + constants.known_part_rounding(known, length),
            row=pooling.row,
            weights=self.used * pooling.sign[:, None] / self.levels(rms, length),
            edges=np.array(scenario.edges, dtype=int).reshape(-1, 2),
            roots=network.roots,
            depth=network.depth,
            laplacian_range=spectrum[[0, -1]],
            tracker=scenario.tracker,
            decoder=scenario.decoder,
            plugin_path=list(scenario.plugin_path),
            exchanges=scenario.exchanges,
            feedthrough=feedthrough,
            offset=offset,
            epsilon=scenario.epsilon,
            compression=scenario.compression,
            gains=scenario.gains and list(scenario.gains),
            edge_weights=scenario.edge_weights,
            witness=scenario.witness,
            record=list(scenario.record) or None,
            bound_sigmas=bound_sigmas,
            naming_sigmas=naming_sigmas,
        )
        return design.as_stored()

    def detectability_with_D(self, sensors: Sensors, pooling: Pooling) -> int | None:
        """Removing a sensor's column from D removes its row, so count pools as sensors."""
        unit = unit_rows(pooling.compress(sensors.C))
        trusted = pooling.count(~self.trusted) == 0
        found = weaknesses([mode for mode in self.tracked if not mode.stable], unit, trusted)
        if any(each.sampled for each in found):
            return None
        untrusted = int((sensors.present & ~self.trusted).sum())
        return int(min([each.count - 1 for each in found] + [untrusted]))
