"""What each instruction of an NR slot asks of any GPU, counted as in `work.py`.

Nothing was measured or fitted for these opcodes: they take the grids, and the fitted
efficiencies, of the paper's kernels that are most like them.
"""

from collections.abc import Sequence
from math import ceil, log2

from megastation.devices.sim.work import (
    COMPLEX_BYTES,
    COMPLEX_MAC_FLOPS,
    LLR_BYTES,
    MIN_SUM_FLOPS,
    Work,
)
from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.bands import Band, cut_bands
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.grant import PRB, overlap
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.slot import Op
from megastation.scheduler.occupancy import WARP, Grid
from megastation.scheduler.program import Opcode
from megastation.scheduler.scales import used_bytes
from megastation.workloads.nr import NrWorkload

INTERPOLATION_TAPS = 8  # for each subcarrier of a channel estimate
POINTS_IN_A_CTA = 1024  # where each is worked on by itself


def _transforms(cell: NrCell, symbols: int, result_bytes: int) -> Work:
    rows, size = symbols * cell.antennas, cell.carrier.fft_size
    grid = Grid(rows, 4 * WARP, 56, 8448)
    if cell.input == "grid":
        return Work(result_bytes, grid, 2 * rows * cell.samples, 1)
    moved = 2 * COMPLEX_BYTES * rows * size
    return Work(result_bytes, grid, 5 * rows * size * log2(size), log2(size), moved)


def _beams(cell: NrCell, bands: Sequence[Band], solves: int, rows: int | None) -> Work:
    """A CTA for each PRB estimates, solves and multiplies. The result has `rows`, or the layers."""
    antennas, products, size, steps = cell.antennas, 0.0, 0, 0
    for band in bands:
        layers, count = len(band.layers), len(band.subcarriers)
        solving = antennas * layers * (INTERPOLATION_TAPS + layers) + layers**3 / 6
        products += count * (solves * solving + SYMBOLS * layers * (antennas + layers))
        size += COMPLEX_BYTES * SYMBOLS * count * (rows or layers)
        steps = max(steps, solves * (2 * antennas + 3 * layers) + antennas)
    prbs = sum(len(band.subcarriers) for band in bands) // PRB
    return Work(size, Grid(prbs, 8 * WARP, 64, 16384), COMPLEX_MAC_FLOPS * products, steps)


def _pointwise(users: Sequence[SharedChannel], result_bytes: int) -> Work:
    bits = sum(user.transport.coded_bits for user in users)
    points = sum(user.transport.coded_bits // user.transport.bits_per_point for user in users)
    grid = Grid(ceil(points / POINTS_IN_A_CTA), 8 * WARP, 30, 0)
    return Work(result_bytes, grid, 4 * bits, bits / points)


def _code_work(users: Sequence[SharedChannel], fresh: bool) -> tuple[int, int, int]:
    """Code blocks, the most edges in a block's base graph, and the edges of all blocks' bits."""
    codes = [(user.transport.blocks, user.transport.code_for(fresh)) for user in users]
    edges = [sum(map(len, code.rows())) for _, code in codes]
    lifted = sum(n * code.z * each for (n, code), each in zip(codes, edges, strict=True))
    return sum(n for n, _ in codes), max(edges, default=0), lifted


def _work(assignment: Assignment, opcode: str, part: int, size: int) -> tuple[Work, float]:
    """An instruction's work, and the share of its sources' bytes that it reads.

    `size` is that of its result, if that is stored.
    """
    plan = assignment.plan
    cell, carrier = plan.cell, plan.cell.carrier.subcarriers
    if opcode == Op.FFT:
        symbols = len(plan.row_runs[part])
        return _transforms(cell, symbols, COMPLEX_BYTES * symbols * cell.antennas * carrier), 1
    if opcode == Op.IFFT:
        symbols = len(plan.symbol_runs[part])
        return _transforms(cell, symbols, size), symbols / SYMBOLS
    if opcode == Op.ESTIMATE:
        values = cell.antennas * plan.capacity.up.rows * len(plan.parts[part])
        grid = Grid(ceil(values / POINTS_IN_A_CTA), 8 * WARP, 30, 0)
        flops = COMPLEX_MAC_FLOPS * INTERPOLATION_TAPS * values
        return Work(COMPLEX_BYTES * values, grid, flops, INTERPOLATION_TAPS), 1
    if opcode in (Op.EQUALISE, Op.PRECODE):
        is_up = opcode == Op.EQUALISE
        whole = cut_bands([channel.grant for channel in (cell.pusch if is_up else cell.pdsch)])
        bands = [Band(overlap(own, plan.parts[part]), layers) for own, layers in whole]
        follows = is_up and cell.interpolate_time and any(g.occasions[1:] for g in cell.uplink)
        work = _beams(cell, bands, SYMBOLS if follows else 1, None if is_up else cell.antennas)
        return work, sum(len(band.subcarriers) for band in bands) / carrier
    if opcode == Op.ENCODE:
        users = [user.channel for user in assignment.down if user.part == part]
        blocks, edges, lifted = _code_work(users, fresh=True)
        grids = sum(SYMBOLS * u.grant.layers * len(u.grant.subcarrier_range) for u in users)
        return Work(COMPLEX_BYTES * grids, Grid(blocks, 8 * WARP, 56, 843), lifted, edges), 1
    users = [user.channel for user in assignment.up if user.part == part]
    if opcode == Op.DEMAP:
        soft = LLR_BYTES * sum(user.transport.coded_bits for user in users)
        return _pointwise(users, soft), sum(user.grant.layers for user in users) / cell.layers
    if opcode == Op.COMBINE:
        return _pointwise(users, size), 1
    blocks, edges, lifted = _code_work(users, fresh=not cell.harq)
    flops, steps = MIN_SUM_FLOPS * lifted * cell.iterations, edges * cell.iterations
    return Work(size, Grid(blocks, 4 * WARP, 168, 14144), flops, steps), 1


def slot_work(workload: NrWorkload) -> list[Work]:
    """Each instruction's work. As on a GPU, Loads and Stores are profiled at their largest size."""
    program, works, sizes = workload.program, list[Work](), list[int]()
    scales = workload.scales(workload.assignment, [True] * len(workload.assignment.up))
    for i, (opcode, part) in enumerate(zip(program.opcodes, program.part_of, strict=True)):
        sources, stored = program.sources[i], workload.plan.stores.get((opcode, part))
        if opcode in (Opcode.LOAD, Opcode.STORE):
            whole = workload.room_bytes.get(i) or works[sources[0]].result_bytes
        else:
            whole = stored.size if stored else 0
        size = used_bytes(scales.sizes[i], whole) if scales else whole
        if opcode in (Opcode.LOAD, Opcode.STORE):
            works.append(Work(whole))
            sizes.append(size)
            continue
        work, share = _work(workload.assignment, opcode, part, size)
        moved = work.memory_bytes + share * sum(sizes[each] for each in sources) + work.result_bytes
        works.append(work._replace(memory_bytes=moved))
        sizes.append(work.result_bytes)
    return works
