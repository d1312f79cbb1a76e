"""Compiled: how a job is put on the GPU. It calls the driver and cuFFT by their addresses.

Each operand that another chain may read has an event, recorded behind whatever writes it. A
reader is always enqueued after its writer, so it never sees the event of an earlier frame.
"""

from megastation.devices.cuda.records import ON_DEVICE, ON_HOST, ChainGraphs, Engine, Lane
from megastation.native import address, call
from megastation.scheduler.opcode_info import nominal_copy_seconds, peers, seconds_together
from megastation.scheduler.records import (
    ALL_BYTES,
    CHAIN,
    COPY,
    EXPORT,
    FETCH,
    LOAD,
    NONE,
    STORE,
    Job,
)
from megastation.scheduler.scales import used_bytes

# Timing a chain takes ten times as many driver calls as launching its graph. So one in this many is
# timed, and the others report the latest times of like instructions. It is prime, so that every
# symbol has its turn.
TIMED_ONE_IN = 61


def check(engine: Engine, function: int, status: int) -> None:
    engine.control.calls += 1
    if status:
        engine.failed_call, engine.status = function, status


def cu(engine: Engine, function: int, a: int, b: int, c: int, d: int) -> None:
    """Call a driver function, which ignores arguments beyond its own.

    Do nothing after a failure.
    """
    if not engine.status:
        check(engine, function, call(function, a, b, c, d))


def on_host(engine: Engine, offset: int) -> int:
    """The address in this process of an offset in the arena."""
    segment = engine.segment_count - 1
    while engine.segments[2 * segment] > offset:
        segment -= 1
    return engine.segments[2 * segment + 1] + offset - engine.segments[2 * segment]


def lane_of(engine: Engine, job: Job) -> Lane:
    if job.kind == COPY or job.kind == EXPORT:
        return engine.lanes[3 * engine.streams + (job.kind == EXPORT)]
    return engine.lanes[job.priority * engine.streams + job.stream]


def bytes_of(engine: Engine, row: int, whole: int) -> int:
    return used_bytes(engine.executor.shared.status[row].size, whole)


def enqueue(engine: Engine, id: int) -> bool:
    """Put a job on its stream, with the flag that marks its end.

    It returns False if CuPy must first run `cupy_row`. The next call then goes on from there.
    """
    api, job = engine.api, engine.executor.jobs[id]
    first, lane = engine.bindings[job.start], lane_of(engine, job)
    size = bytes_of(engine, job.start, first.size)
    if job.kind == EXPORT:
        relay = on_host(engine, engine.mailbox.relays[job.start])
        cu(engine, api.cuMemcpyDtoHAsync, relay, first.address, size, lane.stream)
    elif job.kind == COPY:
        relay = on_host(engine, engine.mailbox.relays[job.start])
        engine.timed_copy = id if engine.timed_copy == NONE else engine.timed_copy
        first.bits = 0
        mark(engine, 0, lane, engine.timed_copy == id)
        cu(engine, api.cuMemcpyHtoDAsync, first.address, relay, size, lane.stream)
        mark(engine, 1, lane, engine.timed_copy == id)
        cu(engine, api.cuEventRecord, first.event, lane.stream, 0, 0)
    elif job.kind == FETCH:
        load(engine, job.slot, job.start, job.stop, lane)
        return True
    elif job.start < job.stop:
        if engine.cupy_row == NONE:
            engine.chains += job.kind == CHAIN
            is_due = job.kind != CHAIN or engine.chains % TIMED_ONE_IN == 0
            engine.timed_chain = id if is_due and engine.timed_chain == NONE else engine.timed_chain
        graph = engine.graphs[2 * job.start + (engine.graphs[2 * job.start].stop != job.stop)]
        if job.is_batch:
            graph = engine.batch_graphs[batch_of(engine, job)]
        if graph.stop == job.stop and job.kind == CHAIN and engine.timed_chain != id:
            if replay(engine, job, graph, lane):
                return True
        elif job.is_batch:
            stage_by_stage(engine, id, lane)
        elif not step_by_step(engine, id, lane):
            return False
    cu(engine, api.cuStreamWriteValue32, lane.stream, engine.gpu_flags + 8 * id, 1, 0)
    return True


def batch_of(engine: Engine, job: Job) -> int:
    batch = engine.bindings[job.start].batch
    while engine.batches[batch].stop != job.stop:
        batch = engine.batches[batch].other
    return batch


def replay(engine: Engine, job: Job, graph: ChainGraphs, lane: Lane) -> bool:
    """Run a chain by its captured graph. Return whether the graph raises the job's flag itself."""
    has_same_stores = graph.output == engine.mailbox.outputs[job.slot]
    for row in range(job.start, job.start if job.is_batch else job.stop):
        load(engine, job.slot, row, row + 1, lane)
        has_same_stores &= engine.executor.shared.status[row].size == ALL_BYTES
    if not graph.bare or has_same_stores:
        cu(engine, engine.api.cuGraphLaunch, graph.whole, lane.stream, 0, 0)
        return engine.graphs_raise_flags
    cu(engine, engine.api.cuGraphLaunch, graph.bare, lane.stream, 0, 0)
    if job.is_batch:
        batch = engine.batches[batch_of(engine, job)]
        for index in range(batch.first_stage, batch.stage_stop):
            store(engine, job.slot, engine.stages[index].row, engine.stages[index].size, lane)
    else:
        for row in range(job.start, job.stop):
            store(engine, job.slot, row, engine.bindings[row].size, lane)
    return False


def stage_by_stage(engine: Engine, id: int, lane: Lane) -> None:
    """Launch a batch without its graph, so that each stage can be timed."""
    job, is_timed = engine.executor.jobs[id], engine.timed_chain == id
    batch = engine.batches[batch_of(engine, job)]
    for index in range(batch.first_stage, batch.stage_stop):
        stage, marks = engine.stages[index], 2 * (1 + index - batch.first_stage)
        await_sources(engine, job, stage.row, lane)
        mark(engine, marks, lane, is_timed)
        store(engine, job.slot, stage.row, stage.size, lane)
        launch(engine, stage.first_action, stage.action_stop, lane)
        mark(engine, marks + 1, lane, is_timed)
    if engine.bindings[job.stop - 1].event:
        cu(engine, engine.api.cuEventRecord, engine.bindings[job.stop - 1].event, lane.stream, 0, 0)


def step_by_step(engine: Engine, id: int, lane: Lane) -> bool:
    """Launch a chain without a graph. Return False at an instruction that needs CuPy."""
    job, resumed = engine.executor.jobs[id], engine.cupy_row
    engine.cupy_row = NONE
    for row in range(max(job.start, resumed), job.stop):
        binding, marks = engine.bindings[row], 2 * (1 + row - job.start)
        if row != resumed:
            await_sources(engine, job, row, lane)
            mark(engine, marks, lane, engine.timed_chain == id)
            load(engine, job.slot, row, row + 1, lane)
            store(engine, job.slot, row, binding.size, lane)
            launch(engine, binding.first_action, binding.action_stop, lane)
            if binding.needs_cupy:
                engine.cupy_row = row
                return False
        mark(engine, marks + 1, lane, engine.timed_chain == id)
        if engine.executor.shared.instructions[row].last_reader >= job.stop:
            cu(engine, engine.api.cuEventRecord, binding.event, lane.stream, 0, 0)
    return True


def await_sources(engine: Engine, job: Job, row: int, lane: Lane) -> None:
    """Make the stream wait for those of a row's sources that other streams are still writing.

    A batch records only its last row's event.
    """
    executor, instruction = engine.executor, engine.executor.shared.instructions[row]
    for edge in range(instruction.first_source, instruction.source_stop):
        source = executor.shared.sources[edge]
        operand = executor.operands[source]
        if source >= job.start or operand.writer == NONE or operand.is_present:
            continue
        writer = executor.jobs[operand.writer]
        if lane_of(engine, writer).stream != lane.stream:
            event = engine.bindings[writer.stop - 1 if writer.is_batch else source].event
            cu(engine, engine.api.cuStreamWaitEvent, lane.stream, event, 0, 0)


def load(engine: Engine, slot: int, start: int, stop: int, lane: Lane) -> None:
    """Enqueue the Loads among these rows as one copy. They must be neighbours on the host."""
    api, mailbox, first, copy = engine.api, engine.mailbox, engine.bindings[start], engine.rectangle
    bits = mailbox.sample_bits[slot] if first.format else 16
    copy.height = 0
    for row in range(start, stop):
        binding = engine.bindings[row]
        if engine.executor.shared.instructions[row].kind != LOAD:
            continue
        if binding.format and binding.bits != bits:
            binding.bits = bits
            cu(engine, api.cuStreamWriteValue32, lane.stream, binding.format, bits, 0)
        if copy.height == 1:
            copy.target_pitch = binding.address - first.address
        copy.height += 1
    size = bytes_of(engine, start, first.loaded * bits // 16)
    if not (copy.height and size):
        return
    source = on_host(engine, mailbox.inputs[slot * mailbox.arrays + first.array])
    source += first.offset * bits // 16
    if copy.height == 1:
        cu(engine, api.cuMemcpyHtoDAsync, first.address, source, size, lane.stream)
    else:
        copy.source_kind, copy.source_host, copy.source_pitch = ON_HOST, source, size
        copy.target_kind, copy.target_device, copy.width = ON_DEVICE, first.address, size
        cu(engine, api.cuMemcpy2DAsync, address(copy), lane.stream, 0, 0)


def store(engine: Engine, slot: int, row: int, size: int, lane: Lane) -> None:
    """Enqueue a row's copy to the host if it is a Store, and otherwise do nothing."""
    size = bytes_of(engine, row, size)
    if engine.executor.shared.instructions[row].kind == STORE and size:
        binding = engine.bindings[row]
        target = on_host(engine, engine.mailbox.outputs[slot]) + binding.offset
        cu(engine, engine.api.cuMemcpyDtoHAsync, target, binding.address, size, lane.stream)


def launch(engine: Engine, first_action: int, action_stop: int, lane: Lane) -> None:
    api = engine.api
    for index in range(first_action, action_stop):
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
    """Record the timing event of this number, if the job is being timed."""
    if is_timed:
        cu(engine, engine.api.cuEventRecord, engine.marks[number], lane.stream, 0, 0)


def since_mark(engine: Engine, number: int) -> float:
    """The seconds from this timing event to the next.

    Both have happened, but the driver knows that only after a synchronisation.
    """
    api, before, after = engine.api, engine.marks[number], engine.marks[number + 1]
    cu(engine, api.cuEventSynchronize, after, 0, 0, 0)
    cu(engine, api.cuEventElapsedTime, address(engine.milliseconds), before, after, 0)
    return engine.milliseconds[0] / 1e3


def report_times(engine: Engine, id: int, slowness: float) -> float:
    """Write an ended job's times into the scoreboard. Return the sum for its instructions."""
    executor, job, total = engine.executor, engine.executor.jobs[id], 0.0
    if job.kind == COPY:
        slowdown = executor.progress.copy_slowdown * executor.device.link_bytes_per_second
        job.seconds = nominal_copy_seconds(executor, job) * (1 + slowdown)
        if engine.timed_copy == id:
            job.seconds = 2 * since_mark(engine, 0)  # it crossed the source's link too
            engine.timed_copy = NONE
    elif job.kind != EXPORT:
        for row in range(job.start, job.stop):
            executor.shared.status[row].seconds = row_seconds(engine, id, row) * slowness
            total += executor.shared.status[row].seconds
        engine.timed_chain = NONE if engine.timed_chain == id else engine.timed_chain
    return total


def row_seconds(engine: Engine, id: int, row: int) -> float:
    """An instruction's time as last measured, or else as profiled.

    In a batch, it is the row's share of its stage's time.
    """
    executor, job = engine.executor, engine.executor.jobs[id]
    instructions, like = executor.shared.instructions, engine.bindings[row].like
    count, position, is_timed = 1, row - job.start, engine.timed_chain == id
    if job.is_batch and instructions[row].kind == LOAD:
        is_timed = False
    elif job.is_batch:
        count, first = peers(executor, job, row), engine.batches[batch_of(engine, job)].first_stage
        position = instructions[row].stage - instructions[engine.stages[first].row].stage
        like = engine.stages[first + position].like
        is_timed &= row == engine.stages[first + position].row
    status = executor.shared.status[row]
    if not status.size:
        return 0.0
    if is_timed:
        engine.latest[like] = since_mark(engine, 2 * (1 + position)) / status.scale
    if engine.latest[like]:
        return engine.latest[like] * status.scale / count
    cost = executor.costs[instructions[row].cost]
    share = cost.sms / executor.device.sms if cost.sms else 1.0
    seconds = seconds_together(cost.alone, cost.crowded, share, count) if cost.alone else 0.0
    return seconds * status.scale / count
