"""HDF5 files in the layout of the RENEW Sounder, as it and Agora's recorder write them."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

GROUP, PILOTS, UPLINK, SENT = "Data", "Pilot_Samples", "UplinkData", "TxUplink"
VERSION, FORMAT = "MEGASTATION_FORMAT", 1  # only in the files that we write
BURST = "MEGASTATION_BURST"  # an attribute of ours: the frames between pauses of unknown length
SIGNATURE = b"\x89HDF\r\n\x1a\n"
SUFFIXES = (".hdf5", ".h5", ".hdf")
GLIMPSE = 32  # values from a symbol's middle, which tell whether it was written


def is_sounder(source: str | os.PathLike[str]) -> bool:
    """By its content, or by its name so that a missing or damaged one is reported as such."""
    path = Path(source)
    if path.suffix.lower() in SUFFIXES or not path.is_file():
        return path.suffix.lower() in SUFFIXES and not path.is_dir()
    with path.open("rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


def import_h5py() -> Any:
    try:
        import h5py
    except ImportError:
        raise ValueError("HDF5 files need h5py: pip install 'megastation[radio]'") from None
    return h5py


class SounderFile:
    """A base station's recording. A slot is what the file calls a letter of the schedule."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise FileNotFoundError(f"the recording {self.path} does not exist")
        try:
            self._file = import_h5py().File(self.path, "r")
        except OSError as error:
            raise ValueError(f"{self.path} is not a whole HDF5 file ({error})") from None
        try:
            with self._reporting():
                self._read_layout()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (KeyError, OSError, RuntimeError) as error:  # h5py has no class of its own
            raise ValueError(f"{self.path} is damaged ({error})") from None

    def _read_layout(self) -> None:
        group = self._group = self._file.get(GROUP)
        if not hasattr(group, "keys") or PILOTS not in group:
            whose = (
                "; it is a user's recording"
                if hasattr(group, "keys") and "DownlinkData" in group
                else ""
            )
            raise ValueError(
                f"{self.path} has no /{GROUP}/{PILOTS}, as a base station's has{whose}"
            )
        if (version := self.count(VERSION, default=FORMAT)) != FORMAT:
            raise ValueError(f"{self.path} has format {version}; this version reads {FORMAT}")
        self._datasets = {name: group[name] for name in (PILOTS, UPLINK) if name in group}
        for name, dataset in self._datasets.items():
            shape, like = (
                list(getattr(dataset, "shape", ())),
                list(getattr(group[PILOTS], "shape", ())),
            )
            if len(shape) != 5 or (shape[1], *shape[3:]) != (like[1], *like[3:]) or shape[4] % 2:
                raise ValueError(
                    f"{name} of {self.path} has the shape {tuple(shape)}; it must be [frame, cell, "
                    f"symbol, antenna, I and Q of each sample], with {PILOTS} and {UPLINK} alike"
                )
            if (dataset.dtype.kind, dataset.dtype.itemsize) != ("i", 2):
                raise ValueError(f"{name} of {self.path} holds {dataset.dtype}; it must be int16")
        _, cells, self.pilot_slots, antennas, values = group[PILOTS].shape
        self.uplink_slots = group[UPLINK].shape[2] if UPLINK in group else 0
        self.antennas, self.slot_samples = cells * antennas, values // 2
        self.fft_size = self.count("FFT_SIZE", "OFDM_CA_NUM")
        self.cyclic_prefix = self.count("CP_LEN", default=0)
        self.zero_prefix = self.count("PREFIX_LEN", "TX_ZERO_PREFIX_LEN", default=0)
        self.zero_postfix = self.count("POSTFIX_LEN", "TX_ZERO_POSTFIX_LEN", default=0)
        room = self.slot_samples - self.zero_prefix - self.zero_postfix
        self.repeats = room // (self.cyclic_prefix + self.fft_size) if self.fft_size else 0
        if self.repeats < 1 or not (self.antennas and self.pilot_slots):
            raise ValueError(
                f"{PILOTS} of {self.path} has the shape {group[PILOTS].shape}, too small for a "
                f"symbol of FFT_SIZE {self.fft_size} with its prefixes and postfix"
            )
        self.schedule = self._schedule()

    def _schedule(self) -> str:
        """P, U and, for all that the base station did not record, G."""
        letters = self.text("BS_FRAME_SCHED") or "P" * self.pilot_slots + "U" * self.uplink_slots
        kept = "PU" if self.uplink_slots else "P"
        schedule = "".join(letter if letter in kept else "G" for letter in letters.upper())
        if (schedule.count("P"), schedule.count("U")) != (self.pilot_slots, self.uplink_slots):
            raise ValueError(
                f"BS_FRAME_SCHED of {self.path} is {letters}, but its datasets have "
                f"{self.pilot_slots} pilot and {self.uplink_slots} uplink symbols"
            )
        return schedule

    def values(self, name: str) -> NDArray[Any]:
        """An attribute, which is empty if it is absent."""
        with self._reporting():
            return np.ravel(self._group.attrs.get(name, []))

    def text(self, name: str) -> str:
        first = next(iter(self.values(name)), "")
        return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()

    def number(self, *names: str, default: float | None = None) -> float:
        """The first of these attributes that is there."""
        for name in names:
            if len(values := self.values(name)):
                if values.dtype.kind not in "iuf" or not 0 <= values[0] < math.inf:
                    raise ValueError(f"{name} of {self.path} is {values[0]}; it must be 0 or more")
                return float(values[0])
        if default is None:
            raise ValueError(f"{self.path} lacks the attribute {' or '.join(names)} on /{GROUP}")
        return default

    def count(self, *names: str, default: int | None = None) -> int:
        return int(self.number(*names, default=default))

    def starts(self, letter: str) -> NDArray[np.int64]:
        """[slot][repeat]: where each FFT's samples begin in `stream`."""
        slots = np.flatnonzero([each == letter for each in self.schedule]) * self.slot_samples
        within = np.arange(self.repeats) * (self.cyclic_prefix + self.fft_size)
        return np.asarray(slots[:, None] + within + self.zero_prefix + self.cyclic_prefix)

    def pilot(self) -> NDArray[np.complex64] | None:
        """[bin], lowest frequency first, with 0 where it is not used."""
        size = self.fft_size
        name = "OFDM_PILOT_F" if len(self.values("OFDM_PILOT_F")) else "OFDM_PILOT"
        if not len(pairs := self.values(name)):
            return None
        usable = pairs.dtype.kind in "iuf" and len(pairs) >= 2 * size and not len(pairs) % 2
        if not (usable and np.isfinite(pairs).all() and pairs.any()):
            raise ValueError(f"{name} of {self.path} must hold I and Q of {size} values, not all 0")
        values = pairs.astype(np.float64).view(np.complex128)
        if name == "OFDM_PILOT":
            start = self.starts("P")[0, 0] % self.slot_samples
            body = values[start:][:size] if len(values) == self.slot_samples else values[-size:]
            values = np.fft.fftshift(np.fft.fft(body))
        values = values[:size]
        used = np.abs(values) > np.abs(values).max() / 4
        # A pilot in the time domain is scaled for the converter, and not as the data's points.
        level = np.sqrt(np.mean(np.abs(values[used]) ** 2)) if name == "OFDM_PILOT" else 1
        return np.asarray(values * used / level, np.complex64)

    def sent(self) -> Any:
        """The dataset of the symbols that the users sent, or None."""
        dataset = self._group.get(SENT)
        return dataset if len(getattr(dataset, "shape", ())) == 5 else None

    def frames(self, pilots_only: bool = False) -> Iterator[tuple[int, bool]]:
        """The number of each frame that holds anything, and whether it has all its symbols."""
        datasets = [self._datasets[PILOTS]] if pilots_only else list(self._datasets.values())
        with self._reporting():
            for number in np.unique(np.concatenate([*map(_allocated, datasets)])).tolist():
                heard = np.concatenate([_heard(dataset, number) for dataset in datasets])
                if heard.any():
                    yield number, bool(heard.all())

    def read(self, name: str, number: int) -> NDArray[np.int16]:
        """One frame of a dataset: [slot][antenna][sample][I, Q], with the cells side by side."""
        with self._reporting():
            values = self._datasets[name][number].swapaxes(0, 1)
        return np.ascontiguousarray(values, np.int16).reshape(len(values), self.antennas, -1, 2)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _allocated(dataset: Any) -> NDArray[np.int64]:
    """The frames that have room in the file. Most of a dataset never gets any."""
    if not (dataset.chunks and hasattr(dataset.id, "chunk_iter")):
        return np.arange(len(dataset))
    firsts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: firsts.add(chunk.chunk_offset[0]))
    numbers = np.add.outer(np.fromiter(firsts, np.int64), np.arange(dataset.chunks[0])).ravel()
    return np.asarray(numbers[numbers < len(dataset)])


def _heard(dataset: Any, number: int) -> NDArray[np.bool_]:
    """By slot. The first antenna nearly always tells."""
    if number >= len(dataset):
        return np.zeros(dataset.shape[2], bool)
    middle = dataset.shape[-1] // 2
    heard = dataset[number, 0, :, 0, middle : middle + GLIMPSE].any(axis=-1)
    return np.asarray(heard if heard.all() else dataset[number].any(axis=(0, 2, 3)))
