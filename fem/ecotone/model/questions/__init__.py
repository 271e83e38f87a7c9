"""What studies and figures have in common as they are written, and their checks."""
