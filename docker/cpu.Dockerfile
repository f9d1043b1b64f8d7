# From the root of the checkout:
#   docker build -f docker/cpu.Dockerfile -t fastjl-cpu . && docker run --rm fastjl-cpu
# The base may be any image of Debian 12 or Ubuntu 24.04, or later.
ARG BASE=debian:bookworm-slim
FROM ${BASE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ make python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /fastjl
COPY . .
RUN PIP_NO_CACHE_DIR=1 make demo
ENV PATH=/fastjl/.venv/bin:$PATH
CMD ["make", "test", "bench-quick"]
