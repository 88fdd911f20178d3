name: plug-ins
ticks: 300
plant:
  dt: 0.02
  continuous: true
  A: [[0, 1], [-40, 0]]
  C: [[1, 0], [0, 0.2], [1, 0.1], [1, -0.1], [2, 0.1], [-1, 0.3], [0.5, 0.2]]
network:
  graph: ring
  links: {loss: 10%}
security: {max_attacked: 1}
estimator:
  tracker: my_plugins:Admm
  decoder: my_plugins:median_of_rows
events:
  - {at: 0, spoof: [4], attack: "my_plugins:amplify", size: 3}
