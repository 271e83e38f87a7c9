"""What chance does: random years, the lineages of founders, and whole individuals."""
