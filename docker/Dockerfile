# From the top of the repository: docker build -f docker/Dockerfile --target gpu -t gpumc:gpu .
# BASE is any Debian with Python 3.11 or later.
ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS wheel
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source
COPY pyproject.toml README.md ./
COPY gpumc gpumc
COPY kernels kernels
RUN python3 -m venv /build && /build/bin/pip wheel --no-deps --wheel-dir /wheels .

FROM ${BASE} AS common
# The caches go under /tmp, so that any --user can write them.
ENV PATH=/opt/gpumc/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    GPUMC_CACHE=/tmp/gpumc \
    CUPY_CACHE_DIR=/tmp/cupy
RUN python3 -m venv /opt/gpumc \
    && useradd --uid 1000 --create-home gpumc \
    && install -d -o gpumc /data
COPY --from=wheel /wheels /wheels
WORKDIR /data
ENTRYPOINT ["gpumc"]
CMD ["--help"]

FROM common AS cpu
ARG EXTRAS=""
# Debian keeps one version of a package, so a pin would break at its next update.
# A kernel includes no header and links no static library, so all of those go, with the tools and
# the compilers that it does not use. So do pip and the libraries' own tests.
# hadolint ignore=DL3008,DL3013
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ \
    && pip install --no-cache-dir "$(echo /wheels/*.whl)${EXTRAS:+[$EXTRAS]}" \
    && pip uninstall -y pip setuptools \
    && find /opt/gpumc -type d -name tests -prune -exec rm -rf {} + \
    && find /usr/lib -name '*.a' ! -name libgcc.a ! -name libc_nonshared.a -delete \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt /var/cache/debconf/*-old /usr/include/* \
        /usr/share/doc/*/changelog* /usr/share/info /usr/share/locale/* /usr/share/man \
        /usr/lib/gcc/*/*/cc1 /usr/lib/gcc/*/*/lto1 /usr/lib/gcc/*/*/include \
        /usr/lib/*/lib*san.so* /usr/lib/*/gprofng /usr/lib/*/libgprofng* \
        /usr/bin/*lto-dump* /usr/bin/*dwp /usr/bin/*gold /usr/bin/*gcov* /usr/bin/*gp-*
USER 1000

FROM common AS gpu
ARG EXTRAS="cuda,dask,tables"
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
# hadolint ignore=DL3013
RUN pip install --no-cache-dir "$(echo /wheels/*.whl)[$EXTRAS]"
USER 1000
