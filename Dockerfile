ARG BASE=python:3.11.14-slim-bookworm

FROM ${BASE} AS build
# numba keeps compiled code for one kind of CPU. "generic" suits every node, and gives the same bits.
ENV PATH=/opt/streamfdr/venv/bin:$PATH NUMBA_CPU_NAME=generic
COPY pyproject.toml README.md LICENSE /src/
COPY streamfdr /src/streamfdr
RUN python -m venv /opt/streamfdr/venv \
    && pip install --no-cache-dir /src \
    && pip uninstall --yes pip setuptools
COPY deploy/image/ /opt/streamfdr/
RUN NUMBA_CACHE_DIR=/opt/streamfdr/kernels python /opt/streamfdr/compile_kernels.py \
    && chmod -R a+rX /opt/streamfdr \
    && chmod a+x /opt/streamfdr/entrypoint

FROM ${BASE}
COPY --from=build /opt/streamfdr /opt/streamfdr
ENV PATH=/opt/streamfdr/venv/bin:$PATH NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/tmp/kernels
USER 65532:65532
EXPOSE 9464
ENTRYPOINT ["/opt/streamfdr/entrypoint"]
CMD ["run", "-c", "/etc/streamfdr/streamfdr.yaml"]
