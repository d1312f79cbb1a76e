"""NR cells: their configs, generated slots and files."""
