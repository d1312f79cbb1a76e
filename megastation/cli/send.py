"""`megastation send`."""

import errno
import signal
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from numpy.typing import NDArray

from megastation.cli import options
from megastation.cli.console import note, print_json
from megastation.cli.options import TRAFFIC, flag, switch
from megastation.cli.progress import TerminalProgress
from megastation.inputs.base import check_memory
from megastation.inputs.rings import DEFAULT_FRAMES, DEFAULT_SNR_DB
from megastation.kernels.checks import check_count
from megastation.report.report import FORMAT
from megastation.settings.run import MOST_FRAMES, check_milliseconds
from megastation.traffic.agora.files import read_frames
from megastation.traffic.cells import load_cell
from megastation.traffic.fronthaul.packets import Fronthaul, Samples
from megastation.traffic.fronthaul.ports import Endpoint, Ports, parse_endpoint
from megastation.traffic.sources import implied_settings, is_capture
from megastation.traffic.standards import generator_of
from megastation.traffic.truth import sent_frames

LONGEST_FRAME_MS = 60_000
MOST_RING_BYTES = 2 * 2**30


def send(
    cell: Annotated[str, typer.Argument(help=options.CELL_HELP)],
    to: Annotated[str, flag(TRAFFIC, "HOST:PORT", "The baseband, and its first radio's port.")],
    set: options.Set = None,
    input: Annotated[
        Path | None, flag(TRAFFIC, "PATH", "Agora data files or a capture.", "generated")
    ] = None,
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
    """Be a radio unit: send frames as Agora's UDP packets."""
    config = load_cell(cell, options.overrides(set), direction, implied_settings(input))
    fronthaul = Fronthaul.of(config)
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
    target = parse_endpoint(to, fronthaul.baseband_port, fronthaul.radios)
    if not target.port:
        raise ValueError(f"to is {to}; it needs a port above 0")
    check_memory([config.cell], [1])
    for text in config.notes:
        note(text)

    count = frames or min(config.config.get("max_frame", 0), MOST_FRAMES)
    if input is None:
        noise = DEFAULT_SNR_DB if snr is None else snr
        generator = generator_of(
            config.cell, noise, channel, seed, impair=options.impairments(impair)
        )
        samples: Iterable[Samples] = (
            generator.frame(index).iq for index in range(sent_frames(config.cell))
        )
    else:
        samples = _read(input, fronthaul)
    ring = _ring(fronthaul, islice(samples, count or None))
    count = count or (len(ring) if input else DEFAULT_FRAMES)

    from megastation.traffic.fronthaul.sender import Sender, Transmitter  # it loads Numba

    ports = _own_ports(fronthaul, target)
    with closing(ports), TerminalProgress() as progress, _interruptions() as interrupted:
        transmitter = Transmitter(fronthaul, ports, target, uplink=True)
        sender = Sender(fronthaul, transmitter, seconds, slow_start)

        def goes_on() -> bool:
            progress.advance()
            return not interrupted

        progress.count("Sending", count)
        sender.play(ring, count, goes_on)
    where = target.describe(fronthaul.radios)
    if not transmitter.sent:
        raise OSError(f"the system refused every packet to {where}; is there a route to it?")
    rate = transmitter.sent / sender.seconds
    summary: dict[str, Any] = {
        "format": FORMAT,
        "mimo": config.cell.mimo,
        "to": where,
        "frames": sender.frames,
        "packets": transmitter.sent,
        "unsent_packets": transmitter.unsent,
        "packet_bytes": fronthaul.packet_bytes,
        "seconds": sender.seconds,
        "packets_per_s": rate,
        "gbit_per_s": rate * fronthaul.packet_bytes * 8e-9,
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
    if config.cell.downlink:
        print(f"{sender.downlink_packets:,} downlink packets came back")


def _read(path: Path, fronthaul: Fronthaul) -> Iterable[Samples]:
    if not is_capture(path):
        return (frame.iq for frame in read_frames(path, fronthaul.cell))
    from megastation.traffic.fronthaul.capture import captured_frames

    return captured_frames(path, fronthaul)


def _ring(fronthaul: Fronthaul, frames: Iterable[Samples]) -> Sequence[NDArray[np.uint8]]:
    """Packed before the clock starts."""
    ring: list[NDArray[np.uint8]] = []
    for iq in frames:
        if len(ring) * iq.nbytes > MOST_RING_BYTES:
            raise ValueError(
                f"the distinct frames pass the limit of {MOST_RING_BYTES / 2**30:g} GiB; "
                f"pass --frames {len(ring)} or fewer"
            )
        ring.append(fronthaul.payloads(iq))
    return ring


def _own_ports(fronthaul: Fronthaul, target: Endpoint) -> Ports:
    """Agora's baseband takes packets only from the config's ports, and answers to them."""
    anywhere = "::" if ":" in target.host else "0.0.0.0"
    own = Endpoint(target.family, target.host if target.is_loopback else anywhere, 0)
    first, radios = fronthaul.radio_port, fronthaul.radios
    if first + radios <= 2**16 and abs(first - target.port) >= radios:
        try:
            return Ports(own._replace(port=first), radios)
        except OSError as error:
            if error.errno not in (errno.EADDRINUSE, errno.EACCES):
                raise
    note(f"bs_rru_port {first} is not free, so packets leave from others")
    return Ports(own, radios)


@contextmanager
def _interruptions() -> Iterator[list[int]]:
    """The first Ctrl-C or SIGTERM is only noted, so that the frame in hand is finished."""
    caught: list[int] = []

    def catch(number: int, _: object) -> None:
        caught.append(number)
        signal.signal(number, signal.default_int_handler)

    handlers = {number: signal.signal(number, catch) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
