"""An interpreter in NumPy for the PTX that NVRTC makes, which checks bounds and alignment."""

from tests.stand_ins.ptx.launch import Interpreter, ptx_of
from tests.stand_ins.ptx.parsing import PtxError

__all__ = ["Interpreter", "PtxError", "ptx_of"]
