"""A run of channel responses, from a recording or a file of estimates."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from megastation.apps.link.replay import Replay, recorded_link
from megastation.kernels.cell import Cell
from megastation.kernels.reference import mimo, ofdm
from megastation.traffic.file_array import viewed
from megastation.traffic.radio.array_files import read_array
from megastation.traffic.radio.iq_files import open_iq
from megastation.traffic.radio.recorded import RecordedRadio
from megastation.traffic.radio.sigmf_files import is_sigmf
from megastation.traffic.radio.sounder import BURST, PILOTS, SounderFile, is_sounder
from megastation.traffic.radio.sounder_cell import pilot_group, pilot_of

Response = NDArray[np.complex64]


@dataclass(frozen=True)
class Soundings:
    # rising numbers, each with [subcarrier]; there may be gaps
    slots: Iterator[tuple[int, Response]]
    interval: float | None = None  # seconds from one number to the next, if the source knows
    frequency: float | None = None
    burst: int | None = None  # the link pauses for an unknown time after so many slots


def link_estimates(cell: Cell, pilots: NDArray[np.int16], user: int) -> Response:
    """The link's own estimates [slot][group], from one antenna's [slot][sample][I, Q]."""
    estimates = mimo.estimate_channel(cell, ofdm.spectrum(cell, pilots), cell.group_size)
    return np.asarray(estimates[..., user % cell.group_size].T)


@contextmanager
def open_soundings(path: Path, antenna: int, user: int) -> Iterator[Soundings]:
    if is_sounder(path):
        with SounderFile(path) as file:
            yield _sounder(file, antenna, user)
    elif is_sigmf(path):
        yield _sigmf(path, antenna, user)
    else:
        yield _array(path / "channel.npy" if path.is_dir() else path, antenna, user)


def _check_choice(path: Path, antenna: int, antennas: int, user: int, users: int) -> None:
    for name, chosen, count in (("antenna", antenna, antennas), ("user", user, users)):
        if not 0 <= chosen < count:
            raise ValueError(f"{name} is {chosen}; {path} has {name}s 0 to {count - 1}")


def _sounder(file: SounderFile, antenna: int, user: int) -> Soundings:
    group, pilot = pilot_group(file), pilot_of(file)
    users = file.pilot_slots if group == 1 else file.count("CL_NUM", default=group)
    _check_choice(file.path, antenna, file.antennas, user, min(users, group * file.pilot_slots))
    row, tooth = divmod(user, group)
    used = np.flatnonzero(pilot)
    bins = np.arange(used[0] + tooth, used[-1] + 1, group)
    inverse = np.divide(1, pilot, out=np.zeros_like(pilot), where=pilot != 0)[bins]
    start = file.zero_prefix + file.cyclic_prefix - file.cyclic_prefix // 4
    numbers = [number for number, _ in file.frames(pilots_only=True)]
    stride = math.gcd(*np.diff(numbers).tolist()) or 1  # a recorder may keep only every nth frame

    def slots() -> Iterator[tuple[int, Response]]:
        for number in numbers:
            body = ofdm.from_iq(file.read(PILOTS, number)[row, antenna, start:][: file.fft_size])
            heard = np.fft.fftshift(np.fft.fft(body))[bins]
            yield number // stride, np.asarray(heard * inverse, np.complex64)

    rate = file.number("RATE", default=0)
    interval = stride * len(file.schedule) * file.slot_samples / rate if rate else None
    burst = file.count(BURST, default=0) or None
    return Soundings(slots(), interval, file.number("FREQ", default=0) or None, burst)


def _sigmf(path: Path, antenna: int, user: int) -> Soundings:
    file = open_iq(path)
    waveform, _ = recorded_link(file, None, {}, 0)
    cell = waveform.cell
    _check_choice(path, antenna, cell.antennas, user, cell.users)
    row = cell.received_symbols.index(cell.pilot_symbols[user // cell.group_size])

    def slots() -> Iterator[tuple[int, Response]]:
        replay = Replay(waveform, RecordedRadio(file, waveform.sample_rate))
        for index, burst in enumerate(replay.bursts(None)):
            numbers = (index * waveform.burst_slots + burst.places).tolist()
            yield from zip(
                numbers, link_estimates(cell, burst.iq[:, row, antenna], user), strict=True
            )

    return Soundings(slots(), cell.frame_seconds, file.frequency, waveform.burst_slots)


def _array(path: Path, antenna: int, user: int) -> Soundings:
    try:
        array, _, frequency = read_array(path)
    except ValueError as error:
        raise ValueError(f"{error}; nor is it Sounder HDF5 or SigMF") from None
    if array.dtype.kind != "c" or array.ndim not in (2, 4):
        raise ValueError(
            f"{path} holds {array.dtype} {array.shape}; channel estimates are complex, as "
            "[slot, subcarrier] or [slot, antenna, user, subcarrier]"
        )
    links = array if array.ndim == 4 else viewed(array, lambda each: each[:, None, None])
    _check_choice(path, antenna, links.shape[1], user, links.shape[2])
    responses = (links[slot, antenna, user] for slot in range(len(links)))
    return Soundings(enumerate(responses), frequency=frequency)
