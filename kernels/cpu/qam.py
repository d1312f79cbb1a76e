"""Square constellations, one axis at a time, in steps: their levels are the odd integers."""

from collections.abc import Sequence
from dataclasses import dataclass

from megastation.kernels.cpu.vectors import Value


@dataclass(frozen=True)
class Qam:
    """An axis's first bit gives its sign, and each later one halves the range that is left."""

    bits: int  # per point
    zero_is_positive: bool = True  # the defaults give TS 38.211's mapping
    zero_is_inner: bool = True

    @classmethod
    def agora(cls, bits: int) -> "Qam":
        return cls(bits, zero_is_positive=bits in (4, 6), zero_is_inner=bits != 8)

    @property
    def step(self) -> float:
        """The size of a step at unit mean power."""
        return float((2 * (2**self.bits - 1) / 3) ** -0.5)

    def level(self, ones: Sequence[Value], unit: Value) -> Value:
        """The level that an axis's bits choose, times `unit`."""
        size = unit
        for depth, one in enumerate(reversed(ones[1:]), 1):
            inner, outer = unit * 2**depth - size, unit * 2**depth + size
            size = one.select(outer, inner) if self.zero_is_inner else one.select(inner, outer)
        return ones[0].select(-size, size) if self.zero_is_positive else ones[0].select(size, -size)

    def margins(self, level: Value) -> tuple[list[Value], Value]:
        """Each bit's distance from its nearest boundary (positive for 0), and the level's error."""
        margins = [level if self.zero_is_positive else -level]
        for depth in reversed(range(1, self.bits // 2)):
            size = abs(margins[-1])
            margins.append(2**depth - size if self.zero_is_inner else size - 2**depth)
        return margins, abs(margins[-1]) - 1
