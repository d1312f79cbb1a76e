import csv

import pytest

from megastation.scheduler import ctas_per_sm
from megastation.scheduler.occupancy import Grid


def test_every_answer_of_nvidias_calculator(shared):
    with (shared / "cuda" / "occupancy.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 1505
    for row in rows:
        claim = int(row["threads"]), int(row["regs"]), int(row["smem"])
        assert ctas_per_sm(row["cc"], *claim) == int(row["ctas_per_sm"]), row


@pytest.mark.parametrize("capability", ["7.0", "8.0", "9.0"])
@pytest.mark.parametrize(
    ("grid", "sms"),
    [
        (Grid(128, 128, 56, 8448), 15),
        (Grid(4864, 1024, 30, 8448), 2432),
        (Grid(1216, 32, 30, 0), 38),
        (Grid(32, 128, 168, 14144), 11),
        (Grid(32, 256, 56, 843), 8),
    ],
)
def test_the_papers_grids(capability, grid, sms):
    assert grid.sms(capability) == sms


def test_a_kernel_that_cannot_launch():
    assert ctas_per_sm("8.0", threads=1025, registers=32, shared_bytes=0) == 0
    assert ctas_per_sm("7.0", threads=32, registers=32, shared_bytes=98305) == 0
    with pytest.raises(ValueError, match="cannot launch"):
        Grid(1, 1024, 255, 0).sms("8.0")


@pytest.mark.parametrize(
    ("arguments", "cause"), [(("6.1", 32, 32, 0), "6.1"), (("8.0", 0, 32, 0), "threads=0")]
)
def test_bad_input(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ctas_per_sm(*arguments)
