"""Plots of numbers, and pictures of fields."""
