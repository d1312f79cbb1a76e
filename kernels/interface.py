"""What a set of kernels offers to the device that runs it.

Each instruction writes one operand. Its sources come in this order:

    PilotFFT   samples
    ZF         the PilotFFT result of each of `cell.pilot_symbols`. With `spatial_streams`, a byte
               for each user follows: 1 if it is served in this frame.
    UpFFT      samples
    EqDemodul  the UpFFT result, then every ZF part. In a user-pilot symbol its result is each
               user's phase. In a data symbol of a cell with user pilots, the results of the
               first and the last user-pilot symbol follow (once, if they are the same).
    Decode     the EqDemodul result
    Encode     payload
    Modul      the Encode result; nothing in a user-pilot symbol
    Precode    the Modul result, then every ZF part. With a `reference`, the calibration follows:
               complex64 [subcarrier][antenna], by which the result is multiplied.
    iFFT       the Precode result

Samples are int16 [antenna][sample][I, Q] and a payload is uint8 [user][byte]; they may start at
any address that suits their type. Decode writes an `uplink_record` and iFFT a `downlink_record`.
Every other operand is laid out as suits its set of kernels. Results start on an `ALIGNMENT`
boundary, and their memory may hold anything beforehand.
"""

import ctypes
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell

ALIGNMENT = 64
Bytes = NDArray[np.uint8]
Fields = dict[str, Any]  # an operand's arrays, named and shaped as in the reference kernels


class Sounded(IntEnum):
    """The rows of `sounding`, the table of what ZF measures for each user.

    Powers are means over the groups, for unit-power points. A user's *lag* is the correlation of
    its channel estimates in neighbouring groups, whose angle shows its delay.
    """

    WHITE = 0  # the power that one symbol's noise has after the weights
    LEAK = 1  # the power that leaks in from the other users, if the estimate is right
    LOST = 2  # the share of groups that dropped the user; they add nothing to WHITE and LEAK
    LEVEL = 3  # the estimate's power over the noise
    LAG_REAL = 4  # the mean of h(g + 1) conj(h(g)) over groups g, divided by the noise
    LAG_IMAG = 5
    FAR_LAG = 6  # the magnitude of that mean for groups that are two apart
    SLOPE = 7  # radians per subcarrier, from the lag; 0 unless it stands out from chance
    NOISE = 8  # per antenna and subcarrier; this and the rest are alike in all users and parts
    ERROR_SHARE = 9  # the estimate's error power over the noise
    HAS_LEAK = 10  # 1 if the subcarrier at DC is erased
    IS_INTERFERED = 11  # 1 if interference is rejected; the level and the lags still hold it
    GROUPS = 12  # how many leading groups the means cover; any others hold only padding


# Rows before this one are summed over the ZF parts. Later rows are read from part 0.
SUMMED = Sounded.LEVEL


class Tracking(IntEnum):
    """The rows of `tracking`, the table of what EqDemodul measures for each user.

    Phases are those in the middle of a group.
    """

    UNDONE = 0  # the phase correction that was applied
    PHASE = 1  # the measured phase, even if it was too small to correct
    SLOPE = 2  # the measured slope, in radians per subcarrier
    IS_KNOWN = 3  # 1 if the points were clear enough to measure PHASE and SLOPE
    DRIFT = 4  # radians per symbol since the first user-pilot symbol; 0 if there is none


class Place(NamedTuple):
    """Where an operand lies: in which of a chain's memory spaces, and at which bytes."""

    space: int
    offset: int
    size: int


class Call(NamedTuple):
    opcode: str
    symbol: int
    part: int
    sources: tuple[Place, ...]
    result: Place


BoundChain = Callable[[Bytes, tuple[Bytes, ...], NDArray[np.float64]], None]
"""`chain(workspace, spaces, seconds)` runs its calls in order and stores each one's duration.

It keeps no state, so threads may share it if each has its own workspace. Spaces are flat,
writable uint8 arrays; the workspace may hold anything beforehand.
"""


class Operands(Protocol):
    """The kernels of one cell, built as `Kernels(cell, zf_parts=1, keep_symbols=False)`.

    ZF part p solves the groups `part_groups(cell, zf_parts, p)`.
    """

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int: ...

    def read(self, opcode: str, symbol: int, part: int, memory: Any) -> Fields:
        """The fields of a result of PilotFFT, ZF, UpFFT, Modul or EqDemodul, for users' stages.

        `memory` is flat uint8, of the device's array module.
        """
        ...

    def write(self, opcode: str, symbol: int, part: int, memory: Any, fields: Fields) -> None:
        """Store `fields` as a result of Precode, or replace them in a result that a kernel wrote.

        Those that can be replaced are PilotFFT's `channel` and `error_share`, the fields of ZF that
        `read` gives, and EqDemodul's `llr`.
        """
        ...

    def channel(self, estimates: Sequence[Bytes]) -> NDArray[np.complex64]:
        """From all PilotFFT results: [antenna][user][group], with int16 full scale as 1."""
        ...

    def symbols(self, demodulated: Bytes) -> NDArray[np.complex64]:
        """From a data symbol's EqDemodul result, if `keep_symbols`: [user][subcarrier]."""
        ...

    def llr(self, demodulated: Bytes) -> NDArray[np.float32]:
        """From a data symbol's EqDemodul result: ln(P(0) / P(1)) as [user][sent bit]."""
        ...


class KernelSet(Operands, Protocol):
    """Kernels that run on the host."""

    @property
    def workspace_bytes(self) -> int: ...

    def bind(self, calls: Sequence[Call]) -> BoundChain:
        """Check each operand's size and prepare the chain. This compiles nothing."""
        ...


def part_groups(cell: Cell, parts: int, part: int) -> range:
    return range(cell.groups * part // parts, cell.groups * (part + 1) // parts)


def uplink_record(cell: Cell) -> np.dtype[np.void]:
    """One uplink data symbol. Powers are means over its subcarriers, for unit-power points."""
    assert cell.uplink is not None
    return np.dtype(
        [
            ("decision_error", np.float32, (cell.users,)),  # power, from the nearest points
            ("noise", np.float32, (cell.users,)),  # noise and interference that ZF predicts
            ("power", np.float32, (cell.users,)),  # of the equalised points
            ("tracking", np.float32, (len(Tracking), cell.users)),
            ("sounding", np.float32, (len(Sounded), cell.users)),
            ("singular_groups", np.int32),  # groups whose channel had to be regularised
            ("iterations", np.uint8, (cell.users,)),
            ("decoded", np.bool_, (cell.users,)),  # the decoder's verdict
            ("payload", np.uint8, (cell.users, cell.uplink.payload_bytes)),
        ]
    )


def downlink_record(cell: Cell) -> np.dtype[np.void]:
    """One downlink symbol."""
    return np.dtype(
        [("samples", np.int16, (cell.antennas, cell.samples, 2)), ("singular_groups", np.int32)]
    )


def round_up(size: int, unit: int = ALIGNMENT) -> int:
    return -(-size // unit) * unit


def address_of(array: NDArray[Any], size: int = 0) -> int:
    """The address of an array, which must be contiguous, writable and at least `size` bytes."""
    if array.nbytes < size:
        raise ValueError(f"a chain needs {size} bytes of an array that has {array.nbytes}")
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def aligned_bytes(size: int) -> Bytes:
    """Zeros that start on an `ALIGNMENT` boundary, with every page already touched."""
    raw = np.full(size + ALIGNMENT, 0, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size]
