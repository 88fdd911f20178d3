# Written by topologies/generate.py.
# Five cars in a line, with illustrative gains. The leader keeps its speed. Each follower keeps its
# place between the cars before and behind it, with a gain of 2 / s^2 on the gaps
# and of 0.5 / s on their rates.
# States: five positions (m), then five speeds (m/s), as deviations from the planned formation.
# Each car is a node with a satellite fix, a speedometer and, but for the leader, a radar.
# Radars alone could not see the whole platoon drift; the fixes do.
version: 1
name: platoon
description: Five cars with three kinds of sensor; one car's sensors are spoofed together
ticks: 600
security: {max_attacked: 1}
events:
  - {at: 300, spoof: [car 3], attack: stealthy, size: 10}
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
  noise: {measurement: [0.02, 0.02, 0.02, 0.02, 0.02, 0.01, 0.01, 0.01, 0.01, 0.01,
                        0.01, 0.01, 0.01, 0.01], drift: 0}
  A:
    - [0, 0, 0, 0, 0, 1, 0, 0, 0, 0]
    - [0, 0, 0, 0, 0, 0, 1, 0, 0, 0]
    - [0, 0, 0, 0, 0, 0, 0, 1, 0, 0]
    - [0, 0, 0, 0, 0, 0, 0, 0, 1, 0]
    - [0, 0, 0, 0, 0, 0, 0, 0, 0, 1]
    - [0, 0, 0, 0, 0, 0, 0, 0, 0, 0]
    - [2, -4, 2, 0, 0, 0.5, -1, 0.5, 0, 0]
    - [0, 2, -4, 2, 0, 0, 0.5, -1, 0.5, 0]
    - [0, 0, 2, -4, 2, 0, 0, 0.5, -1, 0.5]
    - [0, 0, 0, 2, -2, 0, 0, 0, 0.5, -0.5]
  C:
    - [1, 0, 0, 0, 0, 0, 0, 0, 0, 0]
    - [0, 1, 0, 0, 0, 0, 0, 0, 0, 0]
    - [0, 0, 1, 0, 0, 0, 0, 0, 0, 0]
    - [0, 0, 0, 1, 0, 0, 0, 0, 0, 0]
    - [0, 0, 0, 0, 1, 0, 0, 0, 0, 0]
    - [0, 0, 0, 0, 0, 1, 0, 0, 0, 0]
    - [0, 0, 0, 0, 0, 0, 1, 0, 0, 0]
    - [0, 0, 0, 0, 0, 0, 0, 1, 0, 0]
    - [0, 0, 0, 0, 0, 0, 0, 0, 1, 0]
    - [0, 0, 0, 0, 0, 0, 0, 0, 0, 1]
    - [1, -1, 0, 0, 0, 0, 0, 0, 0, 0]
    - [0, 1, -1, 0, 0, 0, 0, 0, 0, 0]
    - [0, 0, 1, -1, 0, 0, 0, 0, 0, 0]
    - [0, 0, 0, 1, -1, 0, 0, 0, 0, 0]
