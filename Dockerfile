# One image for every role. It holds no key and no scenario, not even the bundled ones.
ARG BASE=python:3.11-slim

FROM ${BASE} AS build
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
WORKDIR /source
COPY pyproject.toml ./
RUN python -c "import tomllib; project = tomllib.load(open('pyproject.toml', 'rb'))['project']; print(*project['dependencies'], *project['optional-dependencies']['mqtt'], sep='\n')" > requirements.txt \
 && python -m venv --without-pip /opt/dsst \
 && python -m pip --python /opt/dsst/bin/python install --no-compile -r requirements.txt \
 && rm -rf /opt/dsst/lib/*/site-packages/*/tests /opt/dsst/lib/*/site-packages/*/*/tests
COPY dsst_agents dsst_agents
COPY launcher launcher
RUN mkdir topologies && touch README.md Dockerfile .dockerignore \
 && python -m pip wheel --no-deps . \
 && python -m pip --python /opt/dsst/bin/python install --no-deps *.whl

FROM ${BASE}
COPY --from=build /opt/dsst /opt/dsst
ENV PATH=/opt/dsst/bin:$PATH
# Containers are read-only, so what they import is compiled now.
# A new volume takes its owner from its mount point, which spares `setup` from being root.
RUN python -c "import launcher.main, launcher.deploy.volumes, launcher.deploy.entry, launcher.terminal.printing, launcher.web.app, waitress, dsst_agents.runtime.plant.process, dsst_agents.runtime.sensing.monitor, dsst_agents.runtime.sensing.process, paho.mqtt.client" \
 && mkdir -p /role /state /recordings /roles/plant /roles/monitor $(seq -f /roles/node-%g 1000) \
 && chown 10001:10001 /role /state /recordings /roles/*
USER 10001:10001
WORKDIR /tmp
CMD ["dsst", "--help"]
