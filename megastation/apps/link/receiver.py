"""Decodes the link's slots, and keeps count of their quality and timing."""

import math
import time
from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.apps.link.bursts import Burst
from megastation.apps.link.decoder import SlotDecoder
from megastation.apps.link.waveform import Waveform
from megastation.kernels.reference import mimo, ofdm
from megastation.kernels.reference.arrays import power
from megastation.report.histogram import Histogram
from megastation.report.quality import UserTotals, uplink_reception
from megastation.report.report import Latency
from megastation.traffic.radio.alignment import Aligner, SymbolStarts
from megastation.traffic.radio.sounder_frames import SounderFrames

RESTLESS = 0.1  # RMS radians from slot to slot, above which each symbol's phase is tracked
# a phase check needs this many steps, for slots longer than these seconds
FEWEST_STEPS, LONG_SLOT = 4, 2e-3
SNR_SLOTS = 8  # the slots of each burst in which the SNR is measured


class BurstReceiver:
    def __init__(self, waveform: Waveform, decoder: SlotDecoder, deadline: float) -> None:
        self._waveform, self._cell, self._decoder = waveform, waveform.cell, decoder
        self._deadline = deadline
        self._totals, self._latency = UserTotals(self._cell.users, "up"), Histogram()
        self.sent = self._tracked = self._late = 0
        self._seconds = self._heard = self._noise = 0.0

    def take_burst(self, burst: Burst) -> None:
        self.sent += burst.sent
        if not len(burst.places):
            return
        self._measure_snr(burst.iq[:SNR_SLOTS])
        iq, seconds = burst.iq, burst.seconds
        if self._is_restless(burst.steps):
            aligner, began = self._aligner, time.perf_counter()
            iq = np.array([aligner.align(self._stream(slot))[0] for slot in iq])
            seconds += time.perf_counter() - began
            self._tracked += len(iq)
        self._decode(iq, self._waveform.payloads[burst.places], seconds)

    def _is_restless(self, steps: NDArray[np.float64]) -> bool:
        """Whether the phase moves so much that each symbol's must be tracked.

        A burst of long slots has too few steps to show that their phase holds still.
        """
        cell = self._cell
        if len(steps) < FEWEST_STEPS and cell.frame_seconds > LONG_SLOT:
            return cell.uplink_user_pilots < 2  # with two, the program follows a drift itself
        return bool(len(steps)) and math.sqrt(np.mean(steps**2)) > RESTLESS

    def take_recorded(self, recording: SounderFrames, numbers: Sequence[int]) -> None:
        """Decode frames of a Sounder file, which are already cut but not yet corrected."""
        cell, file = self._cell, recording.file
        streams = [recording.read(number) for number in numbers]
        last = file.starts("U")[-1, 0] - cell.cyclic_prefix - cell.receive_offset
        self._measure_snr(
            np.array([each[None, :, last:][:, :, : cell.samples] for each in streams])
        )
        began = time.perf_counter()
        frames = [*map(recording.align, numbers, streams)]
        seconds = time.perf_counter() - began
        self.sent += len(frames)
        self._tracked += len(frames)
        sent = [frame.uplink_payload for frame in frames]
        iq = np.array([frame.iq for frame in frames])
        senders = None if frames[0].senders is None else np.array([f.senders for f in frames])
        self._decode(iq, None if sent[0] is None else np.array(sent), seconds, senders)

    @cached_property
    def _aligner(self) -> Aligner:
        return Aligner(self._cell, SymbolStarts.of(self._cell))

    def _stream(self, iq: NDArray[np.int16]) -> NDArray[np.complex64]:
        cell = self._cell
        stream = np.zeros((cell.antennas, len(cell.schedule), cell.samples), np.complex64)
        stream[:, list(cell.received_symbols)] = ofdm.from_iq(iq).swapaxes(0, 1)
        return stream.reshape(cell.antennas, -1)

    def _measure_snr(self, slots: NDArray[np.int16]) -> None:
        """Add up the received power, and the empty bins' noise, in each slot's last symbol."""
        bins = ofdm.spectrum(self._cell, slots[:, -1])
        self._heard += float(power(bins).mean())
        self._noise += mimo.estimate_noise(self._cell, bins)

    def _decode(
        self,
        iq: NDArray[np.int16],
        sent: NDArray[np.uint8] | None,
        front: float,
        senders: NDArray[np.bool_] | None = None,
    ) -> None:
        """Decode twice: at full speed for the time per slot, and at air time for the latency.

        `front` is the time that has been spent on these slots so far.
        """
        self._decoder.warm_up(iq[0])
        began = time.perf_counter()
        records = self._decoder.decode(iq, paced=False).records.reshape(-1)
        truth = None if sent is None else sent.reshape(records["payload"].shape)
        if senders is None:
            self._totals.add(uplink_reception(self._cell, records, truth))
        else:
            by_slot = uplink_reception(self._cell, records.reshape(len(iq), -1), sent)
            self._totals.add(by_slot.of_senders(senders))
        self._seconds += front + time.perf_counter() - began
        for latency in self._decoder.decode(iq, paced=True).latencies + front / len(iq):
            self._latency.add(float(latency))
            self._late += bool(latency > self._deadline)

    def figures(self) -> dict[str, Any]:
        cell, users, decoded = self._cell, self._totals.reports(), self._latency.count
        assert cell.uplink is not None
        streams = [
            {"stream": user.user, "evm_percent": _percent([user.evm_db]), **_errors([asdict(user)])}
            for user in users
        ]
        measurable = self._noise and cell.subcarriers < cell.fft_size
        each = self._seconds / decoded if decoded else None
        bits = 8 * cell.uplink.payload_bytes * len(cell.uplink_data_symbols) * cell.users
        stages = self._decoder.stage_seconds() if decoded else {}
        return {
            "frames": {
                "offered": self.sent,
                "completed": decoded,
                "late": self._late,
                "dropped": self.sent - decoded,
                "phase_tracked": self._tracked,
            },
            "snr_db": 10 * math.log10(self._heard / self._noise) if measurable else None,
            "evm_percent": _percent([user.evm_db for user in users]),
            **_errors(streams),
            "streams": streams,
            "peak_mbit_per_s": bits / cell.frame_seconds / 1e6,
            "slot_ms": 1e3 * cell.frame_seconds,
            "processing_ms": each and 1e3 * each,
            "processing_ratio": each and each / cell.frame_seconds,
            "stage_ms": {name: 1e3 * seconds for name, seconds in stages.items() if seconds},
            "deadline_ms": 1e3 * self._deadline,
            "latency_ms": asdict(Latency.of(self._latency)),
            "pool": self._decoder.pool_name,
        }


def _percent(decibels: Sequence[float | None]) -> float | None:
    """The RMS of several EVMs."""
    powers = [10 ** (each / 10) for each in decibels if each is not None]
    return 100 * math.sqrt(sum(powers) / len(powers)) if powers else None


def _errors(streams: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The streams' summed counts. Without the true payload, the decoder's verdict counts."""
    sums: dict[str, Any] = {}
    for name in ("bits", "bit_errors", "blocks", "block_errors", "failed_blocks"):
        counts = [stream[name] for stream in streams]
        sums[name] = None if None in counts else sum(counts)
    is_known = sums["bits"] and sums["bit_errors"] is not None
    wrong = sums["block_errors" if is_known else "failed_blocks"]
    sums["ber"] = sums["bit_errors"] / sums["bits"] if is_known else None
    return sums | {"bler": wrong / sums["blocks"] if sums["blocks"] and wrong is not None else None}
