name: live pendulum
plant:
  dt: 0.02
  continuous: true
  A: [[0, 1], [-9, 0]]
  C: [[1, 0], [1, 0], [1, 0], [0, 1], [0, 1]]
  noise: {measurement: 1e-3}
  live: true
network: {graph: ring}
security: {max_attacked: 1}
estimator: {window: 40}
