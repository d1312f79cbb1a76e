"""How well each user of an NR cell was received. A block is a transport block."""

from collections.abc import Sequence

import numpy as np

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import SharedChannel
from megastation.kernels.nr.coding import encode_transport, pack, unpack
from megastation.kernels.nr.slot import control_record
from megastation.kernels.nr.transmit import data_points
from megastation.kernels.reference import evm_power
from megastation.kernels.reference.arrays import Array, power
from megastation.report.quality import Powers, Reception
from megastation.traffic.nr.generator import receive_downlink
from megastation.traffic.nr.slots import Slot, split_blocks
from megastation.workloads.nr import NrWorkload


def _reception(
    direction: str,
    blocks: Sequence[Bytes],
    crc_ok: Sequence[bool],
    truth: Bytes | None,
    error: Powers,
    noise: Powers,
) -> Reception:
    sizes, bit_errors, block_errors = np.array([len(block) for block in blocks]), None, None
    if truth is not None:
        bit_errors = block_errors = np.zeros(len(blocks), np.int64)
        if (difference := np.concatenate(blocks) ^ truth).max():
            wrong = np.bitwise_count(difference)
            bit_errors = np.add.reduceat(wrong, sizes.cumsum() - sizes, dtype=np.int64)
            block_errors = np.minimum(bit_errors, 1)
    failed = 1 - np.array(crc_ok, np.int64)
    return Reception(direction, 1, 8 * sizes, failed, bit_errors, block_errors, error, noise)


def _true_errors(
    channels: Sequence[SharedChannel], truth: Bytes, versions: Array, points: Sequence[Array]
) -> Powers:
    errors = []
    for c, block, rv, heard in zip(
        channels, split_blocks(channels, truth), versions, points, strict=True
    ):
        sent = data_points(c, encode_transport(c.transport, unpack(block), int(rv)))
        errors.append(power(heard - sent.T.ravel()).mean())
    return np.array(errors, np.float64)


def uplink_slot(workload: NrWorkload, slot: Slot, output: Bytes) -> Reception:
    """EVM is exact given the truth and saved symbols, and otherwise an estimate."""
    cell, records = workload.cell, workload.plan.results(output).uplink
    fields = (record.item() for record in records)
    decisions, predicted, _, _, crc_ok, _, blocks = zip(*fields, strict=True)
    seen, orders = np.array(decisions), np.array([c.transport.bits_per_point for c in cell.pusch])
    for order in set(orders.tolist()):
        seen = np.where(orders == order, evm_power(seen, order), seen)
    error = noise = np.maximum(predicted, seen)
    if slot.uplink_payload is not None and "symbols" in workload.save:
        versions = slot.control.view(control_record(cell))["users"]["rv"][0]
        points = workload.saved("symbols", output)
        error = _true_errors(cell.pusch, slot.uplink_payload, versions, points)
    return _reception("up", blocks, crc_ok, slot.uplink_payload, error, noise)


def downlink_slot(
    workload: NrWorkload, slot: Slot, output: Bytes, snr_db: float, seed: int
) -> Reception:
    cell, samples, truth = (
        workload.cell,
        workload.plan.results(output).downlink,
        slot.downlink_payload,
    )
    assert samples is not None and truth is not None
    users = receive_downlink(cell, slot, samples, snr_db, seed)
    versions = slot.control.view(control_record(cell))["users"]["downlink_rv"][0]
    error = _true_errors(cell.pdsch, truth, versions, [user.points for user in users])
    blocks = [pack(user.bits) for user in users]
    return _reception("down", blocks, [user.ok for user in users], truth, error, error)
