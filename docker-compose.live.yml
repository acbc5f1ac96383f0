# Written by `make compose`. Put changes of your own in docker-compose.override.yml.

x-environment: &environment
  FLEETVPP_LOG_FORMAT: ${FLEETVPP_LOG_FORMAT:-json}
  FLEETVPP_BROKER: file:/given/broker.url
  FLEETVPP_METRICS: 0.0.0.0:9100

x-container: &container
  image: ${FLEETVPP_IMAGE:-fleetvpp:0.3.0}
  pull_policy: never
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: ${FLEETVPP_RESTART:-on-failure}
  stop_grace_period: 20s
  environment: *environment
  logging: {driver: json-file, options: {max-size: 10m, max-file: "3"}}

x-agent: &agent
  <<: *container
  networks: [bus]
  healthcheck:
    test: [CMD, fleetvpp-health, "9100", /health]
    <<: &pace {interval: 10s, timeout: 5s, retries: 3, start_period: 2m}
  # Compose stops them in the opposite order, so the recorder takes everyone's last turns.
  depends_on:
    prepare: &done {condition: service_completed_successfully}
    recorder: &started {condition: service_started}

services:
  # Makes the credentials at first start, and gives each container only its own.
  prepare:
    <<: *container
    build: {context: ., args: [BASE_IMAGE]}
    command: [container, prepare, live-demo, --published-port, "${FLEETVPP_MQTT_PORT:-11883}"]
    restart: "no"
    network_mode: none
    volumes:
      - live.credentials:/credentials
      - live.broker.given:/volumes/0
      - live.console.given:/volumes/1
      - live.simulator.given:/volumes/2
      - live.yard-gateway.given:/volumes/3
      - live.retailer-1.given:/volumes/4
      - live.retailer-2.given:/volumes/5
      - live.distributor.given:/volumes/6
      - live.evpp.given:/volumes/7
      - live.aggregator.given:/volumes/8
      - live.company-a.given:/volumes/9
      - live.company-b.given:/volumes/10
      - live.carsharing.given:/volumes/11
      - live.yard.given:/volumes/12
      - live.recorder.given:/volumes/13

  broker:
    <<: *container
    entrypoint: [mosquitto, -c, /given/mosquitto.conf]
    command: []
    networks: [bus, desk]
    ports: ["${FLEETVPP_MQTT_BIND:-127.0.0.1}:${FLEETVPP_MQTT_PORT:-11883}:1883"]
    volumes: ["live.broker.given:/given:ro"]
    depends_on: {prepare: *done}
    # It listens, and no connection is left waiting. A test connection would fill its log.
    healthcheck:
      <<: *pace
      test: [CMD, grep, -q, ":075B 0*:0000 0A 0*:0* ", /proc/net/tcp]

  simulator:
    <<: *agent
    command: [container, agent, simulator]
    volumes: ["live.simulator.given:/given:ro", "live.simulator.data:/data"]

  yard-gateway:
    <<: *agent
    command: [container, agent, yard-gateway]
    networks: [bus, field]
    ports: ["${FLEETVPP_OCPP_BIND:-127.0.0.1}:${FLEETVPP_OCPP_PORT:-9000}:9000"]
    volumes:
      - live.yard-gateway.given:/given:ro
      - live.yard-gateway.data:/data
    depends_on: {prepare: *done, recorder: *started, yard: *started}

  retailer-1:
    <<: *agent
    command: [container, agent, retailer-1]
    volumes: ["live.retailer-1.given:/given:ro", "live.retailer-1.data:/data"]

  retailer-2:
    <<: *agent
    command: [container, agent, retailer-2]
    volumes: ["live.retailer-2.given:/given:ro", "live.retailer-2.data:/data"]

  distributor:
    <<: *agent
    command: [container, agent, distributor]
    volumes: ["live.distributor.given:/given:ro", "live.distributor.data:/data"]

  evpp:
    <<: *agent
    command: [container, agent, evpp]
    volumes: ["live.evpp.given:/given:ro", "live.evpp.data:/data"]

  aggregator:
    <<: *agent
    command: [container, agent, aggregator]
    volumes: ["live.aggregator.given:/given:ro", "live.aggregator.data:/data"]

  company-a:
    <<: *agent
    command: [container, agent, company-a]
    volumes: ["live.company-a.given:/given:ro", "live.company-a.data:/data"]

  company-b:
    <<: *agent
    command: [container, agent, company-b]
    volumes: ["live.company-b.given:/given:ro", "live.company-b.data:/data"]

  carsharing:
    <<: *agent
    command: [container, agent, carsharing]
    volumes: ["live.carsharing.given:/given:ro", "live.carsharing.data:/data"]

  yard:
    <<: *agent
    command: [container, agent, yard]
    volumes: ["live.yard.given:/given:ro", "live.yard.data:/data"]

  recorder:
    <<: *agent
    command: [container, agent, recorder]
    depends_on: {prepare: *done, broker: *started}
    volumes: ["live.recorder.given:/given:ro", "live.recorder.data:/data"]

  console:
    <<: *container
    command: [container, console]
    networks: [desk]
    ports: ["127.0.0.1:${FLEETVPP_CONSOLE_PORT:-8080}:8080"]
    volumes: ["live.console.given:/given:ro", "live.recorder.data:/data:ro"]
    depends_on: {prepare: *done, recorder: *started}
    healthcheck: {<<: *pace, test: [CMD, fleetvpp-health, "8080", /healthz]}

  # Not started by `up`. Use `docker compose run --rm status`.
  status:
    <<: *container
    profiles: [tools]
    command: [status, /data]
    restart: "no"
    networks: [bus]
    volumes: ["live.recorder.data:/data:ro"]

networks:
  bus: {internal: true}  # The agents and the broker, with no way out.
  desk: {}  # The console shows every company, so no agent can reach it.
  field: {}  # The gateways' way to their devices.

volumes:
  live.credentials: {}
  live.broker.given: {}
  live.console.given: {}
  live.simulator.given: {}
  live.yard-gateway.given: {}
  live.retailer-1.given: {}
  live.retailer-2.given: {}
  live.distributor.given: {}
  live.evpp.given: {}
  live.aggregator.given: {}
  live.company-a.given: {}
  live.company-b.given: {}
  live.carsharing.given: {}
  live.yard.given: {}
  live.recorder.given: {}
  live.simulator.data: {}
  live.yard-gateway.data: {}
  live.retailer-1.data: {}
  live.retailer-2.data: {}
  live.distributor.data: {}
  live.evpp.data: {}
  live.aggregator.data: {}
  live.company-a.data: {}
  live.company-b.data: {}
  live.carsharing.data: {}
  live.yard.data: {}
  live.recorder.data: {}
