"""A researcher's own stages among another set's kernels, in NumPy or CuPy."""

import inspect
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.interface import (
    SUMMED,
    BoundChain,
    Bytes,
    Call,
    Fields,
    KernelSet,
    Operands,
    Place,
    Sounded,
    Tracking,
    part_groups,
    round_up,
)
from megastation.kernels.reference import mimo
from megastation.kernels.reference.arrays import Array, Record, module_of, power
from megastation.kernels.user_code import load_from_file

STAGE_OPCODES = ("PilotFFT", "ZF", "EqDemodul", "Precode")
NR_STAGE_OPCODES = ("Estimate", "Equalise", "Demap", "ZfPrecode")
StageSource = str | Callable[..., Any]
"""A function, a class whose instances are functions, or `file.py:name` for either."""


class StageError(ValueError):
    """A user's stage raised, or returned something that cannot be used."""


class StageCell(NamedTuple):
    """What a stage's class is given, if its constructor has a parameter called `cell`."""

    antennas: int
    users: int
    subcarriers: int
    group_size: int
    uplink_bits_per_point: int | None


def true_channel(channel: Array, known: Array) -> Array:
    """The PilotFFT stage of perfect CSI. It alone gets a second source: [user][group][antenna]."""
    groups, antennas, users = channel.shape
    values = known[: 8 * channel.size].view(np.complex64)
    return values.reshape(users, groups, antennas).transpose(1, 2, 0)


def resolve(
    opcode: str, source: StageSource, opcodes: Sequence[str] = STAGE_OPCODES
) -> Callable[..., Any]:
    if opcode not in opcodes:
        raise StageError(f"{opcode} cannot be replaced; stages are {', '.join(opcodes)}")
    found: object = source
    if isinstance(source, str):
        file, _, name = source.rpartition(":")
        if not file.endswith(".py"):
            raise StageError(f"the {opcode} stage is {source!r}; it must be file.py:name")
        found = load_from_file(Path(file), name)
    if not callable(found):
        raise StageError(f"the {opcode} stage is {found!r}; it must be a function or a class")
    return found


class Stages:
    """Calls a user's stages, and checks what they return. `opcodes` are those that the cell has."""

    def __init__(
        self, stages: Mapping[str, StageSource], cell: StageCell, opcodes: Sequence[str]
    ) -> None:
        self.found = {opcode: resolve(opcode, source, opcodes) for opcode, source in stages.items()}
        self._cell, self._worker = cell, threading.local()

    def __call__(
        self, opcode: str, shapes: Sequence[tuple[int, ...]], dtype: type, *arguments: Array
    ) -> Array:
        found, xp = self.found[opcode], module_of(arguments[0])
        name = f"the {opcode} stage {getattr(found, '__name__', type(found).__name__)}"
        try:
            built = vars(self._worker)
            if opcode not in built:
                built[opcode] = self._build(found)
            result = built[opcode](*arguments)
        except Exception as error:
            raise StageError(f"{name} raised {type(error).__name__}: {error}") from error
        array = _as_array(name, result, xp)
        if tuple(array.shape) not in shapes:
            wanted = " or ".join(map(str, dict.fromkeys(shapes)))
            raise StageError(f"{name} returned the shape {tuple(array.shape)}; expected {wanted}")
        if not np.can_cast(array.dtype, dtype, "same_kind"):
            raise StageError(f"{name} returned {array.dtype}; expected {np.dtype(dtype)}")
        return array.astype(dtype, copy=False)

    def _build(self, found: Callable[..., Any]) -> Any:
        if not inspect.isclass(found):
            return found
        if "cell" not in inspect.signature(found).parameters:
            return found()
        build: Callable[..., Any] = found
        return build(cell=self._cell)


class Staging:
    """What a device must do differently, given the user's stages and its own kernels `base`.

    An instruction runs `base`'s kernel unless `replaces`, and then `run` if `involves`. Most stages
    overwrite a part of our result, which keeps what we measure of noise and phases. So that later
    stages can see the channel, a ZF result carries it in an *annex*, after `base`'s own bytes.
    """

    def __init__(
        self, base: Operands, cell: Cell, zf_parts: int, stages: Mapping[str, StageSource]
    ) -> None:
        self.base, self._cell, self._zf_parts = base, cell, zf_parts
        bits = cell.uplink.bits_per_point if cell.uplink else None
        shown = StageCell(cell.antennas, cell.users, cell.subcarriers, cell.group_size, bits)
        self._call = Stages(stages, shown, STAGE_OPCODES)
        self._found = self._call.found
        self._has_annex = bool(set(stages) - {"PilotFFT", "ZF"})

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        own = self.base.result_bytes(opcode, symbol, part)
        if opcode == "ZF" and self._has_annex:
            return round_up(own) + self._annex_layout(part).itemsize
        return own

    def replaces(self, opcode: str, symbol: int) -> bool:
        return opcode == "Precode" and opcode in self._found

    def involves(self, opcode: str, symbol: int) -> bool:
        """Whether `run` has work to do. User-pilot symbols keep our equaliser, for their phase."""
        if opcode == "EqDemodul" and symbol not in self._cell.uplink_data_symbols:
            return False
        return opcode in self._found or (opcode == "ZF" and self._has_annex)

    def run(
        self, opcode: str, symbol: int, part: int, sources: Sequence[Array], result: Array
    ) -> None:
        """Operands are flat uint8 arrays of one module."""
        if opcode == "ZF":
            self._zf(symbol, part, sources, result)
            return
        run = {"PilotFFT": self._estimate, "EqDemodul": self._eq_demodul, "Precode": self._precode}
        self.base.write(opcode, symbol, part, result, run[opcode](symbol, sources, result))

    def _annex_layout(self, part: int) -> np.dtype[np.void]:
        cell, groups = self._cell, len(part_groups(self._cell, self._zf_parts, part))
        return np.dtype(
            [
                ("channel", np.complex64, (groups, cell.antennas, cell.users)),
                ("matrix", np.complex64, (groups, cell.users, cell.antennas)),
                ("variance", np.float32, (groups, cell.users)),
                ("noise", np.float32, (1,)),
                ("singular", np.bool_, (groups,)),
            ]
        )

    def _annex(self, part: int, memory: Array) -> Record:
        start = round_up(self.base.result_bytes("ZF", self._cell.pilot_symbols[-1], part))
        return Record(memory[start:], self._annex_layout(part))

    def _estimate(self, symbol: int, sources: Sequence[Array], result: Array) -> Fields:
        own = self.base.read("PilotFFT", symbol, 0, result)
        raw, noise = own["channel"], float(own["noises"].mean())
        if self._found["PilotFFT"] is true_channel:
            return {"channel": true_channel(raw, sources[1]), "error_share": 0.0}
        channel = self._call("PilotFFT", [raw.shape], np.complex64, raw.copy(), noise)
        channel = module_of(raw).nan_to_num(channel, posinf=0, neginf=0)
        # What a filter takes out of the raw estimate is noise, as far as we can tell.
        removed = float(power(raw - channel).mean()) / noise
        return {"channel": channel, "error_share": max(1 - removed, 0.0)}

    def _zf(self, symbol: int, part: int, sources: Sequence[Array], result: Array) -> None:
        cell, xp = self._cell, module_of(result)
        groups = part_groups(cell, self._zf_parts, part)
        pilots = zip(cell.pilot_symbols, sources, strict=False)
        shares = [self.base.read("PilotFFT", pilot, 0, memory) for pilot, memory in pilots]
        channel = xp.concatenate(
            [s["channel"][groups.start : groups.stop] for s in shares], axis=-1
        )
        channel[:, list(cell.outside)] = 0
        own = self.base.read("ZF", symbol, part, result)
        noise, share = (
            float(own["sounding"][row, 0]) for row in (Sounded.NOISE, Sounded.ERROR_SHARE)
        )
        matrix, singular = own["matrix"], own["singular"]
        served = (
            sources[-1][: cell.users] != 0 if cell.spatial_streams else xp.ones(cell.users, bool)
        )
        if "ZF" in self._found:
            users = xp.asarray(np.flatnonzero(served.tolist()))
            shape, matrix = (len(groups), len(users), cell.antennas), xp.zeros_like(matrix)
            matrix[:, users] = self._call("ZF", [shape], np.complex64, channel[..., users], noise)
            singular = ~xp.isfinite(matrix).all(axis=(1, 2))
            matrix = xp.where(singular[:, None, None], 0, matrix)
        estimates = share * cell.streams
        channel *= served
        weights = mimo.unbiased(matrix, channel, noise, singular, estimates / cell.users)
        if "ZF" in self._found:
            parts = {"sounding": own["sounding"].copy()}
            counted = int(own["sounding"][Sounded.GROUPS, 0])
            first = mimo.Weights(*(each[: max(counted - groups.start, 0)] for each in weights))
            parts["sounding"][:SUMMED] = mimo.error_parts(first, noise, estimates, counted)
            self.base.write("ZF", symbol, part, result, weights._asdict() | parts)
        if self._has_annex:
            self._annex(part, result).fill(
                {"channel": channel, "noise": noise, **weights._asdict()}
            )

    def _state(self, parts: Sequence[Array]) -> Fields:
        """All the parts' annexes, joined into arrays that a stage is free to change."""
        annexes = [self._annex(part, memory) for part, memory in enumerate(parts)]
        names = self._annex_layout(0).names or ()
        return {name: module_of(parts[0]).concatenate([a[name] for a in annexes]) for name in names}

    def _eq_demodul(self, symbol: int, sources: Sequence[Array], result: Array) -> Fields:
        cell, link, xp = self._cell, self._cell.uplink, module_of(sources[0])
        assert link is not None
        spectra = self.base.read("UpFFT", symbol, 0, sources[0])["grid"].copy()
        state = self._state(sources[1 : 1 + self._zf_parts])
        phases = self.base.read("EqDemodul", symbol, 0, result)["tracking"][Tracking.UNDONE]
        turn = xp.exp(1j * phases).astype(np.complex64)
        channel, weights = state["channel"] * turn, state["matrix"] * turn.conj()[:, None]
        sent = link.code.sent_bits
        shapes = [(cell.users, cell.subcarriers * link.bits_per_point), (cell.users, sent)]
        noise = float(state["noise"][0])
        llr = self._call("EqDemodul", shapes, np.float32, spectra, channel, weights, noise)
        return {"llr": xp.nan_to_num(llr[:, :sent], posinf=1e6, neginf=-1e6)}

    def _precode(self, symbol: int, sources: Sequence[Array], result: Array) -> Fields:
        cell, state = self._cell, self._state(sources[1 : 1 + self._zf_parts])
        points = self.base.read("Modul", symbol, 0, sources[0])["points"].copy()
        arguments = points, state["channel"], state["matrix"], float(state["noise"][0])
        grid = self._call("Precode", [(cell.antennas, cell.subcarriers)], np.complex64, *arguments)
        if cell.reference:
            gains = sources[-1][: 8 * grid.size].view(np.complex64)
            grid = grid * gains.reshape(cell.subcarriers, cell.antennas).T
        return {
            "grid": module_of(grid).nan_to_num(grid),
            "singular_groups": state["singular"].sum(),
        }


def _as_array(name: str, result: Any, xp: Any) -> Array:
    if not hasattr(result, "__dlpack__"):
        raise StageError(f"{name} returned {type(result).__name__}; expected an array with DLPack")
    if hasattr(result, "detach"):  # PyTorch exports neither gradients nor lazy signs
        result = result.detach().resolve_conj().resolve_neg()
    try:
        on_host = result.__dlpack_device__()[0] == 1
        return xp.asarray(np.from_dlpack(result)) if on_host else xp.from_dlpack(result)
    except (BufferError, RuntimeError, TypeError) as error:
        raise StageError(f"{name} returned an array that cannot be read: {error}") from error


class StagedKernels:
    """A `KernelSet` of the host, with the user's stages in it."""

    def __init__(
        self, base: KernelSet, cell: Cell, zf_parts: int, stages: Mapping[str, StageSource]
    ) -> None:
        self._base, self._staging = base, Staging(base, cell, zf_parts, stages)
        self.workspace_bytes, self.result_bytes = base.workspace_bytes, self._staging.result_bytes
        self.channel, self.symbols, self.llr = base.channel, base.symbols, base.llr
        self.read, self.write = base.read, base.write

    def bind(self, calls: Sequence[Call]) -> BoundChain:
        staging = self._staging
        # The true channel, where a PilotFFT has it, is only for the stage.
        plain = [c._replace(sources=c.sources[:1]) if c.opcode == "PilotFFT" else c for c in calls]
        ours = [None if staging.replaces(*call[:2]) else self._base.bind([call]) for call in plain]

        def chain(
            workspace: Bytes, spaces: tuple[Bytes, ...], seconds: NDArray[np.float64]
        ) -> None:
            def memory(place: Place) -> Bytes:
                return spaces[place.space][place.offset : place.offset + place.size]

            for index, (call, own) in enumerate(zip(calls, ours, strict=True)):
                start = perf_counter()
                if own:
                    own(workspace, spaces, seconds[index:])
                if staging.involves(call.opcode, call.symbol):
                    staging.run(*call[:3], [*map(memory, call.sources)], memory(call.result))
                seconds[index] = perf_counter() - start

        return chain
