"""A Sounder file as frames that are ready to decode."""

import os
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import ofdm
from megastation.kernels.reference.arrays import power
from megastation.traffic.frames import Frame, LazyFrames
from megastation.traffic.radio.alignment import Aligner, SymbolStarts
from megastation.traffic.radio.sounder import PILOTS, SENT, UPLINK, SounderFile
from megastation.traffic.radio.sounder_cell import check_cell, pilot_of, senders, sent_payloads
from megastation.traffic.truth import Truth

PathName = str | os.PathLike[str]
PLAIN_DC = 2  # DC is removed once its power is above this many times a subcarrier's


class SounderFrames(LazyFrames[Frame]):
    """The first `limit` whole frames, each read and aligned when it is asked for.

    The payloads in `truth`, or else in the file, cycle by frame number.
    """

    def __init__(
        self,
        file: SounderFile,
        cell: Cell,
        limit: int | None = None,
        truth: PathName | None = None,
        seed: int = 0,
    ) -> None:
        check_cell(file, cell)
        self.file, self._cell, self._limit = file, cell, limit
        self._senders = senders(file, cell.users)
        self.numbers: list[int] = []
        self._partial = 0
        for number, whole in file.frames():
            if len(self.numbers) == limit:
                break
            self.numbers += [number] * whole
            self._partial += not whole
        if not self.numbers:
            raise ValueError(f"{file.path} holds no frame with all its pilot and uplink symbols")
        self._truth = Truth(cell, truth, seed)
        self._sent = None if truth else sent_payloads(file, cell)
        self._is_foreign = not truth and self._sent is None and file.sent() is not None
        uplink = file.starts("U")[:, : len(cell.symbols("U")) // file.uplink_slots]
        layout = SymbolStarts(
            file.starts("P"), uplink.ravel(), file.slot_samples // 3, file.zero_postfix
        )
        pilot = pilot_of(file)[cell.first_subcarrier :][: cell.subcarriers]
        self._aligner = Aligner(cell, layout, pilot)
        self.incomplete: set[int] = set()  # frames in which an antenna lost some of its symbols
        self._offsets, self._aligned = np.zeros((cell.users, 2)), 0

    def __len__(self) -> int:
        return len(self.numbers)

    def _frame(self, index: int) -> Frame:
        number = self.numbers[index]
        return self.align(number, self.read(number))

    def read(self, number: int) -> NDArray[np.int16]:
        """[antenna][sample][I, Q] on the frame's own clock, with zeros for the guards."""
        file = self.file
        slots = np.zeros((file.antennas, len(file.schedule), file.slot_samples, 2), np.int16)
        for name, letter in ((PILOTS, "P"), (UPLINK, "U")):
            slots[:, [each == letter for each in file.schedule]] = file.read(name, number).swapaxes(
                0, 1
            )
        heard = np.compress([each != "G" for each in file.schedule], slots.any(axis=(2, 3)), 1)
        # An antenna's pilots without its data, or the reverse, would spoil every user.
        if (broken := heard.any(axis=1) & ~heard.all(axis=1)).any():
            slots[broken] = 0
            self.incomplete.add(number)
        return slots.reshape(file.antennas, -1, 2)

    def align(self, number: int, samples: NDArray[np.int16]) -> Frame:
        iq, found = self._aligner.align(self._without_dc(ofdm.from_iq(samples)))
        self._offsets += [(offset.delay, offset.frequency) for offset in found]
        self._aligned += 1
        uplink = self._truth.of(number).uplink
        if self._sent is not None:
            uplink = np.array(self._sent[number % len(self._sent)])
        sending = self._cell.served(number)
        if self._senders is not None:
            sending = self._senders[number % len(self._senders)]
        rate = self.file.number("RATE")
        corrected = [(o.frequency * rate / self.file.fft_size, o.delay * 1e6 / rate) for o in found]
        frame = self._truth.frame(iq, number)
        return replace(frame, uplink_payload=uplink, senders=sending, corrected=np.array(corrected))

    def _without_dc(self, stream: NDArray[np.complex64]) -> NDArray[np.complex64]:
        """Remove each antenna's mean, unless it is so small that data could explain it.

        The middle subcarrier carries data.
        """
        slots = stream.reshape(len(stream), len(self.file.schedule), -1)
        recorded = [each != "G" for each in self.file.schedule]
        heard = slots[:, recorded]
        mean = heard.mean(axis=(1, 2), keepdims=True)
        if power(mean).mean() * self._cell.subcarriers > PLAIN_DC * power(heard).mean():
            slots[:, recorded] = heard - mean
        return stream

    def offsets(self) -> tuple[list[float], list[float]]:
        """Each user's mean delay in samples and frequency offset in hertz, so far."""
        delays, subcarriers = self._offsets.T / max(self._aligned, 1)
        spacing = self.file.number("RATE") / self.file.fft_size
        return delays.tolist(), (subcarriers * spacing).tolist()

    def notes(self) -> list[str]:
        file, (delays, hertz) = self.file, self.offsets()
        notes = [
            f"the users' mean delays of {', '.join(f'{each:z.1f}' for each in delays)} samples and "
            f"frequency offsets of {', '.join(f'{each:z.0f}' for each in hertz)} Hz were corrected"
        ]
        if gaps := self.numbers[-1] + 1 - self.numbers[0] - len(self):
            notes.append(
                f"of frames {self.numbers[0]} to {self.numbers[-1]}, {gaps:,} were not recorded"
            )
        if self._partial:
            notes.append(f"{self._partial:,} frame(s) that lack whole symbols were skipped")
        if self._limit and len(self) < self._limit:
            notes.append(f"{file.path} holds fewer than the {self._limit:,} frames asked for")
        if (total := file.count("ANT_TOTAL", default=0)) > file.antennas:
            notes.append(f"{file.path} holds {file.antennas} of the array's {total} antennas")
        if self._is_foreign:
            notes.append(
                f"{SENT} is not in the cell's code, so errors are not counted; check ul_mcs"
            )
        return notes
