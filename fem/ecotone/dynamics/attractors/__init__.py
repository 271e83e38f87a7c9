"""What species do in the long run: rest, cycle, or never repeat."""
