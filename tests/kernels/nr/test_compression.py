"""SlotFFT on block floating point, in each set of kernels."""

from dataclasses import replace

import numpy as np
import pytest

import megastation
from megastation.devices.sim.nr_work import slot_work
from megastation.kernels.interface import Call, Place
from megastation.kernels.nr.cell import Carrier, Grant, NrCell
from megastation.kernels.nr.compression import Compression
from megastation.kernels.nr.cpu.kernel_set import TunedNrKernels
from megastation.kernels.nr.reference import ReferenceNrKernels
from megastation.kernels.nr.slot import Op, plan_of
from megastation.traffic.nr.config import load_nr_cell
from megastation.workloads.nr import NrWorkload
from tests.kernels.cuda.conftest import shim  # noqa: F401
from tests.kernels.nr.slots import check_slot, make_slot, poisoned
from tests.traffic.oran.packets import draw, section

PLAIN = NrCell(3, Carrier(1, 7), (Grant(7, ports=(0, 1), mcs=10),), input="grid")


def on_shim(plan):
    from megastation.kernels.nr.cuda.kernel_set import CudaNrKernels
    from tests.stand_ins.shim import ShimKernels

    return ShimKernels(CudaNrKernels(plan))


SETS = {"reference": ReferenceNrKernels, "cpu": TunedNrKernels, "cuda": on_shim}


def kernels_of(request, name, cell):
    if name == "cuda":
        request.getfixturevalue("shim")
    return SETS[name](plan_of(cell))


def spectra(kernels, iq):
    spaces = iq.reshape(-1).view(np.uint8).copy(), poisoned(kernels.result_bytes(Op.FFT, 0, 0))
    source, result = (Place(i, 0, space.size) for i, space in enumerate(spaces))
    chain = kernels.bind([Call(Op.FFT, 0, 0, (source,), result)])
    chain(poisoned(kernels.workspace_bytes), spaces, np.zeros(1))
    return spaces[1]


@pytest.mark.parametrize(
    ("name", "widths"), [("reference", range(1, 17)), ("cpu", range(1, 17)), ("cuda", [9])]
)
def test_a_packed_grid_gives_the_spectra_of_its_values(request, name, widths):
    plain, rng = kernels_of(request, name, PLAIN), np.random.default_rng(0)
    for width in widths:
        mantissas, shifts, values = draw(rng, 14 * 3 * 7, width, (0, 17 - width))
        packed = section(mantissas, shifts + 0x50, width)[4:]  # with reserved bits set
        kernels = kernels_of(request, name, replace(PLAIN, compression=f"bfp{width}"))
        ours = spectra(kernels, np.frombuffer(packed, np.uint8))
        assert np.array_equal(ours, spectra(plain, values.astype(np.int16)))


@pytest.mark.parametrize("name", SETS)
def test_values_far_beyond_int16_decode(request, name):
    kernels = kernels_of(request, name, cell := replace(PLAIN, compression="bfp9"))
    slot = make_slot(kernels.plan)
    packed = cell.packing.pack(slot.inputs["iq"])
    packed[..., 0] += 15 - packed[..., 0].max()
    assert cell.packing.unpack(packed).max() > 2**21
    check_slot(kernels, slot._replace(inputs=slot.inputs | {"iq": packed}))


def test_a_baseband_takes_packed_prbs_or_values():
    cell = {"antennas": 2, "users": 1, "prbs": 7, "compression": "bfp9"}
    users = megastation.Transmitter(cell, channel="flat", snr=30)
    grid = users.uplink(users.random_payload())
    packed = Compression(True, 9).pack(9e4 * grid[..., None].view(np.float32))
    with megastation.Baseband(cell, devices="cpu") as baseband:
        assert all(baseband.uplink(iq)[0].crc_ok for iq in (grid, packed))
        with pytest.raises(ValueError, match=r"PRB, byte\] as \(14, 2, 7, 28\)"):
            baseband.uplink(packed[..., 1:])


def test_the_models_link_carries_the_packed_bytes():
    def loaded(**keys):
        workload = NrWorkload(load_nr_cell("nr:64x4", keys).cell)
        works, opcodes = slot_work(workload), workload.program.opcodes
        return sum(w.result_bytes for w, op in zip(works, opcodes, strict=True) if op == Op.LOAD)

    assert loaded(input="grid") - loaded(compression="bfp9") == 14 * 64 * 273 * (48 - 28)
