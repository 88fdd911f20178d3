# Three liars flap, so the standby filters restart at almost every tick. The gain errors grow with
# the unstable state until they dwarf the noise, and no sensor sees the last state.
seed: 653
ticks: 200
plant:
  dt: 0.1
  A: [[1.0955, 0, 0, 0], [0, -0.1426, 0, 0], [0, 0, 0.4941, 0], [0, 0, 0, 0.862]]
  C:
  - [1.1, 0.51, -0.82, 0]
  - [-0.24, -1.98, 0.29, 0]
  - [-1.08, 2.29, 0.23, 0]
  - [-0.84, 0.12, 0.52, 0]
  - [-1.07, -1.16, 0.57, 0]
  - [2.91, 0.02, 0.2, 0]
  - [0.83, 0.38, -0.68, 0]
  x0: [59.3, 14.1, 31.6, -21.8]
  x0_limit: 100
  noise: {measurement: 0.002, process: 0.591, gain: 0.0582}
network: {graph: complete}
security: {max_attacked: 3}
estimator: {tracker: kalman}
events:
- {at: 0, spoof: [7], attack: stuck, flap: 2}
- {at: 2, spoof: [6], attack: stuck, flap: 2}
- {at: 4, spoof: [5], attack: stuck, flap: 2}
