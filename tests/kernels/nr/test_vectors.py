"""The reference and the kernels against other implementations' answers."""

import numpy as np
import pytest

from megastation.kernels.cell import MODULATIONS
from megastation.kernels.nr import ofdm
from megastation.kernels.nr.assignment import assignment_of
from megastation.kernels.nr.cell import (
    Carrier,
    CsiRs,
    Dmrs,
    Grant,
    NrCell,
    PtRs,
    Reserved,
    SharedChannel,
)
from megastation.kernels.nr.coding import decode_transport, encode_transport, pack, recover_rate
from megastation.kernels.nr.cpu.kernel_set import TunedNrKernels
from megastation.kernels.nr.cpu.ldpc import HostDecoder
from megastation.kernels.nr.crc import crc
from megastation.kernels.nr.modulation import demap, modulate
from megastation.kernels.nr.receive import receive
from megastation.kernels.nr.reference import ReferenceNrKernels
from megastation.kernels.nr.reference_signals import csi_rs_grid
from megastation.kernels.nr.samples import join_slot
from megastation.kernels.nr.sequences import gold
from megastation.kernels.nr.shared_channel import Kind
from megastation.kernels.nr.transmit import slot_grid
from megastation.kernels.nr.transport import Transport, transport_block_size
from tests.kernels.nr.slots import Slot, cases, fading, grid_to_iq, run_slot, through

NAMES = {bits: name for name, bits in MODULATIONS.items()}


def close(ours, theirs):
    return ours.shape == theirs.shape and np.abs(ours - theirs).max() < 1e-6


def pdsch(case):
    carrier = Carrier(
        (case["scs_khz"] // 15).bit_length() - 1,
        case["prbs"],
        case.get("fft", 0),
        case.get("carrier_hz", 0),
    )
    dmrs = Dmrs(
        case["dmrs_type"],
        position=case["type_a_position"],
        additional=case["additional_position"],
        groups_without_data=case["cdm_groups_without_data"],
        n_id=case["n_id"],
        n_scid=case["n_scid"],
    )
    grant = Grant(
        case["n_prb"],
        case["first_prb"],
        range(case["layers"]),
        modulation=NAMES[case.get("qm", 2)],
        rate=case.get("rate", 0.5),
        rnti=case["rnti"],
        n_id=case["n_id"],
        dmrs=dmrs,
        ptrs=case["ptrs"] and PtRs(*(case["ptrs"][key] for key in ("l", "k", "re_offset"))),
    )
    return SharedChannel(carrier, grant, downlink=True)


def pusch(case):
    known = case["dmrs"]
    dmrs = Dmrs(
        known["type"],
        known["length"],
        additional=known["additional_position"],
        groups_without_data=known["groups_without_data"],
        n_id=known["n_id"],
        n_scid=known["n_scid"],
    )
    coding = {key: case[key] for key in ("mcs", "mcs_table", "rnti")}
    grant = Grant(case["prbs"], 0, known["ports"], n_id=case["n_cell_id"], dmrs=dmrs, **coding)
    assert list(grant.dmrs_symbols) == known["symbols"]
    return SharedChannel(Carrier(1, case["prbs"]), grant)


def test_crc(shared):
    for case in cases(shared, "crc"):
        assert np.array_equal(crc(case["bits"], case["poly"]), case["crc"])


def test_gold(shared):
    for case in cases(shared, "gold"):
        assert np.array_equal(gold(case["c_init"], 2000), case["bits"])


def test_modulation(shared):
    for case in cases(shared, "modulation"):
        assert close(modulate(case["bits"], case["qm"]), case["symbols"])
        assert np.array_equal(demap(case["symbols"], 0.1, case["qm"]) < 0, case["bits"])


def test_transport_block_sizes(shared):
    for case in cases(shared, "tbs"):
        sizes = case["re_per_prb"], case["prbs"], case["qm"], case["rate_x1024"] / 1024
        assert transport_block_size(*sizes, case["layers"]) == case["tbs"]


def test_transport_channel(shared):
    """The four redundancy versions of a block follow each other, and together they decode."""
    parts = []
    for case in cases(shared, "dlsch"):
        keys = "tbs", "rate", "g", "qm", "layers", "tbs_lbrm"
        transport, rv = Transport(*(case[key] for key in keys)), case["rv"]
        assert (transport.buffer_bits, list(transport.lengths)) == (case["n_cb"], case["e"])
        assert np.array_equal(encode_transport(transport, case["payload"], rv), case["coded"])
        parts = [*parts[:rv], recover_rate(transport, 4 - 8.0 * case["coded"], rv)]
        combined = sum(parts)
        # Without noise, soft bits cancel only if a version is put in the wrong place.
        assert len(parts) == rv + 1 and np.array_equal(abs(combined), sum(map(abs, parts)))
        decoded = decode_transport(transport, combined, HostDecoder(30))
        assert decoded.ok and np.array_equal(decoded.bits, case["payload"])


def test_pdsch_reference_signals(shared):
    for case in cases(shared, "pdsch_reference_signals"):
        channel = pdsch(case)
        assert close(channel.pilots(case["slot"]), case["grid"])
        for kind in Kind.DATA, Kind.PTRS:
            assert np.array_equal(channel.kinds == kind, case["kind"][0] == kind)


def test_csi_rs(shared):
    for case in cases(shared, "csi_rs"):
        csi_rs = CsiRs(case["symbol"], case["k0"], case["density"], case["n_id"])
        assert close(csi_rs_grid(csi_rs, case["prbs"], case["slot"]), case["grid"])


@pytest.mark.parametrize("index", range(3))
def test_pdsch_slots(shared, index):
    case = cases(shared, "pdsch_slots")[index]
    channel, slot = pdsch(case), case["slot"]
    modem = channel.carrier.numerology, case["fft"], slot
    assert list(ofdm.prefixes(*modem)) == case["cp"]
    grid = slot_grid(channel, case["payload"], slot)
    assert close(grid, case["grid"])
    assert close(ofdm.ofdm_modulate(grid, *modem, case["carrier_hz"]), case["waveform"])
    heard = ofdm.ofdm_demodulate(case["waveform"], grid.shape[-1], *modem, case["carrier_hz"], 3)
    (user,) = receive([channel], heard, slot)
    assert user.ok and np.array_equal(user.bits, case["payload"])


@pytest.mark.parametrize("index", range(8))
def test_pusch_slots(shared, index):
    case = cases(shared, "pusch_slots")[index]
    channel, slot, grid = pusch(case), case["slot"], case["grid"]
    assert close(slot_grid(channel, case["payload"], slot), grid)
    (user,) = receive([channel], grid, slot, decoder=HostDecoder())
    assert user.ok and np.array_equal(user.bits, case["payload"])


def test_a_slot_with_an_ssb_and_an_overhead(shared):
    slot = np.load(shared / "recordings" / "helix_slot.npz")
    grant = Grant(
        145,
        modulation="256QAM",
        rate=900 / 1024,
        n_id=225,
        dmrs=Dmrs(2, additional=0, groups_without_data=1, n_id=1),
        ptrs=PtRs(1, 2, 0),
        overhead=6,
        reserved=(Reserved(62, 21, 8, 4),),
    )
    channel = SharedChannel(Carrier(4, 145), grant, downlink=True)
    assert np.array_equal(encode_transport(channel.transport, slot["payload"]), slot["coded"])
    (user,) = receive([channel], slot["grid"][None], decoder=HostDecoder())
    assert user.ok and np.array_equal(user.bits, slot["payload"])


def run_vector(kind, cell, heard, slot, payload=()):
    """A grid [antenna][symbol][subcarrier] through a set of kernels, as time samples."""
    scale = np.float32(0.1 * cell.carrier.fft_size**0.5 / heard.std())
    iq = grid_to_iq(cell, heard * scale, slot)[list(cell.received_symbols)]
    assignment = assignment_of(cell)
    inputs = {"control": assignment.control(slot), "iq": iq, "payload": payload}
    return run_slot(kind(assignment.plan), Slot(assignment, inputs, slot, None, [], []))[0]


@pytest.mark.parametrize("kind", [ReferenceNrKernels, TunedNrKernels])
@pytest.mark.parametrize("index", range(8))
def test_the_kernels_decode_pusch_slots_on_64_antennas(shared, index, kind):
    case, rng = cases(shared, "pusch_slots")[index], np.random.default_rng(index)
    channel, grid = pusch(case), case["grid"]
    heard = through(rng, fading(rng, 64, len(grid), grid.shape[-1]), grid, snr_db=-3)
    cell = NrCell(64, channel.carrier, (channel.grant,))
    (user,) = run_vector(kind, cell, heard, case["slot"]).uplink
    assert user["decoded"] and np.array_equal(user["payload"], pack(case["payload"]))


@pytest.mark.parametrize("kind", [ReferenceNrKernels, TunedNrKernels])
@pytest.mark.parametrize("index", range(3))
def test_the_kernels_send_pdsch_slots(shared, index, kind):
    """Where each antenna hears one layer alone, zero-forcing changes only the level."""
    case = cases(shared, "pdsch_slots")[index]
    channel, slot = pdsch(case), case["slot"]
    cell = NrCell(case["layers"], channel.carrier, (channel.grant,), direction="down")
    sent = run_vector(kind, cell, cell.pusch[0].pilots(slot), slot, pack(case["payload"])).downlink
    ours, theirs = join_slot(cell, sent, slot) @ [1, 1j], case["waveform"]
    error = ours / np.linalg.norm(ours) - theirs / np.linalg.norm(theirs)
    assert np.linalg.norm(error) < 0.005
