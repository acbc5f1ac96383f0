# Written by `make compose`. Put changes of your own in docker-compose.override.yml.

x-environment: &environment
  FLEETVPP_LOG_FORMAT: ${FLEETVPP_LOG_FORMAT:-text}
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
    command: [container, prepare, demo, --published-port, "${FLEETVPP_MQTT_PORT:-11883}"]
    restart: "no"
    network_mode: none
    volumes:
      - credentials:/credentials
      - broker.given:/volumes/0
      - console.given:/volumes/1
      - simulator.given:/volumes/2
      - retailer-1.given:/volumes/3
      - retailer-2.given:/volumes/4
      - distributor.given:/volumes/5
      - evpp.given:/volumes/6
      - aggregator.given:/volumes/7
      - company-a.given:/volumes/8
      - company-b.given:/volumes/9
      - carsharing.given:/volumes/10
      - recorder.given:/volumes/11

  broker:
    <<: *container
    entrypoint: [mosquitto, -c, /given/mosquitto.conf]
    command: []
    networks: [bus, desk]
    ports: ["${FLEETVPP_MQTT_BIND:-127.0.0.1}:${FLEETVPP_MQTT_PORT:-11883}:1883"]
    volumes: ["broker.given:/given:ro"]
    depends_on: {prepare: *done}
    # It listens, and no connection is left waiting. A test connection would fill its log.
    healthcheck:
      <<: *pace
      test: [CMD, grep, -q, ":075B 0*:0000 0A 0*:0* ", /proc/net/tcp]

  simulator:
    <<: *agent
    command: [container, agent, simulator]
    volumes: ["simulator.given:/given:ro", "simulator.data:/data"]

  retailer-1:
    <<: *agent
    command: [container, agent, retailer-1]
    volumes: ["retailer-1.given:/given:ro", "retailer-1.data:/data"]

  retailer-2:
    <<: *agent
    command: [container, agent, retailer-2]
    volumes: ["retailer-2.given:/given:ro", "retailer-2.data:/data"]

  distributor:
    <<: *agent
    command: [container, agent, distributor]
    volumes: ["distributor.given:/given:ro", "distributor.data:/data"]

  evpp:
    <<: *agent
    command: [container, agent, evpp]
    volumes: ["evpp.given:/given:ro", "evpp.data:/data"]

  aggregator:
    <<: *agent
    command: [container, agent, aggregator]
    volumes: ["aggregator.given:/given:ro", "aggregator.data:/data"]

  company-a:
    <<: *agent
    command: [container, agent, company-a]
    volumes: ["company-a.given:/given:ro", "company-a.data:/data"]

  company-b:
    <<: *agent
    command: [container, agent, company-b]
    volumes: ["company-b.given:/given:ro", "company-b.data:/data"]

  carsharing:
    <<: *agent
    command: [container, agent, carsharing]
    volumes: ["carsharing.given:/given:ro", "carsharing.data:/data"]

  recorder:
    <<: *agent
    command: [container, agent, recorder]
    depends_on: {prepare: *done, broker: *started}
    volumes: ["recorder.given:/given:ro", "recorder.data:/data"]

  console:
    <<: *container
    command: [container, console]
    networks: [desk]
    ports: ["127.0.0.1:${FLEETVPP_CONSOLE_PORT:-8080}:8080"]
    volumes: ["console.given:/given:ro", "recorder.data:/data:ro"]
    depends_on: {prepare: *done, recorder: *started}
    healthcheck: {<<: *pace, test: [CMD, fleetvpp-health, "8080", /healthz]}

  # Not started by `up`. Use `docker compose run --rm status`.
  status:
    <<: *container
    profiles: [tools]
    command: [status, /data]
    restart: "no"
    networks: [bus]
    volumes: ["recorder.data:/data:ro"]

networks:
  bus: {internal: true}  # The agents and the broker, with no way out.
  desk: {}  # The console shows every company, so no agent can reach it.

volumes:
  credentials: {}
  broker.given: {}
  console.given: {}
  simulator.given: {}
  retailer-1.given: {}
  retailer-2.given: {}
  distributor.given: {}
  evpp.given: {}
  aggregator.given: {}
  company-a.given: {}
  company-b.given: {}
  carsharing.given: {}
  recorder.given: {}
  simulator.data: {}
  retailer-1.data: {}
  retailer-2.data: {}
  distributor.data: {}
  evpp.data: {}
  aggregator.data: {}
  company-a.data: {}
  company-b.data: {}
  carsharing.data: {}
  recorder.data: {}
