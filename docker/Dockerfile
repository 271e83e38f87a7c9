# Ecotone on the official DOLFINx image. From the repository's root:
#   docker build -f docker/Dockerfile -t ecotone .
#   docker run --rm --init --user "$(id -u):$(id -g)" -v "$PWD:/data" ecotone ecotone run corridor
FROM dolfinx/dolfinx:v0.11.0

# Libraries for gmsh and for drawing without a display. Their versions follow the base image's distribution.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        libegl1 libgl1 libglu1-mesa libosmesa6 libxcursor1 libxft2 libxinerama1 libxrender1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /opt/ecotone/
COPY fem /opt/ecotone/fem
COPY meshes /opt/ecotone/meshes
COPY scenarios /opt/ecotone/scenarios
COPY docker/install_on_dolfinx.py /opt/ecotone/docker/
RUN python3 /opt/ecotone/docker/install_on_dolfinx.py --no-cache-dir

# Any user can write there, whatever --user says.
ENV ECOTONE_CACHE=/tmp/ecotone MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /data
CMD ["ecotone", "--help"]
