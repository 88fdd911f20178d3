# Four thermometers in a room whose temperature wanders. Each node reads its own from the broker.
version: 1
name: room
plant:
  dt: 0.5
  names: {states: [temperature], readings: [door, desk, window, shelf]}
  units: °C
  A: [[1]]
  C: [[1], [1], [1], [1]]
  x0: [21]
  noise: {measurement: 0.05, process: 0.005}
  source: {mqtt: "mqtt://broker:1883", topic: "room/{label}", time: time}
network: {graph: ring}
security: {max_attacked: 1, signed: true}
output: {stdout: true, mqtt: "mqtt://broker:1883", topic: "estimates/{label}"}
