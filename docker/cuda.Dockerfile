# From the root of the checkout:
#   docker build -f docker/cuda.Dockerfile -t fastjl-cuda . && docker run --rm --gpus all fastjl-cuda
# pip brings CUDA's libraries, so the base may also be a plain image of Debian 12 or Ubuntu 24.04, or later.
ARG BASE=nvidia/cuda:13.0.0-devel-ubuntu24.04
FROM ${BASE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ make python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /fastjl
COPY . .
RUN PIP_NO_CACHE_DIR=1 PIP_COMPILE=false make gpu-environment
ENV PATH=/fastjl/.venv-cuda13/bin:$PATH
CMD ["make", "gpu-report"]
