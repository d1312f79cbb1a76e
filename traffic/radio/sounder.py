"""HDF5 files in the layout of the RENEW Sounder, as it and Agora's recorder write them."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.reference import ofdm
from megastation.traffic.agora import keys
from megastation.traffic.file_array import shrank
from megastation.traffic.json_text import parse
from megastation.traffic.radio.array_files import import_extra

GROUP, PILOTS, UPLINK, SENT = "Data", "Pilot_Samples", "UplinkData", "TxUplink"
VERSION, FORMAT = "MEGASTATION_FORMAT", 1  # only in the files that we write
BURST = "MEGASTATION_BURST"  # an attribute of ours: the frames between pauses of unknown length
SIGNATURE = b"\x89HDF\r\n\x1a\n"
SUFFIXES = (".hdf5", ".h5", ".hdf")
SURVEYED = 4  # frames, which show how the antennas of several cells are numbered
GLIMPSE = 32  # values from a symbol's middle, which tell whether it was written


def is_sounder(source: str | os.PathLike[str]) -> bool:
    """Whether it is HDF5 by its content, or by its name, so that a damaged one is reported."""
    path = Path(source)
    if path.suffix.lower() in SUFFIXES or not path.is_file():
        return path.suffix.lower() in SUFFIXES and not path.is_dir()
    with path.open("rb") as file:
        return file.read(len(SIGNATURE)) == SIGNATURE


def import_h5py() -> Any:
    return import_extra("h5py")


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
        self._size = self._present_size()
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
        finally:
            if self._present_size() < self._size:  # HDF5 reads zeros beyond a file's end
                raise shrank(self.path)

    def _present_size(self) -> int:
        return os.fstat(self._file.id.get_vfd_handle()).st_size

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
        _, _, self.pilot_slots, _, values = group[PILOTS].shape
        self.uplink_slots = group[UPLINK].shape[2] if UPLINK in group else 0
        self._cells, self._places = _antenna_places(group[PILOTS])
        self.antennas, self.slot_samples = len(self._places), values // 2
        self.fft_size = self.count("FFT_SIZE", "OFDM_CA_NUM")
        self.cyclic_prefix = self.count("CP_LEN", default=0)
        self.zero_prefix = self.count("PREFIX_LEN", "TX_ZERO_PREFIX_LEN", default=0)
        self.zero_postfix = self.count("POSTFIX_LEN", "TX_ZERO_POSTFIX_LEN", default=0)
        usable = self.slot_samples - self.zero_prefix - self.zero_postfix
        self.repeats = usable // (self.cyclic_prefix + self.fft_size) if self.fft_size else 0
        if self.repeats < 1 or not (self.antennas and self.pilot_slots):
            raise ValueError(
                f"{PILOTS} of {self.path} has the shape {group[PILOTS].shape}, too small for a "
                f"symbol of FFT_SIZE {self.fft_size} with its prefixes and postfix"
            )
        self.schedule = self._schedule()
        self._holds_spectra = self.setting("freq_domain_channel")
        if self.setting("fft_in_rru"):
            raise ValueError(f"{self.path} was recorded with fft_in_rru, which is not supported")

    def _schedule(self) -> str:
        """The file's schedule: P, U, and G for all that the base station did not record."""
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

    def json(self, name: str) -> Mapping[str, object]:
        try:
            document = parse(self.text(name) or "{}")
        except ValueError:
            raise ValueError(f"the attribute {name} of {self.path} is not JSON") from None
        return document if isinstance(document, Mapping) else {}

    def setting(self, key: str) -> Any:
        """A key of the config that Agora ran with, or its default."""
        config = self.json("CONFIG")
        return keys.flatten({key: config[key]})[key] if key in config else keys.DEFAULTS.get(key)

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
        """The pilot as [bin], lowest frequency first, with 0 where it is not used."""
        size, spectrum = self.fft_size, None
        if (samples := self._complex("OFDM_PILOT")) is not None:
            start = self.starts("P")[0, 0] % self.slot_samples
            body = samples[start:][:size] if len(samples) == self.slot_samples else samples[-size:]
            spectrum = np.fft.fftshift(np.fft.fft(body))
        if (values := self._complex("OFDM_PILOT_F")) is not None:
            values = _centred(values[:size], spectrum)
        elif spectrum is not None:  # it is scaled for the converter, and not as the data's points
            values = spectrum / np.sqrt(np.mean(np.abs(spectrum[_used(spectrum)]) ** 2))
        return None if values is None else np.asarray(values * _used(values), np.complex64)

    def _complex(self, name: str) -> NDArray[np.complex128] | None:
        if not len(pairs := self.values(name)):
            return None
        usable = pairs.dtype.kind in "iuf" and len(pairs) >= 2 * self.fft_size
        if not (usable and not len(pairs) % 2 and np.isfinite(pairs).all() and pairs.any()):
            raise ValueError(
                f"{name} of {self.path} must hold I and Q of {self.fft_size} values, not all 0"
            )
        return pairs.astype(np.float64).view(np.complex128)

    def sent(self) -> Any:
        """The dataset of the symbols that the users sent, or None."""
        dataset = self._group.get(SENT)
        return dataset if len(getattr(dataset, "shape", ())) == 5 else None

    def frames(self, pilots_only: bool = False) -> Iterator[tuple[int, bool]]:
        """The number of each frame that holds anything, and whether it has all its symbols."""
        datasets = [self._datasets[PILOTS]] if pilots_only else list(self._datasets.values())
        with self._reporting():
            numbers = np.unique(np.concatenate([*map(_allocated, datasets)])).tolist()
        for number in numbers:
            with self._reporting():
                heard = np.concatenate([_heard(dataset, number) for dataset in datasets])
            if heard.any():
                yield number, bool(heard.all())

    def read(self, name: str, number: int) -> NDArray[np.int16]:
        """One frame of a dataset: [slot][antenna][sample][I, Q], in the time domain."""
        with self._reporting():
            values = self._datasets[name][number].swapaxes(0, 1)[:, self._cells, self._places]
        iq = np.ascontiguousarray(values, np.int16).reshape(len(values), self.antennas, -1, 2)
        return self._from_spectra(iq) if self._holds_spectra else iq

    def _from_spectra(self, iq: NDArray[np.int16]) -> NDArray[np.int16]:
        """Agora's simulator puts the centred spectrum where the FFT's samples would be."""
        size, prefix = self.fft_size, self.cyclic_prefix
        bins = ofdm.from_iq(iq[:, :, self.zero_prefix + prefix :][:, :, :size])
        body = np.fft.ifft(np.fft.ifftshift(bins, -1), norm="ortho") / 2  # room for its peaks
        samples = np.zeros_like(iq)
        symbol = samples[:, :, self.zero_prefix :][:, :, : prefix + size]
        symbol[:] = ofdm.quantise(np.concatenate([body[..., size - prefix :], body], axis=-1))
        return samples

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _used(pilot: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(np.abs(pilot) > np.abs(pilot).max() / 4)


def _centred(pilot: NDArray[Any], sent: NDArray[Any] | None) -> NDArray[Any]:
    """The pilot with its lowest frequency first.

    Until August 2022 the Sounder stored it in the FFT's order, with DC first.

    The spectrum that was `sent` shows that. Without it, a band at both ends and not between does.
    """
    used, shifted = _used(pilot), np.fft.fftshift(pilot)
    if sent is None:
        is_in_fft_order = used[1] and used[-1] and not used[len(used) // 2]
    else:
        is_in_fft_order = (_used(sent) == _used(shifted)).sum() > (_used(sent) == used).sum()
    return shifted if is_in_fft_order else pilot


def _antenna_places(pilots: Any) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For each antenna of the array, its place on the cell axis and on the antenna axis.

    Recorders give every cell room for all the array's antennas. Radios number those through the
    array, and Agora's simulator numbers them within each cell.
    """
    _, cells, _, width, _ = pilots.shape
    heard = np.zeros((cells, width), bool)
    frames = (pilots[n].any(axis=(1, 3)) for n in np.sort(_allocated(pilots)) if cells > 1)
    for frame in islice(filter(np.any, frames), SURVEYED):
        heard |= frame
    if cells and heard.sum(axis=0).max(initial=0) <= 1:
        # One that is silent so far belongs with the one before it.
        return np.maximum.accumulate(heard.argmax(axis=0)), np.arange(width)
    each = width if heard[:, width // max(cells, 1) :].any() else width // max(cells, 1)
    return np.repeat(np.arange(cells), each), np.tile(np.arange(each), cells)


def _allocated(dataset: Any) -> NDArray[np.int64]:
    """The frames that have storage in the file. Most of a dataset never gets any."""
    if not (dataset.chunks and hasattr(dataset.id, "chunk_iter")):
        return np.arange(len(dataset))
    firsts: set[int] = set()
    dataset.id.chunk_iter(lambda chunk: firsts.add(chunk.chunk_offset[0]))
    numbers = np.add.outer(np.fromiter(firsts, np.int64), np.arange(dataset.chunks[0])).ravel()
    return np.asarray(numbers[numbers < len(dataset)])


def _heard(dataset: Any, number: int) -> NDArray[np.bool_]:
    """Whether each slot of a frame holds anything. The first antenna nearly always tells."""
    if number >= len(dataset):
        return np.zeros(dataset.shape[2], bool)
    middle = dataset.shape[-1] // 2
    heard = dataset[number, 0, :, 0, middle : middle + GLIMPSE].any(axis=-1)
    return np.asarray(heard if heard.all() else dataset[number].any(axis=(0, 2, 3)))
