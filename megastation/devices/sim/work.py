"""What each instruction of a cell asks of any GPU: SMs, arithmetic, memory and serial steps.

Operands have the sizes of MegaStation's kernels: complex float32, and float16 LLRs. Grids are
the paper's Table 1, but with EqDemodul, Modul and Precode tiled as in its authors' release. The
table's Precode overfills a GPU, which cannot agree with losing only 7% when half the SMs are held.
"""

from collections.abc import Callable
from math import ceil, log2
from typing import NamedTuple

from megastation.kernels.cell import Cell, Link
from megastation.kernels.interface import part_groups
from megastation.scheduler.occupancy import WARP, Grid
from megastation.scheduler.program import Opcode
from megastation.workloads.cell import CellWorkload

COMPLEX_BYTES = 8
LLR_BYTES = 2
COMPLEX_MAC_FLOPS = 8
MIN_SUM_FLOPS = 10  # for each edge: subtract, magnitude, two minima, sign, scale and add
TILE = 128  # the most rows of a matrix product that one CTA takes
POINTS_PER_THREAD = 4  # in EqDemodul


class Work(NamedTuple):
    result_bytes: int  # for a Load or Store, the bytes that it moves
    grid: Grid | None = None  # None for a Load or Store
    flops: float = 0.0
    steps: float = 0.0  # dependent steps that each CTA takes, one after another
    memory_bytes: float = 0.0  # read and written; `frame_work` adds the sources and the result
    serial_steps: float = 0.0  # taken once, by too few CTAs to keep others from the SMs


class Position(NamedTuple):
    """Where in its frame an instruction stands."""

    cell: Cell
    symbol: int
    groups: int  # of a ZF part


def _iq_bytes(cell: Cell) -> int:
    return ceil(cell.antennas * cell.samples * 2 * cell.iq_bits / 8)


def _link(link: Link | None) -> Link:
    assert link is not None
    return link


def _edges(link: Link) -> int:
    return sum(len(row) for row in link.code.rows())


def _load(site: Position) -> Work:
    cell = site.cell
    if cell.schedule[site.symbol] == "D":
        return Work(cell.users * _link(cell.downlink).payload_bytes)
    return Work(_iq_bytes(cell))


def _fft(cell: Cell, result_bytes: int) -> Work:
    points, passes = cell.antennas * cell.fft_size, log2(cell.fft_size)
    grid = Grid(cell.antennas, 4 * WARP, 56, 8448)
    return Work(result_bytes, grid, 5 * points * passes, passes, 2 * COMPLEX_BYTES * points)


def _pilot_fft(site: Position) -> Work:
    cell = site.cell
    earlier = cell.pilot_symbols.index(site.symbol) * cell.group_size
    users = min(cell.users - earlier, cell.group_size)
    return _fft(cell, COMPLEX_BYTES * cell.antennas * users * cell.groups)


def _zf(site: Position) -> Work:
    """A Gram matrix, its Cholesky factor and two triangular solves, for each group."""
    antennas, users = site.cell.antennas, site.cell.users
    return Work(
        COMPLEX_BYTES * antennas * users * site.groups,
        Grid(site.groups * antennas, 32 * WARP, 30, 8448),
        COMPLEX_MAC_FLOPS * site.groups * (2 * antennas * users**2 + users**3 / 6),
        serial_steps=antennas + 3 * users,
    )


def _product_flops(cell: Cell) -> int:
    return COMPLEX_MAC_FLOPS * cell.antennas * cell.users * cell.subcarriers


def _eq_demodul(site: Position) -> Work:
    cell, code = site.cell, _link(site.cell.uplink).code
    has_data = site.symbol in cell.uplink_data_symbols
    size = cell.users * (LLR_BYTES * code.columns * code.z if has_data else COMPLEX_BYTES)
    tile = min(8 if cell.users <= 8 else 16 if cell.users <= 32 else 32, cell.group_size)
    ctas = cell.groups * ceil(cell.users / TILE) * ceil(cell.group_size / tile)
    warps = ceil(min(cell.users, TILE) * tile / (POINTS_PER_THREAD * WARP))
    grid = Grid(ctas, warps * WARP, 30, 0)
    return Work(size, grid, _product_flops(cell), steps=cell.antennas)


def _decode(site: Position) -> Work:
    """Layers run in turn. Every iteration is counted, as a deadline must allow for them all."""
    users, link = site.cell.users, _link(site.cell.uplink)
    edges = _edges(link) * link.iterations
    flops = MIN_SUM_FLOPS * edges * link.code.z * users
    return Work(users * link.payload_bytes, Grid(users, 4 * WARP, 168, 14144), flops, edges)


def _encode(site: Position) -> Work:
    users, link = site.cell.users, _link(site.cell.downlink)
    size, edges = users * ceil(link.code.sent_bits / 8), _edges(link)
    return Work(size, Grid(users, 8 * WARP, 56, 843), edges * link.code.z * users, edges)


def _modul(site: Position) -> Work:
    cell = site.cell
    points = cell.subcarriers * cell.users
    grid = Grid(cell.users * ceil(cell.subcarriers / (8 * WARP)), 8 * WARP, 18, 0)
    bits = _link(cell.downlink).bits_per_point
    return Work(COMPLEX_BYTES * points, grid, points * bits, steps=bits)


def _precode(site: Position) -> Work:
    cell = site.cell
    grid = Grid(cell.groups * ceil(cell.antennas / TILE), 8 * WARP, 30, 0)
    size = COMPLEX_BYTES * cell.fft_size * cell.antennas
    return Work(size, grid, _product_flops(cell), steps=cell.users)


WORK: dict[str, Callable[[Position], Work]] = {
    Opcode.LOAD: _load,
    Opcode.PILOT_FFT: _pilot_fft,
    Opcode.ZF: _zf,
    Opcode.UP_FFT: lambda s: _fft(s.cell, COMPLEX_BYTES * s.cell.subcarriers * s.cell.antennas),
    Opcode.EQ_DEMODUL: _eq_demodul,
    Opcode.DECODE: _decode,
    Opcode.ENCODE: _encode,
    Opcode.MODUL: _modul,
    Opcode.PRECODE: _precode,
    Opcode.IFFT: lambda s: _fft(s.cell, _iq_bytes(s.cell)),
}


def frame_work(workload: CellWorkload) -> list[Work]:
    """Each instruction's work."""
    cell, program = workload.cell, workload.program
    works: list[Work] = []
    for i, opcode in enumerate(program.opcodes):
        read: float = sum(works[source].result_bytes for source in program.sources[i])
        if opcode == Opcode.STORE:
            works.append(Work(int(read)))
            continue
        if opcode == Opcode.LOAD and program.part_of[i]:
            works.append(Work(workload.loads[i].size))
            continue
        groups = len(part_groups(cell, workload.zf_parts, program.part_of[i]))
        work = WORK[opcode](Position(cell, program.symbol_of[i], groups))
        if opcode == Opcode.ZF:  # a part reads only its own groups
            read *= groups / cell.groups
        works.append(work._replace(memory_bytes=work.memory_bytes + read + work.result_bytes))
    return works


def matrix_product(rows: int, columns: int, inner: int) -> Work:
    """A library's float32 product, in square tiles that each fill an SM."""
    tiles = ceil(rows / TILE) * ceil(columns / TILE)
    size = 4 * rows * columns
    traffic = size + 4 * inner * (rows + columns)
    return Work(size, Grid(tiles, 16 * WARP, 128, 16384), 2 * rows * columns * inner, 0, traffic)
