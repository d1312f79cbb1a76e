"""USRPs as a radio, through UHD's Python module. This is not tested on hardware."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.radio.interface import Capture

LEAD_SECONDS = 0.05  # from a command to its time, for the host and the network
PATIENCE_SECONDS = 0.5  # how long to wait for samples that are due
PIECE = 1 << 16  # samples for each call, since a call for each packet is too slow in Python
LOCK_SECONDS = 2.0  # for a board to lock to its reference
TUNING_HERTZ = 1e3  # far above the step of any USRP's tuning
PORT = "TX/RX"  # as in Agora, one antenna sends and listens; most radios would listen on RX2
MOST_FAULTS = 1000  # in one capture, after which the rest is given up


class Tuning(NamedTuple):
    sample_rate: float
    frequency: float
    receive_gains: Sequence[float | None]  # dB by channel; None leaves the radio's own
    transmit_gains: Sequence[float | None]


def _import_uhd() -> Any:
    try:
        with redirect_stderr(StringIO()) as complaints:
            import uhd
    except ImportError as error:
        raise ValueError(
            "USRPs need UHD's Python module, from the system (python3-uhd) or conda-forge (uhd), "
            f"in the Python that runs megastation ({error})"
        ) from None
    # Such a build loads after NumPy's warning, but lacks the array functions that streams call.
    if "compiled using NumPy 1" in complaints.getvalue():
        raise ValueError(
            "UHD's Python module was built for NumPy 1, as Debian 12's is, and megastation needs "
            "NumPy 2; install uhd from conda-forge, or build it against this NumPy"
        )
    return uhd


class UsrpRadio:
    """`address` is UHD's device arguments. Several boards in it must share a clock and a PPS."""

    def __init__(self, address: str, tuning: Tuning) -> None:
        self._uhd, self._address, self._tuning = _import_uhd(), address, tuning
        self._rate, self._channels = tuning.sample_rate, range(len(tuning.receive_gains))
        self._faults: Counter[str] = Counter()
        with self._reporting():
            self._usrp = self._uhd.usrp.MultiUSRP(address)
            self._configure()
            self._receiver = self._usrp.get_rx_stream(self._stream_args("sc16"))
            self._sender = self._usrp.get_tx_stream(self._stream_args("fc32"))
        # `send` blocks until the radio has room, which is not before the burst's time.
        self._thread = ThreadPoolExecutor(1, "usrp")
        self._sending: Future[Counter[str]] | None = None

    def _configure(self) -> None:
        usrp, tuning = self._usrp, self._tuning
        present = min(usrp.get_rx_num_channels(), usrp.get_tx_num_channels())
        if present < len(self._channels):
            raise ValueError(
                f"the USRP {self._address} has {present} channel(s); "
                f"the cell needs {len(self._channels)}"
            )
        usrp.set_rx_rate(self._rate)
        usrp.set_tx_rate(self._rate)
        for rate in (usrp.get_rx_rate(), usrp.get_tx_rate()):
            if not math.isclose(rate, self._rate, rel_tol=1e-7):
                raise ValueError(
                    f"the USRP {self._address} gives {rate / 1e6:g} MS/s for the sample_rate of "
                    f"{self._rate / 1e6:g}; add a master_clock_rate that is a multiple of it"
                )
        if usrp.get_num_mboards() > 1:
            self._share_clock()
        for channel in self._channels:
            if PORT in usrp.get_rx_antennas(channel):
                usrp.set_rx_antenna(PORT, channel)
            if PORT in usrp.get_tx_antennas(channel):
                usrp.set_tx_antenna(PORT, channel)
        self._tune(0.0)  # first, as the range of gains may depend on the band
        for way, gains, limits, set_gain in (
            ("receive", tuning.receive_gains, usrp.get_rx_gain_range, usrp.set_rx_gain),
            ("transmit", tuning.transmit_gains, usrp.get_tx_gain_range, usrp.set_tx_gain),
        ):
            for channel, gain in enumerate(gains):
                if gain is None:
                    continue
                least, most = limits(channel).start(), limits(channel).stop()
                if not least <= gain <= most:  # UHD would clip it in silence
                    raise ValueError(
                        f"the {way} gain is {gain:g} dB; the USRP {self._address} has "
                        f"{least:g} to {most:g}"
                    )
                set_gain(gain, channel)

    def _share_clock(self) -> None:
        """Lock all boards to one clock and one PPS. Each starts on its own."""
        usrp = self._usrp
        pairs = (pair.partition("=") for pair in self._address.split(","))
        named = {key.strip(): value.strip() for key, _, value in pairs}
        clock = named.get("clock_source", "external")
        usrp.set_clock_source(clock)
        usrp.set_time_source(named.get("time_source", "external"))
        give_up_at = time.monotonic() + LOCK_SECONDS
        for board in range(usrp.get_num_mboards()):
            has_sensor = "ref_locked" in usrp.get_mboard_sensor_names(board)
            while has_sensor and not usrp.get_mboard_sensor("ref_locked", board).to_bool():
                if time.monotonic() >= give_up_at:
                    raise ValueError(
                        f"board {board} of the USRP {self._address} does not lock to its {clock} "
                        "clock; several boards need one 10 MHz reference and one PPS"
                    )
                time.sleep(0.01)
        usrp.set_time_unknown_pps(self._time(0))
        if not usrp.get_time_synchronized():
            raise ValueError(f"the boards of the USRP {self._address} do not share a PPS")

    def now(self) -> int:
        with self._reporting():
            return int(self._usrp.get_time_now().to_ticks(self._rate) + LEAD_SECONDS * self._rate)

    def transmit(self, samples: NDArray[np.complex64], at: int) -> None:
        self._finish_sending()
        self._sending = self._thread.submit(self._send, samples, at, self._wait_for(at))

    def _send(self, samples: NDArray[np.complex64], at: int, timeout: float) -> Counter[str]:
        types, sent, faults = self._uhd.types, 0, Counter[str]()
        metadata = types.TXMetadata()
        metadata.start_of_burst = metadata.has_time_spec = True
        metadata.time_spec = self._time(at)
        while sent < samples.shape[1]:
            piece = np.ascontiguousarray(samples[:, sent : sent + PIECE])
            if not (taken := self._sender.send(piece, metadata, timeout)):
                faults["transmit timeout"] += 1
                break
            sent += taken
            metadata.start_of_burst = metadata.has_time_spec = False
        metadata.end_of_burst = True
        self._sender.send(np.zeros((len(samples), 1), np.complex64), metadata, timeout)

        news, unfinished = types.TXAsyncMetadata(), len(samples)
        while (
            unfinished
            and faults.total() < MOST_FAULTS
            and self._sender.recv_async_msg(news, timeout)
        ):
            if news.event_code == types.TXMetadataEventCode.burst_ack:
                unfinished -= 1
            else:
                faults[f"transmit {news.event_code.name}"] += 1
        return faults

    def receive(self, count: int, at: int) -> Capture:
        """Each piece goes where its timestamp says, so what follows an overflow stays in place."""
        types = self._uhd.types
        iq = np.zeros((len(self._channels), count), np.int32)  # UHD counts a pair as one item
        piece, metadata = np.empty((len(iq), PIECE), np.int32), types.RXMetadata()
        lost, filled, faults = [], 0, Counter[str]()
        with self._reporting(), self._streaming(at, piece):
            timeout = self._wait_for(at) + PIECE / self._rate
            while filled < count and faults.total() < MOST_FAULTS:
                size = self._receiver.recv(piece, metadata, timeout)
                start = metadata.time_spec.to_ticks(self._rate) - at if size else filled
                low, high = min(max(start, filled), count), min(start + size, count)
                if low > filled:
                    lost.append(range(filled, low))
                if low < high:
                    iq[:, low:high] = piece[:, low - start : high - start]
                filled = max(low, high)
                if (error := metadata.error_code) != types.RXMetadataErrorCode.none:
                    faults[f"receive {error.name}"] += 1
                    if error in (types.RXMetadataErrorCode.timeout, types.RXMetadataErrorCode.late):
                        break
        self._faults += faults
        lost += [range(filled, count)] * (filled < count)
        return Capture(iq.view(np.int16).reshape(len(iq), count, 2), lost)

    @contextmanager
    def _streaming(self, at: int, scrap: NDArray[np.int32]) -> Iterator[None]:
        """Stream from time `at`, continuously: only that mode resumes after an overflow."""
        types = self._uhd.types
        command = types.StreamCMD(types.StreamMode.start_cont)
        command.stream_now, command.time_spec = False, self._time(at)
        self._receiver.issue_stream_cmd(command)
        try:
            yield
        finally:
            self._receiver.issue_stream_cmd(types.StreamCMD(types.StreamMode.stop_cont))
            metadata = types.RXMetadata()
            while self._receiver.recv(scrap, metadata, LEAD_SECONDS) and not metadata.end_of_burst:
                pass

    def retune(self, hertz: float) -> None:
        self._finish_sending()
        with self._reporting():
            self._tune(hertz)

    def _tune(self, hertz: float) -> None:
        usrp, wanted = self._usrp, self._tuning.frequency + hertz
        request = self._uhd.types.TuneRequest(wanted)
        for channel in self._channels:
            usrp.set_rx_freq(request, channel)
            usrp.set_tx_freq(request, channel)
            for taken in (usrp.get_rx_freq(channel), usrp.get_tx_freq(channel)):
                if abs(taken - wanted) > TUNING_HERTZ:  # UHD clips a request to the radio's range
                    raise ValueError(
                        f"the USRP {self._address} tunes to {taken / 1e6:.9g} MHz for the "
                        f"frequency of {wanted / 1e6:.9g}; with an up-converter, give the "
                        "frequency at the USRP's own port"
                    )

    def faults(self) -> dict[str, int]:
        self._finish_sending()
        return dict(self._faults)

    def close(self) -> None:
        self._thread.shutdown()

    def _finish_sending(self) -> None:
        sending, self._sending = self._sending, None
        if sending:
            with self._reporting():
                self._faults += sending.result()

    def _stream_args(self, host_format: str) -> Any:
        arguments = self._uhd.usrp.StreamArgs(host_format, "sc16")
        arguments.channels = list(self._channels)
        return arguments

    def _time(self, ticks: int) -> Any:
        return self._uhd.types.TimeSpec.from_ticks(ticks, self._rate)

    def _wait_for(self, at: int) -> float:
        return max((at - self.now()) / self._rate + LEAD_SECONDS, 0) + PATIENCE_SECONDS

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:  # which is how all of UHD's exceptions arrive
            raise OSError(f"the USRP {self._address}: {' '.join(str(error).split())}") from None
