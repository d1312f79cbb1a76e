"""`megastation generate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.api.baseband import Baseband
from megastation.api.files_read import files_read
from megastation.api.granted_traffic import GrantedTraffic
from megastation.cli import options
from megastation.cli.console import note, print_json
from megastation.cli.progress import TerminalProgress
from megastation.inputs.base import Traffic, check_memory, frame_bytes
from megastation.inputs.timetabled import DEFAULT_SNR_DB
from megastation.kernels.cell import Cell
from megastation.kernels.checks import check_count
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.report.report import FORMAT
from megastation.settings.run import MOST_FRAMES, Settings
from megastation.traffic.agora.files import sample_bytes, write_config, write_frames, write_payloads
from megastation.traffic.atomic_files import AtomicFiles, check_space
from megastation.traffic.cells import CellConfig
from megastation.traffic.frames import Frame
from megastation.traffic.fronthaul.packets import Fronthaul, Samples
from megastation.traffic.fronthaul.pcap import pcap_bytes, truth_folder, write_pcap
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.files import DOWNLINK, IQ, UPLINK, with_truth, write_slots
from megastation.traffic.nr.grant_file import NAME as GRANTS
from megastation.traffic.nr.schedule import GrantedConfig, with_grants
from megastation.traffic.nr.slots import split_blocks
from megastation.traffic.oran.cells import as_sent
from megastation.traffic.oran.played import packetiser_of, write_capture
from megastation.traffic.outputs import Outputs
from megastation.traffic.standards import AnyCell, generator_of, load_any_cell

_WRITTEN = ("config.json", "LDPC_*_data_*.bin", "orig_*_data_*.bin", IQ, UPLINK, DOWNLINK, GRANTS)


def generate(
    cell: Annotated[str, typer.Argument(help=options.CELL_HELP)],
    out: Annotated[
        Path,
        options.flag(options.OUTPUT, "DIR|FILE.pcap", "The folder or capture to write."),
    ],
    set: options.Set = None,
    grants: options.Grants = None,
    direction: options.Direction = None,
    frames: Annotated[
        int | None,
        options.flag(options.TRAFFIC, "N", "Frames to write.", "1, or the grants' slots"),
    ] = None,
    snr: options.Snr = None,
    channel: options.Channel = None,
    impair: options.Impair = None,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    json: options.Json = False,
) -> None:
    """Write generated traffic with its config: Agora's data files, NR slots, or a capture."""
    check_count("frames", 1 if frames is None else frames, 1, MOST_FRAMES)
    config = load_any_cell(cell, options.overrides(set), direction)
    check_memory([config.cell], [1])
    noise, is_capture = DEFAULT_SNR_DB if snr is None else snr, out.suffix.lower() == ".pcap"
    if isinstance(config, NrConfig) and is_capture:
        config = as_sent(config)
    config, impairments = with_grants(config, grants), options.impairments(impair)
    if isinstance(config, GrantedConfig):
        granted = GrantedTraffic(config, Traffic(noise, channel, seed, impairments))
        frames = frames or config.slots_in_file or 1
    else:
        first_slot, frames = config.first_slot if isinstance(config, NrConfig) else 0, frames or 1
        generator = generator_of(
            config.cell, noise, channel, seed, first_slot=first_slot, impair=impairments
        )
    fronthaul = Fronthaul.of(config) if is_capture and isinstance(config, CellConfig) else None
    folder = truth_folder(out) if is_capture else out
    if out.suffix.lower() == ".pcapng" or folder.is_file() or (is_capture and out.is_dir()):
        raise ValueError(f"out is {out}; it must name a folder or a .pcap file")
    outputs = Outputs(
        overwrite,
        files_read(Settings(cell, set=options.overrides(set), channel=channel, grants=grants)),
    )
    outputs.claim_folder("out", folder, _WRITTEN)
    if is_capture:
        outputs.claim_file("out", out)
    size = pcap_bytes(fronthaul, frames) if fronthaul else frames * _stored_bytes(config.cell)
    if is_capture and isinstance(config, NrConfig):
        symbols = len(config.cell.received_symbols) + SYMBOLS * config.cell.sends
        size = packetiser_of(config).pcap_bytes(frames, symbols)
    check_space(out, size)
    for text in config.notes:
        note(text)

    with outputs, TerminalProgress() as progress:

        def each_frame() -> Iterator[Frame]:
            progress.count("Generating", frames)
            for index in range(frames):
                yield generator.frame(index)
                progress.advance()

        if isinstance(config, GrantedConfig):
            progress.count("Generating", frames)
            granted.write(outputs, out, is_capture, frames, progress.advance)
        elif isinstance(config, NrConfig) and is_capture:
            _write_oran(outputs, out, config, each_frame())
        elif isinstance(config, NrConfig):
            write_slots(out, config, each_frame())
        elif fronthaul:
            _write_capture(outputs, out, config, fronthaul, each_frame())
        else:
            write_frames(out, config, each_frame())
    if isinstance(config, NrConfig):  # an earlier cell's files would pass as this one's
        sent = {UPLINK: config.cell.decodes, DOWNLINK: config.cell.sends}
        for name, is_written in (sent | {GRANTS: isinstance(config, GrantedConfig)}).items():
            if not is_written:
                (folder / name).unlink(missing_ok=True)
    if json:
        summary = {"mimo": config.cell.mimo, "direction": config.cell.direction, "frames": frames}
        paths = [out, *_files_in(folder)] if is_capture else _files_in(out)
        files = [str(path.relative_to(out.parent if is_capture else out)) for path in paths]
        print_json({"format": FORMAT, **summary, "out": str(out), "files": files})
    else:
        print(f"Wrote {frames} frame(s) of {config.cell.mimo}. To run them:")
        print(f"  megastation run {folder / 'config.json'} --input {out}")


def _stored_bytes(cell: AnyCell) -> int:
    return sample_bytes(cell) if isinstance(cell, Cell) else frame_bytes(cell)


def _write_capture(
    outputs: AtomicFiles,
    out: Path,
    config: CellConfig,
    fronthaul: Fronthaul,
    frames: Iterator[Frame],
) -> None:
    """Write Agora's packets. The config and payloads, which they lack, go in a folder beside."""

    def samples() -> Iterator[Samples]:
        for frame in frames:
            write_payloads(outputs, truth_folder(out), config.cell, frame)
            yield frame.iq

    write_config(outputs, truth_folder(out), config)
    write_pcap(outputs.file(out), fronthaul, samples())


def _write_oran(outputs: AtomicFiles, out: Path, config: NrConfig, frames: Iterator[Frame]) -> None:
    """Write O-RAN's packets, with any downlink as a `Baseband` on the CPU forms it."""
    slots, cell = with_truth(outputs, truth_folder(out), config, frames), config.cell
    if not cell.sends:
        write_capture(outputs.file(out), config, slots, None)
        return
    with Baseband(config.config, direction="down", devices="cpu") as baseband:
        rows = [cell.received_symbols.index(symbol) for symbol in cell.pilot_symbols]

        def precode(slot: Frame, number: int) -> Any:
            assert slot.downlink_payload is not None
            blocks = split_blocks(cell.pdsch, slot.downlink_payload)
            return baseband.downlink(blocks, slot.iq[rows], slot=number)

        write_capture(outputs.file(out), config, slots, precode)


def _files_in(folder: Path) -> list[Path]:
    return [path for pattern in _WRITTEN for path in sorted(folder.glob(pattern))]
