"""A fake of UHD's Python module, with the signatures of version 4.3, over any of our radios.

As in the real one, an argument that pybind11 calls `arg0` cannot be given by name.
"""

import threading
from enum import Enum
from types import SimpleNamespace

import numpy as np

ALL = 2**64 - 1
PACKET = 1996
StreamMode = Enum("StreamMode", "start_cont stop_cont num_done num_more")
RXMetadataErrorCode = Enum(
    "RXMetadataErrorCode", "none timeout late broken_chain overflow alignment bad_packet"
)
TXMetadataEventCode = Enum(
    "TXMetadataEventCode",
    "burst_ack underflow seq_error time_error underflow_in_packet seq_error_in_packet user_payload",
)


class TimeSpec:
    def __init__(self, arg0, /):
        self._seconds = arg0

    @staticmethod
    def from_ticks(arg0, arg1, /):
        assert isinstance(arg0, int)
        return TimeSpec(arg0 / arg1)

    def to_ticks(self, arg0, /):
        return round(self._seconds * arg0)


class TuneRequest:
    def __init__(self, target_freq=0.0):
        self.target_freq = target_freq


class StreamArgs:
    __slots__ = ("args", "channels", "cpu_format", "otw_format")

    def __init__(self, arg0, arg1, /):
        self.cpu_format, self.otw_format, self.channels = arg0, arg1, []


class StreamCMD:
    __slots__ = ("_mode", "num_samps", "stream_now", "time_spec")

    def __init__(self, arg0, /):
        self._mode, self.stream_now = arg0, False


class RXMetadata:
    __slots__ = ("end_of_burst", "error_code", "time_spec")


class TXMetadata:
    __slots__ = ("end_of_burst", "has_time_spec", "start_of_burst", "time_spec")

    def __init__(self):
        self.end_of_burst = self.has_time_spec = self.start_of_burst = False


class TXAsyncMetadata:
    __slots__ = ("event_code",)


class Bench:
    """The radios by address. `troubles` maps a capture's number to (error code, where, length)."""

    def __init__(self, radios, channels, heard=2**16, rates=None):
        self.radios, self.channels, self.heard, self.rates = radios, channels, heard, rates or {}
        self.troubles, self.underflows, self.captures, self.gains = {}, 0, 0, {}
        self.boards, self.wired, self.ports, self.sources = 1, {"clock", "time"}, {}, {}
        self.sent = threading.Semaphore(0)

    def module(self):
        usrp = type("MultiUSRP", (MultiUSRP,), {"_bench": self})
        types = {name: globals()[name] for name in TYPES}
        return SimpleNamespace(
            usrp=SimpleNamespace(MultiUSRP=usrp, StreamArgs=StreamArgs),
            types=SimpleNamespace(**types),
        )


class MultiUSRP:
    def __init__(self, args=""):
        if args.split(",")[0] not in self._bench.radios:
            raise RuntimeError(f"LookupError: KeyError: No devices found for ----->\n  {args}")
        self._args, self._radio, self._nominal = args, self._bench.radios[args.split(",")[0]], None

    def get_num_mboards(self):
        return self._bench.boards

    def get_rx_num_channels(self):
        return self._bench.channels

    get_tx_num_channels = get_rx_num_channels

    def set_rx_rate(self, rate, chan=ALL):
        self._rate = self._bench.rates.get(rate, rate)

    set_tx_rate = set_rx_rate

    def get_rx_rate(self, chan=0):
        return self._rate

    get_tx_rate = get_rx_rate

    def set_rx_gain(self, gain, chan=0):
        self._bench.gains[self._args, "rx", chan] = gain

    def set_tx_gain(self, gain, chan=0):
        self._bench.gains[self._args, "tx", chan] = gain

    def set_rx_freq(self, tune_request, chan=0):
        self._frequency = min(max(tune_request.target_freq, 70e6), 6e9)  # a B200's range
        self._nominal = self._nominal or self._frequency
        self._radio.retune(self._frequency - self._nominal)

    set_tx_freq = set_rx_freq

    def get_rx_freq(self, chan=0):
        return self._frequency

    get_tx_freq = get_rx_freq

    def get_rx_gain_range(self, chan=0):
        return SimpleNamespace(start=lambda: 0.0, stop=lambda: 76.0)

    get_tx_gain_range = get_rx_gain_range

    def get_rx_antennas(self, chan=0):
        return ["TX/RX", "RX2"]

    def get_tx_antennas(self, chan=0):
        return ["TX/RX"]

    def set_rx_antenna(self, ant, chan=0):
        self._bench.ports[self._args, "rx", chan] = ant

    def set_tx_antenna(self, ant, chan=0):
        self._bench.ports[self._args, "tx", chan] = ant

    def set_clock_source(self, source, mboard=ALL):
        self._bench.sources[self._args, "clock"] = source

    def set_time_source(self, source, mboard=ALL):
        self._bench.sources[self._args, "time"] = source

    def get_mboard_sensor_names(self, mboard=0):
        return ["ref_locked"]

    def get_mboard_sensor(self, name, mboard=0):
        return SimpleNamespace(to_bool=lambda: not mboard or "clock" in self._bench.wired)

    def set_time_unknown_pps(self, arg0, /):
        assert self._bench.boards > 1, "one board needs no PPS"
        self._is_in_step = (self._args, "time") in self._bench.sources

    def get_time_synchronized(self):
        return self._is_in_step and "time" in self._bench.wired

    def get_time_now(self, mboard=0):
        return TimeSpec.from_ticks(self._radio.now(), self._rate)

    def get_rx_stream(self, arg0, /):
        assert arg0.cpu_format == "sc16"
        return RXStreamer(self)

    def get_tx_stream(self, arg0, /):
        assert arg0.cpu_format == "fc32"
        return TXStreamer(self)


class RXStreamer:
    def __init__(self, usrp):
        self._usrp, self._bench, self._running = usrp, usrp._bench, False

    def issue_stream_cmd(self, arg0, /):
        bench = self._bench
        self._running = arg0._mode == StreamMode.start_cont
        if self._running:
            assert not arg0.stream_now
            assert bench.sent.acquire(timeout=10), "nothing was sent to listen to"
            self._start, self._next = arg0.time_spec.to_ticks(self._usrp._rate), 0
            self._iq = self._usrp._radio.receive(bench.heard, self._start).iq
            self._trouble = bench.troubles.get(bench.captures)
            bench.captures += 1

    def recv(self, np_array, metadata, timeout=0.1):
        # The real one would fill a copy of any other array, and count its items as samples.
        assert np_array.flags.c_contiguous and np_array.itemsize == 4
        metadata.end_of_burst, metadata.error_code = False, RXMetadataErrorCode.none
        if not self._running or self._next >= self._iq.shape[1]:
            metadata.error_code = RXMetadataErrorCode.timeout
            return 0
        error, where, length = self._trouble or (None, self._iq.shape[1], 0)
        if self._next == where:
            metadata.error_code, self._next, self._trouble = error, where + length, None
            return 0
        piece = self._iq[:, self._next : where][:, : min(np_array.shape[1], 5 * PACKET)]
        np_array[:, : piece.shape[1]] = np.ascontiguousarray(piece).view(np_array.dtype)[..., 0]
        metadata.time_spec = TimeSpec.from_ticks(self._start + self._next, self._usrp._rate)
        self._next += piece.shape[1]
        return piece.shape[1]


class TXStreamer:
    def __init__(self, usrp):
        self._usrp, self._bench, self._events = usrp, usrp._bench, []

    def send(self, np_array, metadata, timeout=0.1):
        assert np_array.dtype == np.complex64
        assert metadata.has_time_spec == metadata.start_of_burst
        if metadata.start_of_burst:
            self._at, self._pieces = metadata.time_spec.to_ticks(self._usrp._rate), []
        self._pieces.append(np_array[:, : 5 * PACKET].copy())  # it may take less than it is given
        if metadata.end_of_burst:
            self._usrp._radio.transmit(np.concatenate(self._pieces, axis=1), self._at)
            self._events = [TXMetadataEventCode.underflow] * self._bench.underflows
            self._events += [TXMetadataEventCode.burst_ack] * len(np_array)
            self._bench.sent.release()
        return self._pieces[-1].shape[1]

    def recv_async_msg(self, async_metadata, timeout=0.1):
        if not self._events:
            return False
        async_metadata.event_code = self._events.pop(0)
        return True


TYPES = (
    *("TimeSpec", "TuneRequest", "StreamCMD", "StreamMode", "RXMetadata", "RXMetadataErrorCode"),
    *("TXMetadata", "TXAsyncMetadata", "TXMetadataEventCode"),
)
