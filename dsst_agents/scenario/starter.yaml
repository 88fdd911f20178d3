# A scenario to start from. Try `dsst check` on this file, then `dsst run`.
# Nodes and sensors are numbered from 1. Ticks count from 0.
version: 1
name: mass on a spring
seed: 0
ticks: 600                    # omitted: until stopped

plant:
  dt: 0.02                    # seconds per tick
  continuous: true            # A and B are continuous-time, and are sampled at dt
  names: {states: [position, speed]}    # likewise readings and inputs
  units: {states: [m, m/s]}
  # limits: {position: 2}     # the plant has failed once a state is this far from the reference
  # start: 2024-03-15 10:00   # the clock time of tick 0
  # A matrix is a list of rows, text such as "[0 1; -4 0]", or a file beside this one:
  # A.csv, A.npy, model.mat:A, model.npz:A, model.json:A
  A: [[0, 1], [-4, 0]]
  C:                          # a row per sensor
    - [1, 0]
    - [0, 1]
    - [1, 1]
    - [1, -1]
    - [2, 1]
    - [1, 2]
  x0: [1, 0]                  # omitted: drawn from the seed
  noise: {measurement: 1e-3, process: 0}    # standard deviations
  # noise also takes calibration: 0.01 and gain: 1%, the largest errors of an honest sensor, and
  # measurement_covariance and process_covariance, in place of the two above. With drift: 0,
  # kalman also names a sensor that is off by less than one standard deviation.
  # B: [[0], [1]]
  # input: {kind: sine, amplitude: 0.5, frequency: 0.2}
  # D: [[0], [0], [0], [0], [0], [0.1]]    # y = C x + D u + offset
  # offset: [20, 0, 20, 20, 40, 20]
  # unknown_input: {B: [[0], [1]], step: 0.01}    # a force that no node is told
  # sensors: [[1, 2], [3], [4], [5], [6], []]    # rows of C at each node; [] is a relay

network:
  # A family (ring, path, star, grid, complete, random-regular, geometric, small-world),
  # an edge list such as [[1, 2], [2, 3]], or a GraphML, GML, edge-list or adjacency file.
  graph: ring
  # links: {latency: 5ms, jitter: 2ms, loss: 10%}    # or lan, wifi, cellular, low-power-radio
  # exchanges: 1              # of messages between neighbours, per tick

security:
  # The most nodes whose sensors may be spoofed at once. The event below takes one, which leaves
  # one for you: `dsst spoof 5`.
  max_attacked: 2
  # trusted: [1]              # nodes whose sensors cannot be
  # signed: true              # nodes sign their samples, and whole nodes may be captured too
  # risk: 1e-7                # the chance, for a node and a tick, of an error beyond the bound
  # false_alarms: 0.01%       # the chance, for a node and a tick, that an honest sensor is named
  # alert_limit: 0.5          # the largest bound that is of use to you

# auto is kalman if there is process noise, a covariance, a calibration or gain error or an unknown
# input, or if samples are signed. Otherwise it is consensus.
estimator: {tracker: auto, window: auto, rows: auto}    # window and rows are for consensus

events:                       # at: a tick, or a time such as 4s
  # Attacks: bias, ramp, random, stuck, replay, nan, stealthy, worst-case
  - {at: 300, spoof: [3], attack: stealthy, size: 2}
  # - {at: 350, kill: [5]}    # likewise restart, pause, resume, clear
  # - {at: 400, cut: [[1, 2]]}    # likewise heal
  # - {at: 450, links: {loss: 0.3}}
