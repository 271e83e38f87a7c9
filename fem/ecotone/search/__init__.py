"""Roots, optima and best subsets of costly functions."""
