"""O-RAN's block floating point. A PRB is a byte with the exponent, then I and Q of each of its
subcarriers as mantissas of `width` bits, in two's complement and highest bit first.

A value is its mantissa times 2 to the exponent, on the scale of int16, which it may pass.
"""

from typing import NamedTuple, Self

import numpy as np

from megastation.kernels.reference.arrays import Array, module_of

VALUES = 24  # in a PRB
WIDTHS = range(1, 17)
HIGHEST_EXPONENT = 15


class Compression(NamedTuple):
    has_exponent: bool
    width: int

    @classmethod
    def parse(cls, name: str) -> Self:
        """`bfp9`, `none`, or `none12` for plain values of another width than 16."""
        method = name.rstrip("0123456789")
        width = int(name[len(method) :][:3] or (16 if method == "none" else 0))
        if method not in ("bfp", "none") or width not in WIDTHS:
            raise ValueError(f"compression is {name!r}; it must be none, or bfp1 to bfp16")
        return cls(method == "bfp", width)

    @property
    def name(self) -> str:
        if self.has_exponent:
            return f"bfp{self.width}"
        return "none" if self.width == 16 else f"none{self.width}"

    @property
    def prb_bytes(self) -> int:
        return self.has_exponent + VALUES * self.width // 8

    def unpack(self, prbs: Array) -> Array:
        """uint8 [...][PRB][byte] to int32 [...][subcarrier][I, Q]."""
        xp, first_bits = module_of(prbs), self.width * np.arange(VALUES)
        words = 0
        for byte in range(3 if self.width % 8 else self.width // 8):
            places = np.minimum(self.has_exponent + first_bits // 8 + byte, self.prb_bytes - 1)
            words |= prbs.take(xp.asarray(places), axis=-1).astype(np.int32) << 24 - 8 * byte
        values = words << xp.asarray(first_bits % 8, np.int32) >> 32 - self.width
        if self.has_exponent:
            values <<= prbs[..., :1] & HIGHEST_EXPONENT
        return values.reshape(*prbs.shape[:-2], prbs.shape[-2] * VALUES // 2, 2)

    def pack(self, values: Array) -> Array:
        """The reverse of `unpack`, on the host. Values are rounded to nearest, and saturate."""
        rows = np.asarray(values, np.float32).reshape(*values.shape[:-2], -1, VALUES)
        limit = 1 << self.width - 1
        packed = np.zeros((*rows.shape[:-1], self.prb_bytes), np.uint8)
        if self.has_exponent:
            most = np.maximum(
                rows.max(axis=-1) / (limit - 0.501), rows.min(axis=-1) / -(limit + 0.499)
            )
            packed[..., 0] = np.clip(np.frexp(most)[1], 0, HIGHEST_EXPONENT)
            rows = np.ldexp(rows, -packed[..., :1].astype(np.int32))
        words = np.clip(np.rint(rows), -limit, limit - 1).astype(">i2")
        bits = np.unpackbits(words.view(np.uint8)).reshape(-1, 16)[:, 16 - self.width :]
        packed[..., int(self.has_exponent) :] = np.packbits(bits).reshape(*rows.shape[:-1], -1)
        return packed


UNCOMPRESSED = Compression(False, 16)
