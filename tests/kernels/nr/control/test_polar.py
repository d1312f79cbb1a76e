import numpy as np
import pytest

from megastation.kernels.nr.control import dci, list_decoder, polar
from megastation.kernels.nr.crc import attach_crc, crc_holds


def holds(messages):
    return crc_holds(messages, "24C")


def noisy(code, rng, words, sigma):
    messages = attach_crc(rng.integers(0, 2, (words, code.bits - 24)), "24C")
    signs = 1 - 2.0 * polar.encode(code, messages)
    return messages, signs + sigma * rng.standard_normal(signs.shape)


@pytest.mark.parametrize(
    ("bits", "sent", "sigma"), [(36, 108, 0.98), (63, 108, 0.73), (56, 864, 2.3)]
)
def test_a_list_loses_far_fewer_words_than_one_path_and_passes_none_that_is_wrong(
    bits, sent, sigma
):
    code = polar.PolarCode(bits, sent)
    messages, llr = noisy(code, np.random.default_rng(0), 300, sigma)
    lost = {}
    for paths in (1, 8):
        decoded, found = list_decoder.decode(code, llr, holds, paths)
        assert np.array_equal(decoded[found], messages[found])
        lost[paths] = np.sum(~found)
    assert lost[1] > 20 and lost[8] < lost[1] / 3


def test_silence_is_no_message_although_zeros_pass_the_crc():
    assert not list_decoder.decode(polar.PolarCode(56, 864), np.zeros((1, 864)), holds)[1][0]


def test_every_allocation_has_a_number_of_its_own():
    numbers = set()
    for first in range(24):
        for prbs in range(1, 25 - first):
            sent = dci.Dci(first, prbs, mcs=9, rv=2, harq=5)
            bits = dci.to_bits(sent, 7, 24)
            assert len(bits) == dci.dci_size(24) and dci.from_bits(bits, 7, 24) == sent
            numbers.add(int("".join(map(str, bits[1:10])), 2))
    assert numbers == set(range(300))
