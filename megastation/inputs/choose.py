"""From a run's settings to its input."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from megastation.devices.base import PoolSpec
from megastation.inputs.base import Input, Traffic
from megastation.inputs.granted import Granted
from megastation.inputs.harq import Retransmitting
from megastation.inputs.listener import Listener, Silence
from megastation.inputs.live_ports import PortRun, check_downlinks, check_uplinks, port_run
from megastation.inputs.oran_capture import OranCaptured
from megastation.inputs.samples import Sampled
from megastation.inputs.several import Member, Several
from megastation.inputs.timetabled import DEFAULT_SNR_DB, Fresh, Generated, Recorded, Timetabled
from megastation.settings.run import MOST_FRAMES, Settings, idle_seconds
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.agora.files import read_frames
from megastation.traffic.fronthaul.pcap import check_capture, is_pcap
from megastation.traffic.fronthaul.ports import Ports
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.granted_files import GrantedRecording, GrantedSamples
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.oran.granted import GrantedCapture
from megastation.traffic.radio.iq_files import names_samples
from megastation.traffic.radio.sounder import is_sounder
from megastation.traffic.sources import is_capture
from megastation.traffic.standards import AnyConfig


def choose_input(
    settings: Settings,
    rus: Sequence[RadioUnitSpec],
    configs: Sequence[AnyConfig],
    spec: PoolSpec,
    fresh: bool = False,
) -> Input:
    """The one input that serves all RUs.

    With `fresh`, all traffic is generated and none repeats.
    """
    live: list[int] = []
    alike: dict[object, list[int]] = {}  # RUs that one input can serve
    for index, (ru, config) in enumerate(zip(rus, configs, strict=True)):
        if fresh or ru.source.input is None:
            alike.setdefault(isinstance(config, GrantedConfig), []).append(index)
        elif ru.source.is_live:
            live.append(index)
        else:
            alike.setdefault((ru.source, repr(config.config)), []).append(index)
    with ExitStack() as stack:
        members = _listen(settings, rus, configs, live, spec, stack)
        for source, numbers in enumerate(alike.values(), len(rus)):
            own = _settings_of(rus[numbers[0]], settings)
            if follows := bool(live) and own.input is None and own.frames is None:
                own = replace(own, frames=MOST_FRAMES)
            inputs = _open(
                own, [rus[m] for m in numbers], [configs[m] for m in numbers], spec, fresh
            )
            for index, input in enumerate(inputs):
                stack.callback(input.close)
                members.append(Member(input, numbers[index :: len(inputs)], source, follows))
        stack.pop_all()
    return members[0].input if len(members) == 1 else Several(members)


def _settings_of(ru: RadioUnitSpec, settings: Settings) -> Settings:
    """The settings of a run that has only this RU's source."""
    unused: dict[str, Any] = dict.fromkeys(["scenario", "cell"])
    if ru.source.input is not None:
        unused |= dict.fromkeys(["snr", "channel", "impair"])
    return replace(settings, **unused, **ru.source._asdict())


def _open(
    settings: Settings,
    rus: Sequence[RadioUnitSpec],
    configs: Sequence[AnyConfig],
    spec: PoolSpec,
    fresh: bool,
) -> Sequence[Input]:
    """Open one input for all these RUs, or one for each.

    With `settings.input`, they all have the same cell.
    """
    source, modelled = settings.input, spec.clock == "modelled"
    config = configs[0]
    if granted := [each for each in configs if isinstance(each, GrantedConfig)]:
        return [_granted(settings, rus, granted, modelled, fresh)]
    if source is None or fresh:
        if modelled and not (settings.compute or fresh):
            return [Timetabled(rus, settings.frames)]
        repeats = any(isinstance(c, NrConfig) and c.cell.harq and c.cell.decodes for c in configs)
        kind = Retransmitting if repeats else Fresh if fresh else Generated
        return [kind(rus, settings.frames, _traffic(settings))]
    if settings.datatype and (Path(source).is_dir() or is_sounder(source)):
        raise _not_raw(source)
    if settings.datatype or names_samples(source):
        return [Sampled(settings, rus, config, Path(source))]
    if isinstance(config, NrConfig):
        if is_capture(source) and is_pcap(Path(source)):
            return [OranCaptured(settings, rus, config, Path(source))]
        if is_sounder(source) or Path(source).is_file():
            raise ValueError(
                f"input is {source}; an NR cell reads a folder from generate, a capture, or a file "
                "of samples such as SigMF, .npy or .mat; for raw IQ, give --datatype"
            )
        return [Sampled(settings, rus, config, Path(source))]
    if is_sounder(source):
        # Imported here, because it loads the tuned decoder.
        from megastation.inputs.sounder import SounderInput

        return [SounderInput(settings, rus, config.cell, source)]
    if not is_capture(source):
        return [Recorded(rus, settings.frames, read_frames(source, config.cell, settings.truth))]
    check_capture(Path(source))
    from megastation.inputs.captured import Captured  # here, because it loads Numba

    return [Captured(settings, config, Path(source), ru.offset) for ru in rus]


def _traffic(settings: Settings) -> Traffic:
    snr_db = DEFAULT_SNR_DB if settings.snr is None else float(settings.snr)
    return Traffic(
        snr_db, settings.channel, settings.seed, settings.impair, settings.csi == "perfect"
    )


def _granted(
    settings: Settings,
    rus: Sequence[RadioUnitSpec],
    configs: Sequence[GrantedConfig],
    modelled: bool,
    fresh: bool,
) -> Input:
    traffic = _traffic(settings)
    recording: GrantedRecording | None = None
    if modelled and not settings.compute:
        traffic = traffic._replace(snr_db=DEFAULT_SNR_DB)
    if settings.input is not None and not fresh:
        path, truth, seed = Path(settings.input), settings.truth, int(settings.seed)
        if not settings.datatype and not names_samples(path) and is_capture(path) and is_pcap(path):
            recording = GrantedCapture(path, configs[0], truth, seed)
        else:
            recording = GrantedSamples(path, configs[0], truth, settings.datatype, seed)
    return Granted(rus, settings.frames, configs, traffic, recording, fresh)


def _listen(
    settings: Settings,
    rus: Sequence[RadioUnitSpec],
    configs: Sequence[AnyConfig],
    live: Sequence[int],
    spec: PoolSpec,
    stack: ExitStack,
) -> list[Member]:
    """Open the live RUs' inputs. Their sockets are bound early, to hold what is sent meanwhile."""
    if not live:
        return []
    if spec.clock == "modelled":
        raise ValueError("a sim pool keeps its own time, so it cannot take UDP; give it a capture")
    runs = [port_run(ru, str(rus[ru].source.input), configs[ru]) for ru in live]
    check_uplinks(runs)
    silence, listeners = Silence(idle_seconds(settings.idle_exit)), {}
    for ru, endpoint, radios in sorted(runs, key=lambda run: not run.endpoint.port):
        if rus[ru].source.datatype:
            raise _not_raw(rus[ru].source.input)
        listeners[ru] = Listener(Ports(endpoint, radios), silence, ru if len(rus) > 1 else None)
        stack.callback(listeners[ru].close)
    from megastation.inputs.live import Live  # here, because these load Numba
    from megastation.inputs.oran_granted import GrantedLive
    from megastation.inputs.oran_live import OranLive

    members, downlinks = [], []
    for ru, _, radios in runs:
        own, config = _settings_of(rus[ru], settings), configs[ru]
        if isinstance(config, GrantedConfig):
            members.append(Member(GrantedLive(own, config, listeners[ru]), [ru], ru))
            continue
        if isinstance(config, NrConfig):
            members.append(Member(OranLive(own, config, listeners[ru]), [ru], ru))
            continue
        members.append(Member(input := Live(own, config, listeners[ru]), [ru], ru))
        if config.cell.downlink:
            downlinks.append(PortRun(ru, input.downlink_to, radios))
    check_downlinks(downlinks)
    return members


def _not_raw(source: object) -> ValueError:
    return ValueError(f"datatype is the sample type of a raw file, which {source} is not")
