"""The CUDA kernels of an NR slot."""
