"""Compiled: an outline's times, for one frame's scales and the SMs that a device has for us."""

from megastation.native import Table
from megastation.scheduler.policies.forecast import COMPUTE, INBOUND, OUTBOUND, Outline
from megastation.scheduler.records import NONE

# A kernel too small to fill its share of a crowded device is bound by its launches. It takes about
# this many times as long as those to get going, and holds no SMs meanwhile.
START_UP = 2.0


def time_outline(outline: Outline, scales: Table[float], sms: int, all_sms: int) -> None:
    """Fill in an outline's times on `sms` SMs. Its work is in seconds of the whole device."""
    outline.inbound = outline.compute = outline.outbound = outline.weights_ready = 0.0
    outline.roots_compute = 0.0
    for index in range(outline.leaf_count):
        leaf = outline.leaves[index]
        leaf.before = leaf.after = leaf.inbound = leaf.compute = leaf.outbound = 0.0
    link_free, sms_free, all_busy, crowding = 0.0, 0.0, 0.0, all_sms / sms
    for index in range(outline.step_count):
        step = outline.steps[index]
        alone, work = step.alone * scales[index], step.crowded * scales[index]
        share = step.sms / all_sms
        busy = work if work < alone * share else max(alone - START_UP * work, 0.0) * share
        all_busy += busy
        if step.sms > sms:  # it needs more waves
            alone += busy * (crowding - all_sms / step.sms)
        inbound, outbound = work * (step.resource == INBOUND), work * (step.resource == OUTBOUND)
        compute = work * (step.resource == COMPUTE)
        outline.inbound += inbound
        outline.compute += compute
        outline.outbound += outbound
        if step.leaf != NONE:
            leaf = outline.leaves[step.leaf]
            leaf.before += alone * (not step.needs_weights)
            leaf.after += alone * step.needs_weights
            leaf.inbound += inbound
            leaf.compute += compute
            leaf.outbound += outbound
            continue
        time, outline.roots_compute = step.release, outline.roots_compute + compute
        for edge in range(step.first_source, step.source_stop):
            time = max(time, outline.steps[outline.sources[edge]].end)
        if step.resource == INBOUND:
            time = max(time, link_free)
            link_free, step.end = time + work, time + alone
        else:
            sms_free = max(sms_free, time) + max(work, busy * crowding)
            step.end = max(time + alone, sms_free)
        outline.weights_ready = max(outline.weights_ready, step.end)
    outline.roots_loaded = link_free
    outline.crowding = max(all_busy * crowding / max(outline.compute, 1e-12), 1.0)
