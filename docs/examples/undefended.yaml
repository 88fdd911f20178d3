# Six sensors watch an oscillator. From tick 200, one of them is off by 5.
name: undefended
ticks: 400
plant:
  dt: 0.02
  continuous: true
  A: [[0, 1], [-1, 0]]
  C: [[1, 0], [0.866, 0.5], [0.5, 0.866], [0, 1], [-0.5, 0.866], [-0.866, 0.5]]
  x0: [1, 0]
  noise: {measurement: 0.01, process: 0.001}
network:
  graph: {kind: ring, degree: 4}
security: {max_attacked: 1}
estimator: {tracker: "distributed_kalman:DistributedKalman"}
events:
  - {at: 200, spoof: [4], attack: bias, size: 5}
