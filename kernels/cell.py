"""A cell: everything that fixes the signal of one radio unit, in Agora's waveform."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.code import LdpcCode

MODULATIONS = {"QPSK": 2, "16QAM": 4, "64QAM": 6, "256QAM": 8}
Beamformer = Literal["ZF", "MMSE", "MRC"]


@dataclass(frozen=True)
class Link:
    """One direction's modulation and code. Each user has one code block in each data symbol."""

    bits_per_point: int
    code: LdpcCode
    iterations: int = 5
    early_stop: bool = True

    @property
    def payload_bytes(self) -> int:
        return self.code.info_bits // 8


@dataclass(frozen=True)
class Reference:
    """The reference antenna of reciprocity calibration. It sends to the array in L symbols, and
    receives from it in C symbols.
    """

    antenna: int
    turns: int  # the first so many antennas of the array send in the C symbols, in rotation
    uplink_offset: int = 0  # as `Cell.receive_offset`, in L symbols
    downlink_offset: int = 0  # the same for C symbols


@dataclass(frozen=True)
class Cell:
    """Built and checked by `traffic.agora`. A `symbol` is always an index into `schedule`."""

    antennas: int
    users: int
    schedule: str  # P pilot, U uplink, D downlink; C and L calibrate; G guard, B beacon
    uplink: Link | None  # None where no symbol carries uplink data
    downlink: Link | None
    fft_size: int = 2048
    subcarriers: int = 1200
    first_subcarrier: int = 424  # counted from the lower edge of the centred spectrum
    group_size: int = 16  # subcarriers that share a channel estimate; 1 if time-orthogonal
    cyclic_prefix: int = 0
    zero_prefix: int = 0
    zero_postfix: int = 0
    receive_offset: int = 0  # the receive FFT starts at this sample plus the cyclic prefix
    uplink_user_pilots: int = 0  # leading U symbols that hold user pilots, not data
    downlink_user_pilots: int = 0
    downlink_pilot_spacing: int = 16
    scrambled: bool = True
    beamformer: Beamformer = "ZF"
    frame_seconds: float = 1e-3
    iq_bits: int = 16  # on the fronthaul; in host memory a sample is always an int16 pair
    spatial_streams: int | None = None  # the users who are served in one frame, if not all
    outside: tuple[int, ...] = ()  # antennas of a reference radio, which serve no user
    reference: Reference | None = None  # if the downlink is calibrated

    @property
    def mimo(self) -> str:
        return f"{self.antennas}x{self.users}"

    @property
    def direction(self) -> str:
        if self.uplink and self.downlink:
            return "both"
        return "down" if self.downlink else "up"

    @property
    def samples(self) -> int:
        """The samples in one symbol of one antenna, with prefix and padding."""
        return self.zero_prefix + self.cyclic_prefix + self.fft_size + self.zero_postfix

    @property
    def array_size(self) -> int:
        """The antennas that serve users."""
        return self.antennas - len(self.outside)

    @property
    def streams(self) -> int:
        return self.spatial_streams or self.users

    @property
    def groups(self) -> int:
        return self.subcarriers // self.group_size

    def served(self, number: int) -> NDArray[np.bool_] | None:
        """Which users are served in frame `number`, or None if all always are.

        Agora's round robin moves on by one user with each frame.
        """
        if self.spatial_streams is None:
            return None
        return (np.arange(self.users) - number % self.users) % self.users < self.spatial_streams

    def symbols(self, letters: str) -> tuple[int, ...]:
        return tuple(i for i, letter in enumerate(self.schedule) if letter in letters)

    @cached_property
    def pilot_symbols(self) -> tuple[int, ...]:
        """The P symbols in use: in the p-th, user p * group_size + i sounds subcarrier i of
        every group. Time-orthogonal pilots are the case of groups of one."""
        return self.symbols("P")[: -(-self.users // self.group_size)]

    @cached_property
    def received_symbols(self) -> tuple[int, ...]:
        """The symbols that a radio unit sends us: the rows of a frame's `iq` array."""
        return self.symbols("PU")

    @cached_property
    def uplink_data_symbols(self) -> tuple[int, ...]:
        return self.symbols("U")[self.uplink_user_pilots :]

    @cached_property
    def downlink_data_symbols(self) -> tuple[int, ...]:
        return self.symbols("D")[self.downlink_user_pilots :]
