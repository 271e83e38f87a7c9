"""Solves (shift M - A) x = b."""
