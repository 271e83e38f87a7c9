"""The ecological questions, each written once for every landscape and reduction."""
