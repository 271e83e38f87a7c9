"""One individual's movement, among regions that stop it. `passage` and `connectivity` are built on it."""
