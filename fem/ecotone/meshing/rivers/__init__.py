"""Meshes and drawings of river networks."""
