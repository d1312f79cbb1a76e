"""One run of the link, from its settings to its report."""

import math
import statistics
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from megastation.apps.link import radios, recorder
from megastation.apps.link.bursts import Burst
from megastation.apps.link.decoder import SlotDecoder
from megastation.apps.link.procedure import LinkProcedure, NoBeacon
from megastation.apps.link.receiver import BurstReceiver
from megastation.apps.link.replay import Replay, recorded_link
from megastation.apps.link.waveform import LEVEL, Waveform, link_cell
from megastation.kernels.cell import MODULATIONS
from megastation.settings.run import Settings
from megastation.traffic.radio.emulated import Channel, EmulatedAir
from megastation.traffic.radio.interface import Radio
from megastation.traffic.radio.iq_files import IqFile, open_iq
from megastation.traffic.radio.recorded import RecordedRadio
from megastation.traffic.radio.sounder import SounderFile, is_sounder
from megastation.traffic.radio.sounder_cell import config_of
from megastation.traffic.radio.sounder_frames import SounderFrames
from megastation.traffic.radio.usrp import UsrpRadio

FORMAT = 1
DEFAULT_CELL = "1x1"
DEFAULT_SLOTS = 1024


@dataclass(frozen=True)
class LinkSettings:
    """The flags of `megastation link`. Those that it shares with `run` are in `run`."""

    run: Settings
    channel: Mapping[str, float] = field(default_factory=dict)  # fields of the emulated `Channel`
    usrp: str | None = None
    user_usrp: str | None = None
    record: Path | None = None
    datatype: str | None = None

    def __post_init__(self) -> None:
        has_usrps = (self.usrp, self.user_usrp) != (None, None)
        if has_usrps and not (self.usrp and self.user_usrp and self.usrp != self.user_usrp):
            raise ValueError("usrp and user-usrp must each name a radio of its own")
        if self.run.input is not None and (has_usrps or self.record):
            raise ValueError("input replays a recording, so it cannot be used with usrp or record")
        if self.channel and (has_usrps or self.run.input is not None):
            name = next(iter(self.channel)).replace("_", "-")
            raise ValueError(f"{name} shapes the emulated channel, not a recording or USRPs")
        if self.datatype is not None and (self.run.input is None or is_sounder(self.run.input)):
            raise ValueError("datatype is the sample type of an input of SigMF or raw IQ")
        if self.record:
            recorder.check_destination(self.record, self.run.overwrite)


class LinkRun:
    """A run of the link. `on_progress` is called with each burst's number of slots."""

    def __init__(self, settings: LinkSettings, on_progress: Callable[[int], None]) -> None:
        self._settings, self._run, self._on_progress = settings, settings.run, on_progress
        self._stack = ExitStack()
        self._notes: list[str] = []
        self._found: dict[str, Any] = dict.fromkeys(
            ("channel", "calibration", "cfo_hz", "radio_faults")
        )

    def run(self) -> dict[str, Any]:
        source = self._run.input
        with self._stack:
            if source is None:
                self._live()
            elif is_sounder(source):
                self._replay_frames(self._stack.enter_context(SounderFile(source)))
            else:
                self._replay_stream(open_iq(source, self._settings.datatype))
            return self._report()

    def _start(self, waveform: Waveform) -> None:
        run, self._waveform = self._run, waveform
        deadline = waveform.deadline if run.deadline is None else run.deadline / 1e3
        decoder = self._stack.enter_context(closing(SlotDecoder(waveform.cell, run)))
        self._receiver = BurstReceiver(waveform, decoder, deadline)

    def _live(self) -> None:
        settings, run, stack = self._settings, self._run, self._stack
        config = link_cell(run.cell or DEFAULT_CELL, run.set or {})
        self._notes += config.notes
        waveform = Waveform(config, run.seed, recorder.distinct_payloads(settings.record))
        frequency = radios.frequency_of(
            config.config, None if settings.usrp else radios.PAPER_FREQUENCY
        )
        station, user = self._radios(config.config, waveform)
        self._start(waveform)
        link = LinkProcedure(waveform, station, user)
        calibration = link.calibrate()
        self._found |= {"calibration": asdict(calibration), "cfo_hz": calibration.uplink_cfo_hz}
        tape = None
        if settings.record:  # only now, so that a link that does not come up replaces no file
            tape = recorder.Recorder(settings.record, config, waveform, frequency)
            stack.callback(tape.close)
        self._receive(link.bursts(run.frames or DEFAULT_SLOTS), tape)
        self._found["radio_faults"] = {"station": station.faults(), "user": user.faults()}

    def _radios(self, config: Mapping[str, Any], waveform: Waveform) -> tuple[Radio, Radio]:
        settings, cell = self._settings, waveform.cell
        if settings.usrp and settings.user_usrp:
            tunings = [radios.tuning_of(config, waveform, is_user) for is_user in (False, True)]
            station = self._stack.enter_context(closing(UsrpRadio(settings.usrp, tunings[0])))
            user = self._stack.enter_context(closing(UsrpRadio(settings.user_usrp, tunings[1])))
            return station, user
        channel = radios.emulated_channel(waveform, settings.channel)
        self._found["channel"] = _channel_report(channel)
        air = EmulatedAir(
            channel, waveform.sample_rate, cell.antennas, cell.users, LEVEL, waveform.seed
        )
        return air.station, air.user

    def _replay_stream(self, file: IqFile) -> None:
        run = self._run
        waveform, notes = recorded_link(file, run.cell, run.set or {}, run.seed)
        self._notes += notes
        self._start(waveform)
        replay = Replay(waveform, RecordedRadio(file, waveform.sample_rate))
        self._receive(replay.bursts(run.frames), None)
        if not replay.offsets:
            raise ValueError(f"{file.path} holds no burst of the link: no beacon was found in it")
        self._found["cfo_hz"] = statistics.fmean(replay.offsets)

    def _replay_frames(self, file: SounderFile) -> None:
        run, own = self._run, config_of(file)
        size = f"{own['bs_radio_num']}x{own['ue_radio_num']}"
        config = link_cell(own if run.cell in (None, size) else run.cell or own, run.set or {})
        recording, waveform = (
            SounderFrames(file, config.cell, run.frames),
            Waveform(config, run.seed),
        )
        self._start(waveform)
        for first in range(0, len(recording), waveform.burst_slots):
            numbers = recording.numbers[first : first + waveform.burst_slots]
            self._receiver.take_recorded(recording, numbers)
            self._on_progress(len(numbers))
        self._notes += [*config.notes, *recording.notes()]
        self._found["cfo_hz"] = statistics.fmean(recording.offsets()[1])

    def _receive(self, bursts: Iterator[Burst], tape: recorder.Recorder | None) -> None:
        try:
            for burst in bursts:
                if tape:
                    tape.add(burst)
                self._receiver.take_burst(burst)
                self._on_progress(burst.sent)
        except NoBeacon as error:
            self._notes.append(f"the link was lost after {self._receiver.sent:,} slots: {error}")
        except KeyboardInterrupt:
            self._notes.append("the run was interrupted")

    def _report(self) -> dict[str, Any]:
        waveform, settings = self._waveform, self._settings
        link = waveform.cell.uplink
        assert link is not None
        radio = "recording" if self._run.input else "usrp" if settings.usrp else "emulated"
        return {
            "format": FORMAT,
            "radio": radio,
            "emulated": radio == "emulated",
            "mimo": waveform.cell.mimo,
            "modulation": next(n for n, bits in MODULATIONS.items() if bits == link.bits_per_point),
            "code_rate": link.code.info_bits / link.code.sent_bits,
            "sample_rate_hz": waveform.sample_rate,
            "spacing_khz": waveform.spacing / 1e3,
            **self._found,
            **self._receiver.figures(),
            "seed": waveform.seed,
            "notes": self._notes,
        }


def _channel_report(channel: Channel) -> dict[str, float | None]:
    """The channel's settings for the report. Infinity becomes null, as JSON has none."""
    values = {
        "snr_db": channel.snr,
        "cfo_hz": channel.cfo,
        "delay_samples": channel.delay,
        "phase_noise_hz": channel.phase_noise,
        "fading_ns": channel.fading,
        "clip_db": channel.clip,
        "isolation_db": channel.isolation,
    }
    return {name: value if math.isfinite(value) else None for name, value in values.items()}
