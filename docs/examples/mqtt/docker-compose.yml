# `docker compose up --build` starts a broker, a publisher that stands in for four thermometers, a
# node for each, and a monitor. The dashboard is at http://127.0.0.1:8750.
# For your own scenario and broker, `dsst compose` writes such a file without the first two services.
x-dsst: &dsst
  image: ${DSST_IMAGE:-dsst-agents:0.1.0}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  tmpfs: ['/tmp:mode=1777']
x-role: &role
  <<: *dsst
  command: [dsst, enter]
  networks: [default, sensors]
  depends_on:
    setup: {condition: service_completed_successfully}

services:
  broker:
    image: ${DSST_BROKER_IMAGE:-eclipse-mosquitto:2}
    command: [mosquitto, -c, /example.conf]
    volumes: ['./mosquitto.conf:/example.conf:ro,z']
    networks: [sensors]
  publisher:
    <<: *role
    command:
    - dsst
    - play
    - /example/room.yaml
    - --set=plant.source=null
    - '--set=events=[{at: 30s, spoof: [window], attack: bias, size: 1.5, flap: 60s}]'
    - --mqtt=mqtt://broker:1883
    - --topic=room/{label}
    - --stamped
    volumes: ['./room.yaml:/example/room.yaml:ro,z']
    networks: [sensors]

  setup:  # makes the keys, and fixes the time of tick 0
    <<: *dsst
    build:
      context: ../../..
      args: {BASE: '${DSST_BASE:-python:3.11-slim}'}
    command: [dsst, provision, /example/room.yaml]
    network_mode: none
    volumes:
    - ./room.yaml:/example/room.yaml:ro,z
    - monitor:/roles/monitor
    - node-1:/roles/node-1
    - node-2:/roles/node-2
    - node-3:/roles/node-3
    - node-4:/roles/node-4
  node-1: {<<: *role, labels: {dsst.role: node-1}, volumes: ['node-1:/role:ro']}
  node-2: {<<: *role, labels: {dsst.role: node-2}, volumes: ['node-2:/role:ro']}
  node-3: {<<: *role, labels: {dsst.role: node-3}, volumes: ['node-3:/role:ro']}
  node-4: {<<: *role, labels: {dsst.role: node-4}, volumes: ['node-4:/role:ro']}
  monitor:
    <<: *role
    labels: {dsst.role: monitor}
    volumes: ['monitor:/role:ro', 'recordings:/recordings']
    environment: {DSST_RUN: /role, DSST_PORT: '${DSST_PORT:-8750}'}
    networks:
      default: {}
      dashboard: {aliases: [dashboard]}
    ports: ['127.0.0.1:${DSST_PORT:-8750}:8750']

networks:
  default: {internal: true}
  sensors: {internal: true}
  dashboard: {}
volumes: {recordings: {}, monitor: {}, node-1: {}, node-2: {}, node-3: {}, node-4: {}}
