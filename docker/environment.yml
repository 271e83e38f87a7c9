---
# DOLFINx from conda-forge, for macOS, ARM and sites without their own.
#   conda env create -f docker/environment.yml
#   conda activate ecotone
#   python docker/install_on_dolfinx.py
name: ecotone
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - c-compiler
  # Packages with compiled libraries, which should match conda's own.
  # The last command above adds whatever else pyproject.toml lists.
  - matplotlib-base
  - pyogrio
  - pyproj
  - python-gmsh
  - pyvista
  - rasterio
  - scipy
  - shapely
  - pip
