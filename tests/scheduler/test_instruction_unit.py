import pytest

from megastation.scheduler.instruction_unit import FrameShape, frame_program
from megastation.scheduler.program import Opcode, bits


def sources(program, opcode):
    index = program.opcodes.index(opcode)
    return [(program.opcodes[i], program.symbol_of[i]) for i in program.sources[index]]


# The paper's counts, less the downlink's Normalise, which ZF does here.
@pytest.mark.parametrize(
    ("pilots", "direction", "count"),
    [(1, "uplink", 68), (1, "downlink", 81), (4, "uplink", 59), (4, "downlink", 69)],
)
def test_instruction_counts(pilots, direction, count):
    shape = FrameShape(14, range(pilots), **{direction: range(pilots, 14)})
    assert len(frame_program(shape)) == count


def test_a_mixed_frame_has_every_opcode_and_the_papers_edges():
    program = frame_program(FrameShape(6, [1, 2], uplink=[3], downlink=[5]))
    assert set(program.opcodes) == set(Opcode) and len(Opcode) == 11
    assert all(source < reader for source, reader in program.edges)
    assert sources(program, "ZF") == [("PilotFFT", 1), ("PilotFFT", 2)]
    assert sources(program, "EqDemodul") == [("UpFFT", 3), ("ZF", 2)]
    assert sources(program, "Precode") == [("Modul", 5), ("ZF", 2)]
    assert program.air_time == pytest.approx({1: 0, 2: 1e-3 / 6, 3: 2e-3 / 6, 5: 4e-3 / 6})


def test_zf_parts_do_not_wait_for_each_other_and_all_feed_each_symbol():
    program = frame_program(FrameShape(3, [0], uplink=[1, 2], zf_parts=3))
    parts = [i for i, opcode in enumerate(program.opcodes) if opcode == "ZF"]
    assert [program.part_of[i] for i in parts] == [0, 1, 2]
    assert [program.strand_of[i].mask for i in parts] == [1 << i for i in parts]
    assert program.strands[-1].input_mask == bits(parts)


def test_data_waits_for_the_first_and_last_user_pilot_only():
    program = frame_program(FrameShape(5, [0], uplink=[1, 2, 3, 4], uplink_user_pilots=3))
    assert program.symbols == (0, 1, 3, 4)
    assert [program.symbol_of[i] for i in program.strands[-1].inputs] == [0, 1, 3]


def test_a_chain_exports_only_what_others_read():
    program = frame_program(FrameShape(2, [0], uplink=[1]))
    assert program.span(0, 3).export_mask == bits([2])
    assert program.span(3, 8).export_mask == 0
    assert program.span(3, 5).export_mask == bits([4])
    assert program.longest_paths([1.0] * 8) == [6, 5, 4, 5, 4, 3, 2, 1]
