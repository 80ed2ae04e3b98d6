# The whole pipeline on one machine: `docker compose up --build`, then http://localhost:3000 for the
# dashboard, and http://localhost:9465 for the results.
# Nothing here has a password, so every port is published on loopback only.
name: streamfdr

x-streamfdr: &streamfdr
  build: .
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: [no-new-privileges:true]
  volumes:
    - ./deploy/compose:/etc/streamfdr:ro
  environment:
    KAFKA_BROKERS: kafka:19092
    REDIS_URL: redis://redis:6379
    HTTP_ADDRESS: 0.0.0.0:9464

services:
  kafka:
    image: apache/kafka:4.1.1
    ports: [127.0.0.1:9092:9092]
    volumes: [kafka:/var/lib/kafka/data]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      # Redis outlives the default of 7 days, and state with no offset holds its partition.
      KAFKA_OFFSETS_RETENTION_MINUTES: 525600
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 15s
      timeout: 15s
      start_period: 60s

  redis:
    image: redis:7.4.6-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    ports: [127.0.0.1:6379:6379]
    volumes: [redis:/data]
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s

  topics:
    <<: *streamfdr
    command: [check, -c, /etc/streamfdr/streamfdr.yaml, --create-topics, --partitions, "4"]
    depends_on:
      kafka: {condition: service_healthy}
      redis: {condition: service_healthy}

  worker:
    <<: *streamfdr
    command: [run, -c, /etc/streamfdr/streamfdr.yaml]
    restart: on-failure
    stop_grace_period: 30s
    depends_on:
      topics: {condition: service_completed_successfully}
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:9464/readyz")
      interval: 5s
      start_period: 60s

  feeder:
    <<: *streamfdr
    entrypoint: [python, /etc/streamfdr/feed.py]
    init: true
    depends_on:
      topics: {condition: service_completed_successfully}

  results:
    <<: *streamfdr
    # It needs no token only because the port is published on loopback.
    command:
      - serve
      - --config=/etc/streamfdr/streamfdr.yaml
      - --db=/data/answers.db
      - --listen=0.0.0.0:9465
      - --proxy-does-login
      - --allow-host=localhost
    ports: [127.0.0.1:9465:9465]
    volumes:
      - ./deploy/compose:/etc/streamfdr:ro
      - results:/data
    restart: on-failure
    depends_on:
      topics: {condition: service_completed_successfully}
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:9465/healthz")
      interval: 5s
      start_period: 60s

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: [127.0.0.1:9090:9090]
    volumes:
      - ./deploy/compose/prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ./deploy/helm/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      start_period: 30s

  grafana:
    image: grafana/grafana:12.2.0
    ports: [127.0.0.1:3000:3000]
    volumes:
      - ./deploy/compose/grafana-datasources.yaml:/etc/grafana/provisioning/datasources/streamfdr.yaml:ro
      - ./deploy/compose/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/streamfdr.yaml:ro
      - ./deploy/helm/files/dashboard.json:/etc/dashboards/streamfdr.json:ro
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_AUTH_BASIC_ENABLED: "false"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/dashboards/streamfdr.json
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 5s
      start_period: 60s

volumes:
  kafka:
  redis:
  results:
  prometheus:
