import math
import weakref

from hypothesis import given
from hypothesis import strategies as st

import megastation
from megastation.inputs import timetabled
from megastation.inputs.timetabled import ring_length
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import LazyFrames
from megastation.traffic.generator import Generator


@given(st.integers(1, 10**10), st.integers(1, 500), st.integers(1, 64))
def test_a_ring_is_coprime_with_the_slots(size, slots, rus):
    length = ring_length(size, slots, rus, frames=10**6)
    assert 2 <= length <= 17 and math.gcd(length, slots) == 1


def test_a_ring_has_17_frames_unless_they_are_huge_or_few():
    assert ring_length(8 * 2**20, 6, 1, 100) == 17
    assert ring_length(30 * 2**20, 6, 1, 100) == 7
    assert ring_length(8 * 2**20, 6, 1, 3) == 3


def test_a_long_recording_is_not_held_in_memory(small, monkeypatch):
    generator = Generator(load_cell(small["cell"], small["set"]).cell)
    samples, alive = [], []

    class Recording(LazyFrames):
        def __len__(self):
            return 60

        def _frame(self, index):
            frame = generator.frame(index)
            samples.append(weakref.ref(frame.iq))
            alive.append(sum(each() is not None for each in samples))
            return frame

    monkeypatch.setattr(timetabled, "RING_BYTES", 0)
    monkeypatch.setattr(
        "megastation.api.experiment.choose_input",
        lambda settings, rus, *_: timetabled.Recorded(rus, None, Recording()),
    )
    report = megastation.run(**small, slots=2)
    assert (report.distinct_frames, report.bit_errors, len(samples)) == (60, 0, 60)
    assert max(alive) <= 7  # two in slots, three ordered, and the first, which warms the devices
