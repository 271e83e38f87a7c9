"""What a model tells of its solution before any mesh exists."""
