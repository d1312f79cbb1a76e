"""The report of a run. What is not known is None."""

from dataclasses import asdict, dataclass
from typing import Any

from megastation.devices.utilisation import Utilisation
from megastation.report.histogram import Histogram
from megastation.report.history import SlowestFrame

FORMAT = 1


@dataclass(frozen=True)
class Frames:
    offered: int
    completed: int
    late: int  # counted among the completed
    dropped: int


@dataclass(frozen=True)
class Latency:
    """Milliseconds from a frame's first symbol to its last store, over completed frames."""

    mean: float | None
    p50: float | None
    p99: float | None
    p9999: float | None
    max: float | None

    @classmethod
    def of(cls, seconds: Histogram) -> "Latency":
        if not seconds.count:
            return cls(None, None, None, None, None)
        return cls(
            1e3 * seconds.total / seconds.count,
            1e3 * seconds.quantile(0.5),
            1e3 * seconds.quantile(0.99) if seconds.count >= 100 else None,
            1e3 * seconds.quantile(0.9999) if seconds.count >= 10_000 else None,
            1e3 * seconds.most,
        )


@dataclass(frozen=True)
class Faults:
    applied: int
    replayed: int  # instructions that were run again


@dataclass(frozen=True)
class PoolChange:
    time_ms: float
    devices: list[int]  # those that take work from then on


@dataclass(frozen=True)
class UserReport:
    user: int
    direction: str
    bits: int
    bit_errors: int | None
    blocks: int
    block_errors: int | None
    failed_blocks: int | None  # by the decoder's own verdict
    evm_db: float | None
    sinr_db: float | None
    cfo_hz: float | None = None  # by which its carrier is above ours
    delay_us: float | None = None  # by which it is late
    rnti: int | None = None  # in an NR cell
    failed_uci: int | None = None  # fields of control information; None if it had none


@dataclass(frozen=True)
class LowerBound:
    """No policy can finish a frame sooner in the model."""

    latency_ms: float
    binds: str  # the resource or path that sets the bound


@dataclass(frozen=True)
class RadioUnitReport:
    ru: int
    standard: str  # "agora" or "nr"
    mimo: str
    direction: str
    deadline_ms: float
    slots: int
    frames: Frames
    latency_ms: Latency
    lower_bound: LowerBound | None
    singular_frames: int | None  # in which some group's channel had to be regularised
    users: list[UserReport]
    input: str | None  # None for generated traffic
    packets: dict[str, Any] | None
    damaged_frames: int


@dataclass(frozen=True)
class Report:
    format: int
    clock: str  # "wall", or "modelled" where every time comes from the model
    standard: str  # "agora", "nr" or "mixed"
    mimo: str
    direction: str
    policy: str
    rus: int
    frames: Frames
    frames_per_s: float | None
    latency_ms: Latency
    distinct_frames: int | None  # the counts below are of these, and of repeats that differed
    bits: int | None
    bit_errors: int | None
    blocks: int | None
    block_errors: int | None
    failed_blocks: int | None
    per_ru: list[RadioUnitReport]
    faults: Faults
    host_us_per_frame: float | None  # all the CPU time of the scheduling thread, over those offered
    scheduler_us_per_instruction: float | None  # the same, over the instructions that ran
    utilisation: list[Utilisation]  # by device
    drop_reasons: dict[str, int]
    blame: dict[str, int]  # late and dropped frames, by the stage, link or queue at fault
    damaged_frames: int  # completed, although some of their input was missing
    packets: dict[str, Any] | None
    harq: dict[str, int] | None  # retransmissions, and the blocks recovered, abandoned and waiting
    pool_changes: list[PoolChange]
    interrupted: bool
    slowest_frame: SlowestFrame | None
    payload_mbit_per_s: float | None
    stage_ms: dict[str, float]  # run time per completed frame, by opcode
    lower_bound: LowerBound | None  # the largest of the RUs'
    pool: dict[str, Any]
    realtime: bool
    burst: bool
    seed: int
    snr_db: float | None
    channel: str | None
    impair: dict[str, str] | None
    csi: str
    notes: list[str]
    version: str

    def to_dict(self) -> dict[str, Any]:
        """The JSON document that `--json` prints."""
        return asdict(self)
