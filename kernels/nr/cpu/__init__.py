"""The tuned kernels of an NR slot."""
