"""Why a frame was late: the stage, link or queue that took most of its critical path."""

from math import inf

from megastation.scheduler.gpu_stat import compute_seconds
from megastation.scheduler.program import Program
from megastation.scheduler.records import KERNEL, LOAD, NONE, STORE, Planner

LOST_DEVICE = "a lost device"
CAUSES = (
    "symbols still to arrive",
    "placement queue",
    "scheduling thread",
    "link between devices",
    "link from the host",
    "link to the host",
)
SYMBOLS, PLACEMENT, HOST, COPIES, INBOUND, OUTBOUND, FIRST_QUEUE = range(len(CAUSES) + 1)


def name_of(cause: int, program: Program, devices: int) -> str:
    """A cause's name. They are numbered: the fixed ones, each device's queue, then each opcode."""
    if cause < FIRST_QUEUE:
        return CAUSES[cause]
    if cause < FIRST_QUEUE + devices:
        return f"queue of device {cause - FIRST_QUEUE}"
    return list(dict.fromkeys(program.opcodes))[cause - FIRST_QUEUE - devices]


def blame(planner: Planner, slot: int, now: float) -> int:
    """Compiled. Return the number of the cause that took most of the frame's critical path.

    It goes back from the last Store, each time to whatever let an instruction start.
    """
    shared, spent = planner.shared, planner.spent
    frame, first_opcode = shared.frames[slot], FIRST_QUEUE + shared.device_count
    if frame.unplaced:
        return SYMBOLS if frame.unannounced else PLACEMENT
    causes = first_opcode + frame.stop - frame.first
    for cause in range(causes):
        spent[cause] = 0.0

    row = NONE  # of several that have not ended, the first has waited longest
    for each in range(frame.first, frame.stop):
        is_later = row == NONE or shared.status[each].ended_at > shared.status[row].ended_at
        if shared.instructions[each].kind == STORE and is_later:
            row = each
    while row != NONE:
        status, instruction, before = shared.status[row], shared.instructions[row], NONE
        arrived = min(status.arrives_at, now)
        ready = max(status.placed_at, arrived)
        for edge in range(instruction.first_source, instruction.source_stop):
            source = shared.status[shared.sources[edge]]
            if source.ended_at >= ready and (before == NONE or source.ended_at > ready):
                before, ready = shared.sources[edge], source.ended_at
        if ready < inf:
            passed = max(min(status.ended_at, now) - ready, 0.0)
            ran = min(status.seconds, passed) if status.ended_at < inf else 0.0
            is_cpu = shared.devices[status.home].is_cpu
            if is_cpu or instruction.kind == KERNEL:
                spent[first_opcode + instruction.opcode] += ran
            else:
                spent[INBOUND if instruction.kind == LOAD else OUTBOUND] += ran
            is_copied = before != NONE and shared.status[before].home != status.home
            waited_for = COPIES if is_copied and not is_cpu else bottleneck(planner, status.home)
            spent[waited_for] += passed - ran
        if before == NONE:
            spent[HOST if status.round == 1 else PLACEMENT] += ready - arrived
        row = before

    worst = SYMBOLS
    for cause in range(causes):
        if spent[cause] > spent[worst]:
            worst = cause
    return worst


def bottleneck(planner: Planner, id: int) -> int:
    """The cause that a wait on this device is charged to: its busiest resource."""
    device = planner.shared.devices[id]
    if device.is_cpu or compute_seconds(device) >= max(device.inbound, device.outbound):
        return FIRST_QUEUE + id
    return INBOUND if device.inbound > device.outbound else OUTBOUND
