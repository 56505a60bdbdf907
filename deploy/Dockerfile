# From the repository's root: docker build --file deploy/Dockerfile --tag gridclear .
FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY proto proto
COPY market market
COPY solvers solvers
COPY service service
RUN python -m venv /opt/gridclear \
    && /opt/gridclear/bin/pip install --no-cache-dir -c constraints.txt ".[postgres,cluster]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/gridclear /opt/gridclear
RUN install -d -o 10001 -g 10001 /var/lib/gridclear /var/cache/gridclear
# Compiled kernels are tied to the processor, so the first start fills the cache, not the build.
ENV PATH=/opt/gridclear/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/gridclear \
    GRIDCLEAR_LISTEN=0.0.0.0:50051 \
    GRIDCLEAR_METRICS_LISTEN=0.0.0.0:9464
USER 10001:10001
WORKDIR /var/lib/gridclear
VOLUME ["/var/lib/gridclear", "/var/cache/gridclear"]
EXPOSE 50051 9464
HEALTHCHECK --interval=30s --timeout=10s --start-period=180s CMD ["gridclear", "health"]
ENTRYPOINT ["gridclear"]
CMD ["serve"]
