"""The CUDA kernels of an NR slot.

The modules of `kernels.nr` have the signal models and the standard's clauses, and `kernels.nr.slot`
has the operands. `kernels.cuda` explains the terms of the launches.
"""
