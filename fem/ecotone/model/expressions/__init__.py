"""The language in which rates and lengths are written: parsing, names, evaluation and derivatives."""
