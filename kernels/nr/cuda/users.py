"""The stages that go by user: Demap, Combine, TbDecode and TbEncode."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.code import LdpcCode
from megastation.kernels.cuda.graph import Graph
from megastation.kernels.cuda.plan import COPY_STRETCH, COPY_THREADS, Instruction, Work, launch
from megastation.kernels.cuda.steps import Result, Scratch, Source, Step, Table
from megastation.kernels.cuda.tiles import WARP, pieces
from megastation.kernels.cuda.uplink import EDGE_OPERATIONS
from megastation.kernels.interface import Bytes
from megastation.kernels.nr import tables
from megastation.kernels.nr.crc import powers
from megastation.kernels.nr.cuda import records
from megastation.kernels.nr.cuda.mimo import Mimo, sources_by_part
from megastation.kernels.nr.cuda.records import Row, Tables
from megastation.kernels.nr.grant import as_slice
from megastation.kernels.nr.interpolation import phase_weights
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.slot import Op, Room, SlotPlan
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS, Transport
from megastation.kernels.verdict import LLR_SCALE

STATE_BYTES = 8  # of a code block's `BlockState` or `BlockSums`
QUALITY_BYTES = 16  # of a `Quality`
DEMAP_OPERATIONS = 8  # for each bit


def code_of(transport: Transport) -> LdpcCode:
    """One compiled code serves every redundancy version."""
    return transport.code_for(fresh=False)


def code_name(code: LdpcCode) -> str:
    return f"{code.base_graph}_{code.z}_{code.parity_rows}"


def _coding(store: Tables, channel: SharedChannel, user: int) -> Row:
    transport = channel.transport
    bits, lengths = transport.bits_per_point, transport.lengths
    return {
        "user": user,
        "bits": bits,
        "layers": transport.layers,
        "points": transport.points,
        "scrambler": store.add(tables.scrambler_labels(channel)),
        "blocks": transport.blocks,
        "short_blocks": lengths.count(lengths[0]),
        "short_points": lengths[0] // bits,
        "payload_bytes": channel.payload_bytes,
        "share_bytes": transport.share_bits // 8,
        "block_bytes": transport.block_bits // 8,
        "sent_bits": code_of(transport).sent_bits,
        "buffer_bits": transport.buffer_bits,
        "first_filler": transport.fillers.start,
        "fillers": len(transport.fillers),
        "whole_powers": store.add(powers(transport.crc, transport.blocks * transport.share_bits)),
        "block_powers": store.add(powers(transport.block_crc, transport.block_bits)),
        "starts": [transport.start(rv) for rv in range(REDUNDANCY_VERSIONS)],
    }


def _by_code(
    store: Tables, transports: Sequence[Transport]
) -> list[tuple[LdpcCode, Table, list[Transport]]]:
    """Each code, with a table of the users that have it, and their transports."""
    groups = []
    for code in dict.fromkeys(map(code_of, transports)):
        chosen = [i for i, transport in enumerate(transports) if code_of(transport) == code]
        groups.append((code, Table(store.add(chosen, np.int32)), [transports[i] for i in chosen]))
    return groups


class Receivers:
    """One part's users in the uplink."""

    def __init__(self, plan: SlotPlan, store: Tables, mimo: Mimo, part: int, keep: bool) -> None:
        self._plan, self._store, self._part = plan, store, part
        self._users, self._result, self._scratch = plan.uplink_users[part], Room(), Room()
        self._transports = [plan.cell.pusch[user].transport for user in self._users]
        self._rows = [self._row(mimo, user, keep) for user in self._users]
        self._table = store.records(records.RECEIVER, self._rows)
        self._coded_bits = sum(transport.coded_bits for transport in self._transports)

    def _row(self, mimo: Mimo, user: int, keep: bool) -> Row:
        plan, store, channel = self._plan, self._store, self._plan.cell.pusch[user]
        transport, addresses, first = channel.transport, mimo.addresses(user), self._users.start
        code, blocks, ptrs = code_of(transport), transport.blocks, tables.ptrs_places(channel)
        own = addresses[0][:, as_slice(channel.grant.subcarrier_range)]
        return {
            "coding": _coding(store, channel, user),
            "places": store.add(addresses.reshape(len(addresses), -1)[:, channel.data_places].T),
            "ptrs_count": ptrs.shape[1],
            "ptrs_places": store.add(np.where(ptrs < 0, -1, np.take_along_axis(own, ptrs, 1))),
            "ptrs_signs": store.add(tables.ptrs_signs(channel)) if ptrs.size else 0,
            "phase_weights": store.add(phase_weights(channel, plan.cell.interpolate_time)),
            "least_variance": channel.least_variance,
            "blind_error": channel.blind_error,
            "fresh_rows": transport.code_for(fresh=True).parity_rows,
            "planes": self._result.take(transport.coded_bits),
            "quality": self._result.take(QUALITY_BYTES * pieces(transport.points, COPY_STRETCH)),
            "kept": self._result.take(8 * transport.points * keep),
            "buffers": plan.soft_starts[user] - plan.soft_starts[first],
            "buffer_bytes": plan.soft_starts[user + 1] - plan.soft_starts[user],
            "record": plan.record_starts[user] - plan.record_starts[first],
            "record_bytes": plan.record_starts[user + 1] - plan.record_starts[user],
            "soft": self._scratch.take(blocks * code.sent_bits),
            "far": self._scratch.take(4 * pieces(blocks, 2) * Graph(code).words.far * code.z),
            "words": self._scratch.take(blocks * transport.block_bits // 8),
            "states": self._scratch.take(blocks * STATE_BYTES),
        }

    def demap(self) -> Instruction:
        plan, users, steps = self._plan, len(self._users), list[tuple[Step, Work]]()
        parts = sources_by_part(plan, Op.DEMAP, self._part, Op.EQUALISE, len(plan.uplink_bands))
        if pilots := SYMBOLS * sum(row["ptrs_count"] for row in self._rows):
            arguments = Table(), self._table, Source(0), Scratch()
            measure = launch("measure_turns", [users], SYMBOLS * WARP, *arguments, *parts)
            steps.append((measure, Work(8 * pilots, 12 * pilots)))
        points = [transport.points for transport in self._transports]
        grid = pieces(max(points), COPY_STRETCH), users
        operands = Table(), self._table, Scratch(), Result()
        work = Work(DEMAP_OPERATIONS * self._coded_bits, 12 * sum(points) + self._result.size)
        for again, own in enumerate((work, Work(0, 0))):  # the second seldom has anything to do
            steps.append(
                (launch("demap_points", grid, COPY_THREADS, *operands, again, *parts), own)
            )
        return Instruction(steps, self._result.size, work.bytes, 8 * SYMBOLS * users)

    def combine(self) -> Instruction:
        size = self._plan.stores[Op.COMBINE, self._part].size
        most = max(row["buffer_bytes"] for row in self._rows)
        grid, work = (pieces(most, COPY_STRETCH), len(self._users)), Work(size, 2 * size)
        arguments = self._table, Source(0), Source(1), Source(2), Result()
        step = launch("combine_buffers", grid, COPY_THREADS, *arguments)
        return Instruction([(step, work)], size, work.bytes + self._coded_bits)

    def decode(self) -> Instruction:
        """Its work is that of a first transmission, with every iteration that it may run."""
        cell, size = self._plan.cell, self._plan.stores[Op.DECODE, self._part].size
        users, blocks = len(self._users), max(transport.blocks for transport in self._transports)
        sent = [row["coding"]["sent_bits"] for row in self._rows]
        arguments = self._table, Source(0), Source(1), Source(1 + cell.harq), Scratch()
        grid = pieces(max(sent), COPY_STRETCH), blocks, users
        steps: list[tuple[Step, Work]] = [
            (launch("prepare_words", grid, COPY_THREADS, *arguments), Work(0, 2 * self._coded_bits))
        ]
        for code, chosen, own in _by_code(self._store, self._transports):
            edges = sum(t.blocks * Graph(t.code_for(fresh=True)).edges * code.z for t in own)
            work = Work(EDGE_OPERATIONS * cell.iterations * edges, sum(t.coded_bits for t in own))
            pairs = pieces(max(transport.blocks for transport in own), 2), len(own)
            name = f"decode_{code_name(code)}"
            steps.append(
                (launch(name, pairs, code.z, self._table, chosen, Source(0), Scratch()), work)
            )
        check = launch(
            "check_blocks", (blocks, users), WARP, Table(), self._table, Scratch(), Result()
        )
        close = launch("close_records", [users], WARP, self._table, Source(1), Scratch(), Result())
        steps += [
            (check, Work(16 * size, 2 * size)),
            (close, Work(0, STATE_BYTES * blocks * users)),
        ]
        return Instruction(steps, size, self._coded_bits + size, self._scratch.size)

    def llr(self, demapped: Bytes) -> list[NDArray[np.float32]]:
        planes = (
            demapped[row["planes"] :][: own.coded_bits].view(np.int8).reshape(-1, own.points)
            for row, own in zip(self._rows, self._transports, strict=True)
        )
        return [counts.T.ravel().astype(np.float32) / np.float32(LLR_SCALE) for counts in planes]

    def symbols(self, demapped: Bytes) -> list[NDArray[np.complex64]]:
        return [
            demapped[row["kept"] :][: 8 * transport.points].view(np.complex64).copy()
            for row, transport in zip(self._rows, self._transports, strict=True)
        ]


class Senders:
    """One part's users in the downlink."""

    def __init__(self, plan: SlotPlan, store: Tables, part: int) -> None:
        self._plan, self._store = plan, store
        self._users, self._result, self._scratch = plan.downlink_users[part], Room(), Room()
        self._transports = [plan.cell.pdsch[user].transport for user in self._users]
        self._rows = [self._row(user) for user in self._users]
        ranges = (plan.cell.pdsch[user].grant.subcarrier_range for user in self._users)
        self.feeds: list[Row] = [
            {"part": part, "start": row["grid"] // 8 - own.start, "pitch": len(own)}
            for row, own in zip(self._rows, ranges, strict=True)
        ]

    def _row(self, user: int) -> Row:
        starts, store, channel = self._plan.payload_starts, self._store, self._plan.cell.pdsch[user]
        transport, pilots = channel.transport, tables.sent_pilots(channel)
        contents = np.full((transport.layers, channel.kinds.size), -1, np.int32)
        contents[:, channel.data_places] = np.arange(transport.points).reshape(-1, len(contents)).T
        contents.flat[pilots.places] = -2 - np.arange(len(pilots.places))
        rows = contents.reshape(-1, channel.carrier.subcarriers)
        own = rows[:, as_slice(channel.grant.subcarrier_range)]
        return {
            "coding": _coding(store, channel, user),
            "elements": own.size,
            "contents": store.add(own),
            "pilots": len(pilots.places),
            "pilot_signs": store.add(pilots.signs),
            "pilot_sizes": store.add(pilots.sizes),
            "payload": starts[user] - starts[self._users.start],
            "grid": self._result.take(8 * own.size),
            "sums": self._scratch.take(transport.blocks * STATE_BYTES),
            "words": self._scratch.take(transport.blocks * code_of(transport).sent_bits),
        }

    def encode(self) -> Instruction:
        table, transports = self._store.records(records.SENDER, self._rows), self._transports
        payload, size = sum(transport.size // 8 for transport in transports), self._result.size
        grid = max(transport.blocks for transport in transports), len(transports)
        check = launch("sum_payloads", grid, WARP, Table(), table, Source(1), Scratch())
        steps: list[tuple[Step, Work]] = [(check, Work(16 * payload, payload))]
        for code, chosen, own in _by_code(self._store, transports):
            blocks = [transport.blocks for transport in own]
            work = Work(sum(blocks) * Graph(code).edges * code.z, sum(blocks) * code.sent_bits)
            name, arguments = f"encode_{code_name(code)}", (table, chosen, Source(1), Scratch())
            steps.append((launch(name, (max(blocks), len(own)), code.z, Table(), *arguments), work))
        grid = pieces(max(row["elements"] for row in self._rows), COPY_STRETCH), len(transports)
        fill = launch(
            "fill_grids", grid, COPY_THREADS, Table(), table, Source(0), Scratch(), Result()
        )
        coded = sum(transport.coded_bits for transport in transports)
        steps.append((fill, Work(4 * coded, coded + size)))
        return Instruction(steps, size, payload + size, self._scratch.size)
