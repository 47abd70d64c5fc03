# docker compose -f docker/compose.yaml up
# With Dask: SPARSE4D_SCHEDULER=tcp://scheduler:8786 docker compose -f docker/compose.yaml --profile dask up
name: sparse4d

x-gpu: &gpu
  image: sparse4d:cuda
  build: {context: .., dockerfile: docker/Dockerfile, target: cuda}
  init: true
  restart: unless-stopped
  deploy:
    resources:
      reservations:
        devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]

x-cpu: &cpu
  image: sparse4d:cpu
  build: {context: .., dockerfile: docker/Dockerfile, target: cpu}
  init: true
  restart: unless-stopped

services:
  # The API commands the worker over loopback and through the data folder, so they share both.
  # A network ends with the container that owns it, so its owner does nothing that could fail.
  network:
    <<: *cpu
    entrypoint: [sleep, infinity]
    healthcheck: {disable: true}
    ports: ["8000:8000", "5555:5555"]
    networks: {default: {aliases: [service]}}

  service:
    <<: *cpu
    command: [serve, --no-worker]
    network_mode: service:network
    volumes: [data:/data]
    stop_grace_period: 20s

  worker:
    <<: *gpu
    command: [worker]
    network_mode: service:network
    environment: [SPARSE4D_SCHEDULER]
    volumes: [data:/data]
    stop_grace_period: 20s

  # Dask runs whatever it is sent, so its ports stay inside this network.
  scheduler:
    <<: *cpu
    profiles: [dask]
    entrypoint: [dask, scheduler, --no-dashboard]
    healthcheck: {disable: true}

  dask-worker:
    <<: *gpu
    profiles: [dask]
    entrypoint: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, "0"]
    healthcheck: {disable: true}
    depends_on: [scheduler]

volumes:
  data:
