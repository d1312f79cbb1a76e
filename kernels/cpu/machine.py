"""The CPU that kernels are compiled for."""

from dataclasses import dataclass

from llvmlite import binding

from megastation.native.linker import target

WIDTHS = (16, 32, 64)
LINE = 64  # bytes in a cache line


@dataclass(frozen=True)
class Machine:
    """A CPU's vectors. Only `registers` changes the order of arithmetic, so all widths agree."""

    width: int  # bytes in a vector
    registers: int

    @classmethod
    def host(cls, width: int | None = None) -> "Machine":
        if width is not None and width not in WIDTHS:
            raise ValueError(f"width is {width}; it must be 16, 32 or 64 bytes")
        features = target()[1].split(",")
        widest = 64 if "+avx512bw" in features else 32 if "+avx2" in features else 16
        few_registers = binding.get_process_triple().startswith("x86") and widest < 64
        return cls(width or widest, 16 if few_registers else 32)

    @property
    def is_crowded(self) -> bool:
        """Whether kernels should go out of their way to save registers."""
        return self.registers <= 16

    @property
    def sums(self) -> int:
        """How many products `Matrix.times` can accumulate without spilling."""
        return self.registers // 4

    @property
    def fast_sums(self) -> int:
        """The same for `Matrix.fast_times`, which needs five registers besides."""
        return min(self.sums, (self.registers - 5) // 3)

    def lanes_for(self, count: int) -> int:
        """Floats in the narrowest vector that holds `count` of them, or else in the widest."""
        return min(self.width // 4, max(4, 1 << (count - 1).bit_length()))
