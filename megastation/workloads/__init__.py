"""Engine with their kernels."""
