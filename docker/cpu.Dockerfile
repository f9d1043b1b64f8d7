# Not yet built or run. From the root of the checkout:
#   docker build -f docker/cpu.Dockerfile -t fastjl-cpu . && docker run --rm fastjl-cpu
FROM python:3.11-bookworm
WORKDIR /fastjl
COPY . .
RUN make demo
CMD ["make", "test", "bench-quick"]
