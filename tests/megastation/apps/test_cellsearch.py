import json

import numpy as np
import pytest

from megastation.apps.cellsearch import search as searching
from megastation.apps.cellsearch.emulation import DEMO, EmulatedCell, emulate
from megastation.apps.cellsearch.offset import nearest_gscn, raster_hz
from megastation.apps.cellsearch.search import search
from megastation.kernels.nr.control.pbch import Mib, Ssb
from megastation.kernels.reference.signals import resample
from megastation.traffic.radio import impairments
from megastation.traffic.radio.iq_files import open_iq
from megastation.traffic.radio.recording import Recording
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401
from tests.traffic.radio.recordings import write_iq


def cells_in(samples, rate, centre=None, **options):
    return search(Recording.of(samples, rate, centre), devices="cpu", **options).to_dict()["cells"]


def listed(shared, name):
    return json.loads((shared / "recordings/expected.json").read_text())[name]


@pytest.mark.parametrize("name", ["n3_sib1", "n78_ssb"])
def test_other_makers_recordings(cli, shared, name):
    status, output, _ = cli("cellsearch", shared / f"recordings/{name}.sigmf-meta", "--json")
    expected, (cell,) = listed(shared, name), json.loads(output)["cells"]
    assert (status, cell["pci"], cell["spacing_khz"]) == (
        0,
        expected["cell_id"],
        expected["scs_khz"],
    )
    assert cell["cfo_hz"] == pytest.approx(expected["cfo_hz"], abs=50)
    ours = cell["ssb"] | cell["mib"] | {"mib_hex": cell["mib"]["hex"]}
    assert ours["pss_sample"] == pytest.approx(expected["ssb"].pop("pss_sample"), abs=3)
    assert {key: ours[key] for key in expected["ssb"]} == expected["ssb"]


@pytest.mark.parametrize(
    ("name", "first", "hertz", "centre_known"),
    [
        ("n3_sib1", 0, -6_500, False),
        ("n3_sib1", 0, 31_000, True),
        ("n3_sib1", 0, 60_000, True),  # nearer to the next point of the raster
        ("n78_ssb", 340_000, 13_000, False),
        ("n78_ssb", 340_000, -71_000, True),
    ],
)
def test_recordings_with_impairments(shared, name, first, hertz, centre_known):
    file, expected = open_iq(shared / "recordings" / name), listed(shared, name)
    rng, samples = np.random.default_rng(1), file.read(first, 40_000)[0]
    samples = impairments.multipath(samples, [700.4, 709], [1, 0.4j])
    samples = impairments.frequency_offset(samples, hertz, file.sample_rate)
    samples = impairments.at_snr(samples, 0, rng)
    (cell,) = cells_in(samples, file.sample_rate, file.frequency if centre_known else None)
    assert (cell["pci"], cell["mib"]["sfn"]) == (500, expected["ssb"]["sfn"])
    place, error = expected["ssb"]["frequency_hz"] - file.frequency, hertz + expected["cfo_hz"]
    if centre_known:
        assert (cell["ssb"]["offset_hz"], cell["cfo_hz"]) == (place, pytest.approx(error, abs=200))
    else:
        assert cell["cfo_hz"] is None
        assert cell["ssb"]["offset_hz"] == pytest.approx(place + error, abs=200)
    delayed = expected["ssb"]["pss_sample"] + 700
    assert cell["ssb"]["pss_sample"] + first == pytest.approx(delayed, abs=4)


def test_matlabs_ssb_at_240_khz(shared):
    waveform = np.load(shared / "recordings/helix_slot.npz")["waveform"].ravel()
    (cell,) = cells_in(waveform, 491.52e6, 28e9)
    assert (cell["pci"], cell["spacing_khz"], cell["ssb"]["offset_hz"]) == (225, 240, 0)


def test_nothing_is_found_without_an_ssb(shared):
    samples = open_iq(shared / "recordings/n3_pdsch").read()[0]
    found = search(Recording.of(samples, 15.36e6), devices="cpu")
    assert not found.cells and not found.undecoded


@pytest.mark.parametrize("kind", ["noise", "zeros", "tone", "one sample"])
def test_nothing_is_found_in(kind):
    samples = {
        "noise": emulate([], 7.68e6, 30_000),
        "zeros": np.zeros(9000, np.complex64),
        "tone": np.exp(0.3j * np.arange(9000)).astype(np.complex64),
        "one sample": np.ones(1, np.complex64),
    }[kind]
    found = search(Recording.of(samples, 7.68e6), devices="cpu")
    assert not found.cells and not found.undecoded


def test_the_demonstration_finds_its_cells(cli):
    document = json.loads(cli("cellsearch", "--json")[1])
    assert document["emulated"] and len(document["cells"]) == len(DEMO)
    for cell, sender in zip(document["cells"], DEMO, strict=True):
        assert (cell["pci"], cell["mib"]["sfn"]) == (sender.ssb.cell_id, sender.ssb.mib.sfn)
        assert cell["ssb"]["offset_hz"] == pytest.approx(sender.place_hz + sender.error_hz, abs=700)
        assert cell["sinr_db"] <= sender.snr_db + 1
    assert "3 cells" in cli("cellsearch")[1]


@pytest.mark.parametrize(
    ("spacing", "index", "half_frame", "l_max", "rate"),
    [
        (15e3, 2, 1, 4, 3.84e6),
        (15e3, 6, 0, 8, 5e6),
        (30e3, 3, 1, 8, 12.5e6),
        (120e3, 45, 1, 64, 50e6),
        (240e3, 63, 0, 64, 61.44e6),
    ],
)
def test_any_spacing_at_any_rate(spacing, index, half_frame, l_max, rate):
    ssb = Ssb(1007, Mib(sfn=1023, k_ssb=7), index, half_frame, l_max)
    place = int((rate / spacing - 250) / 2) * spacing
    sender, native = EmulatedCell(ssb, spacing, place, -0.3 * spacing, 900, 20), 512 * spacing
    samples = resample(emulate([sender], native, 7680), round(7680 * rate / native))
    (cell,) = cells_in(samples, rate)
    assert (cell["pci"], cell["mib"]["sfn"], cell["spacing_khz"]) == (1007, 1023, spacing / 1e3)
    found = [cell["ssb"][key] for key in ("index", "half_frame", "l_max", "offset_hz")]
    assert found == [
        index,
        half_frame,
        l_max,
        pytest.approx(place + sender.error_hz, abs=0.01 * spacing),
    ]


def test_cells_in_step_on_one_frequency_are_found_beneath_each_other():
    levels = {30: 35, 33: 23, 31: 11}  # the first two share their PSS
    senders = [
        EmulatedCell(Ssb(pci, Mib(sfn=pci)), 15e3, 0, 500, 900, db) for pci, db in levels.items()
    ]
    cells = cells_in(emulate(senders, 3.84e6, 3000), 3.84e6)
    assert [(cell["pci"], cell["mib"]["sfn"]) for cell in cells] == [(pci, pci) for pci in levels]


def test_a_cell_is_listed_once_with_its_first_frame_wherever_its_blocks_lie(monkeypatch):
    monkeypatch.setattr(searching, "_PIECES", 2)
    starts = [18, 7000, 14_200, 21_450, 30_000 - 1078]  # at both ends, and across the seams
    senders = [
        EmulatedCell(Ssb(5, Mib(sfn=(1022 + 2 * i) % 1024)), 15e3, 0, 0, start, 10 + 3 * i)
        for i, start in enumerate(starts)
    ]
    (cell,) = cells_in(emulate(senders, 3.84e6, 30_000), 3.84e6)
    assert (cell["mib"]["sfn"], cell["ssb_count"], cell["ssb"]["pss_sample"]) == (1022, 5, 18)


def test_a_cell_off_the_raster_is_not_given_the_distance_as_its_error():
    assert raster_hz(nearest_gscn(3499.74e6)) == 3499.68e6
    sender = EmulatedCell(Ssb(9, Mib(), l_max=8), 30e3, 0, 4000, 900, 20)
    (cell,) = cells_in(emulate([sender], 7.68e6, 3000), 7.68e6, 3499.74e6)
    assert cell["ssb"]["gscn"] is None and cell["cfo_hz"] == pytest.approx(4000, abs=100)


@pytest.mark.parametrize(("hertz", "size"), [(0, 30), (611e3, 3)])
def test_a_spur_inside_the_ssb_does_not_hide_it(hertz, size):
    samples = emulate([EmulatedCell(Ssb(9, Mib()), 15e3, 45e3, 0, 900, 10)], 3.84e6, 3000)
    spur = impairments.frequency_offset(np.full(3000, size * samples.std()), hertz, 3.84e6)
    assert [cell["pci"] for cell in cells_in(samples + spur, 3.84e6)] == [9]


def test_gpus_scan_under_cupy(two_gpus):  # noqa: F811
    samples = emulate([EmulatedCell(Ssb(9, Mib(sfn=3)), 15e3, 45e3, 0, 900, 10)], 3.84e6, 3000)
    (cell,) = search(Recording.of(samples, 3.84e6), devices="cuda:0").cells
    assert (cell.first.cell_id, cell.first.mib.sfn, cell.offset.place_hz) == (9, 3, 45e3)


def test_a_block_without_its_pbch_is_reported_apart():
    samples = emulate([EmulatedCell(Ssb(9, Mib()), 15e3, 0, 0, 900, 20)], 3.84e6, 3000)
    samples[1156:1430] = samples[1704:] = 0
    samples[1430:1704] += emulate([], 3.84e6, 274) * 10
    found = search(Recording.of(samples, 3.84e6), devices="cpu").to_dict()
    assert not found["cells"] and [cell["pci"] for cell in found["undecoded"]] == [9]


@pytest.mark.parametrize(
    ("name", "datatype", "scale", "flags"),
    [
        ("a.sigmf-data", "ci16_le", 1, []),
        ("a.cf32", "cf32_le", 1e25, ["--rate", "3.84e6"]),
        ("a.sc16", "ci16_le", 1, ["--rate", "3.84e6"]),
        ("a.iq", "cu8", 3, ["--rate", "3.84e6", "--datatype", "cu8"]),
    ],
)
def test_sample_types(cli, tmp_path, name, datatype, scale, flags):
    samples = emulate([EmulatedCell(Ssb(9, Mib(sfn=3)), 15e3, 0, 0, 900, 15)], 3.84e6, 3000)
    write_iq(tmp_path / name, samples * scale, 3.84e6, datatype=datatype)
    (cell,) = json.loads(cli("cellsearch", tmp_path / name, *flags, "--json")[1])["cells"]
    assert (cell["pci"], cell["mib"]["sfn"]) == (9, 3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--rate"),
        (["--rate", "30.72"], "30.72 Hz"),
        (["--rate", "4e6", "--spacing", "60"], "not 60"),
        (["--rate", "4e6", "--spacing", "30"], "at 30 kHz"),
        (["--rate", "4e6", "--duration", "0"], "positive"),
        (["--rate", "4e6", "--antenna", "1"], "--antenna"),
    ],
)
def test_bad_input_is_named(cli, tmp_path, flags, cause):
    np.zeros(100, np.complex64).tofile(tmp_path / "a.cf32")
    status, output, errors = cli("cellsearch", tmp_path / "a.cf32", *flags)
    assert (status, output) == (2, "") and cause in errors


def test_each_capture_is_searched_at_its_own_frequency_and_time(cli, tmp_path):
    def capture(pci, place):
        return emulate(
            [EmulatedCell(Ssb(pci, Mib(), l_max=8), 30e3, place, 0, 900, 20)], 7.68e6, 3000
        )

    write_iq(
        tmp_path / "a", np.r_[capture(1, 0), capture(2, 0), capture(2, 0), capture(2, -6e4)], 7.68e6
    )
    meta = json.loads((tmp_path / "a.sigmf-meta").read_text())
    meta["captures"] = [
        {"core:sample_start": 3000 * i, "core:frequency": hertz, "core:global_index": 10**6 * i}
        for i, hertz in enumerate([3409.92e6, 3512.64e6, 3512.64e6, 3512.70e6])
    ]
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
    found = json.loads(cli("cellsearch", tmp_path / "a.sigmf-meta", "--json")[1])
    first, second = sorted(found["cells"], key=lambda cell: cell["pci"])
    assert found["frequency_hz"] is None
    assert [cell["ssb"]["frequency_hz"] for cell in (first, second)] == [3409.92e6, 3512.64e6]
    places = second["ssb"]["pss_sample"], second["ssb"]["global_sample"]
    assert places in ((3900, 1_000_900), (9900, 3_000_900))
    assert "3512.640" in cli("cellsearch", tmp_path / "a.sigmf-meta")[1]
    assert "captures at 3409.92 MHz" in cli("relay", "--input", tmp_path / "a.sigmf-meta")[2]


def test_a_cell_is_found_on_any_channel_and_takes_no_other_captures_frequency(cli, tmp_path):
    samples = np.zeros((3, 4000), np.complex64)
    cell = EmulatedCell(Ssb(9, Mib()), 15e3, 45e3, 0, 900, 15)
    samples[1, 1000:] = emulate([cell], 3.84e6, 3000)
    write_iq(path := tmp_path / "a.sigmf-meta", samples, 3.84e6, 900e6)
    meta = json.loads(path.read_text())
    meta["captures"].append({"core:sample_start": 1000})
    path.write_text(json.dumps(meta))
    found = json.loads(cli("cellsearch", path, "--json")[1])
    assert [(cell["pci"], cell["ssb"]["frequency_hz"]) for cell in found["cells"]] == [(9, None)]
    assert (found["antenna"], found["frequency_hz"]) == (1, None)
    assert not json.loads(cli("cellsearch", path, "--antenna", 0, "--json")[1])["cells"]


def test_a_recording_with_i_and_q_swapped_gives_the_same_cell(cli, tmp_path):
    samples = emulate([EmulatedCell(Ssb(9, Mib(sfn=3)), 15e3, 45e3, 0, 900, 15)], 3.84e6, 3000)
    np.save(tmp_path / "a.npy", samples.imag + 1j * samples.real)
    _, output, notes = cli("cellsearch", tmp_path / "a.npy", "--rate", 3.84e6, "--json")
    assert json.loads(output)["cells"] == cells_in(samples, 3.84e6) != []
    assert json.loads(output)["iq_swapped"] and "I and Q swapped" in notes
