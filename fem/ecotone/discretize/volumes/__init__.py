"""Finite volumes on a raster's own cells."""
