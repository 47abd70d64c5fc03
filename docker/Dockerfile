# From the repository's root: docker build -f docker/Dockerfile --target cpu -t sparse4d .
FROM python:3.11-slim AS base
WORKDIR /src
COPY . .
RUN pip install --no-cache-dir --constraint constraints.txt uv
RUN uv pip install --system --no-cache --constraint constraints.txt ".[cluster,dectris,formats]"
RUN useradd --create-home --uid 1000 sparse4d && install -d -o sparse4d /data
ENV SPARSE4D_HOST=0.0.0.0 SPARSE4D_PORT=8000 SPARSE4D_STREAM_PORT=5555
ENV SPARSE4D_DATA_DIR=/data/store SPARSE4D_KEYS_DIR=/data/keys
# On the volume, so that the kernels are compiled once.
ENV NUMBA_CACHE_DIR=/data/cache/numba CUPY_CACHE_DIR=/data/cache/cupy
VOLUME /data
EXPOSE 8000 5555
HEALTHCHECK --start-period=5m --timeout=10s CMD ["python", "docker/health.py"]
ENTRYPOINT ["sh", "docker/start.sh"]
CMD ["serve"]

# CuPy's `ctk` extra brings the CUDA libraries, and the container runtime brings the driver.
FROM base AS cuda
RUN uv pip install --system --no-cache --constraint constraints.txt ".[cuda12]"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER sparse4d

FROM base AS cpu
USER sparse4d
