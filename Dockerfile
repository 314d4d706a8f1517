# The version is that of pyspark in constraints.txt.
FROM spark:4.3.0-python3

USER root
COPY . /opt/dsfusion
# The image's own Python may be older than 3.11, so uv fetches one. The image already has PySpark.
ENV UV_PYTHON_INSTALL_DIR=/opt/python
RUN python3 -m pip install --no-cache-dir --target /tmp/uv uv \
    && /tmp/uv/bin/uv venv --python 3.11 /opt/venv \
    && /tmp/uv/bin/uv pip install --no-cache --compile-bytecode --python /opt/venv/bin/python \
        --constraint /opt/dsfusion/constraints.txt /opt/dsfusion \
    && /tmp/uv/bin/uv pip uninstall --python /opt/venv/bin/python pyspark \
    && rm -r /tmp/uv \
    && install -d -o spark -g spark /runs /events

ENV PYSPARK_PYTHON=/opt/venv/bin/python \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib \
    PATH=/opt/spark/bin:$PATH
# The user spark, by number, which Kubernetes needs for runAsNonRoot.
USER 185
