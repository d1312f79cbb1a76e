import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

import megastation
from megastation.traffic.nr import schema
from megastation.traffic.nr.config import is_nr, load_nr_cell


def test_the_named_cell():
    cell = load_nr_cell("nr:64x8").cell
    assert (cell.carrier.prbs, cell.carrier.spacing_hz, cell.frame_seconds) == (273, 30_000, 5e-4)
    assert [grant.ports for grant in cell.uplink] == [(port,) for port in range(8)]
    assert {(g.prbs, g.bits_per_point, g.code_rate * 1024) for g in cell.uplink} == {(273, 6, 567)}


@pytest.mark.parametrize(
    ("users", "overrides", "layout"),
    [(4, {}, (1, 1)), (5, {}, (1, 2)), (9, {}, (2, 2)), (6, {"dmrs.type": 2}, (2, 1))],
)
def test_the_dmrs_is_the_lightest_with_enough_ports(users, overrides, layout):
    [dmrs] = {grant.dmrs for grant in load_nr_cell(f"nr:16x{users}", overrides).cell.uplink}
    assert (dmrs.type, dmrs.length) == layout


def test_ports_are_reused_on_other_prbs_and_named_ones_are_kept_free():
    users = [{"prbs": 10, "layers": 2}, {"first_prb": 10, "rnti": 1}, {"ports": [1001]}]
    cell = load_nr_cell({"antennas": 4, "prbs": 20, "users": users}).cell
    assert [(g.ports, g.rnti) for g in cell.uplink] == [((0, 2), 2), ((0,), 1), ((1,), 3)]


def test_an_override_beats_the_users_own_unless_it_names_one():
    users = [{"mcs": 3}, {"mcs": 4}, {"modulation": "QPSK", "rate": 0.5}, {}]
    config = load_nr_cell({"antennas": 4, "users": users}, {"users.1.mcs": "7", "mcs": "9"})
    assert [grant.mcs for grant in config.cell.uplink] == [9, 7, 9, 9]
    assert users[0] == {"mcs": 3}
    assert load_nr_cell(json.loads(json.dumps(config.config))).cell == config.cell


def test_files_as_people_save_them(tmp_path):
    path = tmp_path / "cell.json"
    path.write_text('// mine\r\n{standard: "NR", antennas: 8.0, users: 2, ptrs: null,}', "utf-16")
    assert is_nr(path) and load_nr_cell(path).cell == load_nr_cell("nr:8x2").cell
    assert not is_nr({"bs_radio_num": 8}) and not is_nr("64x16")
    with pytest.raises(ValueError, match="reads format 1"):
        load_nr_cell({"format": 2, "antennas": 8, "users": 2})


def test_other_spellings_give_the_same_cell():
    def cell(**keys):
        return load_nr_cell({"antennas": 2, "users": 1, "prbs": 24} | keys).cell

    for name in ("64qam", "qam64", "64-QAM"):
        assert cell(modulation=name, rate="3/4") == cell(modulation="64QAM", rate=0.75)
    assert [cell(mcs_table=name) for name in ("64qam", "qam256", "qam64LowSE")] == [
        cell(mcs_table=table) for table in (1, 2, 3)
    ]
    assert cell(scs=15, sample_rate=5.76e6) == cell(numerology=0, fft_size=384)
    assert cell(scs=60e3, numerology=2) == cell(numerology=2)
    assert load_nr_cell("nr:2x1", {"numerology": 0, "scs": 60}).cell.carrier.numerology == 2
    for keys, cause in (
        ({"scs": 45}, "one of 15, 30, 60"),
        ({"scs": 15, "numerology": 1}, "but numerology is 1"),
        ({"sample_rate": 20e6}, "one of 7680000, 11520000"),
        ({"users": [{"dmrs": {"typ": 1}}]}, r"users\[0\].dmrs has the unknown key 'typ'.*type"),
        ({"users": [{"ports": [0, "x"]}]}, r"users\[0\].ports\[1\] is 'x'"),
    ):
        with pytest.raises(ValueError, match=cause):
            cell(**keys)


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_an_fft_of_384_decodes(kernels):
    keys = {"prbs": 24, "sample_rate": 11.52e6, "mcs": 10}
    report = megastation.run(
        "nr:4x1", set=keys, direction="both", devices="cpu", kernels=kernels, frames=2
    )
    assert report.bits and (report.bit_errors, report.failed_blocks) == (0, 0)


KEYS = [
    *schema.CELL,
    *(f"users.0.{key}" for key in (*schema.GRANT, "downlink", "downlink.prbs")),
    *(f"{name}.{key}" for name in ("dmrs", "ptrs", "csi_rs") for key in vars(schema)[name.upper()]),
]
VALUES = [0, 1, 2, 3, 14, -1, 10**30, 0.5, -1e999, float("nan"), True, None, "x", [], [1], {}, [{}]]


@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(VALUES), min_size=1, max_size=3))
def test_any_setting_loads_or_is_refused(overrides):
    try:
        config = load_nr_cell("nr:8x2", {"prbs": 20} | overrides)
    except ValueError as error:
        assert str(error)
    else:
        assert load_nr_cell(config.config).cell == config.cell
