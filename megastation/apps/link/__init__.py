"""A millimetre-wave link on one or two polarisations."""
