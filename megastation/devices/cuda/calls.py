"""Compiled: how a job is put on the GPU. It calls the driver and cuFFT by their addresses.

Each operand that another chain may read has an event, recorded behind whatever writes it. A
reader is always enqueued after its writer, so it never sees the event of an earlier frame.
"""

from megastation.devices.clock import Stopwatch
from megastation.devices.cuda.mailbox import Control, Mailbox
from megastation.native import Record, Table, address, call, record
from megastation.native.records import Single
from megastation.scheduler.opcode_info import nominal_copy_seconds
from megastation.scheduler.records import CHAIN, COPY, EXPORT, LOAD, NONE, STORE, Executor, Job

# Timing a chain takes ten times the calls of replaying it, so one in this many is timed, and the
# others report their kind's latest times. It is prime, so that every symbol has its turn.
TIMED_ONE_IN = 61


@record
class Api(Record):
    """Addresses."""

    cuEventElapsedTime: int
    cuEventRecord: int
    cuEventSynchronize: int
    cuGraphLaunch: int
    cuLaunchKernel: int
    cuMemcpyDtoHAsync: int
    cuMemcpyHtoDAsync: int
    cuStreamQuery: int
    cuStreamWaitEvent: int
    cuStreamWriteValue32: int
    cufftExecC2C: int
    cufftSetStream: int
    cufftSetWorkArea: int


@record
class Action(Record):
    """A kernel's launch or, with no `function`, a transform."""

    function: int
    grid_x: int
    grid_y: int
    grid_z: int
    block_x: int
    block_y: int
    block_z: int
    shared_bytes: int
    arguments: int
    plan: int
    data: int
    direction: int
    needs_work_area: bool


@record
class Binding(Record):
    """An instruction in a slot on this GPU."""

    address: int  # of its result, or of what a Store moves
    size: int
    array: int  # of the input, for a Load
    offset: int  # in that array, or in the output for a Store
    loaded: int  # bytes of that array; samples of fewer than 16 bits take their share of both
    format: int  # the address of the word that tells kernels those bits, or 0
    bits: int  # what that word holds, or 0 if it is not known
    first_action: int
    action_stop: int
    event: int
    like: int  # its index in `latest`
    needs_cupy: bool


@record
class Graph(Record):
    """Of the chain from some row to `stop`: all but its Load, whose source differs by frame."""

    stop: int
    whole: int  # with its Stores and its flag
    bare: int  # without them, for a slot whose output has been swapped
    output: int  # that `whole` stores to


@record
class Lane(Record):
    """A stream, and the cuFFT work area that belongs to whatever is enqueued through it."""

    stream: int
    work_area: int


@record
class Engine(Record):
    """All that a worker's compiled code has."""

    executor: Executor
    mailbox: Mailbox
    control: Control
    api: Api
    watch: Stopwatch
    bindings: Table[Binding]  # by row
    graphs: Table[Graph]  # two by row: a whole strand, and its part before or after it meets others
    actions: Table[Action]
    lanes: Table[Lane]  # by priority and stream, and then for imports and for exports
    streams: int  # of each priority
    flags: Table[int]  # by job; the GPU raises them, so polling makes no driver call
    gpu_flags: int  # the address of those for the GPU
    segments: Table[int]  # of the arena: each one's offset and its address here
    segment_count: int
    marks: Table[int]  # timed events: before and after a copy, and then each instruction
    latest: Table[float]
    milliseconds: Table[Single]
    chains: int
    timed_chain: int  # the jobs that have the marks
    timed_copy: int
    cupy_row: int  # the instruction at which `enqueue` broke off
    failed_call: int
    status: int
    # For `engine.serve`.
    probe: int  # a stream that is always idle
    runtime_waker: int  # a descriptor
    watched: Table[int]  # a `struct pollfd` for the pipe that wakes it, and one for its socket
    messages: int  # read so far
    annotates: bool
    slowed_until: float
    active_at: float
    asked_at: float


def check(engine: Engine, function: int, status: int) -> None:
    engine.control.calls += 1
    if status:
        engine.failed_call, engine.status = function, status


def cu(engine: Engine, function: int, a: int, b: int, c: int, d: int) -> None:
    """A function with fewer arguments never sees the rest. After a failure, nothing is called."""
    if not engine.status:
        check(engine, function, call(function, a, b, c, d))


def on_host(engine: Engine, offset: int) -> int:
    segment = engine.segment_count - 1
    while engine.segments[2 * segment] > offset:
        segment -= 1
    return engine.segments[2 * segment + 1] + offset - engine.segments[2 * segment]


def lane_of(engine: Engine, job: Job) -> Lane:
    if job.kind == COPY or job.kind == EXPORT:
        return engine.lanes[3 * engine.streams + (job.kind == EXPORT)]
    return engine.lanes[job.priority * engine.streams + job.stream]


def enqueue(engine: Engine, id: int) -> bool:
    """Return False if CuPy must first run `cupy_row`. The next call then goes on from there."""
    api, job = engine.api, engine.executor.jobs[id]
    first, lane = engine.bindings[job.start], lane_of(engine, job)
    if job.kind == EXPORT:
        relay = on_host(engine, engine.mailbox.relays[job.start])
        cu(engine, api.cuMemcpyDtoHAsync, relay, first.address, first.size, lane.stream)
    elif job.kind == COPY:
        relay = on_host(engine, engine.mailbox.relays[job.start])
        engine.timed_copy = id if engine.timed_copy == NONE else engine.timed_copy
        first.bits = 0
        mark(engine, 0, lane, engine.timed_copy == id)
        cu(engine, api.cuMemcpyHtoDAsync, first.address, relay, first.size, lane.stream)
        mark(engine, 1, lane, engine.timed_copy == id)
        cu(engine, api.cuEventRecord, first.event, lane.stream, 0, 0)
    else:
        if engine.cupy_row == NONE:
            engine.chains += job.kind == CHAIN
            is_due = job.kind != CHAIN or engine.chains % TIMED_ONE_IN == 0
            engine.timed_chain = id if is_due and engine.timed_chain == NONE else engine.timed_chain
        graph = engine.graphs[2 * job.start + (engine.graphs[2 * job.start].stop != job.stop)]
        if graph.stop == job.stop and job.kind == CHAIN and engine.timed_chain != id:
            if replay(engine, job, graph, lane):
                return True
        elif not step_by_step(engine, id, lane):
            return False
    cu(engine, api.cuStreamWriteValue32, lane.stream, engine.gpu_flags + 8 * id, 1, 0)
    return True


def replay(engine: Engine, job: Job, graph: Graph, lane: Lane) -> bool:
    """Return whether the graph raises the job's flag itself."""
    instructions = engine.executor.shared.instructions
    if instructions[job.start].kind == LOAD:
        execute(engine, job.slot, job.start, lane)
    if not graph.bare or graph.output == engine.mailbox.outputs[job.slot]:
        cu(engine, engine.api.cuGraphLaunch, graph.whole, lane.stream, 0, 0)
        return True
    cu(engine, engine.api.cuGraphLaunch, graph.bare, lane.stream, 0, 0)
    for row in range(job.start, job.stop):
        if instructions[row].kind == STORE:
            execute(engine, job.slot, row, lane)
    return False


def step_by_step(engine: Engine, id: int, lane: Lane) -> bool:
    job, resumed = engine.executor.jobs[id], engine.cupy_row
    engine.cupy_row = NONE
    for row in range(max(job.start, resumed), job.stop):
        binding, marks = engine.bindings[row], 2 * (1 + row - job.start)
        if row != resumed:
            await_sources(engine, job, row, lane)
            mark(engine, marks, lane, engine.timed_chain == id)
            execute(engine, job.slot, row, lane)
            if binding.needs_cupy:
                engine.cupy_row = row
                return False
        mark(engine, marks + 1, lane, engine.timed_chain == id)
        if engine.executor.shared.instructions[row].last_reader >= job.stop:
            cu(engine, engine.api.cuEventRecord, binding.event, lane.stream, 0, 0)
    return True


def await_sources(engine: Engine, job: Job, row: int, lane: Lane) -> None:
    """Those that other streams are still writing."""
    executor, instruction = engine.executor, engine.executor.shared.instructions[row]
    for edge in range(instruction.first_source, instruction.source_stop):
        source = executor.shared.sources[edge]
        operand = executor.operands[source]
        is_coming = source < job.start and operand.writer != NONE and not operand.is_present
        if is_coming and lane_of(engine, executor.jobs[operand.writer]).stream != lane.stream:
            event = engine.bindings[source].event
            cu(engine, engine.api.cuStreamWaitEvent, lane.stream, event, 0, 0)


def execute(engine: Engine, slot: int, row: int, lane: Lane) -> None:
    api, binding, mailbox = engine.api, engine.bindings[row], engine.mailbox
    kind = engine.executor.shared.instructions[row].kind
    if kind == LOAD:
        source = on_host(engine, mailbox.inputs[slot * mailbox.arrays + binding.array])
        bits = mailbox.sample_bits[slot] if binding.format else 16
        if binding.format and binding.bits != bits:
            binding.bits = bits
            cu(engine, api.cuStreamWriteValue32, lane.stream, binding.format, bits, 0)
        source, size = source + binding.offset * bits // 16, binding.loaded * bits // 16
        cu(engine, api.cuMemcpyHtoDAsync, binding.address, source, size, lane.stream)
    elif kind == STORE:
        target = on_host(engine, mailbox.outputs[slot]) + binding.offset
        cu(engine, api.cuMemcpyDtoHAsync, target, binding.address, binding.size, lane.stream)
    for index in range(binding.first_action, binding.action_stop):
        act = engine.actions[index]
        if not act.function:
            cu(engine, api.cufftSetStream, act.plan, lane.stream, 0, 0)
            if act.needs_work_area:
                cu(engine, api.cufftSetWorkArea, act.plan, lane.work_area, 0, 0)
            cu(engine, api.cufftExecC2C, act.plan, act.data, act.data, act.direction)
        elif not engine.status:
            status = call(
                api.cuLaunchKernel,
                act.function,
                act.grid_x,
                act.grid_y,
                act.grid_z,
                act.block_x,
                act.block_y,
                act.block_z,
                act.shared_bytes,
                lane.stream,
                act.arguments,
                0,
            )
            check(engine, api.cuLaunchKernel, status)


def mark(engine: Engine, number: int, lane: Lane, is_timed: bool) -> None:
    if is_timed:
        cu(engine, engine.api.cuEventRecord, engine.marks[number], lane.stream, 0, 0)


def since_mark(engine: Engine, number: int) -> float:
    """Up to the next mark, which has happened, though the driver must be made to see so."""
    api, before, after = engine.api, engine.marks[number], engine.marks[number + 1]
    cu(engine, api.cuEventSynchronize, after, 0, 0, 0)
    cu(engine, api.cuEventElapsedTime, address(engine.milliseconds), before, after, 0)
    return engine.milliseconds[0] / 1e3


def report_times(engine: Engine, id: int, slowness: float) -> float:
    """Fill in those of a job that has ended. Return their sum."""
    executor, job, total = engine.executor, engine.executor.jobs[id], 0.0
    if job.kind == COPY:
        slowdown = executor.progress.copy_slowdown * executor.device.link_bytes_per_second
        job.seconds = nominal_copy_seconds(executor, job) * (1 + slowdown)
        if engine.timed_copy == id:
            job.seconds = 2 * since_mark(engine, 0)  # it crossed the source's link too
            engine.timed_copy = NONE
    elif job.kind != EXPORT:
        for row in range(job.start, job.stop):
            like = engine.bindings[row].like
            if engine.timed_chain == id:
                engine.latest[like] = since_mark(engine, 2 * (1 + row - job.start))
            profiled = executor.costs[executor.shared.instructions[row].cost].alone
            seconds = (engine.latest[like] if engine.latest[like] else profiled) * slowness
            executor.shared.status[row].seconds = seconds
            total += seconds
        engine.timed_chain = NONE if engine.timed_chain == id else engine.timed_chain
    return total
