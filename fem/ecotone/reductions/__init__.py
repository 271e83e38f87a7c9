"""Model in, simpler model out."""
