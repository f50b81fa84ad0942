# From the repository's root:
#   docker build -f deploy/Dockerfile --target cpu -t hotfield .
#   docker build -f deploy/Dockerfile --target cuda -t hotfield:cuda .
#   docker build -f deploy/Dockerfile --target ray -t hotfield:ray .    (--build-arg EXTRAS=ray,cuda for GPUs)
# The CUDA libraries come from wheels. The driver comes from the host: run with --gpus all.

FROM python:3.12-slim AS wheel
COPY . /source
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels /source

FROM python:3.12-slim AS base
RUN useradd --uid 10001 --no-create-home hotfield && install -d -o hotfield /var/cache/hotfield
COPY --from=wheel /wheels /wheels
# The image has kernels for the CPU that built it. Another compiles its own at the first start, and a volume keeps them.
ENV NUMBA_CACHE_DIR=/var/cache/hotfield \
    HOTFIELD_LISTEN=0.0.0.0:27027 \
    HOTFIELD_METRICS=0.0.0.0:9727 \
    HOTFIELD_LOG_FORMAT=json
EXPOSE 27027 9727
HEALTHCHECK --start-period=120s CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9727/healthz')"]
ENTRYPOINT ["hotfield"]
CMD ["serve"]

FROM base AS cuda
RUN pip install --no-cache-dir "$(echo /wheels/*.whl)[cuda]"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001
RUN hotfield compile

FROM base AS ray
ARG EXTRAS=ray
RUN pip install --no-cache-dir "$(echo /wheels/*.whl)[$EXTRAS]"
ENV HOME=/tmp NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001
RUN hotfield compile

FROM base AS cpu
RUN pip install --no-cache-dir /wheels/*.whl
USER 10001
RUN hotfield compile
