import numpy as np

from megastation.traffic.frames import Frame


def test_a_frame_holds_what_is_loaded_in_order_and_copies_only_if_it_must():
    iq = np.arange(48, dtype=np.int16).reshape(2, 3, 4, 2)
    turned = Frame(iq.swapaxes(1, 2)).iq
    assert turned.flags.c_contiguous and np.array_equal(turned, iq.swapaxes(1, 2))
    assert Frame(iq).iq is iq
