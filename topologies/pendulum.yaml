# An inverted pendulum on a cart, linearised about upright. The numbers are illustrative: a cart of
# M = 2 kg with friction b = 0.5 N s/m, and m = 0.2 kg at the end of a light rod of l = 1.5 m.
# With the cart's position p and the force u on it:
#
#   M p'' = u - b p' - m g angle,    l angle'' = g angle - p''
#
# Left alone, the angle doubles in a quarter of a second. Each camera reads the position of a marker
# on the rod, at a height h above the pivot: p + h angle. Node 1 computes the force that takes the
# cart to 0.5 m and keeps it there. From tick 300 its own camera is off by 2 m.
version: 1
name: pendulum
description: An inverted pendulum that one node holds up, while that node's own sensor is spoofed
ticks: 1000
plant:
  dt: 0.02
  continuous: true
  names:
    states: [position, speed, angle, angle rate]
    readings: [camera 1, camera 2, camera 3, camera 4, camera 5, camera 6]
    inputs: [force]
  units: {states: [m, m/s, rad, rad/s], readings: m, inputs: N}
  limits: {angle: 0.5}   # about 30 degrees, beyond which the linear model means little
  A:
    - [0, 1, 0, 0]
    - [0, -0.25, -0.981, 0]
    - [0, 0, 0, 1]
    - [0, 0.1666667, 7.194, 0]
  B: [[0], [0.5], [0], [-0.3333333]]
  C:
    - [1, 0, 1.5, 0]
    - [1, 0, 0, 0]
    - [1, 0, 1.2, 0]
    - [1, 0, 0.3, 0]
    - [1, 0, 0.9, 0]
    - [1, 0, 0.6, 0]
  x0: [0, 0, 0.02, 0]
  x0_limit: 10
  noise:
    measurement: 0.001
    process: [0, 0.001, 0, 0.001]
    drift: 0
network:
  graph: {kind: ring, degree: 4}
security: {max_attacked: 1}
controller:
  node: 1
  lqr: {Q: [1, 0, 10, 0], R: 0.2}
  reference: [0.5, 0, 0, 0]
  limit: 20
events:
  - {at: 300, spoof: [1], attack: bias, size: 2}
