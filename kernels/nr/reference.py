"""An NR slot's instructions as plain array code, which the tuned kernels are tested against.

`slot` lists the instructions and their operands. `receive` has the uplink's signal model, and
`transmit` and `coding` have the standard's clauses.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import BoundChain, Bytes, Call, Place
from megastation.kernels.nr import coding, multiplex, receive, samples
from megastation.kernels.nr.assignment import Assignment, Placed
from megastation.kernels.nr.bands import Band, cut_bands
from megastation.kernels.nr.estimation import Sounding, occasion_times, sound
from megastation.kernels.nr.grant import as_slice, overlap, prb_edges
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import MEASURED, SOUNDED, grant_of, soft_bytes, user_record
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.slot import CONTROL, LLR_CLIP, SOFT_CLIP, Name, Op, SlotPlan, check_call
from megastation.kernels.nr.transmit import slot_grid
from megastation.kernels.reference import mimo
from megastation.kernels.reference.arrays import Array, Record, module_of, on_host, power
from megastation.kernels.reference.kernel_set import timed_chain
from megastation.kernels.reference.ldpc import ldpc_decode
from megastation.kernels.reference.ofdm import quantise
from megastation.kernels.verdict import LLR_SCALE

Operands = dict[Name, Record]


class Control(NamedTuple):
    """A slot's control input, read back."""

    slot: int
    assignment: Assignment
    fields: Any

    def users(self, side: str, part: int) -> list[tuple[int, Placed]]:
        placed = self.assignment.up if side == "up" else self.assignment.down
        return [(number, user) for number, user in enumerate(placed) if user.part == part]


@lru_cache(maxsize=64)
def _assignment(plan: SlotPlan, up: tuple[Any, ...], down: tuple[Any, ...]) -> Assignment:
    return Assignment(plan, plan.cell.channels(up, False), plan.cell.channels(down, True))


def read_control(plan: SlotPlan, memory: Array) -> Control:
    fields = on_host(memory[: plan.control.itemsize]).view(plan.control)[0]
    up, down = (
        tuple(map(grant_of, fields[side][: fields[f"{side}_starts"][-1]]))
        for side in ("up", "down")
    )
    return Control(int(fields["slot"]), _assignment(plan, up, down), fields)


def _counts(llr: Array) -> Array:
    xp = module_of(llr)
    return xp.clip(xp.rint(llr * LLR_SCALE), -LLR_CLIP, LLR_CLIP)


class ReferenceNrKernels:
    """The kernels of an NR slot. Each operand is one record, sized for any slot of the plan."""

    workspace_bytes = 0

    def __init__(
        self, plan: SlotPlan, keep_symbols: bool = False, decoder: coding.Decoder | None = None
    ) -> None:
        self.plan, self.cell, self.keep_symbols = plan, plan.cell, keep_symbols
        options: dict[str, Any] = {
            "iterations": self.cell.iterations,
            "early_stop": self.cell.early_stop,
        }
        self._decoder = decoder or partial(ldpc_decode, **options)
        self._stages: dict[str, Callable[[int, Control, Operands, Record], None]] = {
            Op.ESTIMATE: self._estimate,
            Op.EQUALISE: self._equalise,
            Op.DEMAP: self._demap,
            Op.COMBINE: self._combine,
            Op.DECODE: self._decode,
            Op.ENCODE: self._encode,
            Op.PRECODE: self._precode,
        }
        self._layouts = {name: np.dtype(self._fields(*name)) for name in plan.sources}
        for part, piece in enumerate(plan.loads):
            self._layouts[Op.LOAD, part] = np.dtype([("bytes", np.uint8, (piece.size,))])

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        self.plan.sources_of(opcode, part)
        return self._layouts[opcode, part].itemsize

    def bind(self, calls: Sequence[Call]) -> BoundChain:
        steps: list[tuple[Call, list[Place]]] = []
        for call in calls:
            check_call(self.plan, self.result_bytes, call)
            steps.append((call, [*call.sources, call.result]))
        return timed_chain(self.run, steps)

    def run(
        self, opcode: str, symbol: int, part: int, sources: Sequence[Array], result: Array
    ) -> None:
        """One instruction, on flat uint8 arrays of NumPy or of CuPy."""
        names = self.plan.sources_of(opcode, part)
        operands = {n: Record(s, self._layouts[n]) for n, s in zip(names, sources, strict=True)}
        out = Record(result, self._layouts[opcode, part])
        if opcode == Op.FFT:
            self._fft(operands, out)
        elif opcode == Op.IFFT:
            self._ifft(part, operands, out)
        else:
            control = read_control(self.plan, operands[CONTROL]["bytes"])
            self._stages[opcode](part, control, operands, out)

    def symbols(
        self, assignment: Assignment, demapped: Sequence[Bytes]
    ) -> list[NDArray[np.complex64]]:
        if not self.keep_symbols:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        parts = [Record(own, self._layouts[Op.DEMAP, n]) for n, own in enumerate(demapped)]
        return [
            np.array(parts[user.part]["points"][user.at.points :][: user.channel.points])
            for user in assignment.up
        ]

    def llr(self, assignment: Assignment, demapped: Sequence[Bytes]) -> list[NDArray[np.float32]]:
        parts = [Record(own, self._layouts[Op.DEMAP, n]) for n, own in enumerate(demapped)]
        return [np.array(self._llr(parts[user.part], user)) for user in assignment.up]

    def _fields(self, opcode: str, part: int) -> list[tuple[str, type, tuple[int, ...]]]:
        plan, antennas, most = self.plan, self.cell.antennas, self.plan.capacity
        if piece := plan.stores.get((opcode, part)):
            return [("bytes", np.uint8, (piece.size,))]
        if opcode == Op.FFT:
            shape = len(plan.row_runs[part]), antennas, self.cell.carrier.subcarriers
            return [("grid", np.complex64, shape)]
        if opcode == Op.ESTIMATE:
            return [("channel", np.complex64, (most.up.rows, antennas, most.width))]
        if opcode == Op.EQUALISE:
            shape = most.up.rows, SYMBOLS, most.width
            seen = "seen", np.float32, (most.up.users, len(SOUNDED))
            return [("symbols", np.complex64, shape), ("variance", np.float32, shape), seen]
        if opcode == Op.DEMAP:
            sizes = most.up.parts[part]
            return [
                ("points", np.complex64, (sizes.points * self.keep_symbols,)),
                ("llr", np.float32, (sizes.llrs,)),
                ("measured", np.float32, (most.up.users, MEASURED.itemsize // 4)),
            ]
        if opcode == Op.ENCODE:
            return [("grid", np.complex64, (most.down.parts[part].elements,))]
        grid = "grid", np.complex64, (SYMBOLS, antennas, len(plan.parts[part]))
        return [grid, ("levels", np.float32, (SYMBOLS, antennas))]

    def _grid(self, control: Control, operands: Operands) -> Array:
        """[antenna][symbol][subcarrier] without the symbol phase; zeros where nothing was read."""
        cell, xp = self.cell, module_of(operands[CONTROL]["bytes"])
        grid = xp.zeros((cell.antennas, SYMBOLS, cell.carrier.subcarriers), np.complex64)
        turns = samples.symbol_turns(cell, control.slot).conj()
        granted = {s for channel in control.assignment.pusch for s in channel.grant.symbol_range}
        for (opcode, part), operand in operands.items():
            for row, symbol in enumerate(self.plan.symbols_of(part) if opcode == Op.FFT else ()):
                # if not, its FFT may have been skipped
                if symbol in granted or self.plan.capacity.is_fixed:
                    grid[:, symbol] = operand["grid"][row] * turns[symbol]
        return grid

    def _sound(
        self, part: int, control: Control, operands: Operands, grid: Array, follow: bool
    ) -> Sounding:
        pusch, least = control.assignment.pusch, samples.rounding_noise(self.cell)
        return sound(pusch, grid, control.slot, self.plan.parts[part], least, follow)

    def _within(self, part: int, bands: Sequence[Band]) -> list[Band]:
        cut = (overlap(band.subcarriers, self.plan.parts[part]) for band in bands)
        return [Band(own, band.layers) for band, own in zip(bands, cut, strict=True) if own]

    def _mean_channel(
        self, control: Control, sounding: Sounding, band: Band, symbol: int | None = None
    ) -> Array:
        """[antenna][subcarrier][layer] in a symbol, or else in the middle of the DM-RS."""
        pusch = control.assignment.pusch
        middle = float(np.mean(occasion_times(pusch[band.layers[0].user].grant)))
        time = middle if symbol is None else symbol
        turns = np.exp([1j * time * sounding.motion[user].turn for user, _ in band.layers])
        channel = receive.channel_at(pusch, sounding, band, time)[0]
        return channel * module_of(channel).asarray(turns, np.complex64)

    def _equalised(
        self, control: Control, sounding: Sounding, grid: Array, part: range
    ) -> list[receive.Equalised]:
        return receive.equalise_part(control.assignment.pusch, sounding, grid, part)

    def _soft_bits(self, channel: SharedChannel, tracked: receive.Tracked) -> Array:
        return receive.soft_bits(channel, tracked.points, tracked.variance, tracked.quality)

    def _beams(self, channel: Array) -> Array:
        """Zero-forcing beams of unit power. They and `channel` are [subcarrier][antenna][layer]."""
        xp, weights = module_of(channel), mimo.beamform(channel, 0).matrix
        sizes = xp.sqrt(power(weights).sum(axis=-1, keepdims=True))
        return (weights / xp.where(sizes > 0, sizes, 1)).swapaxes(1, 2)

    def _fft(self, operands: Operands, out: Record) -> None:
        (load,), cell = operands.values(), self.cell
        if cell.packing:
            iq = load["bytes"].reshape(-1, cell.antennas, cell.carrier.prbs, cell.packing.prb_bytes)
        else:
            iq = load["bytes"].view(np.int16).reshape(-1, cell.antennas, cell.samples, 2)
        out["grid"][...] = samples.to_subcarriers(cell, iq)

    def _estimate(self, part: int, control: Control, operands: Operands, out: Record) -> None:
        up, first = control.assignment.up, self.plan.parts[part].start
        sounding = self._sound(part, control, operands, self._grid(control, operands), follow=False)
        for band in self._within(part, cut_bands([user.channel.grant for user in up])):
            channel = self._mean_channel(control, sounding, band)
            for index, (user, number) in enumerate(band.layers):
                out["channel"][up[user].rows[number], :, as_slice(band.subcarriers, first)] = (
                    channel[..., index]
                )

    def _equalise(self, part: int, control: Control, operands: Operands, out: Record) -> None:
        grid, within = self._grid(control, operands), self.plan.parts[part]
        sounding = self._sound(part, control, operands, grid, self.cell.interpolate_time)
        users = self._equalised(control, sounding, grid, within)
        for number, motion in sounding.motion.items():
            user, equalised = control.assignment.up[number], users[number]
            own = as_slice(overlap(user.channel.grant.subcarrier_range, within), within.start)
            for row, symbols, variance in zip(user.rows, *equalised, strict=True):
                out["symbols"][row, :, own], out["variance"][row, :, own] = (
                    symbols[:, own],
                    variance[:, own],
                )
            seen = motion.turn, sounding.delay[number], motion.signal, motion.noise
            out["seen"][number] = module_of(grid).asarray(seen)

    def _demap(self, part: int, control: Control, operands: Operands, out: Record) -> None:
        xp = module_of(out["llr"])
        for number, user in control.users("up", part):
            channel, grant = user.channel, user.channel.grant
            shape, seen = (grant.layers, *channel.kinds.shape), xp.zeros(len(SOUNDED), np.float32)
            whole = receive.Equalised(xp.zeros(shape, np.complex64), xp.ones(shape, np.float32))
            for source, within in enumerate(self.plan.parts):
                if own := overlap(grant.subcarrier_range, within):
                    operand, there = operands[Op.EQUALISE, source], as_slice(own, within.start)
                    for target, name in zip(whole, whole._fields, strict=True):
                        target[..., as_slice(own)] = operand[name][xp.asarray(user.rows)][
                            ..., there
                        ]
                    seen += operand["seen"][number] * (len(own) / len(grant.subcarrier_range))
            options = self.cell.interpolate_time, not self.plan.knows_channel
            points, _, turn, quality = tracked = receive.track(
                channel, whole, control.slot, *options
            )
            llr = multiplex.separate(channel, self._soft_bits(channel, tracked))
            out["llr"][user.at.llrs :][: len(llr)] = llr
            out["measured"][number] = xp.asarray(
                [*quality, turn + float(seen[0]), *seen[1:].tolist()]
            )
            if self.keep_symbols:
                out["points"][user.at.points :][: len(points)] = points

    @staticmethod
    def _llr(demapped: Record, user: Placed) -> Array:
        return demapped["llr"][user.at.llrs :][: user.channel.transport.coded_bits]

    @staticmethod
    def _buffer(operand: Record, user: Placed) -> Array:
        own = operand["bytes"][user.at.soft :][: soft_bytes(user.channel)]
        return own.view(np.int8).reshape(-1, user.channel.transport.buffer_bits)

    def _combine(self, part: int, control: Control, operands: Operands, out: Record) -> None:
        (_, demapped, earlier), xp = operands.values(), module_of(out["bytes"])
        for number, user in control.users("up", part):
            fields = control.fields["up"][number]
            counts = _counts(self._llr(demapped, user))
            soft = coding.recover_rate(user.channel.transport, counts, int(fields["rv"]))
            if not fields["new_data"]:
                soft += self._buffer(earlier, user)
            self._buffer(out, user)[...] = xp.clip(soft, -SOFT_CLIP, SOFT_CLIP)

    def _decode(self, part: int, control: Control, operands: Operands, out: Record) -> None:
        demapped = operands[Op.DEMAP, part]
        for number, user in control.users("up", part):
            transport = user.channel.transport
            if self.cell.harq:
                soft = self._buffer(operands[Op.COMBINE, part], user).astype(np.float32) / LLR_SCALE
            else:
                rv = int(control.fields["up"][number]["rv"])
                soft = coding.recover_rate(transport, self._llr(demapped, user), rv)
            decoded = coding.decode_transport(transport, soft, self._decoder)
            sizes = user.channel.payload_bytes, user.channel.uci_llrs
            record = Record(out["bytes"][user.at.record :], user_record(*sizes))
            record["uci"][...] = _counts(
                demapped["llr"][user.at.llrs + transport.coded_bits :][: sizes[1]]
            )
            for name, value in zip(MEASURED.names or (), demapped["measured"][number], strict=True):
                record[name][...] = value
            record["payload"][...], record["decoded"][...] = coding.pack(decoded.bits), decoded.ok
            record["failed_blocks"][...] = decoded.failed_blocks
            record["iterations"][...] = decoded.iterations

    @staticmethod
    def _sent(encoded: Record, user: Placed) -> Array:
        """One user's grid in TbEncode's result: [layer][symbol][subcarrier of the grant]."""
        shape = user.channel.grant.layers, SYMBOLS, len(user.channel.grant.subcarrier_range)
        return encoded["grid"][user.at.elements :][: np.prod(shape)].reshape(shape)

    def _encode(self, part: int, control: Control, operands: Operands, out: Record) -> None:
        _, payload = operands.values()
        for number, user in control.users("down", part):
            bits = coding.unpack(payload["bytes"][user.at.payload :][: user.channel.payload_bytes])
            grid = slot_grid(
                user.channel, bits, control.slot, int(control.fields["down"][number]["rv"])
            )
            self._sent(out, user)[...] = grid[..., as_slice(user.channel.grant.subcarrier_range)]

    def _precode(self, part: int, control: Control, operands: Operands, out: Record) -> None:
        cell, assignment, first = self.cell, control.assignment, self.plan.parts[part].start
        xp, down, grid = module_of(out["grid"]), assignment.down, out["grid"]
        if is_given := cell.beams_from == "channel":
            given = list(operands.values())[1]["bytes"].view(np.complex64)
            given = given.reshape(-1, cell.antennas, self.plan.capacity.width)
        else:
            sounding = self._sound(
                part, control, operands, self._grid(control, operands), follow=False
            )
        edges = () if is_given else prb_edges(channel.grant for channel in assignment.pusch)
        turns = samples.symbol_turns(cell, control.slot) * control.fields["downlink_gain"]
        grid[...] = 0
        for band in self._within(part, cut_bands([user.channel.grant for user in down], edges)):
            own = as_slice(band.subcarriers, first)
            if is_given:
                estimate = xp.stack([given[down[u].rows[n], :, own] for u, n in band.layers], -1)
            else:
                estimate = self._mean_channel(control, sounding, band)
            beams = self._beams(estimate.swapaxes(0, 1))
            layers = []
            for user, number in ((down[u], n) for u, n in band.layers):
                there = as_slice(band.subcarriers, user.channel.grant.subcarrier_range.start)
                layers.append(self._sent(operands[Op.ENCODE, user.part], user)[number, :, there])
            sent = (beams @ xp.stack(layers).transpose(2, 0, 1)).transpose(2, 1, 0)
            grid[..., own] = sent * xp.asarray(turns)[:, None, None]
        measured = int(control.fields["measured_symbols"]) >> np.arange(SYMBOLS) & 1
        out["levels"][...] = samples.levels(cell, grid) * xp.asarray(measured[:, None])

    def _ifft(self, part: int, operands: Operands, out: Record) -> None:
        cell, symbols, xp = (
            self.cell,
            as_slice(self.plan.symbol_runs[part]),
            module_of(out["bytes"]),
        )
        grid = xp.concatenate([each["grid"][symbols] for each in operands.values()], axis=-1)
        grid *= samples.backoff(cell, xp.stack([each["levels"] for each in operands.values()]))
        out["bytes"][...] = quantise(samples.to_samples(cell, grid)).ravel().view(np.uint8)
