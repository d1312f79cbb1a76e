"""The tuned kernels of an NR slot, in the vector code of `kernels.cpu`.

The modules of `kernels.nr` have the signal models and the standard's clauses, and `kernels.nr.slot`
has the operands.
"""
