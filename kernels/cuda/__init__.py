"""CUDA C++ kernels and their launch geometry. Importing this needs no CUDA package.

`kernels.reference` has the signal models, and `kernels.interface` the operands. A CTA is a CUDA
thread block. A kernel's comment gives the axes of its grid of CTAs, in which a *stretch* is the run
of elements that one CTA takes.
"""
