# From the repository's root: docker build -f deploy/Dockerfile -t farend .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN python -m venv /opt/farend && /opt/farend/bin/pip install --no-cache-dir ".[postgres,snmp,srt]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 8400 --create-home --home-dir /var/lib/farend farend
COPY --from=build /opt/farend /opt/farend
# The volume holds a collector's SQLite file, or a probe's spool and compiled kernels.
ENV PATH=/opt/farend/bin:$PATH NUMBA_CACHE_DIR=/var/lib/farend/kernels
USER 8400
WORKDIR /var/lib/farend
VOLUME /var/lib/farend
EXPOSE 8400
ENTRYPOINT ["farend"]
CMD ["collector", "--host", "0.0.0.0"]
