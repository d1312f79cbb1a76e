"""Cells, their traffic, and a way to run a slot on any set of kernels."""

import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from megastation.kernels.interface import Call, Place, aligned_bytes
from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.cell import Carrier, CsiRs, Dmrs, Grant, NrCell, PtRs
from megastation.kernels.nr.coding import pack
from megastation.kernels.nr.cpu.ldpc import HostDecoder
from megastation.kernels.nr.multiplex import decode_uci, random_uci
from megastation.kernels.nr.receive import receive
from megastation.kernels.nr.samples import iq_to_grid, symbol_turns, to_samples
from megastation.kernels.nr.slot import Op
from megastation.kernels.nr.transmit import slot_grid
from megastation.kernels.reference.ofdm import quantise

_DOUBLE = Dmrs(type=2, length=2, groups_without_data=3, n_id=77, additional=0)
_SPARSE = Dmrs(groups_without_data=1, additional=2, position=3, n_scid=1)
CELLS = {
    # Unlike PRBs, layers and MCS, partial overlap, a gap, PT-RS, CSI-RS and a symbol phase.
    "odd": NrCell(
        7,
        Carrier(1, 27, carrier_hz=3.5012e9),
        (
            Grant(21, 0, (0, 1), mcs=24, mcs_table=2, rnti=9, ptrs=PtRs(2, 2, 1), tbs_lbrm=40000),
            Grant(9, 11, (2,), mcs=12, rnti=10, n_id=5, symbols=13),
            Grant(5, 17, (3,), mcs=3, rnti=11, ptrs=PtRs(1, 4, 3)),
            Grant(3, 24, (1,), mcs=0, mcs_table=3, rnti=12, symbols=10, dmrs=_SPARSE),
        ),
        (
            Grant(19, 1, (0, 1), mcs=19, rnti=9, first_symbol=1, symbols=13, ptrs=PtRs(4, 2, 0)),
            Grant(7, 13, (2,), mcs=9, rnti=10),
            Grant(5, 17, (3,), mcs=11, rnti=11),
            Grant(2, 25, (0,), mcs=2, rnti=12, dmrs=_SPARSE),
        ),
        "both",
        CsiRs(5, 1, 3, 99),
        harq=True,
    ),
    # All twelve ports, on a grid.
    "crowd": NrCell(
        26,
        Carrier(0, 9),
        tuple(
            Grant(9, 0, ports, mcs=14, rnti=user + 1, dmrs=_DOUBLE)
            for user, ports in enumerate([(0, 1, 6, 7), (2, 3, 8), (9,), (4, 11), (5, 10)])
        ),
        direction="both",
        input="grid",
    ),
    "single": NrCell(
        1,
        Carrier(3, 18, 768),
        (Grant(17, 1, modulation="16QAM", rate=0.4, ptrs=PtRs(), dmrs=Dmrs(additional=3)),),
        direction="both",
        interpolate_time=False,
        early_stop=False,
        iterations=4,
    ),
}
# Four pilots that must serve two ports, and downlink beams that jump where a neighbour starts.
_FEW = Dmrs(type=2, groups_without_data=3)
CELLS["narrow"] = NrCell(
    5,
    Carrier(1, 4),
    (
        Grant(1, 0, (0,), mcs=27, mcs_table=2, rnti=1, dmrs=_FEW),
        Grant(3, 1, (2,), mcs=27, mcs_table=2, rnti=2, dmrs=_FEW),
        Grant(2, 2, (4,), mcs=27, mcs_table=2, rnti=3, dmrs=_FEW),
    ),
    direction="both",
)
CELLS["given"] = replace(CELLS["odd"], direction="down", harq=False, beams_from="channel")
CELLS["any"] = replace(CELLS["odd"], most_layers=4)
CELLS["down"] = replace(CELLS["odd"], direction="down", harq=False)


def cases(shared, name):
    """Each case of a vector file, with its arrays among its parameters."""
    data = np.load(shared / "vectors" / f"{name}.npz")
    return [
        case | {key.partition("_")[2]: data[key] for key in data if key.startswith(f"{i}_")}
        for i, case in enumerate(json.loads(str(data["cases"])))
    ]


def gaussian(rng, *shape):
    return (rng.standard_normal((*shape, 2), np.float32) * 0.5**0.5).view(np.complex64)[..., 0]


def fading(rng, antennas, layers, subcarriers, spread=0.003):
    """[antenna][layer][subcarrier] of unit power. `spread` is a share of a symbol."""
    delays = np.linspace(0, 4 * spread, 8)
    powers = np.exp(-np.linspace(0, 4, 8))
    paths = np.exp(-2j * np.pi * np.outer(delays, np.arange(subcarriers)))
    gains = gaussian(rng, antennas, layers, 8) * np.sqrt(powers / powers.sum())
    return (gains @ paths).astype(np.complex64)


def grid_to_iq(cell, grid, slot=0):
    """The reverse of `iq_to_grid`."""
    turned = grid * symbol_turns(cell, slot)[:, None]
    return quantise(to_samples(cell, turned.swapaxes(0, 1)))


def through(rng, channel, layers, snr_db):
    """[layer][symbol][subcarrier] to [antenna][symbol][subcarrier]."""
    heard = (channel.transpose(2, 0, 1) @ layers.transpose(2, 0, 1)).transpose(1, 2, 0)
    return heard + gaussian(rng, *heard.shape) * np.float32(10 ** (-snr_db / 20))


class Slot(NamedTuple):
    assignment: Assignment
    inputs: dict
    number: int
    channel: np.ndarray
    uplink: list  # each user's bytes
    downlink: list
    uci: tuple = ()


def make_slot(
    plan, snr_db=30, slot=3, seed=0, rv=0, soft=(), drift=0, gains=1, cell=None, spoil=None
):
    """`seed` fixes the payloads; the channel and noise also depend on the slot. `cell` has other
    grants than the plan's, and `spoil` changes the grid that is heard."""
    cell = cell or plan.cell
    assignment = Assignment(plan, cell.pusch, cell.pdsch)
    data, air = np.random.default_rng(seed), np.random.default_rng([seed, slot])
    up, down = (
        [data.integers(0, 2, c.transport.size, np.uint8) for c in channels]
        for channels in (cell.pusch, cell.pdsch)
    )
    uci = random_uci(cell.pusch, [seed]) or [None] * cell.users
    grids = [
        slot_grid(c, bits, slot, rv, own) for c, bits, own in zip(cell.pusch, up, uci, strict=True)
    ]
    for grid, grant in zip(grids, cell.uplink, strict=True):
        if grant.ptrs:
            grid *= np.exp(1j * np.cumsum(air.normal(0, drift, 14)))[:, None]
    channel = fading(air, cell.antennas, cell.layers, cell.carrier.subcarriers)
    channel *= np.reshape(gains, (-1, 1))
    heard = through(air, channel, np.concatenate(grids), snr_db)
    if spoil:
        heard = spoil(air, channel, np.concatenate(grids), heard).astype(np.complex64)
    size = 1 if cell.input == "grid" else cell.carrier.fft_size**0.5
    scale = np.float32(0.1 * size / np.sqrt(cell.layers + 10 ** (-snr_db / 10)))
    inputs = {
        "control": assignment.control(slot, rv, not soft, rv),
        "iq": grid_to_iq(cell, heard * scale, slot)[list(plan.cell.received_symbols)],
        "payload": assignment.payload_input(
            np.concatenate([np.zeros(0, np.uint8), *map(pack, down)])
        ),
        "soft": assignment.soft_input(soft)
        if soft
        else np.full(plan.input_bytes["soft"], 77, np.int8),
    }
    if plan.input_bytes["channel"]:
        users = (channel[:, cell.first_layer(user) :] for user in range(cell.users))
        inputs["channel"] = assignment.channel_input(list(users))
    return Slot(
        assignment, inputs, slot, channel * scale, list(map(pack, up)), list(map(pack, down)), uci
    )


def poisoned(size):
    memory = aligned_bytes(size)
    memory[:] = 0xFF
    return memory


def run_slot(kernels, slot):
    """The results, and every operand by its name. Each runs on poisoned memory."""
    plan, operands = kernels.plan, {}
    for part, (array, offset, size) in enumerate(plan.loads):
        flat = np.ascontiguousarray(slot.inputs[array]).reshape(-1).view(np.uint8)
        operands[Op.LOAD, part] = flat[offset : offset + size].copy()
    for (opcode, part), names in plan.sources.items():
        operands[opcode, part] = poisoned(kernels.result_bytes(opcode, 0, part))
        spaces = tuple(operands[name] for name in (*names, (opcode, part)))
        *sources, result = (Place(i, 0, space.size) for i, space in enumerate(spaces))
        chain = kernels.bind([Call(opcode, 0, part, tuple(sources), result)])
        chain(poisoned(kernels.workspace_bytes), spaces, np.zeros(1))
    output = poisoned(plan.output_bytes)
    for name, (_, offset, size) in plan.stores.items():
        output[offset : offset + size] = operands[name]
    return slot.assignment.results(output), operands


def parts_of(opcode, operands):
    return [operand for name, operand in operands.items() if name[0] == opcode]


def users_decode(cell, slot, downlink, rv=0):
    """Each user's `Received`, through the uplink's channel and without noise."""
    sent, results = iq_to_grid(cell, downlink, slot.number), []
    for user, channel in enumerate(cell.pdsch):
        own = slot.channel[:, cell.first_layer(user) :][:, : channel.grant.layers]
        heard = np.einsum("alk,ask->lsk", own, sent)
        results += receive([channel], heard, slot.number, rv, decoder=HostDecoder())
    return results


def check_slot(kernels, slot, cell=None):
    """Both directions carry their payloads."""
    cell = cell or kernels.plan.cell
    results, operands = run_slot(kernels, slot)
    assert len(results.uplink) == cell.users * cell.decodes
    for record, sent in zip(results.uplink, slot.uplink, strict=False):
        assert record["decoded"] and record["failed_blocks"] == 0
        assert np.array_equal(record["payload"], sent)
    for record, channel, sent in zip(results.uplink, cell.pusch, slot.uci, strict=False):
        assert not sent or all(map(np.array_equal, decode_uci(channel, record["uci"] / 4), sent))
    if cell.sends:
        received = users_decode(cell, slot, results.downlink)
        for user, sent in zip(received, slot.downlink, strict=True):
            assert user.ok and np.array_equal(pack(user.bits), sent)
    return results, operands
