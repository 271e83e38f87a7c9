"""Species as they are written, and how they move and act on each other."""
