# Two collectors on one PostgreSQL behind a proxy, with Prometheus, Alertmanager and Grafana.
# docs/how-to/deploy.md says how to make the passwords, the certificate and the first tokens.

x-collector: &collector
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment:
    FAREND_DATABASE: postgresql://farend@database/farend
    FAREND_ALARMS: /etc/farend/alarms.toml
    PGPASSWORD: ${DATABASE_PASSWORD:?set it in deploy/.env}
  # The variables that alarms.toml names, such as HOOK_SECRET=...
  env_file:
    - path: ./secrets/collector.env
      required: false
  volumes:
    - ./alarms.toml:/etc/farend/alarms.toml:ro
  depends_on:
    database:
      condition: service_healthy
  read_only: true
  tmpfs: /tmp
  restart: unless-stopped

services:
  collector-1: *collector
  collector-2: *collector

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: farend
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD:?set it in deploy/.env}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=farend]
      interval: 2s
      retries: 30
    restart: unless-stopped

  proxy:
    image: haproxy:lts
    ports:
      - "8400:8400"
    volumes:
      - ./haproxy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    secrets: [site.pem]
    depends_on: [collector-1, collector-2]
    restart: unless-stopped

  # The probes of this machine: docker compose --profile site up -d
  site:
    profiles: [site]
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [probe, site, /etc/farend/site/site.toml]
    # Multicast does not reach a bridge network.
    network_mode: host
    environment:
      FAREND_COLLECTOR: ${SITE_COLLECTOR:-https://localhost:8400}
      FAREND_CA: /run/secrets/ca.pem
      FAREND_SPOOL: /var/lib/farend/spool
    # FAREND_TOKEN=..., and the variables that site.toml names.
    env_file:
      - path: ./secrets/site.env
        required: false
    secrets: [ca.pem]
    volumes:
      # A folder, since a mounted file stays the old one when an editor replaces it.
      - ./site:/etc/farend/site:ro
      - site:/var/lib/farend
    init: true
    read_only: true
    tmpfs: /tmp
    stop_grace_period: 15s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    secrets: [prometheus.token]
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports:
      - "127.0.0.1:9093:9093"
    volumes:
      - ./prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro
      - alertmanager:/alertmanager
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports:
      - "127.0.0.1:3000:3000"
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
    volumes:
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/farend.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/farend.yml:ro
      - ./grafana/farend.json:/etc/grafana/dashboards/farend.json:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]
    restart: unless-stopped

secrets:
  ca.pem:
    file: ./secrets/ca.pem
  site.pem:
    file: ./secrets/site.pem
  prometheus.token:
    file: ./secrets/prometheus.token

volumes:
  database:
  site:
  prometheus:
  alertmanager:
  grafana:
