"""Figures, tables and displays of results, models and landscapes, for `model/displays.py`."""

from ecotone.notebook.displays import html
from ecotone.notebook.figures import plot
from ecotone.notebook.frames import dataframe

__all__ = ["dataframe", "html", "plot"]
