import numpy as np
import pytest

from megastation.kernels.code import WigigCode
from megastation.kernels.cpu.ldpc import LdpcDecoder
from megastation.kernels.reference.ldpc import ldpc_decode, ldpc_encode

CODE = WigigCode()


def received(blocks, snr_db):
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (blocks, 546), np.uint8)
    snr = 10 ** (snr_db / 10)  # of QPSK
    signs = 1.0 - 2 * ldpc_encode(CODE, bits)
    return bits, (2 * snr * signs + 2 * np.sqrt(snr) * rng.normal(size=signs.shape)).astype("f4")


def test_words_satisfy_the_standards_matrix(shared):
    table = shared / "standards" / "ldpc_80211ad_rate_13_16.csv"
    matrix = np.zeros((3, 42, 16, 42), int)
    for row, column, shift in np.loadtxt(table, int, delimiter=",", skiprows=1):
        matrix[row, :, column] = np.roll(np.eye(42, dtype=int), shift, axis=1)
    bits = received(20, 0)[0]
    words = ldpc_encode(CODE, bits)
    np.testing.assert_array_equal(words[:, :546], bits)
    assert not (matrix.reshape(126, 672) @ words.T % 2).any()


@pytest.mark.parametrize("width", [None, 16])
def test_eight_bits_decode_nearly_as_well_as_floats(width):
    bits, llr = received(1000, 5.5)
    wrong = []
    for result in (ldpc_decode(CODE, llr), LdpcDecoder(CODE, width=width).decode(llr)):
        is_wrong = (result.bits != bits).any(axis=1)
        assert (is_wrong & result.decoded).mean() < 0.01  # so short a code has near neighbours
        assert (result.decoded | is_wrong).mean() > 0.97
        wrong.append(is_wrong.sum())
    assert 20 < wrong[0] < 500
    assert wrong[1] < 1.15 * wrong[0]
