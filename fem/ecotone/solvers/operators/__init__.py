"""Linear operators, each of which knows the solvers that suit it."""
