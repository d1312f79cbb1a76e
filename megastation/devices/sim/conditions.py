"""What a pool works under: its links, and other people's load."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Self

from megastation.devices.sim.checks import check_number, checked_keys
from megastation.kernels.checks import check_count

MOST_GPUS = 256
MOST_SMS = 65536
MOST_FOREIGN_KERNELS = 10**9
LONGEST_SIDE = 10**6


@dataclass(frozen=True)
class Links:
    """PCIe. Rates hold in each direction; a field that is None is left to the GPU's profile."""

    gpu_gb_per_s: float | None = None  # each GPU's own link, which all its transfers cross
    peer_gb_per_s: float | None = None  # the most that one copy between GPUs reaches
    host_gb_per_s: float | None = None  # shared by every Load and Store of the pool
    latency_us: float | None = None  # of each transfer

    def __post_init__(self) -> None:
        for name, value in self._given().items():
            if name == "latency_us":
                check_number(name, value, least=0)
            else:
                check_number(name, value)

    @classmethod
    def from_json(cls, mapping: Mapping[str, object]) -> Self:
        return cls(**checked_keys("links", mapping, [field.name for field in fields(cls)]))

    def over(self, base: "Links") -> "Links":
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

    def __post_init__(self) -> None:
        check_count("the background's device", self.device, 0, MOST_GPUS - 1)
        check_count("the background's sms", self.sms, 0, MOST_SMS)
        check_count("the background's kernels", self.kernels, 0, MOST_FOREIGN_KERNELS)
        if not isinstance(self.product, tuple | list) or len(self.product) != 3:
            raise ValueError(
                f"the background's product is {self.product!r}; it must be [rows, columns, inner]"
            )
        object.__setattr__(self, "product", tuple(self.product))
        for side in self.product:
            check_count("a side of the background's product", side, 1, LONGEST_SIDE)
        check_number("the background's from_ms", self.from_ms, least=0)
        if self.until_ms is not None:
            check_number("the background's until_ms", self.until_ms, least=self.from_ms)

    @classmethod
    def from_json(cls, mapping: Mapping[str, object]) -> Self:
        return cls(**checked_keys("background", mapping, [field.name for field in fields(cls)]))

    @property
    def start(self) -> float:
        return self.from_ms / 1e3

    @property
    def end(self) -> float:
        return float("inf") if self.until_ms is None else self.until_ms / 1e3
