# From the top of the clone: docker build -f cluster/kuberay/Dockerfile -t distsens .
FROM python:3.11-slim-bookworm

# KubeRay's probes use wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md /source/
COPY distsens /source/distsens
# For GPUs, add --build-arg EXTRAS=[gpu]
ARG EXTRAS=
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source$EXTRAS"

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray
# Without this file in its home, a Ray head probes cloud metadata addresses.
RUN echo '{}' > ray_bootstrap_config.yaml
# With statistics off, it still reports that they are off, unless it has nowhere to report to.
ENV RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=nowhere PYTHONUNBUFFERED=1
# Pods on one host would all pin their actors to its first cores.
ENV DISTSENS_PIN_CORES=0
