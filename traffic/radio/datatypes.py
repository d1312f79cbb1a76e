"""SigMF's sample types, such as `ci16_le`. Integers have a full scale of 1."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NAME = re.compile(r"([cr])(f64|f32|f16|[iu]32|[iu]16|[iu]8)(?:_(le|be))?")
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
        """The type with this name. Without a byte order, it is little-endian."""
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
        """The bytes of one sample."""
        return self.component.itemsize * (1 + self.is_complex)

    def laid_out(self, data: NDArray[np.uint8], channels: int) -> NDArray[Any]:
        """Bytes as [sample][channel][I and Q, or a real value]. A part of a sample is left out."""
        whole = data[: len(data) - len(data) % (self.size * channels)]
        return whole.view(self.component).reshape(-1, channels, 1 + self.is_complex)

    def encode(self, samples: NDArray[np.complex64]) -> bytes:
        """The samples as bytes of this type. Integers are rounded to nearest and saturate."""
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


def to_complex(values: NDArray[Any]) -> NDArray[Any]:
    """Complex samples, from a last axis of I and Q, or of one real or complex value."""
    kind, size = values.dtype.kind, values.dtype.itemsize
    # A wrong type gives NaN, which the reader reports.
    with np.errstate(all="ignore"):
        wide = values.astype(np.promote_types(values.dtype, np.float32), order="C")
        if kind in "iu" and size < 8:  # those of 64 bits come from Python, not from a converter
            wide /= 2 ** (8 * size - 1)
            wide -= kind == "u"
        pairs = np.promote_types(wide.dtype, np.complex64)
        return (wide.view(pairs) if values.shape[-1] == 2 else wide.astype(pairs))[..., 0]
