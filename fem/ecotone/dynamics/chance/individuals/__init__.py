"""Whole individuals that move between cells, breed and die."""
