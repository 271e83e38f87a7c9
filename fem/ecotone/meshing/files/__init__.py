"""Meshes in gmsh's files."""
