import numpy as np
import pytest

from megastation.kernels.cpu import TunedKernels
from megastation.kernels.cpu.equalise_across import suits
from megastation.traffic.generator import Generator


@pytest.mark.parametrize(
    ("antennas", "users", "options"),
    [
        (1, 1, {"bits": 4}),
        (2, 2, {"bits": 6, "uplink_user_pilots": 2}),
        (5, 2, {"bits": 2, "code": (2, 12)}),
        (3, 1, {"bits": 8, "code": (2, 42)}),
    ],
)
def test_lanes_of_subcarriers_give_what_lanes_of_users_do(
    antennas, users, options, make_cell, run_frame
):
    cell = make_cell(antennas, users, 1, 200, 1024, "UUUD", **options)
    frame = Generator(cell, 22, "flat", seed=1).frame(0)
    across, usual = TunedKernels(cell), TunedKernels(cell, keep_symbols=True)
    assert suits(across._uplink_data()._products, 1)
    ours, theirs = run_frame(across, frame), run_frame(usual, frame)
    for one, other in zip(ours.demodulated, theirs.demodulated, strict=True):
        np.testing.assert_array_equal(across.llr(one), usual.llr(other))
    for field in ("payload", "decoded", "singular_groups"):
        np.testing.assert_array_equal(ours.uplink[field], theirs.uplink[field])
    for field in ("noise", "decision_error", "power"):
        np.testing.assert_allclose(ours.uplink[field], theirs.uplink[field], rtol=1e-5)
