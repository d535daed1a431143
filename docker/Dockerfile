# From the repository's root:
#   docker build -f docker/Dockerfile --target cpu -t pwcgpu .
#   docker build -f docker/Dockerfile --target cuda13 -t pwcgpu:cuda13 .

FROM python:3.11-slim-bookworm AS base
# Anyone may write the cache of compiled code, so that `docker run --user` works.
RUN useradd --create-home --uid 1000 pwcgpu \
    && install -d -o pwcgpu /data \
    && install -d -m 1777 /cache
ENV XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib \
    PYTHONUNBUFFERED=1
COPY pyproject.toml README.md LICENSE /src/
COPY pwcgpu /src/pwcgpu
WORKDIR /data
ENTRYPOINT ["pwcgpu"]
CMD ["--help"]

# The CUDA libraries come as wheels. The NVIDIA Container Toolkit supplies the host's driver.
FROM base AS cuda13
RUN pip install --no-cache-dir "/src[cuda13,plot,io,dask,convex]"
# JAX would otherwise take three quarters of the GPU's memory at once, and starve CuPy.
ENV XLA_PYTHON_CLIENT_PREALLOCATE=false \
    CUPY_CACHE_DIR=/cache/cupy \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    NVIDIA_REQUIRE_CUDA="cuda>=13.0"
USER 1000

FROM base AS cpu
RUN pip install --no-cache-dir "/src[jax,plot,io,dask,convex]"
USER 1000
