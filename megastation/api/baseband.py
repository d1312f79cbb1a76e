"""`Baseband`: the user's own samples and payloads, one frame at a time."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from megastation.api.nr_blocks import (
    TransportBlock,
    Versions,
    downlink_input,
    uplink_blocks,
    uplink_input,
)
from megastation.devices.cuda.host_arrays import to_host
from megastation.devices.pools import parse_devices
from megastation.inputs.base import check_memory
from megastation.kernels.cell import Cell
from megastation.kernels.checks import check_choice
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.samples import join_slot
from megastation.kernels.stages import StageSource, resolve
from megastation.report.quality import uplink_reception
from megastation.runtime.choose_workload import workload_of
from megastation.runtime.session import Session
from megastation.scheduler.policy import Policy
from megastation.settings.faults import Fault, Roster, parse_fault
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import CellSource, Settings
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import Frame, to_iq
from megastation.traffic.nr.config import is_nr, load_nr_cell
from megastation.traffic.nr.slots import is_continuous
from megastation.traffic.standards import AnyCell
from megastation.workloads.cell import SAVED_OPERANDS, CellWorkload
from megastation.workloads.nr import NrWorkload


@dataclass(frozen=True)
class UplinkDetails:
    payload: NDArray[np.uint8]  # [data symbol][user][byte]
    decoded: NDArray[np.bool_]  # [data symbol][user]: the decoder's verdict
    channel: NDArray[np.complex64]  # [antenna][user][group], in the units of the samples
    symbols: NDArray[np.complex64]  # [data symbol][user][subcarrier], equalised
    llr: NDArray[np.float32]  # [data symbol][user][sent bit]: ln(P(0) / P(1))
    evm_db: NDArray[np.float64]  # [user]
    sinr_db: NDArray[np.float64]  # [user]
    singular_groups: int  # groups whose channel had to be regularised


class _Engine:
    """One direction of a cell, with its own devices and one slot."""

    def __init__(self, cell: AnyCell, settings: Settings, save: tuple[str, ...]) -> None:
        check_memory([cell], [1])
        spec = parse_devices(str(settings.devices), settings.threads)
        self.workload = workload_of(cell, spec, settings, save)
        self.session: Session[Bytes] = Session(
            spec,
            self.workload,
            lambda output: output,  # with one slot, it is valid until the next frame
            load_policy(settings.policy),
            fallback=settings.fallback is not None,
            runs_python=settings.runs_python,
        )


def _sides(
    source: CellSource, overrides: Mapping[str, object], direction: str | None
) -> tuple[AnyCell, dict[str, AnyCell], int]:
    """The whole cell, each direction that it serves, and an NR cell's first slot."""
    sides: dict[str, AnyCell] = {}
    if is_nr(source):
        nr = load_nr_cell(source, overrides, direction, {"harq": True})
        if (named := nr.config.get("direction", "both")) != "down":
            sides["up"] = replace(nr.cell, direction="up")
        if named != "up":
            sides["down"] = replace(nr.cell, direction="down")
        return nr.cell, sides, nr.first_slot
    config = load_cell(source, overrides, direction)
    # A size such as 64x16 serves both directions unless one is named; a config has its own.
    for side in ("up", "down"):
        with suppress(ValueError):
            sides[side] = load_cell(config.config if direction else source, overrides, side).cell
    return config.cell, sides, 0


def _refuse(**given: object) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} is only for NR cells")


class Baseband:
    """Decodes and precodes frames of one cell. The keywords are those of `megastation.run`.

    Samples are complex [symbol][antenna][sample], or float or int16 with a last I/Q axis. They
    hold every symbol of the schedule, or only the P and U ones. An NR slot may also be a continuous
    [antenna][sample]. Use it from one thread at a time.
    """

    def __init__(
        self,
        cell: CellSource,
        *,
        set: Mapping[str, object] | None = None,
        direction: str | None = None,
        devices: str = "auto",
        threads: int | None = None,
        policy: str | Policy | type[Policy] = "auto",
        kernels: str = "tuned",
        stages: Mapping[str, StageSource] | None = None,
        fallback: str | None = None,
    ) -> None:
        self._settings = Settings(
            cell,
            set=set,
            devices=devices,
            threads=threads,
            policy=policy,
            kernels=kernels,
            stages=stages,
            fallback=fallback,
        )
        self._roster = Roster(parse_devices(devices, threads).count, may_grow=False)
        self._faults: dict[int, Fault] = {}  # the last on each device, for engines yet to start
        load_policy(policy)
        for opcode, stage in (stages or {}).items():
            resolve(opcode, stage)
        self._whole, self._cells, self._first_slot = _sides(cell, set or {}, direction)
        self._engines: dict[tuple[str, bool], _Engine] = {}
        self._closed = False

    @overload
    def uplink(self, iq: ArrayLike, *, details: Literal[False] = False) -> NDArray[np.uint8]: ...
    @overload
    def uplink(self, iq: ArrayLike, *, details: Literal[True]) -> UplinkDetails: ...
    @overload
    def uplink(
        self,
        iq: ArrayLike,
        *,
        slot: int,
        rv: Versions = None,
        earlier: Sequence[TransportBlock | None] | None = None,
        details: bool = False,
    ) -> list[TransportBlock]: ...
    def uplink(
        self,
        iq: ArrayLike,
        *,
        slot: int | None = None,
        rv: Versions = None,
        earlier: Sequence[TransportBlock | None] | None = None,
        details: bool = False,
    ) -> NDArray[np.uint8] | UplinkDetails | list[TransportBlock]:
        """Decode one frame to uint8 [data symbol][user][byte].

        With `details`, also return each block's verdict, the channel estimate, the equalised
        symbols and the soft bits. Without it, a block that failed is returned like any other.

        An NR cell returns each user's `TransportBlock`. `slot` is its number in the radio frame.
        A user that retransmits has its block from the last attempt in `earlier`, and others None.
        """
        cell = self._cell("up")
        if isinstance(cell, NrCell):
            number = self._first_slot if slot is None else slot
            frame, gain = uplink_input(cell, to_host(iq), number, rv, earlier)
            workload, output = self._process("up", details, frame)
            assert isinstance(workload, NrWorkload)
            return uplink_blocks(workload, frame, output, gain)
        _refuse(slot=slot, rv=rv, earlier=earlier)
        samples, gain = self._samples(cell, iq)
        workload, output = self._process("up", details, Frame(samples))
        assert isinstance(workload, CellWorkload)
        records = workload.results(output).uplink
        assert records is not None and cell.uplink is not None
        payload: NDArray[np.uint8] = records["payload"].copy()
        if not details:
            return payload
        reception = uplink_reception(cell, records, None)
        with np.errstate(divide="ignore"):
            evm_db, noise_db = 10 * np.log10([reception.error_power, reception.noise_power])
        return UplinkDetails(
            payload,
            records["decoded"].copy(),
            workload.saved("channel", output) / gain,
            workload.saved("symbols", output),
            workload.saved("llr", output),
            evm_db,
            -noise_db,
            int(records["singular_groups"][0]),
        )

    def downlink(
        self, payload: ArrayLike, iq: ArrayLike, *, slot: int | None = None, rv: Versions = None
    ) -> NDArray[np.int16]:
        """Precode uint8 [data symbol][user][byte] to int16 [D symbol][antenna][sample][I, Q].

        The channel is estimated from the pilots in `iq`, which may also hold the P symbols alone.

        An NR cell takes each user's transport block, and answers a continuous `iq` with one.
        """
        cell = self._cell("down")
        if isinstance(cell, NrCell):
            return self._downlink_slot(cell, payload, to_host(iq), slot, rv)
        _refuse(slot=slot, rv=rv)
        assert cell.downlink is not None
        data = to_host(payload)
        wanted = (len(cell.downlink_data_symbols), cell.users, cell.downlink.payload_bytes)
        if data.dtype != np.uint8 or data.shape != wanted:
            raise ValueError(
                f"the payload is {data.dtype} {data.shape}; "
                f"expected uint8 [data symbol, user, byte] as {wanted}"
            )
        frame = Frame(self._samples(cell, iq)[0], np.array(data, order="C"))
        workload, output = self._process("down", False, frame)
        assert isinstance(workload, CellWorkload)
        records = workload.results(output).downlink
        assert records is not None
        return records["samples"].copy()

    def _downlink_slot(
        self, cell: NrCell, payload: ArrayLike, iq: NDArray[Any], slot: int | None, rv: Versions
    ) -> NDArray[np.int16]:
        frame = downlink_input(cell, payload, iq, self._first_slot if slot is None else slot, rv)
        workload, output = self._process("down", False, frame)
        assert isinstance(workload, NrWorkload)
        samples = workload.plan.results(output).downlink
        assert samples is not None
        return join_slot(cell, samples, frame.number(cell)) if is_continuous(iq) else samples.copy()

    def block_bytes(self, direction: str) -> list[int]:
        """The size of each user's block, in the direction `up` or `down`."""
        check_choice("direction", direction, ("up", "down"))
        cell = self._cell(direction)
        if isinstance(cell, NrCell):
            return [c.payload_bytes for c in (cell.pusch if direction == "up" else cell.pdsch)]
        return [link.payload_bytes for link in (cell.uplink, cell.downlink) if link] * cell.users

    def fault(self, event: str) -> None:
        """Change the pool before the next frame, as in `remove:1`, `add:1` or `slow:1x4`."""
        fault = parse_fault(event, timed=False)
        self._roster.record(fault)
        self._faults[fault.device] = fault
        for engine in self._engines.values():
            engine.session.runtime.hot_plug.to_come.append(fault)

    def close(self) -> None:
        self._closed = True
        while self._engines:
            self._engines.popitem()[1].session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _cell(self, side: str) -> AnyCell:
        if self._closed:
            raise ValueError("this Baseband is closed")
        if side not in self._cells:
            whole = self._whole
            why = (
                f"schedule is {whole.schedule}"
                if isinstance(whole, Cell)
                else f"direction is {whole.direction}"
            )
            raise ValueError(f"the cell has no {side}link data; its {why}")
        return self._cells[side]

    def _samples(self, cell: Cell, iq: ArrayLike) -> tuple[NDArray[np.int16], float]:
        """The downlink needs only the pilots, but takes a whole received frame too."""
        array, received = to_host(iq), self._whole.received_symbols
        if array.shape[:1] == (len(received),) and set(cell.received_symbols) < set(received):
            array = array[[received.index(symbol) for symbol in cell.received_symbols]]
        return to_iq(cell, array)

    def _process(
        self, side: str, details: bool, frame: Frame
    ) -> tuple[CellWorkload | NrWorkload, Bytes]:
        key = (side, details)
        if key not in self._engines:
            save = tuple(SAVED_OPERANDS) if details else ()
            self._engines[key] = _Engine(self._cells[side], self._settings, save)
            self._engines[key].session.runtime.hot_plug.to_come += self._faults.values()
        engine = self._engines[key]
        try:
            engine.session.submit(frame)
            return engine.workload, engine.session.collect()
        except BaseException:
            self._engines.pop(key).session.close()  # it may be half way through the frame
            raise
