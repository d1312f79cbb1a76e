"""An NR slot's instructions as plain array code: what the tuned kernels are held to."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import BoundChain, Bytes, Call, Fields, Place
from megastation.kernels.nr import coding, receive, samples
from megastation.kernels.nr.bands import Band, cut_bands
from megastation.kernels.nr.grant import as_slice
from megastation.kernels.nr.interpolation import despreaders
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.slot import (
    CONTROL,
    LLR_CLIP,
    SOFT_CLIP,
    Name,
    Op,
    SlotPlan,
    check_call,
    user_record,
)
from megastation.kernels.nr.transmit import slot_grid
from megastation.kernels.reference import mimo
from megastation.kernels.reference.arrays import Array, Record, module_of, power
from megastation.kernels.reference.kernel_set import timed_chain
from megastation.kernels.reference.ldpc import ldpc_decode
from megastation.kernels.reference.modulation import decision_error
from megastation.kernels.reference.ofdm import quantise
from megastation.kernels.verdict import LLR_SCALE

Operands = dict[Name, Record]


class ReferenceNrKernels:
    """Each operand is one record of a structured type. Its fields are numbered by user or band."""

    workspace_bytes = 0

    def __init__(self, plan: SlotPlan, keep_symbols: bool = False) -> None:
        self.plan, self.cell, self.keep_symbols = plan, plan.cell, keep_symbols
        self._stages: dict[str, Callable[[int, Operands], Fields]] = {
            Op.FFT: self._fft,
            Op.ESTIMATE: self._estimate,
            Op.EQUALISE: self._equalise,
            Op.DEMAP: self._demap,
            Op.COMBINE: self._combine,
            Op.DECODE: self._decode,
            Op.ENCODE: self._encode,
            Op.PRECODE: self._precode,
            Op.IFFT: self._ifft,
        }
        self._layouts = {name: self._layout(*name) for name in plan.sources}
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
        Record(result, self._layouts[opcode, part]).fill(self._stages[opcode](part, operands))

    def channel(self, estimate: Bytes) -> NDArray[np.complex64]:
        return np.array(Record(estimate, self._layouts[Op.ESTIMATE, 0])["channel"])

    def symbols(self, demapped: Sequence[Bytes]) -> list[NDArray[np.complex64]]:
        if not self.keep_symbols:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        return self._by_user("points", demapped)

    def llr(self, demapped: Sequence[Bytes]) -> list[NDArray[np.float32]]:
        return self._by_user("llr", demapped)

    def _by_user(self, field: str, demapped: Sequence[Bytes]) -> list[Array]:
        return [
            np.array(Record(demapped[part], self._layouts[Op.DEMAP, part])[f"{field}{user}"])
            for part, users in enumerate(self.plan.uplink_users)
            for user in users
        ]

    def _layout(self, opcode: str, part: int) -> np.dtype[np.void]:
        plan, cell, subcarriers = self.plan, self.cell, self.cell.carrier.subcarriers
        fields: list[tuple[str, type, tuple[int, ...]]] = []
        if piece := plan.stores.get((opcode, part)):
            fields.append(("bytes", np.uint8, (piece.size,)))
        elif opcode == Op.FFT:
            shape = len(plan.row_runs[part]), cell.antennas, subcarriers
            fields.append(("grid", np.complex64, shape))
        elif opcode == Op.ESTIMATE:
            fields.append(("channel", np.complex64, (cell.antennas, cell.layers, subcarriers)))
        elif opcode == Op.EQUALISE:
            for i, band in enumerate(plan.uplink_bands[part]):
                shape = len(band.layers), SYMBOLS, len(band.subcarriers)
                fields += [
                    (f"symbols{i}", np.complex64, shape),
                    (f"variance{i}", np.float32, shape),
                ]
        elif opcode == Op.DEMAP:
            for user in plan.uplink_users[part]:
                transport = cell.pusch[user].transport
                points = transport.points * self.keep_symbols
                fields.append((f"points{user}", np.complex64, (points,)))
                fields.append((f"llr{user}", np.float32, (transport.coded_bits,)))
                fields.append((f"quality{user}", np.float32, (3,)))
        elif opcode == Op.ENCODE:
            for user in plan.downlink_users[part]:
                shape = cell.pdsch[user].grant.layers, SYMBOLS, subcarriers
                fields.append((f"grid{user}", np.complex64, shape))
        else:
            for i, band in enumerate(plan.downlink_bands[part]):
                shape = SYMBOLS, cell.antennas, len(band.subcarriers)
                fields.append((f"grid{i}", np.complex64, shape))
            shape = (
                len(plan.downlink_bands[part]),
                len(samples.measured_symbols(cell)),
                cell.antennas,
            )
            fields.append(("levels", np.float32, shape))
        return np.dtype(fields)

    def _slot(self, operands: Operands) -> int:
        return int(operands[CONTROL]["bytes"][:4].view(np.int32)[0]) % self.cell.carrier.slots

    def _versions(self, operands: Operands, user: int) -> tuple[int, int, int]:
        """The user's rv, new-data flag and downlink rv."""
        rv, new_data, downlink_rv = map(int, operands[CONTROL]["bytes"][4 + 4 * user :][:3])
        return rv % 4, new_data % 2, downlink_rv % 4

    def _grid(self, operands: Operands) -> Array:
        """[antenna][symbol][subcarrier] without the symbol phase; zeros where nothing was read."""
        cell, xp = self.cell, module_of(operands[CONTROL]["bytes"])
        grid = xp.zeros((cell.antennas, SYMBOLS, cell.carrier.subcarriers), np.complex64)
        turns = samples.symbol_turns(cell, self._slot(operands)).conj()
        for (opcode, part), operand in operands.items():
            for row, symbol in enumerate(self.plan.symbols_of(part) if opcode == Op.FFT else ()):
                grid[:, symbol] = operand["grid"][row] * turns[symbol]
        return grid

    def _mean_channels(self, operands: Operands, bands: Sequence[Band]) -> list[Array]:
        grid, table = self._grid(operands), despreaders(self.cell.pusch, self._slot(operands))
        soundings = [receive.sounding_of(self.cell.pusch, band) for band in bands]
        return [receive.estimate_band(s, grid, table).during(s.mean()) for s in soundings]

    def _fft(self, part: int, operands: Operands) -> Fields:
        (load,), cell = operands.values(), self.cell
        iq = load["bytes"].view(np.int16).reshape(-1, cell.antennas, cell.samples, 2)
        return {"grid": samples.to_subcarriers(cell, iq)}

    def _estimate(self, part: int, operands: Operands) -> Fields:
        cell, bands = self.cell, cut_bands(self.cell.uplink)
        estimates = self._mean_channels(operands, bands)
        shape = cell.antennas, cell.layers, cell.carrier.subcarriers
        channel = module_of(estimates[0]).zeros(shape, np.complex64)
        for band, estimate in zip(bands, estimates, strict=True):
            for index, layer in enumerate(band.layers):
                own = as_slice(band.subcarriers)
                channel[:, cell.first_layer(layer.user) + layer.number, own] = estimate[
                    ..., index
                ].T
        return {"channel": channel}

    def _equalise(self, part: int, operands: Operands) -> Fields:
        cell, fields = self.cell, {}
        grid, table = self._grid(operands), despreaders(cell.pusch, self._slot(operands))
        for i, band in enumerate(self.plan.uplink_bands[part]):
            sounding = receive.sounding_of(cell.pusch, band)
            fields[f"symbols{i}"], fields[f"variance{i}"] = receive.equalise_band(
                sounding, grid, table, cell.interpolate_time, samples.rounding_noise(cell)
            )
        return fields

    def _demap(self, part: int, operands: Operands) -> Fields:
        cell, fields = self.cell, {}
        bands = [
            (band, receive.Equalised(operand[f"symbols{i}"], operand[f"variance{i}"]))
            for (opcode, source), operand in operands.items()
            if opcode == Op.EQUALISE
            for i, band in enumerate(self.plan.uplink_bands[source])
        ]
        for user in self.plan.uplink_users[part]:
            channel, slot = cell.pusch[user], self._slot(operands)
            own = receive.gather_user(channel, user, bands)
            own = receive.correct_phase(channel, own, slot, cell.interpolate_time)
            points, variance = receive.take_data(channel, own)
            error = decision_error(points, channel.grant.bits_per_point)
            fields[f"points{user}"] = points
            fields[f"llr{user}"] = receive.soft_bits(channel, points, variance)
            means = error.mean(), variance.mean(), power(points).mean()
            fields[f"quality{user}"] = module_of(error).stack(means)
        return fields

    def _buffer(self, memory: Array, part: int, user: int) -> Array:
        starts, transport = self.plan.soft_starts, self.cell.pusch[user].transport
        own = memory[starts[user] - starts[self.plan.uplink_users[part].start] :].view(np.int8)
        return own[: transport.blocks * transport.buffer_bits].reshape(transport.blocks, -1)

    def _combine(self, part: int, operands: Operands) -> Fields:
        _, demapped, earlier = operands.values()
        xp = module_of(earlier["bytes"])
        result = xp.zeros_like(earlier["bytes"])
        for user in self.plan.uplink_users[part]:
            rv, new_data, _ = self._versions(operands, user)
            counts = xp.clip(xp.rint(demapped[f"llr{user}"] * LLR_SCALE), -LLR_CLIP, LLR_CLIP)
            soft = coding.recover_rate(self.cell.pusch[user].transport, counts, rv)
            if not new_data:
                soft += self._buffer(earlier["bytes"], part, user)
            self._buffer(result, part, user)[...] = xp.clip(soft, -SOFT_CLIP, SOFT_CLIP)
        return {"bytes": result}

    def _decode(self, part: int, operands: Operands) -> Fields:
        cell, users, demapped = self.cell, self.plan.uplink_users[part], operands[Op.DEMAP, part]
        starts, xp = self.plan.record_starts, module_of(operands[CONTROL]["bytes"])
        result = xp.zeros(self.plan.stores[Op.DECODE, part].size, np.uint8)
        decoder = partial(ldpc_decode, iterations=cell.iterations, early_stop=cell.early_stop)
        for user in users:
            transport = cell.pusch[user].transport
            if cell.harq:
                counts = self._buffer(operands[Op.COMBINE, part]["bytes"], part, user)
                soft = counts.astype(np.float32) / LLR_SCALE
            else:
                rv = self._versions(operands, user)[0]
                soft = coding.recover_rate(transport, demapped[f"llr{user}"], rv)
            decoded = coding.decode_transport(transport, soft, decoder)
            memory = result[starts[user] - starts[users.start] :]
            record = Record(memory, user_record(cell.pusch[user]))
            for index, name in enumerate(("decision_error", "noise", "power")):
                record[name][...] = demapped[f"quality{user}"][index]
            record["payload"][...], record["decoded"][...] = coding.pack(decoded.bits), decoded.ok
            record["failed_blocks"][...] = decoded.failed_blocks
            record["iterations"][...] = decoded.iterations
        return {"bytes": result}

    def _encode(self, part: int, operands: Operands) -> Fields:
        (_, payload), users, fields = operands.values(), self.plan.downlink_users[part], {}
        starts, slot = self.plan.payload_starts, self._slot(operands)
        for user in users:
            own = as_slice(range(*starts[user : user + 2]), starts[users.start])
            bits, rv = coding.unpack(payload["bytes"][own]), self._versions(operands, user)[2]
            fields[f"grid{user}"] = slot_grid(self.cell.pdsch[user], bits, slot, rv)
        return fields

    def _precode(self, part: int, operands: Operands) -> Fields:
        """Each layer's zero-forcing beam has unit power."""
        cell, bands, fields = self.cell, self.plan.downlink_bands[part], {}
        grids = {
            user: operand[f"grid{user}"]
            for (opcode, source), operand in operands.items()
            if opcode == Op.ENCODE
            for user in self.plan.downlink_users[source]
        }
        turns = samples.symbol_turns(cell, self._slot(operands)) * samples.downlink_gain(cell)
        for i, estimate in enumerate(self._mean_channels(operands, bands)):
            xp, own = module_of(estimate), as_slice(bands[i].subcarriers)
            weights = mimo.beamform(estimate, 0).matrix
            sizes = xp.sqrt(power(weights).sum(axis=-1, keepdims=True))
            beams = (weights / xp.where(sizes > 0, sizes, 1)).swapaxes(1, 2)
            points = xp.stack([grids[user][n, :, own] for user, n in bands[i].layers], axis=1)
            sent = (beams @ points.transpose(2, 1, 0)).transpose(2, 1, 0)
            fields[f"grid{i}"] = sent * xp.asarray(turns)[:, None, None]
        measured = xp.asarray(samples.measured_symbols(cell))
        levels = xp.stack([samples.levels(cell, grid[measured]) for grid in fields.values()])
        return fields | {"levels": levels}

    def _ifft(self, part: int, operands: Operands) -> Fields:
        cell, symbols = self.cell, self.plan.symbol_runs[part]
        xp = module_of(operands[Op.PRECODE, 0]["grid0"])
        grid = xp.zeros((len(symbols), cell.antennas, cell.carrier.subcarriers), np.complex64)
        for (_, source), operand in operands.items():
            for i, band in enumerate(self.plan.downlink_bands[source]):
                grid[..., as_slice(band.subcarriers)] = operand[f"grid{i}"][as_slice(symbols)]
        grid *= samples.backoff(
            cell, xp.concatenate([each["levels"] for each in operands.values()])
        )
        return {"bytes": quantise(samples.to_samples(cell, grid)).ravel().view(np.uint8)}
