"""Summaries, tables, fields, figures and the report."""
