"""What every set of NR kernels must do. The behaviours take kernels for the cell "any"."""

from dataclasses import replace

import numpy as np

from megastation.kernels.nr.cell import Dmrs, Grant, PtRs
from megastation.kernels.nr.records import MEASURED
from megastation.kernels.nr.reference import ReferenceNrKernels
from megastation.kernels.nr.slot import LLR_CLIP, Op
from megastation.kernels.nr.uci import Uci
from megastation.kernels.verdict import LLR_SCALE
from tests.kernels.nr.random_cells import random_grants
from tests.kernels.nr.slots import (
    check_slot,
    fading,
    gaussian,
    make_slot,
    parts_of,
    run_slot,
    through,
)


def _agree(a, b):
    return a.shape == b.shape and np.abs(a.astype(float) - b).sum() <= 0.5 * a.size


def agree_with_reference(kernels, snr_db=30, cell=None, **options):
    """Filters are solved in float32, so the two agree to well within the noise, and no closer."""
    plan, cell = kernels.plan, cell or kernels.plan.cell
    reference = ReferenceNrKernels(plan, keep_symbols=True)
    slot = make_slot(plan, snr_db, cell.carrier.slots - 1, drift=0.02, cell=cell, **options)
    (ours, operands), (theirs, wanted) = check_slot(kernels, slot, cell), run_slot(reference, slot)
    assignment, close = slot.assignment, 10 ** (-snr_db / 20) / 8

    def is_close(a, b):
        return np.linalg.norm(a - b) < close * np.linalg.norm(b)

    channels = (assignment.channels(parts_of(Op.ESTIMATE, each)) for each in (operands, wanted))
    assert all(map(is_close, *channels))
    if cell.sends:
        assert is_close(ours.downlink.astype(float), theirs.downlink)
    if not cell.decodes:
        return ours
    mine, others = ((assignment, parts_of(Op.DEMAP, each)) for each in (operands, wanted))
    assert all(map(is_close, kernels.symbols(*mine), reference.symbols(*others)))
    for a, b in zip(kernels.llr(*mine), reference.llr(*others), strict=True):
        assert _agree(a * LLR_SCALE, np.clip(b * LLR_SCALE, -LLR_CLIP, LLR_CLIP))
    for a, b in zip(ours.uplink, theirs.uplink, strict=True):
        assert abs(int(a["iterations"]) - int(b["iterations"])) <= 1
        assert _agree(a["uci"], b["uci"])
        for name in MEASURED.names:
            assert np.isclose(a[name], b[name], rtol=0.03, atol=1e-4), name
    for a, b in zip(ours.soft, theirs.soft, strict=True):
        assert _agree(a, b)
    return ours


def layers_that_each_reach_one_antenna_decode(kernels):
    """As through cables. It takes the cell "crowd", which has more antennas than looks."""

    def cabled(rng, channel, layers, _):
        wires = np.eye(*channel.shape[:2], dtype=np.complex64)[::-1, :, None]
        return through(rng, np.broadcast_to(wires, channel.shape), layers, 30)

    slot = make_slot(kernels.plan, spoil=cabled)
    assert all(user["decoded"] for user in run_slot(kernels, slot)[0].uplink)


def retransmissions_recover_a_block(kernels):
    """The first attempt is made by the reference, as if on a device that was then lost."""
    plan, snr_db = kernels.plan, 11
    first = run_slot(ReferenceNrKernels(plan), make_slot(plan, snr_db))[0]
    assert not first.uplink[0]["decoded"] and first.uplink[0]["failed_blocks"] > 0
    soft = first.soft
    for number, rv in enumerate((2, 3, 1), 4):
        slot = make_slot(plan, snr_db, number, rv=rv, soft=soft)
        alone = slot._replace(inputs=slot.inputs | {"control": slot.assignment.control(number, rv)})
        assert not run_slot(kernels, alone)[0].uplink[0]["decoded"]
        results = run_slot(kernels, slot)[0]
        soft = results.soft
        if results.uplink[0]["decoded"]:
            break
    assert results.uplink[0]["decoded"]
    assert np.array_equal(results.uplink[0]["payload"], slot.uplink[0])


def every_redundancy_version_is_sent_and_recovered(kernels):
    reference = ReferenceNrKernels(kernels.plan)
    for rv in 1, 2, 3:
        slot = make_slot(kernels.plan, slot=rv, rv=rv)
        ours, theirs = (run_slot(each, slot)[0] for each in (kernels, reference))
        assert np.abs(ours.downlink.astype(int) - theirs.downlink).mean() < 10
        for a, b in zip(ours.soft, theirs.soft, strict=True):
            assert np.abs(a.astype(int) - b).mean() < 0.5
        assert np.array_equal(ours.uplink[3]["payload"], slot.uplink[3])  # its rate is lowest


def silence_and_noise_fail_their_crcs(kernels):
    slot = make_slot(kernels.plan, snr_db=-40)
    extremes = np.where(slot.inputs["iq"] > 0, 32767, -32768).astype(np.int16)
    for iq in slot.inputs["iq"], np.zeros_like(extremes), extremes:
        results = run_slot(kernels, slot._replace(inputs=slot.inputs | {"iq": iq}))[0]
        for record in results.uplink:
            assert not record["decoded"] and record["failed_blocks"] > 0
            assert all(np.isfinite(record[name]) for name in MEASURED.names)


def a_silent_user_fails_alone(kernels):
    slot = make_slot(kernels.plan, gains=[1, 1, 0, 1, 1])
    records = run_slot(kernels, slot)[0].uplink
    assert [bool(record["decoded"]) for record in records] == [True, False, True, True]


def a_control_input_of_zeros_is_an_empty_slot(kernels):
    slot = make_slot(kernels.plan)
    empty = slot.inputs | {"control": np.zeros_like(slot.inputs["control"])}
    assert not run_slot(kernels, slot._replace(inputs=empty))[0].downlink.any()


def any_grants_go_through_the_same_kernels(kernels):
    for seed in range(3):
        agree_with_reference(kernels, 35, random_grants(kernels.plan.cell, seed), seed=seed)


def _impaired(turns, delays):
    """Also an interferer, an antenna that gives only noise, and the first user's carrier."""

    def spoil(rng, channel, layers, _):
        symbols, subcarriers = np.arange(14)[:, None], np.arange(layers.shape[-1])
        layers[0, :, len(subcarriers) // 2] += 3
        for layer, turn, delay in zip(layers, turns, delays, strict=True):
            layer *= np.exp(1j * (turn * symbols - 2 * np.pi * delay * subcarriers))
        other = fading(rng, len(channel), 1, len(subcarriers), 0.0003)
        layers = np.concatenate([layers, gaussian(rng, *layers[:1].shape)])
        heard = through(rng, np.concatenate([channel, other], axis=1), layers, 30)
        heard[1] = gaussian(rng, *heard[1].shape) * 3
        return heard

    return spoil


def impairments_are_met_alike(kernels):
    for additional, turns in (0, [0.07, -0.05, 0.02]), (2, [0.5, -0.3, 0.02]):
        dmrs, delays = Dmrs(additional=additional), [0.03, -0.03, 0]
        uplink = [Grant(n, 0, (p,), mcs=12, rnti=n, dmrs=dmrs) for p, n in enumerate((27, 16, 3))]
        cell = replace(kernels.plan.cell, uplink=uplink, downlink=(), direction="up")
        users = agree_with_reference(kernels, 20, cell, spoil=_impaired(turns, delays)).uplink
        assert np.allclose([user["turn"] for user in users], turns, atol=0.005)
        assert np.allclose([user["delay"] for user in users], np.add(delays, 0.003), atol=0.004)


def with_loud_interferer(rng, channel, layers, _):
    """It is 30 dB above each user."""
    other = fading(rng, len(channel), 1, layers.shape[-1], 0) * 10**1.5
    layers = np.concatenate([layers, gaussian(rng, *layers[:1].shape)])
    return through(rng, np.concatenate([channel, other], axis=1), layers, 25)


def an_interferer_that_hides_the_pilots_is_rejected(kernels):
    """The grants are wide and narrow, and start inside subbands."""
    # Here `make_slot`'s SNR only sets the level, which must leave room for the interferer.
    for seed, dmrs in enumerate((Dmrs(), Dmrs(2, length=2, additional=1))):
        places = (21, 1, (0,)), (21, 1, (1,)), (4, 22, (0,)), (2, 5, (2,))
        uplink = [Grant(*place, mcs=12, rnti=n, dmrs=dmrs) for n, place in enumerate(places)]
        cell = replace(kernels.plan.cell, uplink=uplink, downlink=(), direction="up")
        slot = make_slot(kernels.plan, -30, seed=seed, cell=cell, spoil=with_loud_interferer)
        ours = check_slot(kernels, slot, cell)[0].uplink
        theirs = check_slot(ReferenceNrKernels(kernels.plan), slot, cell)[0].uplink
        assert np.allclose([user["delay"] for user in ours], 0.003, atol=0.004)
        assert np.allclose(*([user["noise"] for user in each] for each in (ours, theirs)), rtol=0.1)


def a_lost_symbol_is_erased(kernels):
    def spoil(rng, channel, layers, heard):
        return heard * (np.arange(14) != 8)[:, None]

    spread = {"transform_precoding": True}
    uplink = [Grant(15, 0, (0, 1), mcs=20), Grant(12, 15, (0,), mcs=20, rnti=2, **spread)]
    cell = replace(kernels.plan.cell, uplink=uplink, downlink=(), direction="up")
    users = agree_with_reference(kernels, 30, cell, spoil=spoil).uplink
    assert all(user["noise"] < 0.01 for user in users)


def uci_and_transform_precoding_are_met_alike(kernels):
    late = Dmrs(symbols=(5, 9))
    spread = {"transform_precoding": True, "pi2_bpsk": True}
    slots = [
        [
            Grant(
                27, 0, (0,), mcs=1, uci=Uci(2, 20, 25, 2), dmrs=Dmrs(hopping="sequence"), **spread
            ),
            Grant(20, 3, (2, 3), mcs=16, rnti=2, uci=Uci(1, 14, 3), ptrs=PtRs()),
        ],
        [
            Grant(4, 0, (0,), mcs=12, uci=Uci(1), dmrs=Dmrs(additional=0, n_id=44), **spread),
            Grant(4, 0, (1,), mcs=0, rnti=2, dmrs=Dmrs(additional=0, n_id=44), **spread),
            Grant(5, 4, (0,), mcs=20, rnti=3, dmrs=Dmrs(length=2, hopping="group"), **spread),
            Grant(
                15,
                9,
                (0,),
                mcs=9,
                rnti=4,
                first_symbol=5,
                symbols=7,
                dmrs=late,
                uci=Uci(7, 40, 0, 4, 2),
            ),
            Grant(3, 24, (0,), mcs=4, rnti=5, uci=Uci(2, 11, 30, alone=True)),
        ],
    ]
    for uplink in slots:
        cell = replace(kernels.plan.cell, uplink=uplink, downlink=(), direction="up")
        agree_with_reference(kernels, 25, cell)


def one_prb_has_no_floor_on_a_flat_channel(kernels):
    """Both ports of a pair share its four pilots."""

    def flat(rng, channel, layers, _):
        return through(rng, fading(rng, *channel.shape, spread=0), layers, 45)

    uplink = [Grant(1, 3 * n, (0, 1), mcs=27, mcs_table=2, rnti=n, dmrs=Dmrs(2)) for n in range(9)]
    cell = replace(kernels.plan.cell, uplink=uplink, downlink=(), direction="up")
    slot = make_slot(kernels.plan, 45, cell=cell, spoil=flat)
    assert max(user["decision_error"] for user in check_slot(kernels, slot, cell)[0].uplink) < 3e-4


BEHAVIOURS = [
    one_prb_has_no_floor_on_a_flat_channel,
    uci_and_transform_precoding_are_met_alike,
    retransmissions_recover_a_block,
    every_redundancy_version_is_sent_and_recovered,
    silence_and_noise_fail_their_crcs,
    a_silent_user_fails_alone,
    a_control_input_of_zeros_is_an_empty_slot,
    any_grants_go_through_the_same_kernels,
    impairments_are_met_alike,
    an_interferer_that_hides_the_pilots_is_rejected,
    a_lost_symbol_is_erased,
]
