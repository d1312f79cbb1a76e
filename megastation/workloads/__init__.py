"""Workloads: programs together with their kernels."""
