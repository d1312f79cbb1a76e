"""The stages that go by user: Demap, Combine, TbDecode and TbEncode.

Launches are sized for the most that a part can hold. Their `LeastWork` is that of the cell's own
grants.
"""

from megastation.kernels.cuda.graph import CodeGraph
from megastation.kernels.cuda.plan import COPY_THREADS, InstructionSteps, LeastWork, launch
from megastation.kernels.cuda.steps import InTables, Result, Scratch, Source, Step
from megastation.kernels.cuda.tiles import WARP, pieces
from megastation.kernels.cuda.uplink import EDGE_OPERATIONS
from megastation.kernels.interface import round_up
from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.capacity import DirectionCapacity
from megastation.kernels.nr.cuda.definitions import THREADS, WORD_BYTES, far_words, most_of
from megastation.kernels.nr.cuda.mimo import Steps, sources_by_part
from megastation.kernels.nr.demapped import Demapped
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.slot import Op, SlotPlan
from megastation.kernels.nr.tables import MOST_Z, WORD
from megastation.kernels.nr.transport import Transport

STATE_BYTES = 8  # of a code block's `BlockState` or `BlockSums`
DEMAP_OPERATIONS = 8  # for each bit
UNSPREAD_OPERATIONS = 200  # for each point
SHARES = 4  # CTAs that copy one code block


def graphs_of(side: DirectionCapacity) -> list[int]:
    return sorted({code.base_graph for code in side.codes})


def _edges(transports: list[Transport], graph: int) -> int:
    """The edges of all lifted code blocks with this base graph, in a first transmission."""
    codes = [
        (each.blocks, each.code_for(fresh=True)) for each in transports if each.base_graph == graph
    ]
    return sum(blocks * CodeGraph(code).edges * code.z for blocks, code in codes)


class ByUser:
    def __init__(self, plan: SlotPlan, demapped: Demapped) -> None:
        self._plan, self._demapped, (up, down) = (
            plan,
            demapped,
            (plan.capacity.up, plan.capacity.down),
        )
        self._own, blocks = (
            Assignment(plan, plan.cell.pusch, plan.cell.pdsch),
            most_of(up, "blocks"),
        )
        sums = STATE_BYTES * most_of(down, "blocks")
        spread = plan.cell.carrier.subcarriers if plan.capacity.may_spread else 1
        self.sizes = {
            "Demapping": round_up(most_of(up, "llrs") // 8, 8)
            + SYMBOLS * (12 * max(up.users, 1) + 16 * max(up.rows, 1) * spread),
            "Decoding": blocks * (2 * far_words() + STATE_BYTES + WORD_BYTES)
            + most_of(up, "code_bits"),
            "Sending": most_of(down, "llrs") // 8 + sums + most_of(down, "code_bits"),
        }

    def _transports(self, is_down: bool, part: int) -> list[Transport]:
        return [
            u.channel.transport
            for u in (self._own.down if is_down else self._own.up)
            if u.part == part
        ]

    def _coded_bits(self, is_down: bool, part: int) -> int:
        return sum(transport.coded_bits for transport in self._transports(is_down, part))

    def _scramble(
        self, side: DirectionCapacity, is_down: bool, part: int
    ) -> tuple[Step, LeastWork]:
        grid, bits = (
            [pieces(side.parts[part].llrs // WORD, COPY_THREADS)],
            self._coded_bits(is_down, part),
        )
        step = launch(
            "scramble", grid, COPY_THREADS, InTables(), Source(0), int(is_down), part, Scratch()
        )
        return step, LeastWork(2 * bits, bits // 8)

    def _elements(self, side: DirectionCapacity) -> tuple[int, int, int]:
        return pieces(self._plan.cell.carrier.subcarriers, COPY_THREADS), SYMBOLS, side.rows

    def _users(self, part: int) -> list[int]:
        side = self._plan.capacity.up
        return [len(side.runs[part]) if side.runs else side.users]

    def demap(self, part: int) -> InstructionSteps:
        side, size, bits = (
            self._plan.capacity.up,
            self._demapped.size(part),
            self._coded_bits(False, part),
        )
        head, parts = (
            (InTables(), Source(0), part, Scratch(), Result()),
            sources_by_part(self._plan, Op.DEMAP, part, Op.EQUALISE),
        )
        points = [transport.points for transport in self._transports(False, part)]
        sample = sum(min(count, SYMBOLS * THREADS["TRACK"]) for count in points)
        outputs = (
            Result(self._demapped.planes),
            Result(self._demapped.kept(part) * self._demapped.keeps),
        )
        work = LeastWork(DEMAP_OPERATIONS * bits, 12 * sum(points) + bits)
        steps = [
            self._scramble(side, False, part),
            (
                launch("track_users", self._users(part), THREADS["TRACK"], *head, *parts),
                LeastWork(100 * sample, 12 * sample),
            ),
            (
                launch("demap_points", self._elements(side), COPY_THREADS, *head, *outputs, *parts),
                work,
            ),
        ]
        if self._plan.capacity.may_spread:
            own = (user.channel for user in self._own.up if user.part == part)
            count = sum(each.points for each in own if each.grant.transform_precoding)
            grid = *self._users(part), SYMBOLS
            step = launch("unspread", grid, COPY_THREADS, *head[:-1], *parts)
            steps.insert(1, (step, LeastWork(UNSPREAD_OPERATIONS * count, 20 * count)))
        return InstructionSteps(steps, size, work.bytes, self.sizes["Demapping"])

    def combine(self, part: int) -> InstructionSteps:
        used = sum(each.blocks * each.buffer_bits for each in self._transports(False, part))
        grid, work = (self._plan.capacity.up.parts[part].blocks, SHARES), LeastWork(used, 2 * used)
        arguments = Source(0), part, Source(1, self._demapped.planes), Source(2), Result()
        step = launch("combine_buffers", grid, COPY_THREADS, *arguments)
        size = self._plan.stores[Op.COMBINE, part].size
        return InstructionSteps([(step, work)], size, work.bytes + self._coded_bits(False, part))

    def decode(self, part: int) -> InstructionSteps:
        """Its work is that of a first transmission, with every iteration that it may run."""
        cell, side, own = self._plan.cell, self._plan.capacity.up, self._transports(False, part)
        blocks, bits, head = (
            side.parts[part].blocks,
            self._coded_bits(False, part),
            (Source(0), part),
        )
        payload, sources = (
            sum(each.size // 8 for each in own),
            (Source(1, self._demapped.planes), Source(1 + cell.harq)),
        )
        prepare = launch(
            "prepare_words", (blocks, SHARES), COPY_THREADS, *head, *sources, Scratch()
        )
        steps: Steps = [(prepare, LeastWork(0, 2 * bits))]
        for graph in graphs_of(side):
            work = LeastWork(EDGE_OPERATIONS * cell.iterations * _edges(own, graph), bits)
            steps.append(
                (
                    launch(f"decode_{graph}", [blocks // 2], MOST_Z, InTables(), *head, Scratch()),
                    work,
                )
            )
        check = launch("check_blocks", [blocks], WARP, InTables(), *head, Scratch(), Result())
        close = launch(
            "close_records",
            self._users(part),
            WARP,
            *head,
            Source(1),
            sources[0],
            Scratch(),
            Result(),
        )
        steps += [
            (check, LeastWork(16 * payload, 2 * payload)),
            (close, LeastWork(0, STATE_BYTES * blocks)),
        ]
        size = self._plan.stores[Op.DECODE, part].size
        return InstructionSteps(steps, size, bits + payload, self.sizes["Decoding"])

    def encode(self, part: int) -> InstructionSteps:
        side, own, bits = (
            self._plan.capacity.down,
            self._transports(True, part),
            self._coded_bits(True, part),
        )
        payload, grids = sum(each.size // 8 for each in own), 8 * sum(each.points for each in own)
        head, blocks = (InTables(), Source(0), part), [side.parts[part].blocks]
        check = launch("sum_payloads", blocks, WARP, *head, Source(1), Scratch())
        steps = [self._scramble(side, True, part), (check, LeastWork(16 * payload, payload))]
        for graph in graphs_of(side):
            step = launch(f"encode_{graph}", blocks, MOST_Z, *head, Source(1), Scratch())
            steps.append((step, LeastWork(_edges(own, graph), bits)))
        fill = launch("fill_grids", self._elements(side), COPY_THREADS, *head, Scratch(), Result())
        steps.append((fill, LeastWork(4 * bits, bits + grids)))
        return InstructionSteps(
            steps, 8 * side.parts[part].elements, payload + grids, self.sizes["Sending"]
        )
