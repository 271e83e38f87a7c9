"""Eigenvalues of A x = lambda M x."""
