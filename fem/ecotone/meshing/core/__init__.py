"""The coarse mesh that every landscape becomes, and how it is cut open, refined and shared out."""
