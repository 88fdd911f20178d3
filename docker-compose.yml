# Written by `dsst compose`. Start it with `docker compose up`; then try `dsst status`.
# `setup` makes the keys, and gives each role a volume with only what that role may know.
# A role is healthy while its loop turns: it then keeps making the file that its check removes.
# Variables: DSST_PORT (the dashboard's), DSST_IMAGE, DSST_BASE (the image to build on).
x-role: &role
  image: ${DSST_IMAGE:-dsst-agents:0.1.0}
  command: [dsst, enter]
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 5s
  healthcheck:
    test: [CMD, rm, /tmp/alive]
    interval: 10s
    timeout: 10s
    retries: 3
    start_period: 120s
  pull_policy: never
  security_opt: ['no-new-privileges:true']
  tmpfs: ['/tmp:mode=1777']
  restart: on-failure:3
  depends_on:
    setup: {condition: service_completed_successfully}
services:
  setup:
    image: ${DSST_IMAGE:-dsst-agents:0.1.0}
    build:
      context: .
      args: {BASE: '${DSST_BASE:-python:3.11-slim}'}
    command: [dsst, provision, /topologies/ieee14.yaml, --set, ticks=null,
      # The scenario spoofs two nodes, which is all that s = 2 allows. One is left for you.
      --set, 'events=[{at: 400, spoof: [3], attack: stealthy, size: 5}]']
    read_only: true
    cap_drop: [ALL]
    pull_policy: never
    security_opt: ['no-new-privileges:true']
    network_mode: none
    volumes: ['./topologies:/topologies:ro,z', 'plant:/roles/plant', 'monitor:/roles/monitor', 'node-1:/roles/node-1',
      'node-2:/roles/node-2', 'node-3:/roles/node-3', 'node-4:/roles/node-4', 'node-5:/roles/node-5',
      'node-6:/roles/node-6', 'node-7:/roles/node-7', 'node-8:/roles/node-8', 'node-9:/roles/node-9',
      'node-10:/roles/node-10', 'node-11:/roles/node-11', 'node-12:/roles/node-12', 'node-13:/roles/node-13',
      'node-14:/roles/node-14']
  plant:
    <<: *role
    labels: {dsst.role: plant}
    volumes: ['plant:/role:ro', 'state:/state']
  monitor:
    <<: *role
    labels: {dsst.role: monitor}
    volumes: ['monitor:/role:ro', 'recordings:/recordings']
    environment: {DSST_RUN: /role, DSST_PORT: '${DSST_PORT:-8750}'}
    networks:
      default: {}
      dashboard:
        aliases: [dashboard]
    ports: ['127.0.0.1:${DSST_PORT:-8750}:8750']
  node-1:
    <<: *role
    labels: {dsst.role: node-1}
    volumes: ['node-1:/role:ro']
  node-2:
    <<: *role
    labels: {dsst.role: node-2}
    volumes: ['node-2:/role:ro']
  node-3:
    <<: *role
    labels: {dsst.role: node-3}
    volumes: ['node-3:/role:ro']
  node-4:
    <<: *role
    labels: {dsst.role: node-4}
    volumes: ['node-4:/role:ro']
  node-5:
    <<: *role
    labels: {dsst.role: node-5}
    volumes: ['node-5:/role:ro']
  node-6:
    <<: *role
    labels: {dsst.role: node-6}
    volumes: ['node-6:/role:ro']
  node-7:
    <<: *role
    labels: {dsst.role: node-7}
    volumes: ['node-7:/role:ro']
  node-8:
    <<: *role
    labels: {dsst.role: node-8}
    volumes: ['node-8:/role:ro']
  node-9:
    <<: *role
    labels: {dsst.role: node-9}
    volumes: ['node-9:/role:ro']
  node-10:
    <<: *role
    labels: {dsst.role: node-10}
    volumes: ['node-10:/role:ro']
  node-11:
    <<: *role
    labels: {dsst.role: node-11}
    volumes: ['node-11:/role:ro']
  node-12:
    <<: *role
    labels: {dsst.role: node-12}
    volumes: ['node-12:/role:ro']
  node-13:
    <<: *role
    labels: {dsst.role: node-13}
    volumes: ['node-13:/role:ro']
  node-14:
    <<: *role
    labels: {dsst.role: node-14}
    volumes: ['node-14:/role:ro']
networks:
  default: {internal: true}
  dashboard: {}
volumes:
  recordings: {}
  state: {}
  plant: {}
  monitor: {}
  node-1: {}
  node-2: {}
  node-3: {}
  node-4: {}
  node-5: {}
  node-6: {}
  node-7: {}
  node-8: {}
  node-9: {}
  node-10: {}
  node-11: {}
  node-12: {}
  node-13: {}
  node-14: {}
