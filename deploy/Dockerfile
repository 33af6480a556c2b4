# From the top of the checkout:  docker build -f deploy/Dockerfile -t lipquant-dask:0.3.0 .
# PYTHON must be the minor version of whoever submits to the cluster.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

# Your simulator goes here. ngspice runs the example study.
RUN apt-get update && apt-get install -y --no-install-recommends ngspice tini && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /src/
COPY lipquant_dask /src/lipquant_dask
RUN pip install --no-cache-dir /src && rm -rf /src

# The study that the DaskJob runs. Submitted studies bring their own files.
ARG STUDY=examples/circuit
COPY ${STUDY} /study

RUN useradd --uid 1000 --create-home lipquant
USER 1000
WORKDIR /home/lipquant
# tini reaps the processes that ended calls leave behind.
ENTRYPOINT ["tini", "--"]
CMD ["lipquant", "--help"]
