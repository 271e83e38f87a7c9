"""Tables as people save them: from a file to its header and rows, and what its cells mean."""
