"""Where the receiver's model of the channel does not hold."""

from dataclasses import replace

import numpy as np

from megastation.kernels.nr.cpu.ldpc import HostDecoder
from megastation.kernels.nr.receive import receive
from megastation.kernels.nr.transmit import slot_grid
from tests.kernels.nr.slots import CELLS


def hear(channel, gains=1):
    bits = np.random.default_rng(0).integers(0, 2, channel.transport.size, np.uint8)
    grid = (slot_grid(channel, bits, 0) * gains).astype(np.complex64)
    (user,) = receive([channel], grid, decoder=HostDecoder())
    return user


def test_one_prb_of_type_2_has_no_floor():
    user = hear(CELLS["narrow"].pdsch[0])
    assert user.ok and user.quality.decision_error < 1e-4


def test_a_user_does_not_interpolate_across_a_jump_in_its_beam():
    channel, gains = CELLS["narrow"].pdsch[1], np.repeat([1, 1, 0.7, 0.7], 12)
    assert channel.precoder_edges == (2,)
    assert hear(channel, gains).ok and not hear(replace(channel, precoder_edges=()), gains).ok
