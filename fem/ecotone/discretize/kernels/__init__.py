"""Dispersal kernels: integrals over the landscape, by FFT on a uniform lattice."""
