"""What every set of NR kernels must do. The behaviours take kernels for the cell "odd"."""

import numpy as np

from megastation.kernels.nr.reference import ReferenceNrKernels
from megastation.kernels.nr.slot import LLR_CLIP, Op, slot_control
from megastation.kernels.verdict import LLR_SCALE
from tests.kernels.nr.slots import check_slot, demapped, make_slot, run_slot


def agree_with_reference(kernels, snr_db=30):
    plan, cell = kernels.plan, kernels.plan.cell
    reference = ReferenceNrKernels(plan, keep_symbols=True)
    slot = make_slot(cell, snr_db, slot=cell.carrier.slots - 1, drift=0.02)
    (ours, operands), (theirs, wanted) = check_slot(kernels, slot), run_slot(reference, slot)
    channel = reference.channel(wanted[Op.ESTIMATE, 0])
    error = kernels.channel(operands[Op.ESTIMATE, 0]) - channel
    assert np.abs(error).max() < 1e-5 * np.abs(channel).max()
    if cell.sends:
        assert np.abs(ours.downlink.astype(int) - theirs.downlink).max() <= 2
    if not cell.decodes:
        return
    operands, wanted = demapped(plan, operands), demapped(plan, wanted)
    for a, b in zip(kernels.symbols(operands), reference.symbols(wanted), strict=True):
        assert np.abs(a - b).max() < 1e-3
    for a, b in zip(kernels.llr(operands), reference.llr(wanted), strict=True):
        assert np.abs(a * LLR_SCALE - np.clip(b * LLR_SCALE, -LLR_CLIP, LLR_CLIP)).max() < 0.6
    for a, b in zip(ours.uplink, theirs.uplink, strict=True):
        assert abs(int(a["iterations"]) - int(b["iterations"])) <= 1
        for name in "noise", "decision_error", "power":
            assert np.isclose(a[name], b[name], rtol=0.01)
    if cell.harq:
        assert np.abs(ours.soft.astype(int) - theirs.soft).max() <= 2


def retransmissions_recover_a_block(kernels):
    """The first attempt is made by the reference, as if on a device that was then lost."""
    cell, snr_db = kernels.plan.cell, 11
    first = run_slot(ReferenceNrKernels(kernels.plan), make_slot(cell, snr_db))[0]
    assert not first.uplink[0]["decoded"] and first.uplink[0]["failed_blocks"] > 0
    soft = first.soft
    for number, rv in enumerate((2, 3, 1), 4):
        slot = make_slot(cell, snr_db, number, rv=rv, soft=soft)
        alone = slot._replace(inputs=slot.inputs | {"control": slot_control(cell, number, rv)})
        assert not run_slot(kernels, alone)[0].uplink[0]["decoded"]
        results = run_slot(kernels, slot)[0]
        soft = results.soft
        if results.uplink[0]["decoded"]:
            break
    assert results.uplink[0]["decoded"]
    assert np.array_equal(results.uplink[0]["payload"], slot.uplink[0])


def every_redundancy_version_is_sent_and_recovered(kernels):
    cell, reference = kernels.plan.cell, ReferenceNrKernels(kernels.plan)
    for rv in 1, 2, 3:
        slot = make_slot(cell, slot=rv, rv=rv)
        ours, theirs = (run_slot(each, slot)[0] for each in (kernels, reference))
        assert np.abs(ours.downlink.astype(int) - theirs.downlink).max() <= 2
        assert np.abs(ours.soft.astype(int) - theirs.soft).max() <= 2
        assert np.array_equal(ours.uplink[3]["payload"], slot.uplink[3])  # its rate is lowest


def silence_and_noise_fail_their_crcs(kernels):
    slot = make_slot(kernels.plan.cell, snr_db=-40)
    extremes = np.where(slot.inputs["iq"] > 0, 32767, -32768).astype(np.int16)
    for iq in slot.inputs["iq"], np.zeros_like(extremes), extremes:
        results = run_slot(kernels, slot._replace(inputs=slot.inputs | {"iq": iq}))[0]
        for record in results.uplink:
            assert not record["decoded"] and record["failed_blocks"] > 0
            assert np.isfinite(record["noise"]) and np.isfinite(record["decision_error"])


def a_silent_user_fails_alone(kernels):
    slot = make_slot(kernels.plan.cell, gains=[1, 1, 0, 1, 1])
    records = run_slot(kernels, slot)[0].uplink
    assert [bool(record["decoded"]) for record in records] == [True, False, True, True]


def any_control_input_stays_in_bounds(kernels):
    slot = make_slot(kernels.plan.cell)
    wild = np.full_like(slot.inputs["control"], 0xFB)
    records = run_slot(kernels, slot._replace(inputs=slot.inputs | {"control": wild}))[0].uplink
    assert not any(record["decoded"] for record in records)


BEHAVIOURS = [
    retransmissions_recover_a_block,
    every_redundancy_version_is_sent_and_recovered,
    silence_and_noise_fail_their_crcs,
    a_silent_user_fails_alone,
    any_control_input_stays_in_bounds,
]
