"""What a source hands to the runtime."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference.ofdm import FULL_SCALE
from megastation.kernels.reference.packing import unpack
from megastation.traffic.radio.chains import Chains
from megastation.traffic.true_channel import TrueChannel

FAINTEST_PEAK = 1 / 32  # of full scale; below it, rounding to int16 would start to matter
SAMPLES, PAYLOAD, CSI, SENDERS, CALIBRATION = range(5)  # places in `Frame.arrays`
GLITCH = 16  # a peak over this many times the 99.9th percentile is a glitch, and may saturate


@dataclass(frozen=True)
class Frame:
    """One frame's input, and what is known of its truth. Arrays are contiguous and writable."""

    iq: NDArray[np.int16]  # [received symbol][antenna][sample][I, Q]
    downlink_payload: NDArray[np.uint8] | None = None  # [data symbol][user][byte]
    uplink_payload: NDArray[np.uint8] | None = None  # the same shape; what the users sent
    channel: NDArray[np.complex64] | None = None  # [antenna][user][block]; full scale is 1
    senders: NDArray[np.bool_] | None = None  # by user, where only some sent data
    true_channel: TrueChannel | None = None  # of a generated frame, by symbol and with impairments
    csi: NDArray[np.complex64] | None = None  # [user][group][antenna], for a receiver that knows it
    calibration: NDArray[np.complex64] | None = None  # [subcarrier][antenna], for the downlink
    # each antenna's receive and transmit gains, in a generated frame that needs calibration
    chains: Chains | None = None
    corrected: NDArray[np.float64] | None = None  # [user][hertz, microseconds] taken off already

    def __post_init__(self) -> None:
        # Native code keeps the address of what a program loads, so a later copy would not do.
        for name in "iq", "downlink_payload":
            if (array := getattr(self, name)) is not None and not array.flags.c_contiguous:
                object.__setattr__(self, name, np.ascontiguousarray(array))

    @property
    def arrays(self) -> tuple[NDArray[Any] | None, ...]:
        """What a program loads."""
        return self.iq, self.downlink_payload, self.csi, self.senders, self.calibration

    def iq_of(self, rows: list[int]) -> NDArray[np.int16]:
        """A copy of these received symbols."""
        return self.iq[rows]


@dataclass(frozen=True, kw_only=True)
class PackedFrame(Frame):
    """A frame in its wire format, for a device that unpacks it. `iq` may then be empty."""

    packed: NDArray[np.uint8]  # [received symbol][antenna][byte]
    bits: int

    def iq_of(self, rows: list[int]) -> NDArray[np.int16]:
        return unpack(self.packed[rows], self.bits)


def to_iq(cell: Cell, array: ArrayLike) -> tuple[NDArray[np.int16], float]:
    """A user's samples as `Frame.iq`, and the gain that was applied to them.

    `array` is complex [symbol][antenna][sample], or float or int16 with a last I/Q axis. It holds
    all the schedule's symbols or only the received ones. Floats have a full scale of 1, and get
    a power-of-two gain if they would clip or be too faint.
    """
    samples = np.asarray(array)
    check_sample_type(samples)
    kind = samples.dtype.kind
    symbol = (cell.antennas, cell.samples) if kind == "c" else (cell.antennas, cell.samples, 2)
    received, whole = (len(cell.received_symbols), *symbol), (len(cell.schedule), *symbol)
    if samples.shape not in (received, whole):
        expected = f"{whole}" if whole == received else f"{whole} or, for only P and U, {received}"
        axes = "symbol, antenna, sample" + ("" if kind == "c" else ", I/Q")
        raise ValueError(
            f"the {samples.dtype} samples have the shape {samples.shape}; "
            f"expected [{axes}] as {expected}"
        )
    if samples.shape != received:
        samples = samples[list(cell.received_symbols)]
    return quantised(samples)


def calibration_symbols(cell: Cell, array: NDArray[Any]) -> NDArray[np.int16] | None:
    """The C and L symbols of samples that `to_iq` takes, if they hold the whole schedule."""
    if cell.reference is None or len(array) != len(cell.schedule):
        return None
    return quantised(array[list(cell.symbols("CL"))])[0]


def check_sample_type(samples: NDArray[Any]) -> None:
    kind = samples.dtype.kind
    if kind not in "cf" and (kind, samples.itemsize) != ("i", 2):
        raise ValueError(f"the samples are {samples.dtype}; they must be complex, float or int16")


def quantised(samples: NDArray[Any]) -> tuple[NDArray[np.int16], float]:
    """The samples as int16 [...][I, Q], and the gain that was applied."""
    kind = samples.dtype.kind
    if kind == "i":
        return np.require(samples, np.int16, ["C", "A", "W"]), 1.0
    if kind == "c":
        samples = np.ascontiguousarray(samples)[..., None].view(samples.real.dtype)
    exponent = _gain_exponent(samples)
    wide = samples.astype(np.promote_types(samples.dtype, np.float32), copy=False)
    return round_to_iq(np.ldexp(wide, exponent) if exponent else wide), 2.0**exponent


def round_to_iq(values: NDArray[np.floating]) -> NDArray[np.int16]:
    """Floats of full scale 1, rounded to nearest and saturated."""
    counts = np.clip(values, -1, (FULL_SCALE - 1) / FULL_SCALE)
    counts *= FULL_SCALE
    return np.ascontiguousarray(np.rint(counts, out=counts), np.int16)


def _gain_exponent(samples: NDArray[np.floating]) -> int:
    least, most = float(samples.min(initial=0)), float(samples.max(initial=0))
    if not (math.isfinite(least) and math.isfinite(most)):
        raise ValueError("the samples hold NaN or infinity; every one must be finite")
    peak = max(-least, most)
    if peak > 1:  # a glitch saturates, rather than pushing all else down into the rounding
        usual = float(np.quantile(np.abs(samples.reshape(-1)[::97]), 0.999))
        peak = min(peak, GLITCH * usual) if usual else peak
    if peak == 0 or FAINTEST_PEAK <= peak <= 1:
        return 0
    return min(-math.frexp(peak)[1], 1023)  # the largest power of two that a float holds


AnyFrame = TypeVar("AnyFrame", bound=Frame)


class LazyFrames(Sequence[AnyFrame]):
    """Frames that are read only when they are asked for."""

    @abstractmethod
    def _frame(self, index: int) -> AnyFrame: ...

    @overload
    def __getitem__(self, index: int) -> AnyFrame: ...
    @overload
    def __getitem__(self, index: slice) -> list[AnyFrame]: ...
    def __getitem__(self, index: int | slice) -> AnyFrame | list[AnyFrame]:
        if isinstance(index, slice):
            return [self._frame(each) for each in range(len(self))[index]]
        return self._frame(index)
