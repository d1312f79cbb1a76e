from pytest import approx

from megastation.devices.sim.costs import work_of


def by_opcode(workload):
    """The last instruction of each opcode."""
    return dict(zip(workload.program.opcodes, work_of(workload), strict=True))


def test_operands_have_the_papers_sizes(workload):
    up, down = by_opcode(workload("128x32")), by_opcode(workload("128x32", "down"))
    weights, iq = 8 * 128 * 32 * 38, 2 * 2048 * 128
    assert {opcode: work.result_bytes for opcode, work in up.items()} == {
        "Load": iq,
        "PilotFFT": weights,
        "ZF": weights,
        "UpFFT": 8 * 1216 * 128,
        "EqDemodul": 2 * 68 * 104 * 32,
        "Decode": 286 * 32,
        "Store": 286 * 32,
    }
    assert {opcode: work.result_bytes for opcode, work in down.items()} == {
        "Load": 264 * 32,
        "PilotFFT": weights,
        "ZF": weights,
        "Encode": 792 * 32,
        "Modul": 8 * 1216 * 32,
        "Precode": 8 * 2048 * 128,
        "iFFT": iq,
        "Store": iq,
    }


def test_executors_claim_the_sms_of_the_paper_and_its_release(workload):
    works = by_opcode(workload("128x32", "both"))
    claims = {op: (w.grid.ctas, w.grid.sms("8.0")) for op, w in works.items() if w.grid}
    assert claims == {
        **dict.fromkeys(("PilotFFT", "UpFFT", "iFFT"), (128, 15)),
        "ZF": (4864, 2432),
        "Decode": (32, 11),
        "Encode": (32, 8),
        "EqDemodul": (76, 5),
        "Modul": (160, 20),
        "Precode": (38, 5),
    }
    assert works["ZF"].flops == approx(0.08e9, rel=0.03)


def test_sample_width_and_iterations_count(workload):
    paper = by_opcode(workload("64x16"))
    agora = by_opcode(workload("64x16", iq_bits=16, **{"ul_mcs.decoderIter": 5}))
    assert agora["Load"].result_bytes == 2 * paper["Load"].result_bytes
    assert agora["Decode"].flops == 5 * paper["Decode"].flops
    assert agora["Decode"].steps == 5 * paper["Decode"].steps == 5 * 316


def test_pilots_and_zf_parts_add_up_to_the_channel(workload):
    time_orthogonal = workload("16x4", freq_orthogonal_pilot=False)
    for work, groups in (
        (workload("256x128"), 38),
        (workload("64x40"), 38),
        (time_orthogonal, 1200),
    ):
        pairs = list(zip(work.program.opcodes, work_of(work), strict=True))
        for opcode in ("PilotFFT", "ZF"):
            total = sum(each.result_bytes for name, each in pairs if name == opcode)
            assert total == 8 * work.cell.antennas * work.cell.users * groups


def test_a_user_pilot_symbol_gives_only_phases(workload):
    work = workload("16x4", client_ul_pilot_syms=1)
    first = work.program.opcodes.index("EqDemodul")
    assert work_of(work)[first].result_bytes == 8 * 4
