"""`megastation send`."""

import errno
from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

import typer

from megastation.cli import options
from megastation.cli.console import note, print_json
from megastation.cli.options import TRAFFIC, flag, switch
from megastation.cli.progress import TerminalProgress
from megastation.cli.signals import draining_on_signals
from megastation.inputs.base import Traffic, check_memory
from megastation.inputs.granted import generator_for
from megastation.inputs.timetabled import DEFAULT_FRAMES, DEFAULT_SNR_DB
from megastation.kernels.checks import check_count
from megastation.report.report import FORMAT
from megastation.settings.run import MOST_FRAMES, check_milliseconds
from megastation.traffic.agora.files import read_frames
from megastation.traffic.cells import CellConfig
from megastation.traffic.fronthaul.packets import Fronthaul, Samples
from megastation.traffic.fronthaul.pcap import is_pcap
from megastation.traffic.fronthaul.ports import Endpoint, Ports, parse_endpoint
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.schedule import GrantedConfig, grants_beside, with_grants
from megastation.traffic.oran import played
from megastation.traffic.oran.cells import as_received, as_replayed, as_sent
from megastation.traffic.oran.granted_played import granted
from megastation.traffic.oran.options import USUAL_PORT
from megastation.traffic.oran.rounds import round_of, with_file
from megastation.traffic.oran.truth import period_of
from megastation.traffic.sources import implied_settings, is_capture
from megastation.traffic.standards import AnyGenerator, generator_of, load_any_cell
from megastation.traffic.truth import sent_frames

LONGEST_FRAME_MS = 60_000
MOST_RING_BYTES = 2 * 2**30

Entry = TypeVar("Entry")


class _Radio(NamedTuple):
    """A radio unit that is ready to send Agora's or O-RAN's packets."""

    ports: Ports
    frames: int
    play: Callable[[int, Callable[[], bool]], None]
    sender: Any  # a `Sender` or a `SlotSender`
    transmitter: Any  # it counts what was `sent` and `unsent`
    packet_bytes: Callable[[], int]  # the mean


def send(
    cell: Annotated[str, typer.Argument(help=options.CELL_HELP)],
    to: Annotated[str, flag(TRAFFIC, "HOST:PORT", "The baseband, and its first radio's port.")],
    set: options.Set = None,
    input: Annotated[
        Path | None,
        flag(TRAFFIC, "PATH", "Agora's data files, NR slots, or a capture.", "generated"),
    ] = None,
    grants: options.Grants = None,
    direction: options.Direction = None,
    frames: Annotated[
        int | None,
        flag(TRAFFIC, "N", "Frames; the input repeats.", "the config's max_frame, or 100"),
    ] = None,
    frame_time: Annotated[
        float | None, flag(TRAFFIC, "MS", "From one frame to the next.", "air time")
    ] = None,
    slow_start: Annotated[
        bool, switch(TRAFFIC, "--slow-start", "Send the first 160 frames slowly, as Agora does.")
    ] = False,
    snr: options.Snr = None,
    channel: options.Channel = None,
    impair: options.Impair = None,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Be a radio unit: send frames as Agora's UDP packets, or NR slots as eCPRI."""
    config = load_any_cell(cell, options.overrides(set), direction, implied_settings(input))
    port, radios = USUAL_PORT, 1
    if isinstance(config, NrConfig):
        config = as_received(config, input) if input else as_sent(config)
    else:
        port, radios = (fronthaul := Fronthaul.of(config)).baseband_port, fronthaul.radios
    has_grants = grants or grants_beside(input)
    if isinstance(config, NrConfig) and input and is_pcap(input) and not has_grants:
        config = as_replayed(config)
    else:
        config = with_grants(config, grants, input)
    if frames is not None:
        check_count("frames", frames, 1, MOST_FRAMES)
    seconds = config.cell.frame_seconds
    if frame_time is not None:
        seconds = check_milliseconds("frame-time", frame_time)
        if frame_time > LONGEST_FRAME_MS:
            raise ValueError(f"frame-time is {frame_time:g}; the limit is {LONGEST_FRAME_MS} ms")
    if input is not None and (snr is not None or channel or impair):
        raise ValueError(
            "input cannot be used with snr, channel or impair, which shape generated traffic"
        )
    target = parse_endpoint(to, port, radios)
    if not target.port:
        raise ValueError(f"to is {to}; it needs a port above 0")
    check_memory([config.cell], [1])
    for text in config.notes:
        note(text)

    noise = DEFAULT_SNR_DB if snr is None else snr
    traffic = Traffic(noise, channel, seed, options.impairments(impair))
    how = frames, target, seconds, slow_start
    if isinstance(config, NrConfig):
        radio = _oran(config, input or traffic, *how)
    else:
        radio = _agora(config, input or traffic.generator(config.cell, 0), *how)
    with closing(radio.ports), TerminalProgress() as progress, draining_on_signals() as interrupted:

        def goes_on() -> bool:
            progress.advance()
            return not interrupted

        progress.count("Sending", radio.frames)
        radio.play(radio.frames, goes_on)
    where, sender, transmitter = target.describe(radios), radio.sender, radio.transmitter
    if not transmitter.sent:
        raise OSError(f"the system refused every packet to {where}; is there a route to it?")
    rate, size = transmitter.sent / sender.seconds, radio.packet_bytes()
    summary: dict[str, Any] = {
        "format": FORMAT,
        "mimo": config.cell.mimo,
        "to": where,
        "frames": sender.frames,
        "packets": transmitter.sent,
        "unsent_packets": transmitter.unsent,
        "packet_bytes": size,
        "seconds": sender.seconds,
        "packets_per_s": rate,
        "gbit_per_s": rate * size * 8e-9,
        "most_behind_ms": sender.most_behind * 1e3,
        "downlink_packets": sender.downlink_packets,
        "interrupted": bool(interrupted),
    }
    if json:
        print_json(summary)
        return
    print(f"Sent {sender.frames:,} frame(s) of {config.cell.mimo} to {where}")
    print(
        "{packets:,} packets in {seconds:.2f} s: {packets_per_s:,.0f} a second, "
        "{gbit_per_s:.2f} Gbit/s, at most {most_behind_ms:.1f} ms behind time".format(**summary)
    )
    if transmitter.unsent:
        print(f"The system refused {transmitter.unsent:,} more")
    if config.cell.direction != "up":
        print(f"{sender.downlink_packets:,} downlink packets came back")


def _agora(
    config: CellConfig,
    source: Path | AnyGenerator,
    frames: int | None,
    target: Endpoint,
    seconds: float,
    slow_start: bool,
) -> _Radio:
    from megastation.traffic.fronthaul.sender import PacketSockets, Sender  # it loads Numba

    fronthaul = Fronthaul.of(config)
    count = frames or min(config.config.get("max_frame", 0), MOST_FRAMES)
    if isinstance(source, Path):
        samples = _read(source, fronthaul)
    else:
        samples = (source.frame(index).iq for index in range(sent_frames(config.cell)))
    ring = _ring(map(fronthaul.payloads, islice(samples, count or None)), lambda each: each.nbytes)
    count = count or (len(ring) if isinstance(source, Path) else DEFAULT_FRAMES)
    ports = _own_ports(fronthaul, target)
    transmitter = PacketSockets(fronthaul, ports, target, uplink=True)
    sender = Sender(fronthaul, transmitter, seconds, slow_start)
    play = partial(sender.play, ring)
    return _Radio(ports, count, play, sender, transmitter, lambda: fronthaul.packet_bytes)


def _oran(
    config: NrConfig,
    source: Path | Traffic,
    frames: int | None,
    target: Endpoint,
    seconds: float,
    slow_start: bool,
) -> _Radio:
    from megastation.traffic.oran.sender import Outlet, Ring, SlotSender  # it loads Numba

    cell, period = config.cell, 0
    has_own_length = isinstance(source, Path) or getattr(config, "file", None)
    if isinstance(config, GrantedConfig):
        config = config if isinstance(source, Path) else with_file(config, source.seed)
        assert config.file is not None
        origin = source if isinstance(source, Path) else generator_for(source, cell, config.file)
        numbered, period = granted(origin, config), round_of(config)
    elif isinstance(source, Path):
        numbered = played.recorded(source, config, frames)
    else:
        air = source.snr_db, source.channel, source.seed
        generator = generator_of(cell, *air, first_slot=config.first_slot, impair=source.impair)
        numbered = played.numbered(config, map(generator.frame, range(cell.carrier.slots)))
    slots = _ring(islice(numbered, frames), lambda each: getattr(each[1], "nbytes", 0))
    if all(packed is None for _, packed in slots):
        raise ValueError(f"none of the {len(slots)} slot(s) to be sent has an uplink")
    ring = Ring(slots, period or period_of(slots[-1][0] + 1 - slots[0][0], config))
    count = frames or (len(slots) if has_own_length else DEFAULT_FRAMES)
    ports = Ports(_own_endpoint(target), 1)
    outlet, packetiser = Outlet(ports.sockets[0], may_block=True), played.packetiser_of(config)
    pace = seconds, slow_start, cell.sends
    sender = SlotSender(packetiser, cell.received_symbols, outlet, target[1:], *pace)
    play = partial(sender.play, ring)
    return _Radio(ports, count, play, sender, outlet, lambda: round(outlet.bytes / outlet.sent))


def _read(path: Path, fronthaul: Fronthaul) -> Iterable[Samples]:
    if not is_capture(path):
        return (frame.iq for frame in read_frames(path, fronthaul.cell))
    from megastation.traffic.fronthaul.capture import captured_frames

    return captured_frames(path, fronthaul)


def _ring(frames: Iterable[Entry], size_of: Callable[[Entry], int]) -> list[Entry]:
    """Pack all the distinct frames before the clock starts. They are then sent round and round."""
    ring, size = list[Entry](), 0
    for frame in frames:
        if size > MOST_RING_BYTES:
            raise ValueError(
                f"the distinct frames pass the limit of {MOST_RING_BYTES / 2**30:g} GiB; "
                f"pass --frames {len(ring)} or fewer"
            )
        ring.append(frame)
        size += size_of(frame)
    return ring


def _own_endpoint(target: Endpoint) -> Endpoint:
    anywhere = "::" if ":" in target.host else "0.0.0.0"
    return Endpoint(target.family, target.host if target.is_loopback else anywhere, 0)


def _own_ports(fronthaul: Fronthaul, target: Endpoint) -> Ports:
    """Bind the config's radio ports if possible.

    Agora's baseband accepts and answers only those.
    """
    own, first, radios = _own_endpoint(target), fronthaul.radio_port, fronthaul.radios
    if first + radios <= 2**16 and abs(first - target.port) >= radios:
        try:
            return Ports(own._replace(port=first), radios)
        except OSError as error:
            if error.errno not in (errno.EADDRINUSE, errno.EACCES):
                raise
    note(f"bs_rru_port {first} is not free, so packets leave from others")
    return Ports(own, radios)
