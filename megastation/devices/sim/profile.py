"""GPU profiles: the data that sets a modelled GPU's speed, and the pools that name them."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import MISSING, asdict, dataclass, fields
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, Self

from megastation.devices.sim.checks import check_number, checked_keys
from megastation.devices.sim.conditions import MOST_GPUS, MOST_SMS, Links
from megastation.kernels.checks import check_count
from megastation.kernels.nr.slot import Op
from megastation.scheduler.occupancy import LIMITS
from megastation.scheduler.program import Opcode
from megastation.traffic.json_text import parse

FORMAT = 1
MOST_PROFILE_BYTES = 1 << 16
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


@dataclass(frozen=True)
class Stage:
    """How well one opcode's kernels run."""

    launches: int  # kernels in one instruction, each waiting for the last
    step_ns: float  # one of the steps that depend on each other, such as a decoder's edges
    efficiency: float  # the share that it reaches of its SMs' arithmetic and memory rates

    def __post_init__(self) -> None:
        check_count("launches", self.launches, 1, 1000)
        check_number("step_ns", self.step_ns, least=0)
        check_number("efficiency", self.efficiency, most=1)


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
    stages: Mapping[str, Stage]  # by opcode; "default" serves those that are not named
    extrapolated: bool = False  # no measurement of this GPU stands behind it
    source: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and isinstance(self.source, str)):
            raise ValueError("name and source must be text, and name not empty")
        if self.compute_capability not in (None, *LIMITS):
            raise ValueError(
                f"compute_capability is {self.compute_capability!r}; "
                f"it must be one of {', '.join(map(repr, LIMITS))}, or null for a CPU"
            )
        check_count("sms", self.sms, 1, MOST_SMS)
        for name in ("tflops", "memory_gb_per_s", "memory_gb"):
            check_number(name, getattr(self, name))
        for name in ("launch_us", "kernel_us", "commit_us"):
            check_number(name, getattr(self, name), least=0)
        check_number("jitter", self.jitter, least=0, most=1)
        if missing := [name for name, value in asdict(self.links).items() if value is None]:
            raise ValueError(f"links lacks {', '.join(missing)}")
        checked_keys("stages", self.stages, [DEFAULT_STAGE, *Opcode], [DEFAULT_STAGE])
        if not isinstance(self.extrapolated, bool):
            raise ValueError(f"extrapolated is {self.extrapolated!r}; it must be true or false")

    def stage(self, opcode: str) -> Stage:
        return self.stages.get(MOST_ALIKE.get(opcode, opcode)) or self.stages[DEFAULT_STAGE]

    @classmethod
    def from_json(cls, mapping: object) -> Self:
        if isinstance(mapping, Mapping) and mapping.get("format", FORMAT) != FORMAT:
            raise ValueError(f"format is {mapping['format']!r}; this version reads {FORMAT}")
        known = ["format", *(field.name for field in fields(cls))]
        required = ["format", *(field.name for field in fields(cls) if field.default is MISSING)]
        values = checked_keys("the profile", mapping, known, required)
        del values["format"]
        values["links"] = Links.from_json(values["links"])
        stages = checked_keys("stages", values["stages"], [DEFAULT_STAGE, *Opcode])
        values["stages"] = {opcode: _stage(opcode, stage) for opcode, stage in stages.items()}
        return cls(**values)

    def to_json(self) -> dict[str, Any]:
        return {"format": FORMAT} | asdict(self)


def _stage(opcode: str, mapping: object) -> Stage:
    names = [field.name for field in fields(Stage)]
    values = checked_keys(f"stage {opcode}", mapping, names, names)
    try:
        return Stage(**values)
    except ValueError as error:
        raise ValueError(f"stage {opcode}: {error}") from None


def built_in_profiles() -> dict[str, Traversable]:
    folder = files("megastation.configs") / "gpus"
    found = sorted(folder.iterdir(), key=lambda file: file.name)
    return {f.name.removesuffix(".json"): f for f in found if f.name.endswith(".json")}


def load_profile(name: str) -> GpuProfile:
    """A built-in profile by its name, in any case, or a file whose name ends in .json."""
    built_in = built_in_profiles()
    file = Path(name) if name.lower().endswith(".json") else built_in.get(name.lower())
    if file is None:
        raise ValueError(
            f"there is no GPU profile {name!r}; use {', '.join(built_in)} or a .json file, "
            "as in a100x4 or a100x1+v100x1"
        )
    if not file.is_file():
        raise ValueError(f"the GPU profile {name} is not a file")
    try:
        with file.open("rb") as stream:
            data = stream.read(MOST_PROFILE_BYTES + 1)
        if len(data) > MOST_PROFILE_BYTES:
            raise ValueError(f"it is longer than the limit of {MOST_PROFILE_BYTES} bytes")
        return GpuProfile.from_json(parse(data.decode(json.detect_encoding(data))))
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
    """Of the user's own profiles in a pool."""
    names = (counted[1] if (counted := _COUNTED.fullmatch(t)) else t for t in _terms(text))
    return [Path(name) for name in names if name.lower().endswith(".json")]


def _terms(text: str) -> list[str]:
    """A plus sign joins the parts of a pool, unless it is in the name of a file."""
    whole = text.strip()
    counted = _COUNTED.fullmatch(whole)
    name = counted[1] if counted else whole
    if name.lower().endswith(".json") and os.path.isfile(name):
        return [whole]
    return [term.strip() for term in whole.split("+")]
