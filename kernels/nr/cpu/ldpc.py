"""The tuned LDPC decoder, for the array functions of `kernels/nr/` on the host."""

from dataclasses import dataclass
from functools import lru_cache

from megastation.kernels.code import LdpcCode
from megastation.kernels.cpu.ldpc import Decoded, LdpcDecoder
from megastation.kernels.reference.arrays import Array

_decoder = lru_cache(maxsize=64)(LdpcDecoder)


@dataclass(frozen=True)
class HostDecoder:
    """A `coding.Decoder`. It can be pickled."""

    iterations: int = 10
    early_stop: bool = True

    def __call__(self, code: LdpcCode, llr: Array) -> Decoded:
        return _decoder(code, self.iterations, self.early_stop, blocks=1).decode(llr)
