# An oscillator with six sensors. Each node sends only to the next.
ticks: 2000
plant:
  dt: 0.02
  continuous: true
  A: [[0, 2.5], [-2.5, 0]]
  C: [[1, 0], [0.87, 0.5], [0.5, 0.87], [0, 1], [-0.5, 0.87], [-0.87, 0.5]]
  x0: [1, 0]
  x0_limit: 3
  noise: {measurement: 0.01, process: 0.002}
network:
  graph: {edges: [[1, 2], [2, 3], [3, 4], [4, 5], [5, 6], [6, 1]], directed: true}
security: {max_attacked: 1}
