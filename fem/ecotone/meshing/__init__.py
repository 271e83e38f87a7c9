"""From a landscape to a mesh whose cells know their habitat. The only place with gmsh and GIS."""
