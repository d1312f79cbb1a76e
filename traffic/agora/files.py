"""Agora's data files. They have no headers, and several frames may lie end to end in each."""

import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import blocks, mimo, ofdm, pilots
from megastation.kernels.reference.arrays import Array, power
from megastation.traffic.agora.calibration import RecordedCalibration
from megastation.traffic.atomic_files import AtomicFiles
from megastation.traffic.cells import CellConfig
from megastation.traffic.file_array import AnyArray, FileArray, viewed
from megastation.traffic.frames import Frame, LazyFrames, quantised

Folder = str | os.PathLike[str]
Payloads = AnyArray  # uint8 [frame][data symbol][user][byte]


def received_name(cell: Cell) -> str:
    return f"LDPC_rx_data_{cell.fft_size}_ant{cell.antennas}.bin"


def transmitted_name(cell: Cell) -> str:
    return f"LDPC_dl_tx_data_{cell.fft_size}_ant{cell.antennas}.bin"


def payload_names(cell: Cell, side: str) -> tuple[str, str]:
    """The symbol-major and the user-major file of `side`, which is "ul" or "dl"."""
    name = f"orig_{side}_data_{cell.fft_size}_ant{cell.users}.bin"
    return f"LDPC_{name}", name


def _develop_received_name(cell: Cell) -> str:
    return f"ul_rx_data_{cell.fft_size}_bsant{cell.antennas}_ueant{cell.users}.bin"


def is_from_develop(path: Path) -> bool:
    """Whether a file, or a folder's files, are named as Agora's develop branch names them."""
    patterns = "ul_rx_data_*_bsant*.bin", "[ud]l_ldpc_data_*_ue*.bin"
    if os.path.isdir(path):
        found = any(any(path.glob(pattern)) for pattern in patterns)
        return found and not any(path.glob("LDPC_*_data_*.bin"))
    return any(map(path.match, patterns))


def read_frames(folder: Folder, cell: Cell, truth: Folder | None = None) -> Sequence[Frame]:
    """The frames in a folder, each read when it is asked for.

    `truth` is a payload file, or a folder of them, to use in place of the folder's own.
    """
    folder = Path(folder)
    if not folder.is_dir():
        kind = NotADirectoryError if folder.exists() else FileNotFoundError
        raise kind(f"{folder} is not a folder; it should be one that holds {received_name(cell)}")
    path, dtype, samples = folder / received_name(cell), "<f4", cell.samples
    if is_from_develop(folder):
        path, dtype, samples = folder / _develop_received_name(cell), "<i2", cell.fft_size
    if not path.is_file():
        raise _missing(folder, path.name, "*rx_data*")
    shape = (len(cell.schedule), cell.antennas, samples, 2)
    received = _map(path, np.dtype(dtype), shape, "symbols x antennas x samples x I/Q")
    found = {side: _payload_file(folder, cell, side) for side in _sides(cell)}
    if truth is not None:
        found |= _truth_files(Path(truth), cell)
    if cell.downlink and found["dl"] is None:
        raise _missing(folder, payload_names(cell, "dl")[0], "*orig_*")
    payloads = {
        side: read_payloads(file, cell, side, len(received)) for side, file in found.items() if file
    }
    return _Recording(path, cell, received, payloads)


def read_truth(truth: Path, cell: Cell) -> dict[str, Payloads]:
    """The payloads of "ul" and "dl", from a payload file or a folder of them."""
    return {
        side: read_payloads(file, cell, side) for side, file in _truth_files(truth, cell).items()
    }


def read_payloads(path: Path, cell: Cell, side: str, frames: int | None = None) -> Payloads:
    """A payload file, which is user-major if its name starts with `orig_`."""
    link = cell.uplink if side == "ul" else cell.downlink
    assert link is not None
    symbols = len(cell.uplink_data_symbols if side == "ul" else cell.downlink_data_symbols)
    byte = np.dtype(np.uint8)
    if path.name.startswith("orig_"):
        shape = (cell.users, symbols, link.payload_bytes)
        by_user = _map(path, byte, shape, "users x data symbols x bytes", frames)
        return viewed(by_user, lambda each: each.swapaxes(1, 2))
    shape = (symbols, cell.users, link.payload_bytes)
    return _map(path, byte, shape, "data symbols x users x bytes", frames)


def _sides(cell: Cell) -> list[str]:
    return [side for side, link in (("ul", cell.uplink), ("dl", cell.downlink)) if link]


def _payload_file(folder: Path, cell: Cell, side: str) -> Path | None:
    names = *payload_names(cell, side), f"{side}_ldpc_data_{cell.fft_size}_ue{cell.users}.bin"
    return next((folder / name for name in names if (folder / name).is_file()), None)


def _truth_files(truth: Path, cell: Cell) -> dict[str, Path]:
    sides = _sides(cell)
    if truth.is_dir():
        found = {side: file for side in sides if (file := _payload_file(truth, cell, side))}
        if sides[0] not in found:
            raise _missing(truth, payload_names(cell, sides[0])[0], "*orig_*")
        return found
    if not truth.is_file():
        raise _missing(truth.parent, truth.name, "*orig_*")
    named = re.search(r"(?<=orig_)[ud]l(?=_)|[ud]l(?=_ldpc_)", truth.name)
    side = named[0] if named else sides[0]
    if side not in sides:
        wanted = payload_names(cell, sides[0])[0]
        raise ValueError(f"{truth} is for a direction that this cell lacks; it needs {wanted}")
    return {side: truth}


def _missing(folder: Path, name: str, pattern: str) -> FileNotFoundError:
    similar = sorted(path.name for path in folder.glob(pattern))[:6]
    message = f"{folder} has no {name}"
    if similar:
        message += (
            f", only {', '.join(similar)}: check that the config is the one they were made for"
        )
    return FileNotFoundError(message)


def _map(
    path: Path, dtype: np.dtype[Any], shape: tuple[int, ...], axes: str, frames: int | None = None
) -> FileArray:
    found, each = path.stat().st_size, math.prod(shape) * dtype.itemsize
    if not found or found % each or frames not in (None, found // each):
        expected = f"{each}, or a multiple," if frames is None else f"{frames * each}"
        raise ValueError(
            f"{path} has {found} bytes; expected {expected} for {frames or 'whole'} frame(s) of "
            f"{' x '.join(map(str, shape))} {dtype.name} ({axes})"
        )
    return FileArray.of(np.memmap(path, dtype, "r", shape=(found // each, *shape)), path)


class _Recording(LazyFrames[Frame]):
    def __init__(
        self, path: Path, cell: Cell, received: FileArray, payloads: dict[str, Payloads]
    ) -> None:
        self._path, self._received, self._payloads = path, received, payloads
        self._cell, self._is_develop = cell, received.dtype.kind == "i"
        in_place = list(cell.received_symbols)
        self._slots = in_place if self._is_develop else _received_slots(cell, received[0])
        self._calibration = RecordedCalibration(cell, len(self), self._heard)

    def __len__(self) -> int:
        return len(self._received)

    def _frame(self, index: int) -> Frame:
        cell, index = self._cell, range(len(self))[index]
        payload = {side: np.array(file[index], order="C") for side, file in self._payloads.items()}
        if (served := cell.served(index)) is not None:
            served |= self._is_develop  # Agora's generator lets every user send
        gains = self._calibration.gains(index) if cell.reference else None
        iq = self._read(index, self._slots)
        return Frame(iq, payload.get("dl"), payload.get("ul"), senders=served, calibration=gains)

    def _heard(self, index: int) -> NDArray[np.int16]:
        return self._read(index, list(self._cell.symbols("CL")))

    def _read(self, index: int, slots: list[int]) -> NDArray[np.int16]:
        samples = self._received[index][slots]
        if not np.isfinite(samples).all():
            raise ValueError(f"frame {index} of {self._path} holds NaN or infinity, not samples")
        return _in_window(self._cell, samples) if self._is_develop else quantised(samples)[0]


def _in_window(cell: Cell, bodies: NDArray[np.int16]) -> NDArray[np.int16]:
    """The develop branch stores only the FFT's samples, without prefix or padding."""
    before = cell.receive_offset + cell.cyclic_prefix
    return np.pad(bodies, [(0, 0), (0, 0), (before, cell.samples - cell.fft_size - before), (0, 0)])


def _received_slots(cell: Cell, frame: NDArray[np.float32]) -> list[int]:
    """Where the file has each received symbol.

    Agora's generator puts the pilots straight after the beacon, wherever the schedule has them.
    That shows as a signal in a guard's slot and none in the last pilot's.
    """

    def has_signal(slot: int) -> bool:
        bins = ofdm.spectrum(cell, quantised(np.nan_to_num(frame[slot]))[0])
        return bool(
            power(bins[:, ofdm.used_bins(cell)]).mean() > 2 * mimo.estimate_noise(cell, bins)
        )

    first = cell.schedule.find("B") + 1
    early = dict(zip(cell.pilot_symbols, range(first, len(cell.schedule)), strict=False))
    guards = [slot for slot in early.values() if cell.schedule[slot] == "G"]
    misplaced = guards and has_signal(guards[0]) and not has_signal(cell.pilot_symbols[-1])
    return [early.get(symbol, symbol) if misplaced else symbol for symbol in cell.received_symbols]


def write_frames(folder: Folder, config: CellConfig, frames: Iterable[Frame]) -> None:
    """Write config.json and Agora's files, frame by frame, replacing any of the same names."""
    with AtomicFiles(Path(folder)) as staged:
        write_config(staged, Path(folder), config)
        for number, frame in enumerate(frames):
            write_payloads(staged, Path(folder), config.cell, frame)
            for name, array in _samples(config.cell, frame, number):
                staged.file(Path(folder, name)).write(np.ascontiguousarray(array).data)


def write_config(staged: AtomicFiles, folder: Path, config: CellConfig) -> None:
    text = json.dumps(config.config, indent=2, default=str) + "\n"
    staged.file(folder / "config.json").write(text.encode())


def write_payloads(staged: AtomicFiles, folder: Path, cell: Cell, frame: Frame) -> None:
    for side, payload in (("ul", frame.uplink_payload), ("dl", frame.downlink_payload)):
        if payload is not None:
            layouts = payload, payload.swapaxes(0, 1)
            for name, array in zip(payload_names(cell, side), layouts, strict=True):
                staged.file(folder / name).write(array.tobytes())


def sample_bytes(cell: Cell) -> int:
    """What one frame's samples take in the files."""
    return (8 * len(cell.schedule) + 4 * len(cell.symbols("D"))) * cell.antennas * cell.samples


def _samples(cell: Cell, frame: Frame, number: int) -> Iterator[tuple[str, Array]]:
    received = dict(zip(cell.received_symbols, frame.iq, strict=True))
    if frame.chains:
        received |= zip(cell.symbols("CL"), frame.chains.heard(number), strict=True)
    silence = np.zeros_like(frame.iq[0])
    for symbol in range(len(cell.schedule)):
        yield received_name(cell), ofdm.from_iq(received.get(symbol, silence))
    if cell.downlink:
        weights = _ideal_weights(cell, frame)
        gains = 1 if frame.calibration is None else frame.calibration.T
        user_pilots = pilots.user_pilots(cell.users, cell.subcarriers)
        coded = blocks.encode_payload(cell.downlink, frame.downlink_payload, cell.scrambled)
        grids = [*[user_pilots] * cell.downlink_user_pilots, *blocks.downlink_points(cell, coded)]
        symbols = [ofdm.ofdm_modulate(cell, mimo.precode(weights, each) * gains) for each in grids]
        gain = mimo.backoff(cell, weights)
        yield from ((transmitted_name(cell), ofdm.quantise(gain * each)) for each in symbols)


def _ideal_weights(cell: Cell, frame: Frame) -> Array:
    """The weights for the generated downlink.

    They come from the true channel where each user sounds it or, if that is unknown, from the
    pilots.
    """
    rows = [cell.received_symbols.index(symbol) for symbol in cell.pilot_symbols]
    bins = ofdm.spectrum(cell, frame.iq[rows])
    if frame.channel is None:
        shares = [mimo.estimate_channel(cell, symbol, cell.group_size) for symbol in bins]
        channel = np.concatenate(shares, axis=-1)[..., : cell.users]
    else:
        users = np.arange(cell.users)
        sounded = np.arange(cell.groups)[:, None] * cell.group_size + users % cell.group_size
        block = sounded * frame.channel.shape[-1] // cell.subcarriers
        channel = frame.channel[:, users, block].swapaxes(0, 1)
    served = np.ones(cell.users, bool) if frame.senders is None else frame.senders
    channel[:, list(cell.outside)] = 0
    noise, weights = mimo.estimate_noise(cell, bins), np.zeros_like(channel.swapaxes(1, 2))
    weights[:, served] = mimo.beamform(channel[..., served], noise, cell.beamformer).matrix
    return weights
