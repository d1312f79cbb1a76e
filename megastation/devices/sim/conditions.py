"""A scenario's `links` and `background`: a pool's link rates, and other programs' load."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Self

from pydantic_core import core_schema

from megastation.traffic.validation import described, nullable, number, record, validated, whole

MOST_GPUS = 256
MOST_SMS = 65536
MOST_FOREIGN_KERNELS = 10**9
LONGEST_SIDE = 10**6
HUGE = 1e9  # above any real value in any unit used here, and far from overflow
TINY = 1e-6

POSITIVE, TIME = number(TINY, HUGE), number(0, HUGE)
LINKS = {
    **dict.fromkeys(("gpu_gb_per_s", "peer_gb_per_s", "host_gb_per_s"), POSITIVE),
    "latency_us": TIME,
}
_BACKGROUND = {
    "device": whole(0, MOST_GPUS - 1),
    "sms": whole(0, MOST_SMS),
    "kernels": whole(0, MOST_FOREIGN_KERNELS),
    "product": described(
        core_schema.tuple_schema([whole(1, LONGEST_SIDE)] * 3),
        f"[rows, columns, inner], each from 1 to {LONGEST_SIDE}",
    ),
    "from_ms": TIME,
    "until_ms": nullable(TIME),
}


@dataclass(frozen=True)
class Links:
    """PCIe. Rates hold in each direction; a field that is None is left to the GPU's profile."""

    gpu_gb_per_s: float | None = None  # each GPU's own link, which all its transfers cross
    peer_gb_per_s: float | None = None  # the most that one copy between GPUs reaches
    host_gb_per_s: float | None = None  # shared by every Load and Store of the pool
    latency_us: float | None = None  # of each transfer

    @classmethod
    def from_json(cls, mapping: Mapping[str, object]) -> Self:
        kind = record({name: nullable(kind) for name, kind in LINKS.items()})
        return cls(**validated(kind, mapping, "links"))

    def over(self, base: "Links") -> "Links":
        """These links, with each field that is None taken from `base`."""
        return replace(base, **self._given())

    def _given(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True)
class Background:
    """Another program on one GPU. Times count from the first frame."""

    device: int = 0
    sms: int = 0  # held throughout, as by a spinning kernel
    kernels: int = 0  # float32 matrix products, run one after another on a stream of their own
    product: tuple[int, int, int] = (1280, 1024, 512)  # rows, columns and inner size of each
    from_ms: float = 0.0
    until_ms: float | None = None  # the SMs are let go, and no further product starts

    @classmethod
    def from_json(cls, mapping: Mapping[str, object]) -> Self:
        load = cls(**validated(record(_BACKGROUND), mapping, "background"))
        if load.end < load.start:
            raise ValueError(f"until_ms is {load.until_ms:g}; it must not be before from_ms")
        return load

    @property
    def start(self) -> float:
        return self.from_ms / 1e3

    @property
    def end(self) -> float:
        return float("inf") if self.until_ms is None else self.until_ms / 1e3
