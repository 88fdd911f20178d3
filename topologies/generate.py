"""Write the bundled scenarios whose matrices are computed: python topologies/generate.py"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

Matrix = NDArray[np.float64]

# The IEEE 14-bus test system: from, to, and reactance per unit on 100 MVA.
BRANCHES = [
    (1, 2, 0.05917), (1, 5, 0.22304), (2, 3, 0.19797), (2, 4, 0.17632), (2, 5, 0.17388),
    (3, 4, 0.17103), (4, 5, 0.04211), (4, 7, 0.20912), (4, 9, 0.55618), (5, 6, 0.25202),
    (6, 11, 0.1989), (6, 12, 0.25581), (6, 13, 0.13027), (7, 8, 0.17615), (7, 9, 0.11001),
    (9, 10, 0.0845), (9, 14, 0.27038), (10, 11, 0.19207), (12, 13, 0.19988), (13, 14, 0.34802),
]  # fmt: skip
# Illustrative machines: bus, transient reactance per unit, and inertia constant H in seconds.
MACHINES = [
    (1, 0.2995, 5.148), (2, 0.185, 6.54), (3, 0.185, 6.54), (6, 0.232, 5.06), (8, 0.232, 5.06),
]  # fmt: skip
SYNCHRONOUS_SPEED = 2 * np.pi * 60

GRID_ORIGIN = """\
# The classical linearised swing model of the IEEE 14-bus test system, Kron-reduced to its five
# machines at buses 1, 2, 3, 6 and 8. The branch reactances are the test system's; the machine
# constants are illustrative. States: five rotor angles (rad), then five speed deviations (rad/s).
# Node i measures the voltage angle of bus i, and links follow the power lines."""


def swing_model(damping: float = 0.0) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Continuous A, B, C and D, for a load at each bus. `damping` is D / M, per second.

    Power balances at the buses: Y theta = coupling delta - load, where Y is the network's
    susceptance matrix with the machines' reactances on its diagonal. So the bus angles theta
    follow the rotor angles delta through Y^-1 coupling, and the loads at once through -Y^-1.
    """
    buses = np.zeros((14, 14))
    for i, j, reactance in BRANCHES:
        ends = np.ix_([i - 1, j - 1], [i - 1, j - 1])
        buses[ends] += np.array([[1, -1], [-1, 1]]) / reactance
    coupling = np.zeros((14, 5))
    for machine, (bus, reactance, _) in enumerate(MACHINES):
        coupling[bus - 1, machine] = 1 / reactance
    susceptance = buses + np.diag(coupling.sum(axis=1))
    angles = np.linalg.solve(susceptance, coupling)
    stiffness = np.diag(coupling.sum(axis=0)) - coupling.T @ angles
    inertia = np.array([[2 * H / SYNCHRONOUS_SPEED] for _, _, H in MACHINES])
    A = np.block([[np.zeros((5, 5)), np.eye(5)], [-stiffness / inertia, -damping * np.eye(5)]])
    B = np.vstack([np.zeros((5, 14)), -angles.T / inertia])
    return A, B, np.hstack([angles, np.zeros((14, 5))]), -np.linalg.inv(susceptance)


def rows(matrix: Matrix, indent: int = 4) -> str:
    """A YAML list of rows with exact floats, to follow a key of `plant`."""
    lines = (", ".join(repr(x + 0.0).removesuffix(".0") for x in row) for row in matrix.tolist())
    return "".join(f"\n{' ' * indent}- [{line}]" for line in lines)


def grid_network() -> str:
    pairs = [f"[{i}, {j}]" for i, j, _ in BRANCHES]
    return f"""\
network:
  graph: [{", ".join(pairs[:10])},
          {", ".join(pairs[10:])}]"""


def grid_names(loads: bool = False) -> str:
    """The keys `names` and `units` of `plant`. A machine is called by its bus."""
    angles, speeds = (
        ", ".join(f"{quantity} {bus}" for bus, _, _ in MACHINES)
        for quantity in ("rotor angle", "rotor speed")
    )
    buses = [f"bus {bus}" for bus in range(1, 15)]
    inputs = "\n    inputs: [load 4, load 9, load 14]"
    return (
        f"""\
  names:
    states: [{angles},
             {speeds}]
    readings: [{", ".join(buses[:7])},
               {", ".join(buses[7:])}]{inputs * loads}
  units:
    states: [{", ".join(["rad"] * 5 + ["rad/s"] * 5)}]
    readings: rad"""
        + "\n    inputs: pu" * loads
    )


def load_steps(indent: int) -> str:
    """The changes of load at three buses, as the keys of an input."""
    lines = (
        "kind: steps",
        "repeat: 24s",
        "steps:",
        "  - {at: 5s, value: [0.1, 0, 0]}",
        "  - {at: 9s, value: [0.1, -0.15, 0]}",
        "  - {at: 13s, value: [0, -0.15, 0.05]}",
        "  - {at: 17s, value: [0, 0, 0.05]}",
        "  - {at: 21s, value: [0, 0, 0]}",
    )
    return "".join(f"\n{' ' * indent}{line}" for line in lines)


def ieee14() -> str:
    A, _, C, _ = swing_model()
    return f"""\
{GRID_ORIGIN}
# There is no damping: the modes are at 8.44, 9.73, 10.16 and 11.42 rad/s, with a Jordan block at 0.
version: 1
name: ieee14
description: The IEEE 14-bus power grid, with a stealthy attack on buses 3 and 8
ticks: 1000
security: {{max_attacked: 2}}
events:
  - {{at: 400, spoof: [3, 8], attack: stealthy, size: 5}}
{grid_network()}
plant:
  dt: 0.02
  continuous: true
{grid_names()}
  A:{rows(A)}
  C:{rows(C)}
"""


def damped_grid() -> str:
    A, B, C, _ = swing_model(damping=0.5)
    return f"""\
plant:
  dt: 0.02
  continuous: true
{grid_names(loads=True)}
  noise: {{measurement: 1e-3, process: 1e-5, drift: 0}}
  input:{load_steps(indent=4)}
  A:{rows(A)}
  B:{rows(B[:, [3, 8, 13]])}
  C:{rows(C)}"""


def ieee14_loads() -> str:
    return f"""\
{GRID_ORIGIN}
# Each machine is damped at D / M = 0.5 per second. The inputs are changes of load at buses 4, 9
# and 14, per unit. A load's direct effect on the bus angles is known, and is taken as already
# subtracted from the measurements.
version: 1
name: ieee14-loads
description: The 14-bus grid with damping, known load changes and noise; buses 4 and 13 are spoofed
ticks: 1200
security: {{max_attacked: 2, false_alarms: 1e-4}}
events:
  - {{at: 600, spoof: [4, 13], attack: stealthy, size: 5}}
{grid_network()}
{damped_grid()}
"""


def ieee14_captured() -> str:
    return f"""\
{GRID_ORIGIN}
# The plant is that of ieee14-loads. The nodes talk along the power lines and over four more links,
# which `dsst check` suggests, so that no two captured nodes can cut the network.
version: 1
name: ieee14-captured
description: The 14-bus grid with signed samples; bus 13 is spoofed, and bus 4 is captured and lies
ticks: 900
security: {{max_attacked: 2, false_alarms: 1e-4, signed: true}}
events:
  - {{at: 150, spoof: [13], attack: stealthy, size: 5}}
  - {{at: 300, capture: [4], behaviour: forge, size: 0.05}}
  - {{at: 500, capture: [4], behaviour: two-faced, size: 0.05}}
  - {{at: 700, release: [4]}}
{grid_network()}
  extra_links: [[1, 14], [3, 10], [8, 11], [8, 12]]
{damped_grid()}
"""


def ieee14_unknown_loads() -> str:
    A, B, C, D = swing_model(damping=0.5)
    loaded = [3, 8, 13]
    return f"""\
{GRID_ORIGIN}
# Each machine is damped at D / M = 0.5 per second. The loads at buses 4, 9 and 14 change, per unit,
# and no node is told. A load slows the machines (B), and also shifts every bus angle at once (D).
version: 1
name: ieee14-unknown-loads
description: The 14-bus grid with load changes that no node is told; buses 5 and 11 are spoofed
ticks: 1200
security: {{max_attacked: 2}}
events:
  - {{at: 600, spoof: [5, 11], attack: bias, size: 0.02}}
{grid_network()}
plant:
  dt: 0.02
  continuous: true
{grid_names()}
  x0_limit: 20
  noise: {{measurement: 1e-3, process: 1e-5, drift: 0}}
  unknown_input:
    step: 0.03   # the largest jump below is five of these
    actual:{load_steps(indent=6)}
    B:{rows(B[:, loaded], indent=6)}
    D:{rows(D[:, loaded], indent=6)}
  A:{rows(A)}
  C:{rows(C)}
"""


def quadruple_tank() -> str:
    """Tank i obeys area dh/dt = inflow - outlet sqrt(2 g h). Tanks 3 and 4 drain into 1 and 2."""
    area = np.array([28, 32, 28, 32])  # cm^2
    outlet = np.array([0.071, 0.057, 0.071, 0.057])  # cm^2
    level = np.array([12.4, 12.7, 1.8, 1.4])  # cm, at the operating point
    pump = np.array([3.33, 3.35])  # cm^3 / (V s)
    lower = np.array([0.7, 0.6])  # the share of each pump's flow that goes to its lower tank
    volts_per_cm, gravity = 0.5, 981

    outflow = outlet * np.sqrt(gravity / (2 * level))  # its slope against the level
    A = (np.eye(4, k=2) - np.eye(4)) * outflow / area[:, None]
    B = np.vstack([np.diag(lower * pump), np.diag((1 - lower) * pump)[::-1]]) / area[:, None]
    C = volts_per_cm * np.tile(np.eye(2, 4), (3, 1))
    return f"""\
# The quadruple-tank process of K. H. Johansson, IEEE Transactions on Control Systems Technology
# 8(3), 2000, linearised at its minimum-phase operating point: levels of 12.4, 12.7, 1.8 and 1.4 cm,
# with 3 V at both pumps. States: the four levels (cm). Inputs: the two pump voltages (V). Both are
# deviations from that point. The sensors give 0.5 V per cm of the whole level, hence the offsets.
# The published process has one sensor on each lower tank. Here each has three, and the noise and
# the inputs are illustrative. No sensor sees the upper tanks.
version: 1
name: quadruple-tank
description: Four water tanks with pumps, noise and six level sensors; one sensor gets a bias
ticks: 600
security: {{max_attacked: 1}}
events:
  - {{at: 300, spoof: [tank 2 a], attack: bias, size: 0.2}}   # 20 standard deviations, or 4 mm
network:
  labels: [tank 1 a, tank 2 a, tank 1 b, tank 2 b, tank 1 c, tank 2 c]
  graph: ring
plant:
  dt: 0.1
  continuous: true
  names: {{states: [level 1, level 2, level 3, level 4], inputs: [pump 1, pump 2]}}
  units: {{states: cm, readings: V, inputs: V}}
  x0: [-1, 0.8, 0.3, -0.2]
  x0_limit: 5
  noise: {{measurement: 0.01, process: 0.003, drift: 0}}
  input: {{kind: square, amplitude: [1, -1], period: [36, 50]}}
  offset: {(C @ level).tolist()}
  A:{rows(A)}
  B:{rows(B)}
  C:{rows(C)}
"""


def platoon() -> str:
    cars, spring, damper = 5, 2.0, 0.5
    gap = (np.eye(cars, k=-1) - np.eye(cars))[1:]  # to the car in front, for cars 2 to 5
    follow = -gap.T @ gap
    follow[0] = 0  # the leader answers to no one
    A = np.block([[np.zeros((cars, cars)), np.eye(cars)], [spring * follow, damper * follow]])
    position = np.eye(cars, 2 * cars)
    speed = np.eye(cars, 2 * cars, k=cars)
    radar = np.hstack([gap, np.zeros_like(gap)])
    return f"""\
# Five cars in a line, with illustrative gains. The leader keeps its speed. Each follower keeps its
# place between the cars before and behind it, with a gain of {spring:g} / s^2 on the gaps
# and of {damper:g} / s on their rates.
# States: five positions (m), then five speeds (m/s), as deviations from the planned formation.
# Each car is a node with a satellite fix, a speedometer and, but for the leader, a radar.
# Radars alone could not see the whole platoon drift; the fixes do.
version: 1
name: platoon
description: Five cars with three kinds of sensor; one car's sensors are spoofed together
ticks: 600
security: {{max_attacked: 1}}
events:
  - {{at: 300, spoof: [car 3], attack: stealthy, size: 10}}
network:
  labels: [leader, car 2, car 3, car 4, car 5]
  graph: [[1, 2], [1, 3], [2, 3], [2, 4], [3, 4], [3, 5], [4, 5]]   # a radio reaches two cars
plant:
  dt: 0.05
  continuous: true
  names:
    states: [position 1, position 2, position 3, position 4, position 5,
             speed 1, speed 2, speed 3, speed 4, speed 5]
    readings: [fix 1, fix 2, fix 3, fix 4, fix 5,
               speedometer 1, speedometer 2, speedometer 3, speedometer 4, speedometer 5,
               radar 2, radar 3, radar 4, radar 5]
  units:
    states: [m, m, m, m, m, m/s, m/s, m/s, m/s, m/s]
    readings: [m, m, m, m, m, m/s, m/s, m/s, m/s, m/s, m, m, m, m]
  x0: [0, -2, 1.5, -1, 2, 1, 0, 0.5, -0.5, 0]
  sensors: [[1, 6], [2, 7, 11], [3, 8, 12], [4, 9, 13], [5, 10, 14]]
  noise: {{measurement: [0.02, 0.02, 0.02, 0.02, 0.02, 0.01, 0.01, 0.01, 0.01, 0.01,
                        0.01, 0.01, 0.01, 0.01], drift: 0}}
  A:{rows(A)}
  C:{rows(np.vstack([position, speed, radar]))}
"""


def sensor_field() -> str:
    side = (np.arange(10) + 0.5) / 10
    places = np.array([(x, y) for y in side for x in side])
    waves = np.array([(1, 0), (0, 1), (1, 1), (2, -1), (1, 3)]) * np.pi
    speeds = np.round(0.5 * np.linalg.norm(waves, axis=1) + [0, 0.6, 0.7, 0.3, 0], 2)
    A = block_diag(*([[0, -speed], [speed, 0]] for speed in speeds))
    phases = places @ waves.T
    C = np.stack([np.cos(phases), np.sin(phases)], axis=2).reshape(100, 10)
    return f"""\
# Five undamped plane waves cross a square, with illustrative wave numbers and frequencies.
# States: the cosine and sine amplitudes of each wave. A hundred sensors on a 10 x 10 lattice
# each measure the height of the sum. They talk over a random overlay, four links to a node.
version: 1
name: sensor-field
description: A hundred noisy sensors watch five waves; five of them collude
ticks: 600
security: {{max_attacked: 5}}
events:
  - {{at: 300, spoof: [7, 23, 48, 66, 91], attack: stealthy, size: 5}}
network:
  graph: {{kind: random-regular, degree: 4, seed: 1}}
plant:
  dt: 0.1
  continuous: true
  names:
    states: [wave 1 cos, wave 1 sin, wave 2 cos, wave 2 sin, wave 3 cos, wave 3 sin,
             wave 4 cos, wave 4 sin, wave 5 cos, wave 5 sin]
  noise: {{measurement: 1e-3, drift: 0}}
  A:{rows(A)}
  C:{rows(np.round(C, 4))}
"""


SCENARIOS = {
    "ieee14": ieee14,
    "ieee14-captured": ieee14_captured,
    "ieee14-loads": ieee14_loads,
    "ieee14-unknown-loads": ieee14_unknown_loads,
    "platoon": platoon,
    "quadruple-tank": quadruple_tank,
    "sensor-field": sensor_field,
}

if __name__ == "__main__":
    for name, write in SCENARIOS.items():
        text = "# Written by topologies/generate.py.\n" + write()
        Path(__file__).with_name(f"{name}.yaml").write_text(text, encoding="utf-8")
