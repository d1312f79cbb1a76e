"""Compiled: forecasts of when a frame would end, on one device or spread over several.

Each device is three resources: its inbound link, its SMs and its outbound link. On each, a frame
ends no sooner than any symbol's release, plus all the work from that symbol on, plus what the last
symbol still needs afterwards. Times are seconds from now.

A symbol's *release* is the time at which it arrives. A *leaf* is a data symbol's strand, which may
go to any device. The *roots* are all other instructions, such as the pilots and ZF.
"""

from megastation.native import Record, Table, record

INBOUND, COMPUTE, OUTBOUND = range(3)
COPY_START = 60e-6  # for an executor to see the weights commit, and for their copy to get going
NOISE = 0.08  # a smaller error, as a share of latency, would only move homes for nothing


@record
class Leaf(Record):
    """A strand whose results no other reads, so that it can go anywhere."""

    symbol: int
    release: float
    before: float  # its time alone up to where it needs the weights
    after: float  # its time alone from there on
    inbound: float  # its work for each resource
    compute: float
    outbound: float


@record
class ProfiledInstruction(Record):
    """An instruction, as it was profiled."""

    alone: float
    crowded: float
    resource: int
    sms: int
    leaf: int  # the leaf that it belongs to, or NONE for a root
    needs_weights: bool  # whether it, or an earlier step of its leaf, reads the weights
    release: float
    first_source: int  # of a root, in its outline's `sources`
    source_stop: int
    end: float


@record
class Outline(Record):
    """A program's costs on one kind of device. Its roots, which make the weights, stay at home."""

    leaves: Table[Leaf]
    leaf_count: int
    steps: Table[ProfiledInstruction]  # from which the rest is worked out
    step_count: int
    sources: Table[int]
    inbound: float  # all its work
    compute: float
    outbound: float
    frame_seconds: float
    window: float  # the time from its first symbol's release to its last's
    weights_ready: float
    roots_loaded: float
    roots_compute: float
    weight_bytes: int
    crowding: float  # how many times as long its work takes on the SMs that are left to us
    timed_for: int  # the SMs on which its times hold at a scale of 1, or else 0
    latency: float  # of a frame alone, on all the SMs of a device that is not slowed


@record
class ResourceSeconds(Record):
    """Seconds of work for each of a device's three resources."""

    inbound: float
    compute: float
    outbound: float


@record
class Candidate(Record):
    """A device as a frame would find it."""

    outline: Outline
    behind: ResourceSeconds  # earlier frames' work that can be done now
    beside: ResourceSeconds  # their work that will be released along with this frame's
    dealt: ResourceSeconds  # this frame's leaves so far
    sms: int  # the SMs that other programs leave us
    all_sms: int
    delay: float  # before the host's order reaches it
    loading: float  # the work behind on its inbound link, by our own count
    computing: float  # the same on its SMs
    pace: float  # seconds that a second of that work took, when some was last booked
    # When the frame that was booked last should end, on the clock and without the bias.
    last_end: float
    last_outline: int  # the address of that frame's outline
    bias: float  # how much later than forecast its frames have lately ended
    biased_for: int  # the `sms` that it had then
    sharers: int  # this RU, and the others whose last frames came here
    company: float  # the work of a frame of each of those others
    slowness: float  # of every kernel, over its profile
    link_bytes_per_second: float


def add(work: ResourceSeconds, inbound: float, compute: float, outbound: float) -> None:
    work.inbound += inbound
    work.compute += compute
    work.outbound += outbound


def clear(work: ResourceSeconds) -> None:
    work.inbound = work.compute = work.outbound = 0.0


def forecast(
    candidates: Table[Candidate], chosen: Table[int], count: int, deal: Table[int]
) -> float:
    """Deal the leaves, last first, each to where it ends soonest. Return when the frame would end.

    The first of the `count` candidates that are `chosen` is the home, which keeps any leaf that
    does not make the frame end later. `deal` gets each leaf's candidate.
    """
    home, copying = candidates[chosen[0]], 0.0
    outline = home.outline
    # The roots take their turn on the link.
    span = outline.window if outline.window else max(outline.inbound, 1e-12)
    turn = home.beside.inbound * outline.roots_loaded / span
    weights = outline.weights_ready * home.slowness + max(home.behind.inbound, home.delay) + turn
    computed = (home.behind.compute + outline.roots_compute) * outline.crowding * home.slowness
    end = weights = max(weights, computed)
    for position in range(count):
        clear(candidates[chosen[position]].dealt)
        copying += copy_seconds(candidates[chosen[position]]) if position else 0.0
    for index in range(outline.leaf_count - 1, -1, -1):
        soonest = 0.0
        for position in range(count):
            time = leaf_end(candidates[chosen[position]], index, weights, copying, position == 0)
            if position == 0 or time < soonest:
                soonest, deal[index] = time, chosen[position]
            if time <= end:
                break
        leaf = candidates[deal[index]].outline.leaves[index]
        add(candidates[deal[index]].dealt, leaf.inbound, leaf.compute, leaf.outbound)
        end = max(end, soonest)
    return end


def copy_seconds(candidate: Candidate) -> float:
    """The time to copy the weights to a candidate."""
    return candidate.outline.weight_bytes / candidate.link_bytes_per_second + COPY_START


def share_left(outline: Outline, time: float) -> float:
    """The share of a frame's symbols that are released at this time or later."""
    if not outline.window:
        return 1.0
    return min(max(1 - time / outline.window + 1 / (outline.leaf_count + 1), 0.0), 1.0)


def leaf_end(
    candidate: Candidate, index: int, weights: float, copying: float, is_home: bool
) -> float:
    """When a leaf would end on a candidate, with the later leaves that it has been dealt.

    `weights` is when they are ready at home, and `copying` is the time to copy them to all helpers.
    """
    outline, behind, beside, dealt = (
        candidate.outline,
        candidate.behind,
        candidate.beside,
        candidate.dealt,
    )
    leaf, slowness = outline.leaves[index], candidate.slowness
    release, before, after = leaf.release, leaf.before * slowness, leaf.after * slowness
    left = share_left(outline, release)  # of what is beside

    arrives = weights if is_home else weights + copying
    roots, delay = outline.roots_loaded if is_home else 0.0, candidate.delay
    loaded = max(release, behind.inbound + roots) + beside.inbound * left
    # Other frames use the link while the host's order for this one is on its way.
    ordered = max(release, delay + roots) + beside.inbound * min(left, share_left(outline, delay))
    loaded = max(loaded, ordered) + dealt.inbound + leaf.inbound
    if not is_home and release < arrives and loaded > weights:
        loaded += min(copy_seconds(candidate), arrives - release)

    ready, pace = max(release + before, arrives), outline.crowding * slowness
    computed = max(ready, behind.compute * pace)
    computed += (beside.compute * left + dealt.compute + leaf.compute) * pace
    link_out_free = max(behind.outbound, weights + copying if is_home else 0.0)
    first_store = max(ready + after - leaf.outbound, link_out_free)
    end = max(loaded - leaf.inbound + before + after, computed - leaf.compute * pace + after)
    return max(end, first_store + beside.outbound * left + dealt.outbound + leaf.outbound)
