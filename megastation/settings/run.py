"""The settings of a run, checked before any work is done."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from urllib.parse import urlsplit

from megastation.kernels.checks import check_choice, check_count
from megastation.kernels.stages import StageSource
from megastation.scheduler.policy import Policy
from megastation.traffic import impairments
from megastation.traffic.fronthaul.ports import LOOPBACK
from megastation.workloads.cell import KERNEL_SETS, SAVED_OPERANDS

PathName = str | os.PathLike[str]
CellSource = PathName | Mapping[str, object]

DEADLINE_FRAME_TIMES = 4  # by default
IDLE_EXIT_SECONDS = 5.0  # by default
MOST_RUS = 1024
MOST_SLOTS = 4096
MOST_THREADS = 1024
MOST_FRAMES = 2**32  # Agora's frame numbers have 32 bits
CSI = ("estimated", "perfect")
HOST_TIMES = ("own", "paper", "measured")


def check_milliseconds(name: str, value: object, may_be_zero: bool = False) -> float:
    """Check a time that is given in milliseconds, and return it in seconds."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (may_be_zero and number == 0)):
        least = "0 or more" if may_be_zero else "above 0"
        raise ValueError(f"{name} is {value!r}; it must be a number of milliseconds, {least}")
    return number / 1e3


def idle_seconds(value: float | str | None) -> float:
    """The silence that ends a live run."""
    if value is None:
        return IDLE_EXIT_SECONDS
    text = str(value).strip().lower()
    with suppress(ValueError):
        if (seconds := math.inf if text == "never" else float(text.removesuffix("s"))) > 0:
            return seconds
    raise ValueError(f"idle_exit is {value!r}; it must be a number of seconds above 0, or never")


def metrics_address(value: int | str) -> tuple[str, int]:
    text = str(value).strip()
    with suppress(ValueError):
        parts = urlsplit(f"//{text}" if ":" in text else f"//:{text}")
        if parts.port is not None and not (parts.path or parts.query or "@" in text):
            return parts.hostname or LOOPBACK, parts.port
    raise ValueError(
        f"metrics is {value!r}; it must be a port up to 65535, or HOST:PORT such as 0.0.0.0:9464"
    )


@dataclass(frozen=True)
class Settings:
    """One field for each flag of `megastation run`. None stands for the flag's default."""

    cell: CellSource | None = None
    _: KW_ONLY
    set: Mapping[str, object] | None = None
    scenario: CellSource | None = None
    input: PathName | None = None
    truth: PathName | None = None
    datatype: str | None = None
    grants: PathName | None = None
    idle_exit: float | str | None = None  # seconds, or "never"
    direction: str | None = None
    rus: int | None = None
    frames: int | None = None
    snr: float | None = None
    channel: PathName | None = None
    impair: Mapping[str, object] | None = None
    csi: str = "estimated"
    seed: int = 0
    devices: str | None = None
    threads: int | None = None
    pin: bool = False
    policy: str | Policy | type[Policy] = "auto"
    kernels: str = "tuned"
    stages: Mapping[str, StageSource] | None = None
    realtime: bool | None = None
    deadline: float | None = None  # milliseconds
    slots: int | None = None
    burst: bool = False
    faults: str | Sequence[str] | None = None
    fallback: str | None = None
    compute: bool = False
    host_time: str = "own"
    out: PathName | None = None
    save: str | Sequence[str] | None = None
    trace: PathName | None = None
    metrics: int | str | None = None  # [HOST:]PORT
    overwrite: bool = False

    def __post_init__(self) -> None:
        limits = {
            "rus": MOST_RUS,
            "frames": MOST_FRAMES,
            "threads": MOST_THREADS,
            "slots": MOST_SLOTS,
        }
        for name, most in limits.items():
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1, most)
        check_count("seed", self.seed, 0)
        if self.deadline is not None:
            check_milliseconds("deadline", self.deadline)
        if self.snr is not None and not isinstance(self.snr, Real):
            raise ValueError(f"snr is {self.snr!r}; it must be a number of decibels")
        if self.set is not None and not isinstance(self.set, Mapping):
            raise ValueError(f"set is {self.set!r}; it must map config keys to values")
        for name in ("realtime", "burst", "compute", "pin", "overwrite"):
            if getattr(self, name) not in (None, False, True):
                raise ValueError(f"{name} is {getattr(self, name)!r}; it must be True or False")
        for name in ("input", "truth", "grants", "channel", "out", "trace"):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                raise ValueError(f"{name} is {getattr(self, name)!r}; it must be a name or a path")
        idle_seconds(self.idle_exit)
        if self.metrics is not None:
            metrics_address(self.metrics)
        impairments.checked(self.impair)
        check_choice("kernels", self.kernels, KERNEL_SETS)
        check_choice("csi", self.csi, CSI)
        check_choice("host_time", self.host_time, HOST_TIMES)
        if self.fallback is not None:
            check_choice("fallback", self.fallback, ["cpu"])
        if self.stages is not None and not isinstance(self.stages, Mapping):
            raise ValueError(f"stages is {self.stages!r}; it must map opcodes to stages")
        for name in self.saved:
            check_choice("save", name, SAVED_OPERANDS)
        self._refuse_conflicts()

    def _refuse_conflicts(self) -> None:
        if self.saved and self.out is None:
            raise ValueError("save needs out, the folder to write to")
        if self.csi == "perfect" and self.input is not None:
            raise ValueError(
                f"csi perfect needs the true channel, which is known only for generated traffic, "
                f"and not for the input {self.input}"
            )
        for opcode in {"PilotFFT", "Estimate"}.intersection(self.stages or {}):
            if self.csi == "perfect":
                raise ValueError(
                    f"csi perfect cannot be used with the {opcode} stage, which estimates"
                )
        if self.burst and self.slots not in (None, 1):
            raise ValueError(f"burst keeps one frame in flight, so slots cannot be {self.slots}")
        for owner, others, why in (
            ("input", ("snr", "channel", "impair"), "which only shapes generated traffic"),
            (
                "scenario",
                ("cell", "rus", "input"),
                "as a scenario names its own RUs and their inputs",
            ),
        ):
            for other in others:
                if getattr(self, owner) is not None and getattr(self, other) is not None:
                    raise ValueError(f"{owner} cannot be used with {other}, {why}")

    @property
    def runs_python(self) -> bool:
        """Whether workers run array code, and not only compiled kernels."""
        return bool(self.stages) or self.kernels == "reference" or self.csi == "perfect"

    @property
    def fault_list(self) -> Sequence[str]:
        return [self.faults] if isinstance(self.faults, str) else self.faults or ()

    @property
    def saved(self) -> tuple[str, ...]:
        names = self.save.split(",") if isinstance(self.save, str) else self.save or ()
        return tuple(dict.fromkeys(str(name).strip().lower() for name in names if name))
