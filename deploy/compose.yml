# The service, PostgreSQL, Prometheus and Grafana on one machine; see docs/deployment.md.
# There are no default passwords, and ports are published on loopback only.
services:
  gridclear:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    image: gridclear:0.2.0
    environment:
      GRIDCLEAR_DATABASE: postgresql://gridclear@postgres/gridclear
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it in deploy/.env}
    ports:
      - 127.0.0.1:50051:50051
    volumes:
      - kernels:/var/cache/gridclear
    depends_on:
      postgres:
        condition: service_healthy
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    security_opt:
      - no-new-privileges:true
    init: true
    stop_grace_period: 30s
    restart: unless-stopped

  postgres:
    image: postgres:15-bookworm
    environment:
      POSTGRES_USER: gridclear
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in deploy/.env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, as the server that first creates the database listens on a socket only.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, gridclear]
      interval: 5s
      retries: 24
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v2.53.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:11.6.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in deploy/.env}
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - grafana:/var/lib/grafana
    restart: unless-stopped

volumes:
  grafana:
  kernels:
  postgres:
  prometheus:
