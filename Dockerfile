# One image for every container: the agents, the console and Mosquitto.
# Any Debian or Ubuntu image with Python 3.11 or later and venv will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

ENV PATH=/opt/fleetvpp/bin:/usr/sbin:$PATH OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba HOME=/tmp

# A new volume takes its owner from the folder that it is mounted on.
RUN if ! command -v mosquitto || ! command -v openssl; then \
        apt-get update && apt-get install --yes --no-install-recommends mosquitto openssl \
        && rm -r /var/lib/apt/lists; \
    fi \
    && useradd --uid 10001 --no-create-home fleetvpp \
    && install -d -o fleetvpp -g fleetvpp -m 700 /data /given /credentials $(seq -f /volumes/%g 0 255)

# To build with no network, fill wheels/ and set PIP_OPTIONS=--no-index.
ARG PIP_OPTIONS=
COPY pyproject.toml requirements.lock wheel[s] /build/
RUN python3 -m venv /opt/fleetvpp && cd /build \
    && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > needed.txt \
    && pip install --quiet --no-cache-dir --find-links . ${PIP_OPTIONS} --constraint requirements.lock --requirement needed.txt

# Running the demo once compiles the solvers, which each container would otherwise do as it starts.
# numba knows a source by its time, and a layer keeps only whole seconds.
COPY . /source
RUN pip install --quiet --no-cache-dir --find-links /build ${PIP_OPTIONS} --no-deps /source \
    && install -m 755 /source/deploy/health-check.sh /usr/local/bin/fleetvpp-health \
    && find /opt/fleetvpp/lib/*/site-packages/fleetvpp -name '*.py' -exec touch -d "@$(date +%s)" {} + \
    && python -m compileall -q /opt/fleetvpp/lib/*/site-packages/fleetvpp \
    && NUMBA_CACHE_DIR=/opt/fleetvpp/compiled fleetvpp demo --headless --in-process --out /tmp/demo > /dev/null \
    && chmod -R a+rX /opt/fleetvpp/compiled && rm -r /tmp/demo

USER 10001:10001
WORKDIR /data
ENTRYPOINT ["fleetvpp"]
