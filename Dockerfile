# One image for every container: the agents, the console and Mosquitto.
# Any Debian image with Python 3.11 or later and venv will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

ENV PATH=/opt/fleetvpp/bin:/usr/sbin:$PATH OPENBLAS_NUM_THREADS=1 NUMBA_CACHE_DIR=/tmp/numba HOME=/tmp
ENTRYPOINT ["fleetvpp"]

# If there is a folder wheels/, pip installs from it alone.
COPY pyproject.toml requirements.lock wheel[s] /build/
RUN cd /build \
    && if ! command -v mosquitto || ! command -v openssl; then \
        apt-get update && apt-get install --yes --no-install-recommends mosquitto openssl \
        && rm -r /var/lib/apt/lists; \
    fi \
    && useradd --uid 10001 --no-create-home fleetvpp \
    # A new volume takes its owner from the folder that it is mounted on.
    && install -d -o fleetvpp -g fleetvpp -m 700 /data /given /credentials $(seq -f /volumes/%g 0 255) \
    && python3 -m venv /opt/fleetvpp \
    && if ls ./*.whl > /dev/null 2>&1; then \
        printf '[install]\nno-index = true\nfind-links = /build\n' > /opt/fleetvpp/pip.conf; \
    fi \
    && python -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > needed.txt \
    && pip install --quiet --no-cache-dir --no-compile --constraint requirements.lock --requirement needed.txt

COPY . /source
RUN pip install --quiet --no-cache-dir --no-compile --no-deps /source \
    && install -m 755 /source/deploy/containers/health-check.sh /opt/fleetvpp/bin/fleetvpp-health \
    # numba knows a source by its time, and a layer keeps only whole seconds.
    && find /opt/fleetvpp/lib/*/site-packages/fleetvpp -name '*.py' -exec touch -d "@$(date +%s)" {} + \
    # What is run here is compiled here, Python and solvers alike, and not by each container as it starts.
    && python -m compileall -q /opt/fleetvpp/lib/*/site-packages/fleetvpp \
    && python -c "import fleetvpp.console.server, fleetvpp.deploy.monitoring.metrics, fleetvpp.gateways.ocpp.server" \
    && NUMBA_CACHE_DIR=/opt/fleetvpp/compiled fleetvpp demo --headless --in-process --out /tmp/demo > /dev/null \
    && chmod -R a+rX /opt/fleetvpp/compiled && rm -r /tmp/demo

USER 10001:10001
