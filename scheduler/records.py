"""The scoreboard's rows, which the scheduler and every device's executor share.

Each instruction of each frame slot has a number, its *row*. It indexes `Instruction`, `Status` and
`Operand`, and names the operand that the instruction writes. Every field has one writer, the
scheduler or one executor, so none needs a lock. The scheduler writes an executor's fields only
while that is paused or stopped. Times are seconds on the pool's clock, and an infinite one has not
come yet.
"""

from megastation.native import Record, Table, record

KERNEL, LOAD, STORE = range(3)  # kinds of instruction
CHAIN, COPY, EXPORT, TRIAL, FETCH = range(5)  # kinds of job
IDLE, WAITING, QUEUED, LAUNCHED = range(4)  # states of a job
URGENT, NORMAL, BACKGROUND = range(3)  # stream priorities
PRIORITIES = 3
STARTED = PRIORITIES  # in place of a launch's priority, once the device has taken it
WHOLE, ON_AIR, ANNOUNCED = range(3)  # how a frame's symbols arrive; see `messages.Pace`
BY_LROC, AT_ONCE, BY_POLICY = range(3)  # who decides on launches
NONE = -1  # no row, job, device or stream
ALL_BYTES, SKIPPED = -1, -2  # in place of the size of an instruction's result
TRIAL_ROUND = -1  # in an order, in place of a round of placement
MOST_TRIALS = 192  # at once, on one device
MOST_STREAMS = 32  # of each priority
POINTS = 256  # in time, at which each device's use of SMs is predicted

# Reasons for the trace. A policy's own are numbered from 0, frame by frame.
NO_REASON, BESIDE_INPUTS, MOST_FREE, SHORTER_WAIT, DELAYED = range(-1, -6, -1)
LEAST_SLACK, FITS, OVER_COMMIT, COALESCED, EARLY, ONE_STREAM = range(-6, -12, -1)
REASONS = {
    NO_REASON: "",
    BESIDE_INPUTS: "beside its inputs, with SMs free",
    MOST_FREE: "the most SMs free",
    SHORTER_WAIT: "waiting here is shorter than copying",
    DELAYED: "delayed, to the least occupied",
    LEAST_SLACK: "least slack",
    FITS: "ready, and it fits",
    OVER_COMMIT: "over-commit",
    COALESCED: "coalesced",
    EARLY: "as early as it may",
    ONE_STREAM: "on its frame's one stream",
}


@record
class Instruction(Record):
    """The facts about an instruction that never change."""

    kind: int
    opcode: int  # its index among its program's opcodes
    symbol: int
    air_time: float  # of its symbol, from the frame's first
    cost: int  # its index in a device's costs
    first_source: int  # the rows that it reads are `sources[first_source:source_stop]`
    source_stop: int
    last_reader: int  # or its own row, if none reads it
    strand_stop: int
    meeting: int  # the first row from this one on that reads several operands
    stage: int  # in a batch, like instructions run together, in this order
    opens_strand: bool
    opens_symbol: bool
    is_pilot: bool
    has_parts: bool  # its symbol has several instructions with this opcode


@record
class Status(Record):
    """A row of the InstStatusTable. A frame's rows, as the scheduler fills them, are its plan."""

    # Written by the scheduler.
    home: int  # the device that is to run it
    round: int  # the round of placement that placed it, from 1; 0 while it is unplaced
    placed_because: int
    placed_at: float
    arrives_at: float  # when its symbol arrives
    expected_end: float
    scale: float  # its time in this frame, over that in the frame that was profiled
    # The bytes of its result that this frame uses, or ALL_BYTES; SKIPPED if it is not run.
    size: int
    is_joined: bool  # it opens a strand, but continues the chain before it
    is_batched: bool  # its chain is one of `batches`
    is_delayed: bool
    # Written by its home's executor.
    is_published: bool  # other devices may copy its result
    chain: int  # the first row of the chain that ran it
    launched_because: int
    priority: int
    stream: int
    worker: int
    launched_at: float
    ended_at: float
    seconds: float


@record
class Frame(Record):
    """A frame slot, and the frame that is in it. The scheduler writes it."""

    ru: int
    first: int  # its rows are `first` to `stop - 1`
    stop: int
    strands: int
    allowed: float  # from the first symbol to the deadline
    realtime: bool
    is_open: bool
    is_announced: bool
    is_scaled: bool  # some `scale` of its rows may be other than 1
    may_be_late: bool  # it is completed late, rather than given up
    needs_replay: bool  # a lost device had something that it needs
    is_complete: bool
    serial: int  # tells apart the frames, and the replays, that pass through this slot
    number: int
    start: float
    lag: float  # how much slower than air time its symbols have come
    deadline: float
    give_up_at: float  # from then on, executors launch nothing more of it
    stored_at: float
    unplaced: int  # how many instructions
    unannounced: int
    round: int
    member_count: int  # the devices that have work of it; `Shared.members` lists them


@record
class FrameOnDevice(Record):
    """One frame's state on one device.

    The device has *answered* an order once all its jobs have ended or been given up. The frame has
    ended there when every order has been answered.
    """

    # Written by the scheduler.
    planned_for: int  # the serial of the last frame that had work here
    ordered: int
    # Written by the executor.
    serial: int
    taken: int
    answered: int
    jobs: int  # how many have not ended
    begun_at: float  # when it took the frame's first order


@record
class Order(Record):
    """Tells an executor that a round of this slot's plan is ready."""

    slot: int
    round: int


@record
class Cost(Record):
    """A row of the OpcodeInfoTable: one instruction of a program on one device."""

    sms: int
    bytes: int  # of its result
    alone: float  # as profiled, with nothing else on the device
    crowded: float  # what one more adds on a full device or link
    like: int  # instructions that cost the same share the measurements of this row
    # Written by the executor.
    seconds: float  # the mean of the last window, at a scale of 1
    to_end: float  # from its start to its frame's end
    window_seconds: float
    window_scales: float  # the sum of the scales of what `window_seconds` counts
    total_seconds: float
    total_scales: float
    bytes_in: int  # of its result, that loads and copies have brought to this device
    bytes_out: int  # and that stores and exports have taken
    commits: int  # of its whole program, kept in the program's first row
    window_opened: int  # the `commits` at that time


@record
class Device(Record):
    """A row of the GPUStatTable, as the scheduler writes it."""

    is_attached: bool
    is_live: bool  # it takes new work
    is_cpu: bool  # it has no streams or links, and gains by whole chains
    has_relays: bool  # its results reach other devices only by an export to the host
    sms: int
    usable_sms: int  # less those that other programs hold
    streams: int  # of each priority
    link_bytes_per_second: float  # nominal
    planned: int  # orders that the scheduler has made for it so far
    orders: int  # and those that have been posted
    changes: int  # counts changes to frames that it already has: arrived symbols, and replays
    inbound: float  # seconds of work that is placed here and has not ended
    compute: float
    outbound: float
    trial_start: int  # the rows that a trial order times, and how many times at once
    trial_stop: int
    trials: int


@record
class Progress(Record):
    """The rest of a GPUStatTable row, which the device's executor writes. At rest it is zeros."""

    orders: int  # taken so far
    changes: int
    open_frames: int  # that have jobs here
    waiting: int  # the lengths of its three lists of jobs
    queued: int
    launched: int
    sequence: int
    held_sms: int  # claimed by running chains; over-commit takes it past the total
    known_sms: int
    copying: float  # seconds of copies under way
    copy_slowdown: float  # what copies take beyond the nominal rate, in seconds per byte
    wake_at: float  # when it must step, if nothing happens first
    steps: int
    commits: int
    heard_at: float  # the time of its last commit
    slow_chains: int  # in a row
    slowness: float
    timed_at: float
    left: int  # entries of the queue that have been launched since it was last closed up
    is_settled: bool  # no waiting job can go on before `wake_at`, unless the plans change
    # A chain waits for an input, so a launch that promises one must clear `is_settled`.
    is_blocked: bool
    has_changed: bool  # since the last round of launches
    asks: bool  # a policy's own `dispatch` is due
    has_news: bool  # the device is to wake the scheduler
    has_published: bool  # the device is to wake the other devices


@record
class Job(Record):
    """A piece of an executor's work. Its `kind` is one of these:

    - CHAIN runs consecutive instructions.
    - COPY brings one operand from another device.
    - EXPORT writes an operand to a *relay*, the host buffer through which it reaches other GPUs.
    - FETCH runs a batch's Loads ahead of it on its stream, as their symbols arrive. It is never
      committed, since the batch's commit covers it.
    - TRIAL runs instructions for the profiler.

    A chain's or a copy's id is its first row. An export's or a fetch's is that plus the row count,
    and the trials' ids come last.
    """

    kind: int
    state: int
    slot: int
    start: int
    stop: int
    sequence: int  # its place in the order in which jobs were made
    arrives_at: float  # when the last of its symbols arrives
    latest_start: float
    peak_sms: int
    held_sms: int
    after: int  # a launched chain whose end gives this one its SMs
    priority: int
    stream: int
    ended_at: float
    seconds: float  # of a copy
    fetched: int  # the row up to which a batch's Loads have been launched
    is_batch: bool
    has_stream: bool  # it took a stream before its launch, for its fetches
    is_delayed: bool
    has_successors: bool  # some job's `after` names it


@record
class Queued(Record):
    """A chain in the queue, with what a round looks at, so that a long queue is quick to scan."""

    id: int  # NONE once it has left
    latest_start: float
    sms: int  # that its first instruction claims
    sequence: int
    is_ready: bool  # when last looked at; it then stays so
    is_delayed: bool


@record
class Launched(Record):
    id: int
    priority: int  # or STARTED


@record
class Operand(Record):
    """An operand's state on one device."""

    writer: int  # the launched job that brings it here
    to_end: float  # in a scaled frame, in place of its `Cost`'s
    is_present: bool
    is_imported: bool  # another device writes it, and this one reads it
    is_exported: bool  # this device writes it, and another reads it


@record
class Rule(Record):
    """How executors launch: the policy's `Lroc` or `AtOnce`."""

    kind: int
    least_slack: bool
    reorder: bool
    over_commit: bool
    coalesce: bool
    urgency: float
    prioritised: bool
    one_stream: bool
    stalls: bool


@record
class Shared(Record):
    """One process's pointers to the tables that concern the whole pool."""

    slot_count: int
    row_count: int
    device_count: int
    cost_count: int  # of each device
    rule: Rule
    instructions: Table[Instruction]
    sources: Table[int]
    status: Table[Status]
    frames: Table[Frame]
    on_device: Table[FrameOnDevice]  # by slot, and then by device
    members: Table[int]  # by slot, the ids of the frame's `member_count` devices
    devices: Table[Device]
    progress: Table[Progress]
    costs: Table[Cost]  # by device


@record
class Executor(Record):
    """One process's pointers to one device's tables."""

    id: int
    most_orders: int
    shared: Shared
    device: Device
    progress: Progress
    costs: Table[Cost]
    orders: Table[Order]  # a ring
    jobs: Table[Job]
    operands: Table[Operand]
    waiting: Table[int]  # jobs that lack a symbol or an input, in the order of placement
    queue: Table[Queued]  # chains that may be launched, by latest start and then by fewer SMs
    launched: Table[Launched]  # in that order, until they commit
    unstarted: Table[int]  # how many of those the device has not taken, by priority
    tails: Table[int]  # by priority and stream: 1 + its last launch, or 0 once that has committed


@record
class Planner(Record):
    """The scheduler's own working state, which executors never see."""

    shared: Shared
    now: float
    listed: Table[int]  # the slots or devices that a call returns
    is_headed: Table[bool]  # by row, and then by device: whether the operand is or will be there
    is_predicted: bool  # whether what follows is of `now`
    longest_frame: float
    point_seconds: float
    held: Table[int]  # by device, the SMs in use at each point from now on
    spent: Table[float]  # for `blame`
    host_delays: Table[float]  # by RU, the running mean from a plan to its executor's taking it
