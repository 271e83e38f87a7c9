"""What a model predicts for the observations, and the derivatives of that by the unknowns."""
