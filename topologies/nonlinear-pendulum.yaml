# The cart and pendulum of pendulum.yaml, with its true equations of motion in cart_pendulum.py.
# The nodes and the controller know only the model below, which is linearised about upright.
#
# Three encoders read the cart's position, and three the rod's angle. The rod starts 0.15 rad from
# upright. Node 1 takes the cart to 0.5 m, and from tick 300 its own encoder is off by 0.2 rad.
#
# `model` and `disturbance` cover the difference between the two plants for every state within
# `limits` and every force within the controller's `limit`. That difference vanishes with the angle,
# so it is declared in proportion to the angle, and costs little once the rod is up.
version: 1
name: nonlinear-pendulum
description: The true, nonlinear cart and pendulum, held up with a linear model under a spoof
ticks: 1000
plant:
  dt: 0.02
  continuous: true
  names:
    states: [position, speed, angle, angle rate]
    readings: [rod 1, cart 1, rod 2, cart 2, rod 3, cart 3]
    inputs: [force]
  units: {states: [m, m/s, rad, rad/s], readings: [rad, m, rad, m, rad, m], inputs: N}
  limits: {speed: 3, angle: 0.3, angle rate: 1}
  A:
    - [0, 1, 0, 0]
    - [0, -0.25, -0.981, 0]
    - [0, 0, 0, 1]
    - [0, 0.1666667, 7.194, 0]
  B: [[0], [0.5], [0], [-0.3333333]]
  C:
    - [0, 0, 1, 0]
    - [1, 0, 0, 0]
    - [0, 0, 1, 0]
    - [1, 0, 0, 0]
    - [0, 0, 1, 0]
    - [1, 0, 0, 0]
  actual: {step: cart_pendulum:step}
  x0: [0, 0, 0.15, 0]
  x0_limit: 1
  noise:
    measurement: 0.001
    process: [0, 0.001, 0, 0.001]
    drift: 0
    model:
      - [0, 0, 1.2e-4, 0]
      - [0, 0, 0.012, 0]
      - [0, 0, 3.4e-4, 0]
      - [0, 0, 0.034, 0]
    disturbance: [5e-7, 8e-5, 5e-7, 8e-5]
network:
  graph: {kind: ring, degree: 4}
security: {max_attacked: 1}
controller:
  node: 1
  lqr: {Q: [1, 0, 10, 0], R: 0.2}
  reference: [0.5, 0, 0, 0]
  limit: 20
events:
  - {at: 300, spoof: [1], attack: bias, size: 0.2}
