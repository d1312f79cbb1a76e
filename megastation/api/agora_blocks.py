"""Converts a `Baseband`'s arguments to frames of an Agora cell, and outputs to its results."""

import operator
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from megastation.api.frame_pool import FramePool
from megastation.devices.cuda.host_arrays import to_host
from megastation.kernels.cell import Cell
from megastation.kernels.checks import check_count
from megastation.report.offsets import offsets_of
from megastation.report.quality import uplink_reception
from megastation.settings.run import CellSource
from megastation.traffic.agora.calibration import Calibrator, calibration_pilots
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import Frame, calibration_symbols, to_iq
from megastation.workloads.cell import CellWorkload


@dataclass(frozen=True)
class UplinkDetails:
    """What `Baseband.uplink` returns for an Agora cell with `details=True`."""

    payload: NDArray[np.uint8]  # [data symbol][user][byte]
    decoded: NDArray[np.bool_] | None  # [data symbol][user]: the decoder's verdict, if it has one
    channel: NDArray[np.complex64]  # [antenna][user][group], in the units of the samples
    symbols: NDArray[np.complex64]  # [data symbol][user][subcarrier], equalised
    llr: NDArray[np.float32]  # [data symbol][user][sent bit]: ln(P(0) / P(1))
    evm_db: NDArray[np.float64]  # [user]; this and the next are NaN where no signal shows
    sinr_db: NDArray[np.float64]  # [user]
    singular_groups: int  # groups whose channel had to be regularised
    cfo_hz: NDArray[np.float64]  # [user]; this and the next are NaN where they cannot be measured
    delay_us: NDArray[np.float64]  # [user]


def _refuse(**given: object) -> None:
    for name, value in given.items():
        if value is not None:
            raise ValueError(f"{name} is only for NR cells")


class AgoraBlocks:
    """Carries out `Baseband`'s methods for an Agora cell. They are described there."""

    def __init__(
        self,
        pool: FramePool,
        source: CellSource,
        overrides: Mapping[str, object],
        direction: str | None,
    ) -> None:
        config = load_cell(source, overrides, direction)
        self._pool, self._whole, self._sides = pool, config.cell, dict[str, Cell]()
        # A size such as 64x16 serves both directions unless one is named; a config has its own.
        named = config.config if direction else source
        for side in ("up", "down"):
            with suppress(ValueError):
                self._sides[side] = load_cell(named, overrides, side).cell
        down = self._sides.get("down")
        self._calibrator = Calibrator(down) if down and down.reference else None

    def _number(self, cell: Cell, slot: object) -> int:
        """Check `slot`, the frame's number, which only a cell that takes turns needs. Return it."""
        if not (cell.spatial_streams or self._calibrator):
            _refuse(slot=slot)
            return 0
        if slot is None:
            takers = "users" if cell.spatial_streams else "antennas"
            raise ValueError(
                f"this cell's {takers} take turns, so it needs slot, the frame's number"
            )
        check_count("slot", slot, 0)
        return operator.index(cast(int, slot))

    def _calibrate(self, iq: NDArray[Any], number: int) -> None:
        if self._calibrator and (heard := calibration_symbols(self._cell("down"), iq)) is not None:
            self._calibrator.add(number, heard)

    def calibration_pilots(self, slot: int) -> NDArray[np.int16]:
        if not self._calibrator:
            raise ValueError(
                f"the schedule {self._whole.schedule} needs C, L and D for calibration"
            )
        return calibration_pilots(self._cell("down"), self._number(self._cell("down"), slot))

    def _cell(self, side: str) -> Cell:
        if side not in self._sides:
            raise ValueError(
                f"the cell has no {side}link data; its schedule is {self._whole.schedule}"
            )
        return self._sides[side]

    def _samples(self, cell: Cell, iq: NDArray[Any]) -> tuple[NDArray[np.int16], float]:
        """The symbols that this direction needs, as int16, and the gain that was applied.

        The downlink needs only the pilots, but accepts a whole received frame too.
        """
        received = self._whole.received_symbols
        if iq.shape[:1] == (len(received),) and set(cell.received_symbols) < set(received):
            iq = iq[[received.index(symbol) for symbol in cell.received_symbols]]
        return to_iq(cell, iq)

    def uplink(
        self, iq: NDArray[Any], details: bool, slot: object = None, **nr: object
    ) -> NDArray[np.uint8] | UplinkDetails:
        cell = self._cell("up")
        _refuse(**nr)
        samples, gain = self._samples(cell, iq)
        self._calibrate(iq, number := self._number(cell, slot))
        frame = Frame(samples, senders=cell.served(number))
        workload, output = self._pool.process(cell, details, frame)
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
            None if reception.failed_blocks is None else records["decoded"].copy(),
            workload.saved("channel", output) / gain,
            workload.saved("symbols", output),
            workload.saved("llr", output),
            evm_db,
            -noise_db,
            int(records["singular_groups"][0]),
            *offsets_of(cell, records).T,
        )

    def downlink(
        self, payload: ArrayLike, iq: NDArray[Any], slot: object = None, **nr: object
    ) -> NDArray[np.int16]:
        cell = self._cell("down")
        _refuse(**nr)
        assert cell.downlink is not None
        data = to_host(payload)
        wanted = (len(cell.downlink_data_symbols), cell.users, cell.downlink.payload_bytes)
        if data.dtype != np.uint8 or data.shape != wanted:
            raise ValueError(
                f"the payload is {data.dtype} {data.shape}; "
                f"expected uint8 [data symbol, user, byte] as {wanted}"
            )
        samples, number = self._samples(cell, iq)[0], self._number(cell, slot)
        self._calibrate(iq, number)
        gains = self._calibrator.gains() if self._calibrator else None
        served = cell.served(number)
        frame = Frame(samples, np.array(data, order="C"), senders=served, calibration=gains)
        workload, output = self._pool.process(cell, False, frame)
        assert isinstance(workload, CellWorkload)
        records = workload.results(output).downlink
        assert records is not None
        return records["samples"].copy()

    def block_bytes(self, side: str) -> list[int]:
        cell = self._cell(side)
        return [link.payload_bytes for link in (cell.uplink, cell.downlink) if link] * cell.users
