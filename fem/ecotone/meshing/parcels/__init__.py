"""Parcels of land, and the landscapes in which some of them have become another habitat."""
