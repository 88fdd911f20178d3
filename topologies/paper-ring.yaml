# The paper's own tracker, on a case that meets its Assumption 6 with room to spare. The numbers
# are illustrative. The plant is an oscillator at 1 rad/s. Six sensors look at its phase plane from
# directions 30 degrees apart. Each node is linked to the two nearest on either side of a ring,
# so the Laplacian's eigenvalues are 0, 4 and 6, and the tracker contracts by about 5/9 a tick.
version: 1
name: paper-ring
description: The paper's own tracker on six nodes that watch a slow oscillator
ticks: 600
plant:
  dt: 0.02
  continuous: true
  names: {states: [position, speed]}
  A: [[0, 1], [-1, 0]]
  C: [[1, 0], [0.866, 0.5], [0.5, 0.866], [0, 1], [-0.5, 0.866], [-0.866, 0.5]]
  x0: [1, 0]
network:
  graph: {kind: ring, degree: 4}
security: {max_attacked: 1}
estimator: {tracker: paper}
events:
  - {at: 300, spoof: [4], attack: stealthy, size: 2}
