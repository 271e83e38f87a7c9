"""Levels of refinement, and the one loop that climbs them until a study's errors meet its tolerance."""
