"""CUDA's occupancy rules: how many thread blocks (CTAs) of a kernel one SM holds at once."""

from dataclasses import dataclass
from typing import NamedTuple

WARP = 32
MOST_THREADS_PER_CTA = 1024
MOST_REGISTERS_PER_THREAD = 255
SUB_PARTITIONS = 4  # a warp's registers must all come from one of them
REGISTERS_PER_SUB_PARTITION = 16384
REGISTER_UNIT = 256  # per warp


class SmLimits(NamedTuple):
    warps: int
    ctas: int
    shared_bytes: int
    reserved_shared_bytes: int  # the driver's own, in every CTA
    shared_unit: int


LIMITS = {
    "7.0": SmLimits(64, 32, 98304, 0, 256),
    "7.5": SmLimits(32, 16, 65536, 0, 256),
    "8.0": SmLimits(64, 32, 167936, 1024, 128),
    "8.6": SmLimits(48, 16, 102400, 1024, 128),
    "8.7": SmLimits(48, 16, 167936, 1024, 128),
    "8.9": SmLimits(48, 24, 102400, 1024, 128),
    "9.0": SmLimits(64, 32, 233472, 1024, 128),
    "10.0": SmLimits(64, 32, 233472, 1024, 128),
    "12.0": SmLimits(48, 24, 102400, 1024, 128),
}


def _units(amount: int, unit: int) -> int:
    return -(-amount // unit)


def ctas_per_sm(compute_capability: str, threads: int, registers: int, shared_bytes: int) -> int:
    """The CTAs that fit on one SM, or 0 if the kernel cannot launch.

    `threads` is per CTA and `registers` per thread. `shared_bytes` is the CTA's static plus
    dynamic shared memory, with the opt-in above 48 KB taken as granted.
    """
    limits = LIMITS.get(str(compute_capability))
    if limits is None:
        raise ValueError(
            f"compute capability {compute_capability!r} is unknown; use one of {', '.join(LIMITS)}"
        )
    if threads < 1 or registers < 0 or shared_bytes < 0:
        raise ValueError(
            "a CTA needs at least one thread, and no negative registers or shared bytes; "
            f"got threads={threads}, registers={registers}, shared_bytes={shared_bytes}"
        )
    if threads > MOST_THREADS_PER_CTA or registers > MOST_REGISTERS_PER_THREAD:
        return 0
    warps = _units(threads, WARP)
    fits = [limits.ctas, limits.warps // warps]
    if registers:
        per_warp = _units(registers * WARP, REGISTER_UNIT) * REGISTER_UNIT
        fits.append(REGISTERS_PER_SUB_PARTITION // per_warp * SUB_PARTITIONS // warps)
    if shared := shared_bytes + limits.reserved_shared_bytes:
        fits.append(limits.shared_bytes // limits.shared_unit // _units(shared, limits.shared_unit))
    return min(fits)


@dataclass(frozen=True)
class Grid:
    """A kernel as the scheduler sees it: only a claim on resources."""

    ctas: int
    threads: int
    registers: int
    shared_bytes: int

    def sms(self, compute_capability: str) -> int:
        """The SMs that would hold every CTA at once."""
        per_sm = ctas_per_sm(compute_capability, self.threads, self.registers, self.shared_bytes)
        if not per_sm:
            raise ValueError(f"{self} cannot launch on compute capability {compute_capability}")
        return _units(self.ctas, per_sm)
