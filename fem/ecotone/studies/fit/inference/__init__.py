"""From predictions to estimates and their intervals."""
