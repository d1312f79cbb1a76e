"""One launch for several symbols gives the bytes of a launch for each."""

from dataclasses import replace

import numpy as np
import pytest

from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.interface import round_up
from megastation.kernels.reference.packing import pack
from megastation.scheduler.instruction_unit import FrameShape, frame_program
from tests.kernels.cuda.cells import CELLS, ZF_PARTS, frame_of, run_frame
from tests.stand_ins.shim import ShimKernels, allocate, build
from tests.stand_ins.shim.runner import run_steps

pytestmark = pytest.mark.usefixtures("shim")


def in_a_row(operands):
    padded = [np.pad(each, (0, round_up(each.size) - each.size)) for each in operands]
    return allocate(sum(each.size for each in padded), np.concatenate(padded))


@pytest.mark.parametrize("name", ["odd", "time"])
def test_a_batch_gives_each_symbols_own_bytes(name):
    """The longer frames have the same modules. Spectra of the second are parted by padding."""
    cell = CELLS[name]
    cell = replace(cell, schedule=cell.schedule.replace("UD", "UUUDDD"))
    kernels, frame = CudaKernels(cell, ZF_PARTS, keep_symbols=True), frame_of(cell)
    single = run_frame(ShimKernels(kernels), frame).operands
    for symbol, iq in zip(cell.received_symbols, frame.iq, strict=True):
        single["Load", symbol, 0] = kernels.received(pack(iq, cell.iq_bits), cell.iq_bits)
    for symbol, payload in zip(cell.downlink_data_symbols, frame.downlink_payload, strict=True):
        single["Load", symbol, 0] = payload.ravel()
    symbols = cell.pilot_symbols, cell.symbols("U"), cell.symbols("D")
    pilots = cell.uplink_user_pilots, cell.downlink_user_pilots
    program = frame_program(FrameShape(len(cell.schedule), *symbols, *pilots, ZF_PARTS))

    alike = {}
    for index, opcode in enumerate(program.opcodes):
        if opcode not in ("Load", "Store"):
            length = len(program.sources[index]), program.strand_of[index].export_mask > 0
            alike.setdefault((opcode, length), []).append(index)
    tables = allocate(len(kernels.tables), np.frombuffer(kernels.tables, np.uint8))
    for indices in alike.values():
        keys = [program.name(index) for index in indices]
        sources = [
            in_a_row([single[program.name(source)] for source in dict.fromkeys(column)])
            for column in zip(*(program.sources[index] for index in indices), strict=True)
        ]
        sizes = [single[key].size for key in keys]
        result = allocate(sum(map(round_up, sizes)))
        scratch = allocate(sum(round_up(kernels.scratch_bytes(*key)) for key in keys))
        steps = kernels.batch_steps(*keys[0], len(keys))
        run_steps(build(kernels.module), steps, sources, result, scratch, tables)
        for key, size in zip(keys, sizes, strict=True):
            np.testing.assert_array_equal(result[:size], single[key], str(key))
            result = result[round_up(size) :]
    assert {opcode for (opcode, _), indices in alike.items() if len(indices) > 1} == {
        opcode for opcode, _ in alike
    }
