"""Runs a burst's slots through the cell's usual program and kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.devices.pools import parse_devices
from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes, uplink_record
from megastation.runtime.session import Session
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import Settings
from megastation.traffic.frames import Frame
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload

IN_FLIGHT = 16  # slots
LAX_DEADLINE = 0.1  # seconds; the receiver judges lateness itself, with the front end's time


class DecodedBurst(NamedTuple):
    records: NDArray[np.void]  # [slot][data symbol]
    latencies: NDArray[np.float64]  # seconds, from a slot's first sample to its last store


class SlotDecoder:
    """Decodes slots on a pool. It reads only the pool's options from `settings`."""

    def __init__(self, cell: Cell, settings: Settings) -> None:
        spec = parse_devices(settings.devices or "auto", settings.threads)
        if spec.clock != "wall":
            raise ValueError(
                "the link is timed by the wall clock, so it needs cpu or cuda, not sim"
            )
        self._cell, policy = cell, load_policy(settings.policy)
        workload = CellWorkload(cell, spec.kernels(settings.kernels, {}))
        host_ru = HostRu(workload, IN_FLIGHT, LAX_DEADLINE, False, spec.host_bytes)
        self._session = Session(spec, [host_ru], _copy, policy, runs_python=settings.runs_python)
        self.stage_seconds, self.close = self._session.stage_seconds, self._session.close

    @property
    def pool_name(self) -> str:
        return str(self._session.pool.describe()["name"])

    def warm_up(self, iq: NDArray[np.int16]) -> None:
        """Warm the pool up on one slot, unless it is warm already."""
        if not self._session.is_warm:
            self._session.warm_up([Frame(iq)])

    def decode(self, iq: NDArray[np.int16], paced: bool) -> DecodedBurst:
        """If `paced`, each slot is offered when its last sample would have come off the air."""
        period = self._cell.frame_seconds * paced
        starts = self._session.pool.now() + period * np.arange(len(iq))
        ended = self._session.run_all([*map(Frame, iq)], (starts + period).tolist())
        outputs, size = b"".join(each.output for each in ended), len(ended[0].output)
        shape = len(iq), len(self._cell.uplink_data_symbols)
        records = np.ndarray(shape, uplink_record(self._cell), outputs, 0, (size, size // shape[1]))
        return DecodedBurst(records.copy(), np.array([each.time for each in ended]) - starts)


def _copy(output: Bytes) -> bytes:
    return output.tobytes()
