"""From a run's settings to its input."""

from collections.abc import Sequence
from pathlib import Path

from megastation.devices.base import PoolSpec
from megastation.inputs.base import Input, Traffic
from megastation.inputs.granted import Granted
from megastation.inputs.harq import Retransmitting
from megastation.inputs.oran_capture import OranCaptured
from megastation.inputs.rings import DEFAULT_SNR_DB, Fresh, Generated, Recorded, Timetabled
from megastation.inputs.samples import Sampled
from megastation.settings.run import Settings
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.agora.files import read_frames
from megastation.traffic.cells import CellConfig
from megastation.traffic.fronthaul.packets import Fronthaul
from megastation.traffic.fronthaul.pcap import check_capture, is_pcap
from megastation.traffic.fronthaul.ports import Ports, parse_endpoint
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.granted_files import GrantedRecording, GrantedSamples
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.oran.granted import GrantedCapture
from megastation.traffic.oran.options import USUAL_PORT
from megastation.traffic.radio.iq_files import names_samples
from megastation.traffic.radio.sounder import is_sounder
from megastation.traffic.sources import is_capture, is_udp
from megastation.traffic.standards import AnyConfig


def choose_input(
    settings: Settings,
    rus: Sequence[RadioUnitSpec],
    configs: Sequence[AnyConfig],
    spec: PoolSpec,
    fresh: bool = False,
) -> Input:
    """With `settings.input`, all RUs have the same cell. With `fresh`, no frame repeats."""
    source, modelled = settings.input, spec.clock == "modelled"
    config = configs[0]
    if granted := [each for each in configs if isinstance(each, GrantedConfig)]:
        if len(granted) < len(configs):
            raise ValueError("either every RU or none must have grants that change")
        return _granted(settings, rus, granted, modelled, fresh)
    if source is None or fresh:
        if modelled and not (settings.compute or fresh):
            return Timetabled(rus, settings.frames)
        repeats = any(isinstance(c, NrConfig) and c.cell.harq and c.cell.decodes for c in configs)
        kind = Retransmitting if repeats else Fresh if fresh else Generated
        return kind(rus, settings.frames, _traffic(settings))
    if settings.datatype and (is_udp(source) or Path(source).is_dir() or is_sounder(source)):
        raise ValueError(f"datatype is the sample type of a raw file, which {source} is not")
    if settings.datatype or names_samples(source):
        return Sampled(settings, rus, config, Path(source))
    if isinstance(config, NrConfig) and not is_udp(source):
        if is_capture(source) and is_pcap(Path(source)):
            return OranCaptured(settings, rus, config, Path(source))
        if is_sounder(source) or Path(source).is_file():
            raise ValueError(
                f"input is {source}; an NR cell reads a folder from generate, a capture, or a file "
                "of samples such as SigMF, .npy or .mat; for raw IQ, give --datatype"
            )
        return Sampled(settings, rus, config, Path(source))
    if isinstance(config, NrConfig):
        if len(rus) > 1:
            raise ValueError(f"rus is {len(rus)}, but {source} takes one RU; start a run for each")
        return _listen(settings, config, str(source), modelled)
    if is_sounder(source):
        from megastation.inputs.sounder import Sounded  # here, because it loads the tuned decoder

        return Sounded(settings, rus, config.cell, source)
    if not (is_udp(source) or is_capture(source)):
        return Recorded(rus, settings.frames, read_frames(source, config.cell, settings.truth))
    if len(rus) > 1:
        raise ValueError(
            f"rus is {len(rus)}, but Agora's packets do not name their RU, so {source} holds one; "
            "start a run for each"
        )
    if not is_udp(source):
        check_capture(Path(source))
        from megastation.inputs.captured import Captured  # here, because it loads Numba

        return Captured(settings, config, Path(source))
    return _listen(settings, config, str(source), modelled)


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


def _listen(settings: Settings, config: AnyConfig, address: str, modelled: bool) -> Input:
    """The sockets are bound first, and so hold what is sent while all else is made ready."""
    if modelled:
        raise ValueError("a sim pool keeps its own time, so it cannot take UDP; give it a capture")
    port, radios = USUAL_PORT, 1
    if isinstance(config, CellConfig):
        fronthaul = Fronthaul.of(config)
        port, radios = fronthaul.baseband_port, fronthaul.radios
    ports = Ports(parse_endpoint(address, port, radios), radios)
    try:
        if isinstance(config, NrConfig):
            from megastation.inputs.oran_live import OranLive

            return OranLive(settings, config, ports)
        from megastation.inputs.live import Live

        return Live(settings, config, ports)
    except BaseException:
        ports.close()
        raise
