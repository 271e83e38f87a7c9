"""Finite volumes on a raster's own cells: operators that store no matrix, and multigrid for them."""
