# A scheduler and one worker for each GPU: docker compose -f docker/compose.yaml up
# Dask runs any code that reaches it, so its port is published on loopback only.
x-image: &image
  image: gpumc:gpu
  entrypoint: [dask]

x-worker: &worker
  <<: *image
  # One thread prepares a launch while the other's runs. With no --memory-limit, Dask would allow
  # the worker only those threads' share of the machine's memory.
  command: [worker, "tcp://scheduler:8786", --nworkers, "1", --nthreads, "2", --memory-limit, "0", --no-dashboard]
  depends_on: [scheduler]
  restart: unless-stopped

services:
  scheduler:
    <<: *image
    build: { context: .., dockerfile: docker/Dockerfile, target: gpu }
    command: [scheduler, --port, "8786", --no-dashboard]
    ports: ["127.0.0.1:8786:8786"]

  gpu0:
    <<: *worker
    deploy:
      resources:
        reservations:
          devices: [{ driver: nvidia, device_ids: ["0"], capabilities: [gpu] }]

  # Started by --profile two-gpus. Copy it for each further GPU.
  gpu1:
    <<: *worker
    profiles: [two-gpus]
    deploy:
      resources:
        reservations:
          devices: [{ driver: nvidia, device_ids: ["1"], capabilities: [gpu] }]
