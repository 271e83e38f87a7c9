"""Ecotone."""
