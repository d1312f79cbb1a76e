"""How well each user of an NR cell was received. A block is a transport block."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.bands import cut_bands
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.coding import encode_transport, pack, unpack
from megastation.kernels.nr.interpolation import MOST_QUIET
from megastation.kernels.nr.receive import sounding_of
from megastation.kernels.nr.slot import control_record
from megastation.kernels.nr.transmit import data_points
from megastation.kernels.reference import evm_power
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.modulation import fit_points
from megastation.report.quality import Meters, Reception
from megastation.report.sinr import Equaliser, Meter, Powers, without_dropped
from megastation.traffic.nr.generator import receive_downlink
from megastation.traffic.nr.slots import Slot, split_blocks
from megastation.workloads.nr import NrWorkload


def _reception(
    direction: str,
    blocks: Sequence[Bytes],
    crc_ok: Sequence[bool],
    truth: Bytes | None,
    meters: Meters,
    moments: Powers,
) -> Reception:
    sizes, bit_errors, block_errors = np.array([len(block) for block in blocks]), None, None
    if truth is not None:
        bit_errors = block_errors = np.zeros(len(blocks), np.int64)
        if (difference := np.concatenate(blocks) ^ truth).max():
            wrong = np.bitwise_count(difference)
            bit_errors = np.add.reduceat(wrong, sizes.cumsum() - sizes, dtype=np.int64)
            block_errors = np.minimum(bit_errors, 1)
    failed = 1 - np.array(crc_ok, np.int64)
    return Reception(direction, 1, 8 * sizes, failed, bit_errors, block_errors, meters, moments)


def _fits(
    channels: Sequence[SharedChannel], truth: Bytes, versions: Array, points: Sequence[Array]
) -> Powers:
    """[user][moment], against the points that were sent."""
    fits = []
    for c, block, rv, heard in zip(
        channels, split_blocks(channels, truth), versions, points, strict=True
    ):
        sent = data_points(c, encode_transport(c.transport, unpack(block), int(rv)))
        fits.append(fit_points(heard, sent.T.ravel()))
    return np.array(fits, np.float64)


@lru_cache(maxsize=64)
def slot_meters(cell: NrCell) -> Meters:
    bands, meters = cut_bands(cell.uplink), []
    for user, channel in enumerate(cell.pusch):
        own = [band for band in bands if any(layer.user == user for layer in band.layers)]
        soundings = [sounding_of(cell.pusch, band) for band in own]
        # The band with the most layers has most of the error.
        worst = max(soundings, key=lambda s: (len(s.band.layers), len(s.band.subcarriers)))
        spans, layers = worst.spans(cell.interpolate_time) or [worst.mean()], len(worst.band.layers)
        shares = tuple(round(worst.error_share(span), 3) for span in spans)
        probes = sum(s.pilot_gain / s.noise_mean(cell.antennas) for s in soundings)
        meter = Meter(
            Equaliser(cell.antennas, layers, "MMSE" if layers > 1 else "ZF", shares, True),
            channel.transport.bits_per_point,
            points=channel.transport.points,
            estimates=sum(len(band.tiles) for band in own) * len(worst.occasions) * 2,
            noise_samples=probes * MOST_QUIET,
        )
        meters.append(meter)
    return Meters(meters)


def uplink_slot(workload: NrWorkload, slot: Slot, output: Bytes) -> Reception:
    """EVM is exact given the truth and saved symbols, and otherwise an estimate."""
    cell, records = workload.cell, workload.plan.results(output).uplink
    fields = (record.item() for record in records)
    decisions, predicted, heard, _, _, crc_ok, _, blocks = zip(*fields, strict=True)
    seen, orders = np.array(decisions), np.array([c.transport.bits_per_point for c in cell.pusch])
    for order in set(orders.tolist()):
        seen = np.where(orders == order, evm_power(seen, order), seen)
    moments = np.array([predicted, seen, heard]).T
    moments[:, 0] = without_dropped(moments[:, 0], moments[:, 2])
    if slot.uplink_payload is not None and "symbols" in workload.save:
        versions = slot.control.view(control_record(cell))["users"]["rv"][0]
        points = workload.saved("symbols", output)
        moments = np.hstack([moments, _fits(cell.pusch, slot.uplink_payload, versions, points)])
    return _reception("up", blocks, crc_ok, slot.uplink_payload, slot_meters(cell), moments)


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
    moments = _fits(cell.pdsch, truth, versions, [user.points for user in users])
    blocks = [pack(user.bits) for user in users]
    return _reception("down", blocks, [user.ok for user in users], truth, Meters(), moments)
