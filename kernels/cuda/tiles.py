"""How a batch of matrix products is cut among CTAs and threads, for product.cuh."""

from dataclasses import dataclass

from megastation.kernels.cuda.module import structure
from megastation.kernels.cuda.steps import Address, KernelLaunch

WARP = 32
THREADS = 128  # a warp for each of an SM's schedulers
SLICE_DEPTH = 16
ENOUGH_CTAS = 264  # two for each SM of an H100


def pieces(size: int, piece: int) -> int:
    return -(-size // piece)


def _covering(size: int, most: int) -> int:
    """The least power of two that holds `size`, up to `most`."""
    return min(1 << (size - 1).bit_length(), most)


@dataclass(frozen=True)
class Tile:
    all_rows: int
    all_columns: int
    all_depth: int
    rows: int
    columns: int
    depth: int
    own_rows: int  # the rows and columns that one thread sums
    own_columns: int

    @classmethod
    def plan(cls, batch: int, all_rows: int, all_columns: int, all_depth: int) -> "Tile":
        """Choose a tile. More sums per thread mean fewer shared-memory reads, but fewer CTAs."""
        columns = _covering(all_columns, 32)
        tall_ctas = batch * pieces(all_rows, 64) * pieces(all_columns, columns)
        rows = max(_covering(all_rows, 64 if tall_ctas >= ENOUGH_CTAS else 32), WARP // columns)
        each = max(1, rows * columns // THREADS)
        own_columns = 2 if each >= 4 else 1
        depth = _covering(all_depth, SLICE_DEPTH)
        return cls(
            all_rows, all_columns, all_depth, rows, columns, depth, each // own_columns, own_columns
        )

    @property
    def threads(self) -> int:
        return self.rows * self.columns // (self.own_rows * self.own_columns)

    @property
    def column_tiles(self) -> int:
        return pieces(self.all_columns, self.columns)

    @property
    def flops(self) -> int:
        """The flops of one product."""
        return 8 * self.all_rows * self.all_columns * self.all_depth

    def declare(self, name: str) -> str:
        sizes = {field.upper(): size for field, size in vars(self).items()}
        return structure(name, sizes | {"THREADS": self.threads})

    def launch(
        self, name: str, products: int, *arguments: Address | int | float, symbols: int = 1
    ) -> KernelLaunch:
        grid = products, symbols * self.column_tiles, pieces(self.all_rows, self.rows)
        return KernelLaunch(name, grid, (self.threads, 1, 1), 0, arguments)
