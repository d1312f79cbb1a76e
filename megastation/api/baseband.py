"""`Baseband`: the user's own samples and payloads, one frame at a time."""

import weakref
from collections.abc import Mapping, Sequence
from typing import Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from megastation.api.agora_blocks import AgoraBlocks, UplinkDetails
from megastation.api.frame_pool import FramePool
from megastation.api.nr_blocks import NrBlocks, TransportBlock, Versions
from megastation.devices.cuda.host_arrays import to_host
from megastation.kernels.checks import check_choice
from megastation.kernels.stages import NR_STAGE_OPCODES, STAGE_OPCODES, StageSource, resolve
from megastation.scheduler.policy import Policy
from megastation.settings.faults import parse_fault
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import CellSource, Settings
from megastation.traffic.nr.config import is_nr
from megastation.traffic.nr.grants import Grants


class Baseband:
    """Decodes and precodes frames of one cell. The keywords are those of `megastation.run`.

    Samples are complex [symbol][antenna][sample], or float or int16 with a last I/Q axis. They
    hold every symbol of the schedule, or only the P and U ones. An NR slot may also be a continuous
    [antenna][sample]. Threads may share one, and their calls take turns.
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
        settings = Settings(
            cell,
            set=set,
            devices=devices,
            threads=threads,
            policy=policy,
            kernels=kernels,
            stages=stages,
            fallback=fallback,
        )
        self._pool = FramePool(settings)
        load_policy(policy)
        for opcode, stage in (stages or {}).items():
            resolve(opcode, stage, NR_STAGE_OPCODES if is_nr(cell) else STAGE_OPCODES)
        kind = NrBlocks if is_nr(cell) else AgoraBlocks
        self._blocks: NrBlocks | AgoraBlocks = kind(self._pool, cell, set or {}, direction)
        weakref.finalize(self, self._pool.abandon)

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
        grants: Grants | None = None,
        rv: Versions = None,
        earlier: Sequence[TransportBlock | None] | None = None,
        details: bool = False,
    ) -> list[TransportBlock]: ...
    def uplink(
        self,
        iq: ArrayLike,
        *,
        slot: int | None = None,
        grants: Grants | None = None,
        rv: Versions = None,
        earlier: Sequence[TransportBlock | None] | None = None,
        details: bool = False,
    ) -> NDArray[np.uint8] | UplinkDetails | list[TransportBlock]:
        """Decode one frame to uint8 [data symbol][user][byte].

        With `details`, also return each block's verdict, the channel estimate, the equalised
        symbols and the soft bits. Without it, a block that failed is returned like any other.

        An NR cell returns each user's `TransportBlock`. `slot` is its number in the radio frame.
        A user that retransmits has its block from the last attempt in `earlier`, and others None.
        `grants` are this slot's users, in the place of the cell's own.
        """
        with self._pool.turn():
            if grants is not None:
                return self._nr("grants").uplink(to_host(iq), details, slot, rv, earlier, grants)
            return self._blocks.uplink(to_host(iq), details, slot=slot, rv=rv, earlier=earlier)

    def downlink(
        self,
        payload: ArrayLike,
        iq: ArrayLike | None = None,
        *,
        slot: int | None = None,
        grants: Grants | None = None,
        channel: ArrayLike | None = None,
        rv: Versions = None,
    ) -> NDArray[np.int16]:
        """Precode uint8 [data symbol][user][byte] to int16 [D symbol][antenna][sample][I, Q].

        The channel is estimated from the pilots in `iq`, which may also hold the P symbols alone.

        An NR cell takes each user's transport block, and answers a continuous `iq` with one.
        In the place of `iq` it takes a `channel` of [antenna][layer][subcarrier], or one for each
        user. With neither, it precodes from what `uplink` last heard of each user on those PRBs.
        """
        with self._pool.turn():
            if iq is None or grants is not None or channel is not None:
                blocks = self._nr("grants, channel and a downlink without iq")
                heard = None if iq is None else to_host(iq)
                return blocks.downlink(payload, heard, slot, rv, grants, channel)
            return self._blocks.downlink(payload, to_host(iq), slot=slot, rv=rv)

    def calibration_pilots(self, slot: int) -> NDArray[np.int16]:
        """What our radios send in that frame: int16 [C or L symbol][antenna][sample][I, Q].

        `uplink` and `downlink` calibrate from what was heard, if `iq` has the whole schedule.
        """
        if not isinstance(self._blocks, AgoraBlocks):
            raise ValueError("calibration_pilots is only for cells in Agora's format")
        return self._blocks.calibration_pilots(slot)

    def block_bytes(self, direction: str, *, grants: Grants | None = None) -> list[int]:
        """The size of each user's block, in the direction `up` or `down`."""
        check_choice("direction", direction, ("up", "down"))
        if grants is not None:
            with self._pool.turn():
                return self._nr("grants").block_bytes(direction, grants)
        return self._blocks.block_bytes(direction)

    def _nr(self, subject: str) -> NrBlocks:
        if not isinstance(self._blocks, NrBlocks):
            raise ValueError(f"{subject} are only for NR cells")
        return self._blocks

    def fault(self, event: str) -> None:
        """Change the pool before the next frame, as in `remove:1`, `add:1` or `slow:1x4`."""
        with self._pool.turn():
            self._pool.fault(parse_fault(event, timed=False))

    def close(self) -> None:
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
