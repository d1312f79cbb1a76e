"""The reference stages as a `KernelSet`. Each operand is one record of a structured type."""

from collections.abc import Callable, Sequence
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.interface import (
    SUMMED,
    BoundChain,
    Bytes,
    Call,
    Fields,
    Place,
    Sounded,
    Tracking,
    downlink_record,
    part_groups,
    uplink_record,
)
from megastation.kernels.reference import (
    blocks,
    headroom,
    leak,
    mimo,
    modulation,
    ofdm,
    pilots,
    survey,
    tracking,
)
from megastation.kernels.reference.arrays import Array, Record, module_of, power
from megastation.kernels.reference.sounding import estimate, solve

Layout = np.dtype[np.void]


def _layout(**fields: tuple[type, tuple[int, ...]]) -> Layout:
    return np.dtype([(name, kind, shape) for name, (kind, shape) in fields.items()])


def timed_chain(run: Callable[..., None], steps: Sequence[tuple[Call, list[Place]]]) -> BoundChain:
    """A chain that times `run` on each call. A call's places are its sources, then its result."""

    def chain(_: Bytes, spaces: tuple[Bytes, ...], seconds: NDArray[np.float64]) -> None:
        for index, (call, places) in enumerate(steps):
            start = perf_counter()
            *sources, result = (spaces[at.space][at.offset :] for at in places)
            run(call.opcode, call.symbol, call.part, sources, result)
            seconds[index] = perf_counter() - start

    return chain


class ReferenceKernels:
    """The slow, plain kernels that the tuned ones are tested against. These allocate memory."""

    workspace_bytes = 0

    def __init__(self, cell: Cell, zf_parts: int = 1, keep_symbols: bool = False) -> None:
        if not 1 <= zf_parts <= cell.groups:
            raise ValueError(f"zf_parts is {zf_parts}; it must be 1 to {cell.groups}, the groups")
        self.cell = cell
        self.zf_parts = zf_parts
        self.keep_symbols = keep_symbols
        self._stages: dict[str, Callable[..., Fields]] = {
            "PilotFFT": self._pilot_fft,
            "ZF": self._zf,
            "UpFFT": self._up_fft,
            "EqDemodul": self._eq_demodul,
            "Decode": self._decode,
            "Encode": self._encode,
            "Modul": self._modul,
            "Precode": self._precode,
            "iFFT": self._ifft,
        }

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return self._result(opcode, symbol, part).itemsize

    def bind(self, calls: Sequence[Call]) -> BoundChain:
        return timed_chain(self.run, [(call, self._checked(call)) for call in calls])

    def run(
        self, opcode: str, symbol: int, part: int, sources: Sequence[Array], result: Array
    ) -> None:
        """One instruction, on flat uint8 arrays of NumPy or of CuPy."""
        records = map(Record, sources, self._sources(opcode, symbol))  # drops the true channel
        self.write(opcode, symbol, part, result, self._stages[opcode](symbol, part, *records))

    def read(self, opcode: str, symbol: int, part: int, memory: Array) -> Fields:
        return Record(memory, self._result(opcode, symbol, part)).views()

    def write(self, opcode: str, symbol: int, part: int, memory: Array, fields: Fields) -> None:
        Record(memory, self._result(opcode, symbol, part)).fill(fields)

    def channel(self, estimates: Sequence[Bytes]) -> NDArray[np.complex64]:
        shares = [
            Record(memory, self._result("PilotFFT", symbol))["channel"]
            for memory, symbol in zip(estimates, self.cell.pilot_symbols, strict=True)
        ]
        return np.ascontiguousarray(np.concatenate(shares, axis=-1).transpose(1, 2, 0))

    def symbols(self, demodulated: Bytes) -> NDArray[np.complex64]:
        if not self.keep_symbols:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        return np.array(Record(demodulated, self._demodulated())["symbols"])

    def llr(self, demodulated: Bytes) -> NDArray[np.float32]:
        return np.array(Record(demodulated, self._demodulated())["llr"])

    def _demodulated(self) -> Layout:
        cell = self.cell
        assert cell.uplink is not None
        return _layout(
            symbols=(np.complex64, (cell.users, cell.subcarriers if self.keep_symbols else 0)),
            llr=(np.float32, (cell.users, cell.uplink.code.sent_bits)),
            decision_error=(np.float32, (cell.users,)),
            noise=(np.float32, (cell.users,)),
            power=(np.float32, (cell.users,)),
            tracking=(np.float32, (len(Tracking), cell.users)),
            sounding=(np.float32, (len(Sounded), cell.users)),
            singular_groups=(np.int32, ()),
        )

    def _result(self, opcode: str, symbol: int, part: int = 0) -> Layout:
        cell = self.cell
        grid = (np.complex64, (cell.antennas, cell.subcarriers))
        match opcode:
            case "PilotFFT":
                shape = (cell.groups, cell.antennas, len(pilots.sounding_users(cell, symbol)))
                spare = cell.groups, len(survey.spare_places(cell)), cell.antennas
                return _layout(
                    channel=(np.complex64, shape),
                    spare=(np.complex64, spare),
                    guard=(np.complex64, (*survey.guard_bins(cell).shape, cell.antennas)),
                    noises=(np.float32, (cell.antennas,)),
                    error_share=(np.float32, ()),
                    has_leak=(np.float32, ()),
                    leak_error=(np.float32, ()),
                )
            case "ZF":
                groups = len(part_groups(cell, self.zf_parts, part))
                return _layout(
                    matrix=(np.complex64, (groups, cell.users, cell.antennas)),
                    variance=(np.float32, (groups, cell.users)),
                    sounding=(np.float32, (len(Sounded), cell.users)),
                    singular=(np.bool_, (groups,)),
                )
            case "UpFFT":
                return _layout(grid=grid)
            case "EqDemodul" if symbol in cell.uplink_data_symbols:
                return self._demodulated()
            case "EqDemodul":
                return _layout(phase=(np.float32, (cell.users,)))
            case "Decode" if cell.uplink:
                return uplink_record(cell)
            case "Encode" if cell.downlink:
                return _layout(coded=(np.uint8, (cell.users, cell.downlink.code.sent_bits)))
            case "Modul":
                return _layout(points=(np.complex64, (cell.users, cell.subcarriers)))
            case "Precode":
                return _layout(grid=grid, singular_groups=(np.int32, ()))
            case "iFFT":
                return downlink_record(cell)
        raise ValueError(f"a {cell.mimo} {cell.direction} cell has no kernel for {opcode!r}")

    def _sources(self, opcode: str, symbol: int) -> list[Layout]:
        cell = self.cell
        weights = [self._result("ZF", symbol, part) for part in range(self.zf_parts)]
        match opcode:
            case "PilotFFT" | "UpFFT":
                return [_layout(samples=(np.int16, (cell.antennas, cell.samples, 2)))]
            case "ZF":
                served = [_layout(served=(np.uint8, (cell.users,)))] * bool(cell.spatial_streams)
                return [*(self._result("PilotFFT", pilot) for pilot in cell.pilot_symbols), *served]
            case "EqDemodul":
                phases = min(2, cell.uplink_user_pilots) * (symbol in cell.uplink_data_symbols)
                tracked = [self._result("EqDemodul", s) for s in cell.symbols("U")[:phases]]
                return [self._result("UpFFT", symbol), *weights, *tracked]
            case "Decode":
                return [self._demodulated()]
            case "Encode":
                assert cell.downlink is not None
                return [_layout(payload=(np.uint8, (cell.users, cell.downlink.payload_bytes)))]
            case "Modul":
                has_data = symbol in cell.downlink_data_symbols
                return [self._result("Encode", symbol)] if has_data else []
            case "Precode":
                gains = _layout(gains=(np.complex64, (cell.subcarriers, cell.antennas)))
                return [self._result("Modul", symbol), *weights, *[gains] * bool(cell.reference)]
        return [self._result("Precode", symbol)]

    def _checked(self, call: Call) -> list[Place]:
        """The sources and then the result, each checked against its layout."""
        result = self._result(call.opcode, call.symbol, call.part)
        sources = self._sources(call.opcode, call.symbol)
        name = f"{call.opcode} of symbol {call.symbol}"
        if len(call.sources) != len(sources):
            raise ValueError(f"{name} takes {len(sources)} sources, not {len(call.sources)}")
        operands = list(zip((*call.sources, call.result), (*sources, result), strict=True))
        for place, layout in operands:
            if place.size < layout.itemsize:
                raise ValueError(f"{name} needs {layout.itemsize} bytes, not {place.size}")
        return [place for place, _ in operands]

    def _join(self, parts: Sequence[Array]) -> mimo.Weights:
        xp = module_of(parts[0]["matrix"])
        return mimo.Weights(
            *(xp.concatenate([part[name] for part in parts]) for name in mimo.Weights._fields)
        )

    def _pilot_fft(self, symbol: int, part: int, source: Array) -> Fields:
        return estimate(self.cell, symbol, source["samples"])

    def _zf(self, symbol: int, part: int, *sources: Array) -> Fields:
        cell = self.cell
        served = sources[-1]["served"] if cell.spatial_streams else None
        groups = part_groups(cell, self.zf_parts, part)
        return solve(cell, sources[: len(cell.pilot_symbols)], groups, served)

    def _up_fft(self, symbol: int, part: int, source: Array) -> Fields:
        return {"grid": ofdm.ofdm_demodulate(self.cell, source["samples"])}

    def _eq_demodul(self, symbol: int, part: int, received: Array, *others: Array) -> Fields:
        cell = self.cell
        weights, phases = self._join(others[: self.zf_parts]), others[self.zf_parts :]
        symbols = mimo.equalise(weights.matrix, received["grid"])
        if symbol not in cell.uplink_data_symbols:
            return {"phase": mimo.pilot_phase(symbols)}
        link, xp = cell.uplink, module_of(symbols)
        assert link is not None
        sounding = others[0]["sounding"].copy()
        sounding[:SUMMED] = sum(part["sounding"][:SUMMED] for part in others[: self.zf_parts])
        phase = xp.zeros(cell.users, np.float32)
        if phases:
            ends = phases[0]["phase"], phases[-1]["phase"]
            index = cell.symbols("U").index(symbol)
            phase = tracking.drifted(*ends, cell.uplink_user_pilots, index)
        erased = [leak.dc_subcarrier(cell)] if sounding[Sounded.HAS_LEAK, 0] else []
        for subcarrier in erased:
            symbols[:, subcarrier] = 0
        first = tracking.first_line(cell, sounding[Sounded.SLOPE], phase)
        tracked = tracking.track(cell, link, symbols, weights.variance.T, first)
        symbols = tracking.undo(cell, symbols, tracked.applied)
        undone = tracked.applied.phase
        drift = (tracked.measured.phase - ends[0]) / index if phases else phase
        variance = xp.repeat(weights.variance.T, cell.group_size, axis=1)
        for subcarrier in erased:
            variance[:, subcarrier] = np.inf
        llr = modulation.demap(symbols, variance, link.bits_per_point)
        return {
            "symbols": symbols,
            "llr": llr[:, : link.code.sent_bits],
            "decision_error": modulation.decision_error(symbols, link.bits_per_point).mean(axis=1),
            "noise": weights.variance.mean(axis=0),
            "power": power(symbols).mean(axis=1),
            "tracking": xp.stack([undone, *tracked.measured, 1.0 * tracked.is_known, drift]),
            "sounding": sounding,
            "singular_groups": weights.singular.sum(),
        }

    def _decode(self, symbol: int, part: int, source: Array) -> Fields:
        link = self.cell.uplink
        assert link is not None
        payload, decoded, used = blocks.decode_payload(link, source["llr"], self.cell.scrambled)
        names = "decision_error", "noise", "power", "tracking", "sounding", "singular_groups"
        quality = {name: source[name] for name in names}
        return {"payload": payload, "decoded": decoded, "iterations": used, **quality}

    def _encode(self, symbol: int, part: int, source: Array) -> Fields:
        link = self.cell.downlink
        assert link is not None
        return {"coded": blocks.encode_payload(link, source["payload"], self.cell.scrambled)}

    def _modul(self, symbol: int, part: int, source: Array = None) -> Fields:
        if source is None:
            return {"points": pilots.user_pilots(self.cell.users, self.cell.subcarriers)}
        return {"points": blocks.downlink_points(self.cell, source["coded"])}

    def _precode(self, symbol: int, part: int, source: Array, *others: Array) -> Fields:
        weights = self._join(others[: self.zf_parts])
        gain = mimo.backoff(self.cell, weights.matrix) if headroom.may_clip(self.cell) else 1
        if self.cell.reference:
            gain = gain * others[-1]["gains"].T
        return {
            "grid": mimo.precode(weights.matrix, source["points"]) * gain,
            "singular_groups": weights.singular.sum(),
        }

    def _ifft(self, symbol: int, part: int, source: Array) -> Fields:
        return {
            "samples": ofdm.quantise(ofdm.ofdm_modulate(self.cell, source["grid"])),
            "singular_groups": source["singular_groups"],
        }
