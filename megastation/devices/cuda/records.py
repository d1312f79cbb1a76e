"""What a worker's compiled code works on. `resources.py` fills it in before the run."""

from megastation.devices.clock import Stopwatch
from megastation.devices.cuda.mailbox import Mailbox, WorkerFlags
from megastation.native import Record, Table, record
from megastation.native.records import Single
from megastation.scheduler.records import Executor

ON_HOST, ON_DEVICE = 1, 2  # CUmemorytype


@record
class Api(Record):
    """The addresses of the driver's and cuFFT's functions."""

    cuEventElapsedTime: int
    cuEventRecord: int
    cuEventSynchronize: int
    cuGraphLaunch: int
    cuLaunchKernel: int
    cuMemcpy2DAsync: int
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
    # The bytes to load at 16 bits a sample. With fewer bits, this and `offset` shrink to match.
    loaded: int
    format: int  # the address of the word that tells kernels those bits, or 0
    bits: int  # what that word holds, or 0 if it is not known
    first_action: int
    action_stop: int
    event: int
    like: int  # its index in `latest`
    batch: int  # the index of a batch that starts at this row; `Batch.other` leads to the rest
    needs_cupy: bool


@record
class ChainGraphs(Record):
    """The CUDA graphs of the chain from some row to `stop`.

    They leave out the Loads, whose sources differ from frame to frame.
    """

    stop: int
    whole: int  # with its Stores and its flag
    bare: int  # without them, for a slot whose output has been swapped or is only partly used
    output: int  # the arena offset of the output that `whole` stores to


@record
class Batch(Record):
    """A batch in one slot: the row after its last, and its range of `Engine.stages`."""

    stop: int
    first_stage: int
    stage_stop: int
    other: int  # another that starts at the same row


@record
class BatchStage(Record):
    """Like instructions of a batch, which run together."""

    row: int  # that of its first instruction
    size: int  # of their results, from first to last
    first_action: int
    action_stop: int
    like: int  # its index in `latest`


@record
class Rectangle(Record):
    """CUDA_MEMCPY2D."""

    source_x: int
    source_y: int
    source_kind: int
    source_host: int
    source_device: int
    source_array: int
    source_pitch: int
    target_x: int
    target_y: int
    target_kind: int
    target_host: int
    target_device: int
    target_array: int
    target_pitch: int
    width: int
    height: int


@record
class Lane(Record):
    """A stream, and the cuFFT work area that belongs to whatever is enqueued through it."""

    stream: int
    work_area: int


@record
class Engine(Record):
    """All the state of a worker's compiled code."""

    executor: Executor
    mailbox: Mailbox
    control: WorkerFlags
    api: Api
    watch: Stopwatch
    bindings: Table[Binding]  # by row
    # Two for each row: a whole strand, and its part before or from its `meeting`.
    graphs: Table[ChainGraphs]
    batches: Table[Batch]
    batch_graphs: Table[ChainGraphs]  # by batch
    graphs_raise_flags: bool
    stages: Table[BatchStage]
    rectangle: Rectangle
    actions: Table[Action]
    lanes: Table[Lane]  # by priority and stream, and then for imports and for exports
    streams: int  # of each priority
    flags: Table[int]  # by job; the GPU raises them, so polling makes no driver call
    gpu_flags: int  # the address of those for the GPU
    segments: Table[int]  # of the arena: each one's offset and its address here
    segment_count: int
    marks: Table[int]  # timed events: before and after a copy, and then each instruction
    latest: Table[float]  # the latest measured time of each kind of instruction, at a scale of 1
    milliseconds: Table[Single]
    chains: int
    timed_chain: int  # this and the next are the jobs that are being timed, or NONE
    timed_copy: int
    cupy_row: int  # the instruction at which `enqueue` broke off
    failed_call: int
    status: int
    # For `engine.serve`.
    probe: int  # a stream that is always idle
    runtime_waker: int  # the file descriptor that wakes the runtime
    watched: Table[int]  # a `struct pollfd` for the pipe that wakes it, and one for its socket
    messages: int  # read so far
    annotates: bool  # whether Python names each launch for a profiler
    slowed_until: float
    active_at: float
    asked_at: float
