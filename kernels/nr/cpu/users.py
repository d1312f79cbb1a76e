"""The host's side of the stages that go by user: Demap, Combine, TbDecode and TbEncode."""

from functools import cache
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.code import MOST_ROWS, LdpcCode
from megastation.kernels.cpu import encoder
from megastation.kernels.cpu.call_table import WORKSPACE, Step, inside
from megastation.kernels.cpu.layers import BUFFERS
from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.min_sum import MinSum
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.interface import Call, Place, aligned_bytes, round_up
from megastation.kernels.nr import tables
from megastation.kernels.nr.capacity import MOST_BITS, DirectionCapacity
from megastation.kernels.nr.cpu import blocks, graphs, points, spreading, uci
from megastation.kernels.nr.cpu.gold import SPARE_WORDS, Gold
from megastation.kernels.nr.cpu.mimo import equalised_layout
from megastation.kernels.nr.cpu.solving import GRID_LEAD, PLANES
from megastation.kernels.nr.cpu.steps import control_field, parts_of
from megastation.kernels.nr.cpu.tracking import SAMPLE_FLOATS, WIDE
from megastation.kernels.nr.demapped import Demapped
from megastation.kernels.nr.grant import MOST_LAYERS
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import SLACK
from megastation.kernels.nr.slot import Allocator, Op, SlotPlan
from megastation.kernels.nr.tables import MOST_Z

LONGEST_WORD = (graphs.COLUMNS + graphs.TOTAL) * MOST_Z  # with room to spare


def _crcs() -> Step:
    return tuple(tables.crc_slices(name, blocks.CRC_SLICES) for name in ("16", "24A", "24B"))


@cache
def _graphs(codes: tuple[LdpcCode, ...]) -> NDArray[np.int32]:
    return tables.by_code(codes, list(map(graphs.graph_entry, codes)))  # type: ignore[no-any-return]


@cache
def _parity_sums(codes: tuple[LdpcCode, ...]) -> NDArray[np.int32]:
    entries = []
    for code, sums in zip(codes, map(encoder.parity_sums, codes), strict=True):
        counts = [*map(len, sums), *[0] * (graphs.TOTAL - len(sums))]
        reads = (2 * code.z * column + shift for row in sums for column, shift in row)
        entries.append([*accumulate(counts, initial=0), *reads])
    return tables.by_code(codes, entries)  # type: ignore[no-any-return]


class _ByUser:
    """What both directions have."""

    def __init__(self, plan: SlotPlan, side: DirectionCapacity, name: str) -> None:
        self._plan, self._name, self._allocator = plan, name, Allocator()
        most = min(max(sizes.points for sizes in side.parts), plan.capacity.most_points)
        pitch = round_up(plan.cell.carrier.subcarriers + SLACK) | LINE
        self._staging: Step = (
            *Gold.arguments(most * MOST_BITS),
            self._take(most * MOST_BITS // 8 + 4 * SPARE_WORDS + SLACK),
            self._take(most + SLACK),
            self._take(MOST_LAYERS * MOST_BITS * pitch),
            pitch,
        )
        self._zeros = aligned_bytes(2 * blocks.WORD_BYTES)

    def _take(self, size: int) -> Place:
        return inside(WORKSPACE, self._allocator.take(size))

    @property
    def workspace_bytes(self) -> int:
        return self._allocator.size

    def _users(self, call: Call) -> Step:
        fields = ("slot", 0), (f"{self._name}_starts", call.part), (self._name, 0)
        return tuple(control_field(self._plan, call, *field) for field in fields)


class Receivers(_ByUser):
    def __init__(self, plan: SlotPlan, machine: Machine, demapped: Demapped) -> None:
        side, width, cell = plan.capacity.up, machine.width, plan.cell
        super().__init__(plan, side, "up")
        self._demapped, self._sample = demapped, self._take(4 * SAMPLE_FLOATS)
        self._demappers = [load(points.Demap(bits, width)) for bits in side.orders]
        self._separate = load(uci.Separate()) if plan.capacity.may_have_uci else 0
        self._unspread = load(spreading.Unspread()) if plan.capacity.may_spread else 0
        pitch = round_up(cell.carrier.subcarriers + SLACK) * plan.capacity.may_spread
        self._points: Step = self._take(4 * side.rows * SYMBOLS * PLANES * pitch), pitch
        self._transform = [self._take(8 * n * pitch) for n in (WIDE, WIDE, 1)]
        self._combine = load(blocks.Combine(width)) if cell.harq else 0
        self._decode, used = load(blocks.Decode(width)), {code.base_graph for code in side.codes}
        wholes = (LdpcCode(graph, 2, rows) for graph, rows in MOST_ROWS.items())
        decoders = [
            load(MinSum(machine, each, 1)) if each.base_graph in used else 0 for each in wholes
        ]
        vectors, edges = -(-MOST_Z // width), graphs.MOST_EDGES
        self._decoding: Step = (
            *(np.array(decoders, np.int64), _graphs(tuple(side.codes))),
            *(cell.iterations, int(cell.early_stop), self._zeros),
            *(self._take(4 * n) for n in (2 * edges * vectors, edges, edges, 2 * edges * vectors)),
            *(self._take(LONGEST_WORD), self._take(blocks.WORD_BYTES)),
            self._take(BUFFERS * graphs.COLUMNS * (vectors + 1) * width),
            self._take(edges * vectors * width),
            *(self._take(8 * blocks.WORD_BYTES), self._take(blocks.WORD_BYTES)),
        )
        self._edges = np.array([0, *(part.stop for part in plan.parts)], np.int32)

    def result_bytes(self, opcode: str, part: int) -> int:
        return (
            self._demapped.size(part)
            if opcode == Op.DEMAP
            else self._plan.stores[opcode, part].size
        )

    def steps(self, call: Call) -> list[Step]:
        plan, users, demapped = self._plan, self._users(call), self._demapped
        if call.opcode == Op.DEMAP:
            kept = inside(call.result, demapped.kept(call.part)) if demapped.keeps else 0
            head, pitch = equalised_layout(plan)
            heard: Step = self._edges, len(plan.parts), head // 4, pitch, *self._points
            heard += parts_of(plan, call, Op.EQUALISE)
            planes = inside(call.result, demapped.planes)
            arguments = *users, *self._staging, self._sample, int(plan.cell.interpolate_time)
            steps: list[Step] = [
                (self._unspread, *users, *self._transform, *heard),
                *(
                    (each, *arguments, call.result, planes, kept, *heard)
                    for each in self._demappers
                ),
                (self._separate, *users, planes),
            ]
            return [step for step in steps if step[0]]
        planes = inside(call.sources[1], demapped.planes)
        if call.opcode == Op.COMBINE:
            return [(self._combine, *users, planes, call.sources[2], call.result)]
        operands = call.sources[1], planes, call.sources[2] if plan.cell.harq else 0, call.result
        return [(self._decode, *users, *self._decoding, *_crcs(), *operands)]


class Senders(_ByUser):
    """A result has each user's [layer][symbol][re, im][subcarrier of the grant]."""

    def __init__(self, plan: SlotPlan, machine: Machine) -> None:
        side, width = plan.capacity.down, machine.width
        super().__init__(plan, side, "down")
        self._modulators = [load(points.Modulate(Qam(bits), width)) for bits in side.orders]
        self._encode, self._place_pilots = load(blocks.Encode(width)), load(points.PlacePilots())
        self._planes = self._take(max(sizes.llrs for sizes in side.parts))
        words = encoder.SLICE * blocks.WORD_BYTES
        self._encoding: Step = (
            *(load(encoder.Encode(width)), _parity_sums(tuple(side.codes)), self._zeros),
            self._take(max(sizes.payload for sizes in side.parts) + SLACK),
            *map(self._take, (words, LONGEST_WORD, LONGEST_WORD, LONGEST_WORD, words)),
        )

    def result_bytes(self, opcode: str, part: int) -> int:
        return 4 * GRID_LEAD + 8 * self._plan.capacity.down.parts[part].elements

    def steps(self, call: Call) -> list[Step]:
        users, grids, csi_rs = (
            self._users(call),
            inside(call.result, 4 * GRID_LEAD),
            self._plan.cell.csi_rs,
        )
        pilots = (
            (csi_rs.symbol, csi_rs.subcarrier, csi_rs.density, csi_rs.n_id)
            if csi_rs
            else (-1, 0, 1, 0)
        )
        return [
            (self._encode, *users, *self._encoding, *_crcs(), call.sources[1], self._planes),
            *(
                (address, *users, *self._staging, self._planes, grids)
                for address in self._modulators
            ),
            (self._place_pilots, *users, *Gold.arguments(0), *pilots, grids),
        ]
