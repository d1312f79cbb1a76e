"""GPU profiles: the data that sets a modelled GPU's speed, and the pools that name them."""

import os
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cache
from importlib.resources import as_file, files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, Self

from megastation.devices.sim.conditions import (
    LINKS,
    MOST_GPUS,
    MOST_SMS,
    POSITIVE,
    TIME,
    TINY,
    Links,
)
from megastation.kernels.nr.slot import Op
from megastation.scheduler.occupancy import LIMITS
from megastation.scheduler.program import Opcode
from megastation.traffic.json_text import read_object
from megastation.traffic.validation import (
    FLAG,
    TEXT,
    described,
    nullable,
    number,
    one_of,
    record,
    validated,
    whole,
)

FORMAT = 1
MOST_ALIKE: dict[str, str] = {  # the stage that stands for each opcode of an NR slot
    Op.FFT: Opcode.UP_FFT,
    Op.EQUALISE: Opcode.EQ_DEMODUL,
    Op.DECODE: Opcode.DECODE,
    Op.ENCODE: Opcode.ENCODE,
    Op.PRECODE: Opcode.PRECODE,
    Op.IFFT: Opcode.IFFT,
}
DEFAULT_STAGE = "default"
_COUNTED = re.compile(r"(.+?)\s*[x\N{MULTIPLICATION SIGN}]\s*(\d{1,12})", re.IGNORECASE)

_STAGE = {"launches": whole(1, 1000), "step_ns": TIME, "efficiency": number(TINY, 1)}
_REQUIRED = {
    "format": described(whole(FORMAT, FORMAT), f"{FORMAT}, the only one that this version reads"),
    "name": TEXT,
    "compute_capability": nullable(one_of(*LIMITS)),
    "sms": whole(1, MOST_SMS),
    **dict.fromkeys(("tflops", "memory_gb_per_s", "memory_gb"), POSITIVE),
    **dict.fromkeys(("launch_us", "kernel_us", "commit_us"), TIME),
    "jitter": number(0, 1),
    "links": record(LINKS, LINKS),
    "stages": record(
        dict.fromkeys(map(str, (DEFAULT_STAGE, *Opcode)), record(_STAGE, _STAGE)), [DEFAULT_STAGE]
    ),
}
_WATTS = dict.fromkeys(("idle", "full"), TIME)
_OPTIONAL = {"watts": nullable(record(_WATTS, _WATTS)), "extrapolated": FLAG, "source": TEXT}
_PROFILE = record(_REQUIRED | _OPTIONAL, _REQUIRED)


@dataclass(frozen=True)
class Watts:
    """A board's power with no SM busy, and with all."""

    idle: float
    full: float

    def __post_init__(self) -> None:
        if self.full < self.idle:
            raise ValueError(f"watts.full is {self.full:g}; it must not be below watts.idle")


@dataclass(frozen=True)
class StageFit:
    """How well one opcode's kernels run."""

    launches: int  # kernels in one instruction, each waiting for the last
    step_ns: float  # one of the steps that depend on each other, such as a decoder's edges
    efficiency: float  # the share of its SMs' peak arithmetic and memory rates that it reaches


@dataclass(frozen=True)
class GpuProfile:
    name: str
    compute_capability: str | None  # None for a CPU, whose SMs are workers that run one kernel
    sms: int
    tflops: float  # float32 peak
    memory_gb_per_s: float
    memory_gb: float
    launch_us: float  # of the GPU's launch thread, for each kernel or transfer
    kernel_us: float  # on the GPU, from a kernel being free to run until its first CTA does
    commit_us: float  # from the end of a chain until the scheduler can know
    jitter: float  # the mean share by which an instruction overruns its least time
    links: Links
    stages: Mapping[str, StageFit]  # by opcode; "default" serves those that are not named
    extrapolated: bool = False  # no measurement of this GPU stands behind it
    source: str = ""
    watts: Watts | None = None

    def stage(self, opcode: str) -> StageFit:
        return self.stages.get(MOST_ALIKE.get(opcode, opcode)) or self.stages[DEFAULT_STAGE]

    @classmethod
    def from_json(cls, mapping: object) -> Self:
        values = validated(_PROFILE, mapping, "the profile")
        del values["format"]
        values["links"] = Links(**values["links"])
        values["watts"] = Watts(**values["watts"]) if values.get("watts") else None
        values["stages"] = {opcode: StageFit(**stage) for opcode, stage in values["stages"].items()}
        return cls(**values)

    def to_json(self) -> dict[str, Any]:
        """The profile as a document, checked so that none is written that could not be read."""
        document = {"format": FORMAT} | asdict(self)
        validated(_PROFILE, document, "the profile")
        return document


def built_in_profiles() -> dict[str, Traversable]:
    folder = files("megastation.configs") / "gpus"
    found = sorted(folder.iterdir(), key=lambda file: file.name)
    return {f.name.removesuffix(".json"): f for f in found if f.name.endswith(".json")}


@cache
def _built_in_profile(name: str) -> GpuProfile:
    """Read once, as a sweep or the planner asks for it hundreds of times."""
    with as_file(built_in_profiles()[name]) as path:
        return GpuProfile.from_json(read_object(path))


def load_profile(name: str) -> GpuProfile:
    """A built-in profile by its name, in any case, or a file whose name ends in .json."""
    built_in = built_in_profiles()
    if name.lower() in built_in:
        return _built_in_profile(name.lower())
    if not name.lower().endswith(".json"):
        raise ValueError(
            f"there is no GPU profile {name!r}; use {', '.join(built_in)} or a .json file, "
            "as in a100x4 or a100x1+v100x1"
        )
    if not Path(name).is_file():
        raise ValueError(f"the GPU profile {name} is not a file")
    try:
        return GpuProfile.from_json(read_object(Path(name)))
    except (OSError, ValueError) as error:
        raise ValueError(f"the GPU profile {name} cannot be used: {error}") from None


def parse_pool(text: str) -> list[GpuProfile]:
    """The GPUs of `a100`, `a100x4`, `a100x1+v100x1` or `FILE.jsonx4`, in order."""
    gpus: list[GpuProfile] = []
    for term in _terms(text):
        counted = _COUNTED.fullmatch(term)
        name, count = (counted[1], int(counted[2])) if counted else (term, 1)
        profile = load_profile(name)
        if not count or len(gpus) + count > MOST_GPUS:
            raise ValueError(
                f"the pool {text!r} asks for {len(gpus) + count if count else 0} GPUs; "
                f"each part needs at least 1, and a modelled pool holds at most {MOST_GPUS}"
            )
        gpus += [profile] * count
    return gpus


def profile_files(text: str) -> list[Path]:
    """The files of the user's own profiles that a pool's name refers to."""
    names = (counted[1] if (counted := _COUNTED.fullmatch(t)) else t for t in _terms(text))
    return [Path(name) for name in names if name.lower().endswith(".json")]


def _terms(text: str) -> list[str]:
    """Split a pool's name at its plus signs, unless all of it names one file."""
    whole = text.strip()
    counted = _COUNTED.fullmatch(whole)
    name = counted[1] if counted else whole
    if name.lower().endswith(".json") and os.path.isfile(name):
        return [whole]
    return [term.strip() for term in whole.split("+")]
