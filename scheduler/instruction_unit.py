"""The instruction unit: turns the shape of a MIMO frame into its program."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from megastation.scheduler.program import Node, Opcode, Program, ProgramBuilder

# The parts of Loads that bring neither samples nor payloads.
CHANNEL_LOAD, SERVED_LOAD, CALIBRATION_LOAD = 1, 2, 3


@dataclass(frozen=True)
class FrameShape:
    """Which symbols of a frame do what."""

    symbols: int
    pilots: Sequence[int]
    uplink: Sequence[int] = ()
    downlink: Sequence[int] = ()
    uplink_user_pilots: int = 0  # leading uplink symbols that track phase and hold no data
    downlink_user_pilots: int = 0
    zf_parts: int = 1
    seconds: float = 1e-3
    also_stored: Collection[str] = ()  # PilotFFT or EqDemodul, to see their results on the host
    knows_channel: bool = False
    selects_users: bool = False
    calibrates: bool = False


def frame_program(shape: FrameShape) -> Program:
    """Build an Agora frame's program. ZF also normalises the downlink's precoder."""
    builder = ProgramBuilder()

    def add(opcode: Opcode, *sources: Node) -> Node:
        node = builder.add(opcode, *sources)
        if opcode in shape.also_stored:
            builder.add(Opcode.STORE, node, part=1)
        return node

    def load(part: int, is_needed: bool) -> list[Node]:
        return [builder.add(Opcode.LOAD, part=part)] if is_needed else []

    estimates, served, gains = [], [], []
    for symbol in shape.pilots:
        builder.strand(symbol)
        if symbol == shape.pilots[-1]:
            served = load(SERVED_LOAD, shape.selects_users)
            gains = load(CALIBRATION_LOAD, shape.calibrates)
        known = load(CHANNEL_LOAD, shape.knows_channel)
        estimates.append(add(Opcode.PILOT_FFT, add(Opcode.LOAD), *known))
    weights = []
    for part in range(shape.zf_parts):
        if shape.zf_parts > 1:  # strands of their own, so that the parts can run side by side
            builder.strand(shape.pilots[-1])
        weights.append(builder.add(Opcode.ZF, *estimates, *served, part=part))

    tracking = shape.uplink[: shape.uplink_user_pilots]
    phases = []
    for symbol in sorted({*tracking[:1], *tracking[-1:]}):  # the phase is a line through these two
        builder.strand(symbol)
        spectrum = add(Opcode.UP_FFT, add(Opcode.LOAD))
        phases.append(builder.add(Opcode.EQ_DEMODUL, spectrum, *weights))

    for symbol in sorted([*shape.uplink[shape.uplink_user_pilots :], *shape.downlink]):
        builder.strand(symbol)
        if symbol in shape.uplink:
            spectrum = add(Opcode.UP_FFT, add(Opcode.LOAD))
            result = add(Opcode.DECODE, add(Opcode.EQ_DEMODUL, spectrum, *weights, *phases))
        else:
            has_data = symbol in shape.downlink[shape.downlink_user_pilots :]
            coded = [add(Opcode.ENCODE, add(Opcode.LOAD))] if has_data else []
            points = add(Opcode.MODUL, *coded)
            result = add(Opcode.IFFT, add(Opcode.PRECODE, points, *weights, *gains))
        add(Opcode.STORE, result)
    return builder.build(shape.symbols, shape.seconds)
