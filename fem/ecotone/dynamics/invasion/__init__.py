"""A rare species among residents: its growth rate, speed and reproduction number."""
