"""Plots of numbers, and pictures of fields."""

STACKED = ".stacked"  # the suffix of a hidden PNG with a figure's panels one below the other
