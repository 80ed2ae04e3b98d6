ARG BASE=python:3.11.14-slim-bookworm

# This stage reads only the lock file, so a change to the source neither rebuilds nor pushes it.
FROM ${BASE} AS dependencies
COPY deploy/image/requirements.txt /opt/streamfdr/
RUN python -m venv /opt/streamfdr/venv \
    && /opt/streamfdr/venv/bin/pip install --no-cache-dir --require-hashes --only-binary :all: \
        -r /opt/streamfdr/requirements.txt \
    && /opt/streamfdr/venv/bin/pip uninstall --yes pip setuptools

FROM dependencies AS package
COPY deploy/image/build-requirements.txt /build/
RUN python -m venv /build/venv \
    && /build/venv/bin/pip install --no-cache-dir --require-hashes --only-binary :all: \
        -r /build/build-requirements.txt
COPY pyproject.toml README.md LICENSE /src/
COPY streamfdr /src/streamfdr
COPY deploy/image/entrypoint deploy/image/compile_kernels.py /staged/opt/streamfdr/
# With no index, the install fails if the lock file does not satisfy pyproject.toml.
RUN /build/venv/bin/pip wheel --no-index --no-deps --no-build-isolation --wheel-dir /build /src \
    && /build/venv/bin/pip --python /opt/streamfdr/venv/bin/python install --no-index \
        --root /staged /build/*.whl \
    && chmod -R a+rX /staged \
    && chmod a+x /staged/opt/streamfdr/entrypoint

FROM dependencies
# numba keeps compiled code for one kind of CPU. "generic" suits every node, and gives the same bits.
ENV PATH=/opt/streamfdr/venv/bin:$PATH NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/tmp/kernels
COPY --from=package /staged/opt/streamfdr /opt/streamfdr
RUN NUMBA_CACHE_DIR=/opt/streamfdr/kernels python /opt/streamfdr/compile_kernels.py \
    && chmod -R a+rX /opt/streamfdr/kernels
# For the database of `serve`. A new Docker volume takes the owner of the folder that it covers.
RUN install -d -o 65532 -g 65532 /data
USER 65532:65532
EXPOSE 9464
ENTRYPOINT ["/opt/streamfdr/entrypoint"]
CMD ["run", "-c", "/etc/streamfdr/streamfdr.yaml"]
