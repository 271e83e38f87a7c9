"""Meshes of landscapes that are made of lines, rectangles, discs and polygons."""
