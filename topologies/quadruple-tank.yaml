# Written by topologies/generate.py.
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
security: {max_attacked: 1}
events:
  - {at: 300, spoof: [tank 2 a], attack: bias, size: 0.2}   # 20 standard deviations, or 4 mm
network:
  labels: [tank 1 a, tank 2 a, tank 1 b, tank 2 b, tank 1 c, tank 2 c]
  graph: ring
plant:
  dt: 0.1
  continuous: true
  names: {states: [level 1, level 2, level 3, level 4], inputs: [pump 1, pump 2]}
  units: {states: cm, readings: V, inputs: V}
  x0: [-1, 0.8, 0.3, -0.2]
  x0_limit: 5
  noise: {measurement: 0.01, process: 0.003, drift: 0}
  input: {kind: square, amplitude: [1, -1], period: [36, 50]}
  offset: [6.2, 6.35, 6.2, 6.35, 6.2, 6.35]
  A:
    - [-0.015948101119319734, 0, 0.041858491263020055, 0]
    - [0, -0.011069870050970518, 0, 0.03334113387614947]
    - [0, 0, -0.041858491263020055, 0]
    - [0, 0, 0, -0.03334113387614947]
  B:
    - [0.08325, 0]
    - [0, 0.0628125]
    - [0, 0.04785714285714286]
    - [0.031218750000000007, 0]
  C:
    - [0.5, 0, 0, 0]
    - [0, 0.5, 0, 0]
    - [0.5, 0, 0, 0]
    - [0, 0.5, 0, 0]
    - [0.5, 0, 0, 0]
    - [0, 0.5, 0, 0]
