"""Finite elements on a mesh that is cut open along habitat edges. All the UFL is here."""
