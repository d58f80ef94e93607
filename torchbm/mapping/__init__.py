"""The exact mapping from many-spin terms to pairwise ones."""
