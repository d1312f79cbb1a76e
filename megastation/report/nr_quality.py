"""How well each user of an NR cell was received. A block is a transport block."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import SharedChannel
from megastation.kernels.nr.coding import encode_transport, pack, unpack
from megastation.kernels.nr.multiplex import UciBits, decode_uci
from megastation.kernels.nr.presence import has_sent, sharing_layers
from megastation.kernels.nr.transmit import data_points
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.modulation import fit_points
from megastation.kernels.verdict import LLR_SCALE
from megastation.report.nr_sinr import SlotMeters, error_powers, slot_moments
from megastation.report.quality import Meters, Powers, Reception, sinr_db
from megastation.traffic.nr.generator import receive_downlink
from megastation.traffic.nr.slots import Slot, split_blocks
from megastation.workloads.nr import NrWorkload


def _reception(
    channels: Sequence[SharedChannel],
    blocks: Sequence[Bytes],
    crc_ok: Sequence[bool],
    truth: Bytes | None,
    meters: Meters,
    moments: Powers,
    offsets: Powers | None = None,
) -> Reception:
    sizes, bit_errors, block_errors = np.array([len(block) for block in blocks]), None, None
    if truth is not None:
        bit_errors = block_errors = np.zeros(len(blocks), np.int64)
        if (difference := np.concatenate(blocks) ^ truth).any():
            wrong = split_blocks(channels, np.bitwise_count(difference))
            bit_errors = np.array([own.sum(dtype=np.int64) for own in wrong])
            block_errors = np.minimum(bit_errors, 1)
    failed = 1 - np.array(crc_ok, np.int64)
    counts = failed, bit_errors, block_errors
    direction, rntis = "down" if channels[0].downlink else "up", [c.grant.rnti for c in channels]
    return Reception(
        direction, 1, 8 * sizes, *counts, meters, moments, offsets=offsets, rntis=tuple(rntis)
    )


def _fits(
    channels: Sequence[SharedChannel],
    truth: Bytes,
    versions: Sequence[int],
    points: Sequence[Array],
    uci: Sequence[UciBits | None] = (),
) -> Powers:
    """`fit_points` for each user, as [user][moment], against the points that were sent."""
    fits = []
    blocks, uci = split_blocks(channels, truth), uci or [None] * len(channels)
    for c, block, rv, heard, own in zip(channels, blocks, versions, points, uci, strict=True):
        sent = data_points(c, encode_transport(c.transport, unpack(block), rv), own)
        fits.append(fit_points(heard, sent.T.ravel()))
    return np.array(fits, np.float64)


def uplink_slot(workload: NrWorkload, slot: Slot, output: Bytes) -> Reception:
    """One slot's uplink reception. EVM is exact given the truth and saved symbols."""
    pusch, carrier = slot.assignment.pusch, workload.cell.carrier
    records = [record.item() for record in slot.assignment.results(output).uplink]
    grants, antennas = [channel.grant for channel in pusch], workload.cell.antennas
    users = list(zip(records, grants, sharing_layers(grants), strict=True))
    powers = [error_powers(record, grant, antennas, layers) for record, grant, layers in users]
    senders = [has_sent(record, grant, antennas, layers) for record, grant, layers in users]
    moments = slot_moments(np.array(powers), senders)
    *_, turns, delays, _, _, _, _, crc_ok, _, blocks, _ = zip(*records, strict=True)
    hertz = (
        np.array(turns) / (2 * np.pi) * carrier.sample_rate / (carrier.fft_size + carrier.prefix)
    )
    offsets = np.stack([hertz, np.array(delays) * 1e6 / carrier.spacing_hz], axis=1)
    offsets[np.logical_not(senders)] = np.nan
    if workload.plan.knows_channel:  # the true channel holds the offset, so none is left to measure
        offsets[:, 0] = np.nan
    uci = [_uci_of(*user) for user in zip(pusch, records, senders, strict=True)]
    if slot.uplink_payload is not None and "symbols" in workload.save:
        points = workload.saved("symbols", output, slot.assignment)
        moments = np.hstack(
            [
                moments,
                _fits(pusch, slot.uplink_payload, slot.versions("up"), points, slot.uci or uci),
            ]
        )
    reception = _reception(
        pusch, blocks, crc_ok, slot.uplink_payload, SlotMeters(), moments, offsets
    )
    return _with_uci(reception, uci, slot.uci or uci) if any(uci) else reception


def _uci_of(channel: SharedChannel, record: Sequence[Any], is_heard: bool) -> UciBits | None:
    """A user's decoded control information, if its grant has any.

    A short field has no CRC and noise can look like one, so the user must also have been heard.
    """
    if not channel.grant.uci:
        return None
    return decode_uci(channel, record[-1] / LLR_SCALE * is_heard)


def _with_uci(
    reception: Reception, heard: Sequence[UciBits | None], sent: Sequence[UciBits | None]
) -> Reception:
    """Add the control information. For a user with no transport block, it decides the verdict."""
    failed = np.array(
        [
            sum(
                a is None or b is None or not np.array_equal(a, b)
                for a, b in zip(own or (), true or (), strict=True)
            )
            for own, true in zip(heard, sent, strict=True)
        ]
    )
    lost = np.where(np.equal(reception.block_bits, 0), np.minimum(failed, 1), 0)
    errors = None if reception.block_errors is None else reception.block_errors + lost
    blocks = np.maximum(reception.failed_blocks, lost)  # type: ignore[arg-type]
    uci = np.fromiter(heard, object)
    return replace(reception, uci=uci, failed_uci=failed, failed_blocks=blocks, block_errors=errors)


def downlink_slot(
    workload: NrWorkload, slot: Slot, output: Bytes, snr_db: float, seed: int
) -> Reception:
    samples, truth = slot.assignment.results(output).downlink, slot.downlink_payload
    assert samples is not None and truth is not None
    users = receive_downlink(workload.cell, slot, samples, snr_db, seed)
    points = [user.points for user in users]
    moments = _fits(slot.assignment.pdsch, truth, slot.versions("down"), points)
    blocks = [pack(user.bits) for user in users]
    return _reception(
        slot.assignment.pdsch, blocks, [user.ok for user in users], truth, Meters(), moments
    )


def by_rnti(reception: Reception) -> dict[int, tuple[bool, float | None]]:
    """Whether each user's block decoded, and its SINR."""
    assert reception.rntis and reception.failed_blocks is not None
    users = zip(reception.rntis, reception.failed_blocks, reception.noise_power, strict=True)
    return {rnti: (not failed, sinr_db(noise)) for rnti, failed, noise in users}
