"""Programs with their kernels."""
