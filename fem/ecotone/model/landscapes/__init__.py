"""Landscapes as they are written, and the parts of them that studies name."""
