"""Whether a fitted model describes its data, predicts rows that it was not given, and beats another."""
