"""The formats in which samples travel: I and Q of 16, 12 or 8 bits each, with no padding.

A 12-bit sample is the little-endian 24-bit word I + 4096 Q.
"""

import numpy as np
from numpy.typing import NDArray

IQ_STEPS = {8: 256, 12: 4, 16: 1}  # by format, the counts of int16 in one of its steps


def pack(iq: NDArray[np.int16], bits: int) -> NDArray[np.uint8]:
    """[...][sample][I, Q] as [...][byte]. What the format cannot hold is cut off or saturated."""
    most = 2 ** (bits - 1)
    parts = np.clip(iq // IQ_STEPS[bits], -most, most - 1) if bits < 16 else iq
    if bits == 12:
        wide = parts.astype("<u4") & 0xFFF
        packed = (wide[..., :1] | wide[..., 1:] << 12).view(np.uint8)[..., :3]
    else:
        packed = np.ascontiguousarray(parts, f"<i{bits // 8}").view(np.uint8)
    return np.ascontiguousarray(packed).reshape(*iq.shape[:-2], -1)


def unpack(packed: NDArray[np.uint8], bits: int) -> NDArray[np.int16]:
    """The reverse of `pack`, as a new array."""
    samples = packed.reshape(*packed.shape[:-1], -1, bits // 4)
    if bits == 12:
        low, middle, high = np.moveaxis(samples.astype(np.uint16), -1, 0)
        parts = np.stack([low << 4 | middle << 12, middle & 0xF0 | high << 8], axis=-1)
        return parts.view(np.int16) >> 2
    return samples.view(f"<i{bits // 8}").astype(np.int16) * np.int16(IQ_STEPS[bits])
