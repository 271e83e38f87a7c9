"""Roots of nonlinear systems, by SNES, and their continuation in a parameter."""
