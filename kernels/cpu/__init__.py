"""Every stage as explicit vector code for the host's CPU, compiled by Numba and kept on disk.

A kernel's `emit` method runs once, in Python, and writes machine code with the operations of
`vectors`. A *lane* is one element of a vector, and a *panel* is as many users or antennas as one
vector holds. `kernels.reference` has the signal models, and `kernels.interface` the operands.
"""

from megastation.kernels.cpu.kernel_set import TunedKernels
from megastation.kernels.cpu.ldpc import LdpcDecoder, LdpcEncoder

__all__ = ["LdpcDecoder", "LdpcEncoder", "TunedKernels"]
