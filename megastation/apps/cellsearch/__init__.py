"""Finding NR cells in a recording."""
