"""SigMF's sample types, such as `ci16_le`. Integers have a full scale of 1."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NAME = re.compile(r"([cr])(f64|f32|f16|[iu]32|[iu]16|[iu]8)(?:_(le|be))?")
_FLOATS, _INTEGERS = ("cf32_le", "cf64_le"), ("ci16_le", "ci16_be", "ci8", "cu8")
_SPAN = (
    math.sqrt(math.pi * math.e) / 2
)  # the share of the range that a Gaussian of RMS 1 amounts to
_ROW = 16  # bytes, which hold whole samples of each
ALIASES = {  # as UHD, GNU Radio, the SDR tools and NumPy name them
    **dict.fromkeys(("fc32", "complex64", "float32", "cfile"), "cf32_le"),
    **dict.fromkeys(("fc64", "complex128", "float64"), "cf64_le"),
    **dict.fromkeys(("sc16", "cs16", "int16"), "ci16_le"),
    **dict.fromkeys(("sc8", "cs8", "int8"), "ci8"),
    "uint8": "cu8",
}


@dataclass(frozen=True)
class Datatype:
    name: str
    component: np.dtype[Any]
    is_complex: bool

    @classmethod
    def parse(cls, text: str) -> "Datatype":
        """Without a byte order, it is little-endian."""
        name = str(text).strip().lower()
        if not (match := _NAME.fullmatch(ALIASES.get(name, name))):
            raise ValueError(
                f"the sample type is {text!r}; it must be one of SigMF's, "
                "such as cf32_le, ci16_le, ci16_be, ci8 or cu8"
            )
        domain, kind, order = match[1], match[2], match[3] or "le"
        size = int(kind[1:]) // 8
        component = np.dtype(f"{'<' if order == 'le' else '>'}{kind[0]}{size}")
        return cls(domain + kind + (f"_{order}" if size > 1 else ""), component, domain == "c")

    @property
    def size(self) -> int:
        """Of one sample, in bytes."""
        return self.component.itemsize * (1 + self.is_complex)

    def decode(self, data: bytes) -> NDArray[np.complex64]:
        with np.errstate(all="ignore"):  # the wrong type gives NaN, which the reader reports
            values = np.frombuffer(data, self.component).astype(np.float32)
        if self.component.kind != "f":
            values /= self._half_range
            values -= self.component.kind == "u"
        return values.view(np.complex64) if self.is_complex else values.astype(np.complex64)

    def encode(self, samples: NDArray[np.complex64]) -> bytes:
        """Integers are rounded to nearest and saturate."""
        pairs = np.ascontiguousarray(samples, np.complex64).reshape(-1).view(np.float32)
        values: NDArray[Any] = pairs if self.is_complex else pairs[::2]
        if self.component.kind != "f":
            limits, shifted = (
                np.iinfo(self.component),
                values + np.float64(self.component.kind == "u"),
            )
            values = np.clip(np.rint(shifted * self._half_range), limits.min, limits.max)
        return values.astype(self.component).tobytes()

    @property
    def _half_range(self) -> float:
        return 2.0 ** (8 * self.component.itemsize - 1)


def guess_datatype(data: bytes) -> Datatype:
    """Of raw IQ: floats if they are all finite, or else the integers that need the fewest bits.

    Noise-like samples fill a small part of their range. Read in the wrong way, they fill more.
    """
    rows = np.frombuffer(data, np.uint8, len(data) // _ROW * _ROW).reshape(-1, _ROW)
    data = rows[rows.any(axis=1)].tobytes()  # silence fits every type
    for kind in map(Datatype.parse, _FLOATS):
        if np.isfinite(kind.decode(data)).all():
            return kind

    def unused_bits_per_byte(kind: Datatype) -> float:
        return -math.log2(_SPAN * float(kind.decode(data).std()) + 1e-9) / kind.size

    return max(map(Datatype.parse, _INTEGERS), key=unused_bits_per_byte)
