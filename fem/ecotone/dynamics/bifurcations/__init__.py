"""Branches of steady states and of cycles along a parameter, with their stability."""
