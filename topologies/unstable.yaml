# An oscillation that grows, as in flutter, beside one that dies away. The numbers are
# illustrative. The first pair of states grows 1% a tick, or 400-fold over the run; that is more
# than the paper's tracker can follow on a ring of this size. Every sensor sees both pairs.
version: 1
name: unstable
description: A growing oscillation on a ring of twelve, with a worst-case attack on two nodes
ticks: 600
plant:
  dt: 0.02
  continuous: true
  names: {states: [growing 1, growing 2, decaying 1, decaying 2]}
  A:
    - [0.5, 3, 0, 0]
    - [-3, 0.5, 0, 0]
    - [0, 0, -0.1, 7]
    - [0, 0, -7, -0.1]
  C:
    - [1, 0, 1, 0]
    - [0, 1, 0, 1]
    - [1, 0, 0, -1]
    - [0, 1, -1, 0]
    - [1, 1, 1, 0]
    - [1, -1, 0, 1]
    - [1, 0, 1, 1]
    - [0, 1, 1, -1]
    - [1, 1, -1, 1]
    - [1, -1, 1, 1]
    - [1, 0.5, -0.5, -1]
    - [-0.5, 1, 1, 0.5]
  x0: [1, 0, 1, 0]
network:
  graph: ring
security: {max_attacked: 2}
events:
  - {at: 300, spoof: [2, 7], attack: worst-case, size: 10}
