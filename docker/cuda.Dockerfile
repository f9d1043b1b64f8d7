# Not yet built or run. From the root of the checkout:
#   docker build -f docker/cuda.Dockerfile -t fastjl-cuda . && docker run --rm --gpus all fastjl-cuda
FROM nvidia/cuda:13.0.0-devel-ubuntu24.04
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ make python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /fastjl
COPY . .
RUN make gpu-environment
CMD ["make", "test-gpu", "bench-gpu"]
