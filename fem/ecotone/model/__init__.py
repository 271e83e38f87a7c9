"""The description of species, landscapes and questions. Nothing here imports DOLFINx."""
