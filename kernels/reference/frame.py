"""A whole frame through any set of kernels, in order and with no scheduler."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.interface import (
    Bytes,
    Call,
    KernelSet,
    Place,
    aligned_bytes,
    downlink_record,
    uplink_record,
)
from megastation.kernels.reference.arrays import Array


class FrameResults(NamedTuple):
    uplink: Array  # an `uplink_record` per uplink data symbol, or None
    downlink: Array  # a `downlink_record` per D symbol, or None
    estimates: list[Bytes]  # for `KernelSet.channel`
    demodulated: list[Bytes]  # per uplink data symbol, for `KernelSet.symbols` and `llr`
    operands: dict[tuple[str, int, int], Bytes]  # every result, by opcode, symbol and part


def first_symbol_cell(cell: Cell) -> Cell:
    """Only the pilots, the user pilots and the first uplink data symbol."""
    schedule = "P" * len(cell.pilot_symbols) + "U" * (cell.uplink_user_pilots + 1)
    return replace(cell, schedule=schedule, downlink=None, downlink_user_pilots=0, reference=None)


def process_frame(
    kernels: KernelSet,
    cell: Cell,
    iq: Array,
    downlink_payload: Array = None,
    zf_parts: int = 1,
    served: Array = None,
    calibration: Array = None,
) -> FrameResults:
    """`iq` is int16 [received symbol][antenna][sample][I, Q]; the payload [symbol][user][byte].

    `served` is for a cell with `spatial_streams`, and `calibration` for one with a `reference`.
    """
    workspace = aligned_bytes(kernels.workspace_bytes)
    operands: dict[tuple[str, int, int], Bytes] = {}

    def run(opcode: str, symbol: int, *sources: Array, part: int = 0) -> Bytes:
        result = operands[opcode, symbol, part] = aligned_bytes(
            kernels.result_bytes(opcode, symbol, part)
        )
        spaces = (*(source.reshape(-1).view(np.uint8) for source in sources), result)
        *places, target = (Place(index, 0, space.size) for index, space in enumerate(spaces))
        chain = kernels.bind([Call(opcode, symbol, part, tuple(places), target)])
        chain(workspace, spaces, np.zeros(1))
        return result

    def records(results: list[Bytes], record: np.dtype[np.void]) -> Array:
        return np.concatenate([result[: record.itemsize] for result in results]).view(record)

    samples = dict(zip(cell.received_symbols, iq, strict=True))
    estimates = [run("PilotFFT", symbol, samples[symbol]) for symbol in cell.pilot_symbols]
    sounded = [*estimates, served] if cell.spatial_streams else estimates
    weights = [run("ZF", cell.pilot_symbols[-1], *sounded, part=p) for p in range(zf_parts)]

    def equalise(symbol: int, *phases: Bytes) -> Bytes:
        return run("EqDemodul", symbol, run("UpFFT", symbol, samples[symbol]), *weights, *phases)

    uplink = downlink = None
    demodulated: dict[int, Bytes] = {}
    if cell.uplink:
        pilots = cell.symbols("U")[: cell.uplink_user_pilots]
        phases = [equalise(symbol) for symbol in sorted({*pilots[:1], *pilots[-1:]})]
        demodulated = {symbol: equalise(symbol, *phases) for symbol in cell.uplink_data_symbols}
        decoded = [run("Decode", symbol, soft) for symbol, soft in demodulated.items()]
        uplink = records(decoded, uplink_record(cell))
    if cell.downlink:
        payloads = dict(zip(cell.downlink_data_symbols, downlink_payload, strict=True))
        sent, gains = [], [calibration] if cell.reference else []
        for symbol in cell.symbols("D"):
            coded = [run("Encode", symbol, payloads[symbol])] if symbol in payloads else []
            grid = run("Precode", symbol, run("Modul", symbol, *coded), *weights, *gains)
            sent.append(run("iFFT", symbol, grid))
        downlink = records(sent, downlink_record(cell))
    return FrameResults(uplink, downlink, estimates, list(demodulated.values()), operands)
