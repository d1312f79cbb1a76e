"""NR cells on O-RAN's fronthaul, through the commands."""

import hashlib
import json
import shutil
import socket
import subprocess
import sys

import numpy as np
import pytest

import megastation
from megastation.kernels.nr.compression import Compression
from megastation.kernels.nr.control import ssb
from megastation.kernels.nr.control.pbch import Mib, Ssb
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401
from tests.traffic.oran.packets import fields, frames_in, message, save

CELL = "nr:4x2", "--set", "prbs=11", "--set", "mcs=12"


def settings(**keys):
    return [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]


def generated(cli, path, frames=3, **keys):
    assert cli("generate", *CELL, *settings(**keys), "--frames", frames, "--out", path)[0] == 0
    return path


def report_of(cli, *flags):
    status, out, error = cli("run", *flags, "--devices", "cpu", "--json")
    assert status == 0, error
    return json.loads(out)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"compression": "none", "mtu": 300, "numerology": 0, "first_slot": 9},
        {"compression": "bfp14", "compression_header": True, "eaxc": [3, 4, 8, 9]},
    ],
)
def test_a_generated_capture_decodes_with_only_the_grants_given(cli, tmp_path, keys):
    path = generated(cli, tmp_path / "a.pcap", **keys)
    report = report_of(cli, "--input", path)
    assert (report["blocks"], report["bit_errors"], report["packets"]["missing"]) == (6, 0, 0)
    truth = "--truth", tmp_path / "a.truth" / "uplink_payload.npy"
    bare = path.rename(tmp_path / "unnamed")
    report = report_of(cli, "nr:4x2", "--set", "mcs=12", "--input", bare, *truth)
    assert (report["blocks"], report["bit_errors"]) == (6, 0)
    assert f"is slot {keys.get('first_slot', 0)} of frame 0" in " ".join(report["notes"])


def test_a_capture_with_losses_keeps_its_numbers_and_decodes(cli, tmp_path):
    frames = list(frames_in(generated(cli, tmp_path / "a.pcap", 6, first_slot=17)))
    each = len(frames) // 6
    del frames[4 * each : 5 * each]  # as TDD would
    del frames[3 * each + 4 : 4 * each]
    del frames[each + 30]
    save(tmp_path / "a.pcap", frames[20:])
    report = report_of(cli, "--input", tmp_path / "a.pcap", "--out", tmp_path / "out")
    assert (report["blocks"], report["bit_errors"]) == (6, 0)
    assert [report["packets"][name] for name in ("lost_slots", "missing")] == [1, 57]
    assert any("only a part of frame 0's slot 17" in note for note in report["notes"])
    rows = (tmp_path / "out" / "frames.csv").read_text().splitlines()[1:]
    assert [row.split(",")[1] for row in rows] == ["18", "19", "22"]
    assert rows[0].endswith("lacks 11 PRB(s) of eAxC 2 in symbol 6")


def test_gpus_unpack_a_capture(cli, tmp_path, two_gpus):  # noqa: F811
    path = generated(cli, tmp_path / "a.pcap", compression="bfp14", antennas=3)
    report = megastation.run(input=path, devices=two_gpus)
    assert (report.blocks, report.bit_errors) == (6, 0)


def test_a_folder_holds_a_compressed_grid_as_it_is(cli, tmp_path):
    folder = generated(cli, tmp_path / "slots", compression="bfp9", direction="both")
    assert np.load(folder / "iq.npy").shape == (3, 14, 4, 11, 28)
    assert report_of(cli, "--input", folder, "--out", tmp_path / "out")["bit_errors"] == 0
    np.save(
        folder / "iq.npy", Compression(True, 9).unpack(np.load(folder / "iq.npy"))[..., ::-1] / 4e4
    )
    assert report_of(cli, "--input", folder)["bit_errors"] == 0


def test_the_streams_must_be_the_cells_antennas(cli, tmp_path):
    path = generated(cli, tmp_path / "a.pcap")
    flags = "nr:3x2", "--set", "mcs=12", "--input", path
    status, _, error = cli("run", *flags)
    assert status == 2 and "--set eaxc=[0,1,2]" in error
    assert report_of(cli, *flags, "--set", "eaxc=[3,0,1]")["failed_blocks"] == 0


def test_aerials_slot_gives_its_bytes(shared, tmp_path):
    cell = {"antennas": 2, "users": [{"rnti": 29500, "prbs": 8, "ports": [0, 2], "mcs": 0}]}
    capture = shared / "oran" / "captures" / "pusch_bfp9_static.pcap"
    report = megastation.run(cell, input=capture, out=tmp_path / "out", devices="cpu")
    block = np.load(tmp_path / "out" / "decoded.npy").tobytes()
    assert report.failed_blocks == 0 and block == bytes.fromhex("3d0038030038323f").ljust(76, b"!")
    assert hashlib.sha256(block).hexdigest().startswith("70c99fc22073509a")


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
@pytest.mark.parametrize(
    ("name", "header", "prbs"), [("bfp9", False, 273), ("bfp14", True, 273), ("none", False, 11)]
)
def test_tshark_reads_our_samples_and_we_read_its_files(cli, tmp_path, name, header, prbs):
    keys = {"compression": name, "compression_header": header, "prbs": prbs}
    path = generated(cli, tmp_path / "a.pcap", 1, **keys, antennas=2)
    has_exponent, width = Compression.parse(name)
    method = "Block Floating Point Compression" if has_exponent else "No Compression"
    chosen = f"iq_bitwidth_up:{width}", f"ud_comp_up:{method}", f"ud_comp_hdr_up:{header}"
    command = ["tshark", "-n", "-r", path, *(f"-ooran_fh_cus.oran.{each}" for each in chosen)]
    shown = "-Tfields", "-eoran_fh_cus.iSample", "-eoran_fh_cus.qSample", "-e_ws.expert"
    text = subprocess.run([*command, *shown], capture_output=True, text=True, check=True).stdout
    rows = [line.split("\t") for line in text.splitlines()]
    assert not any(complaint for *_, complaint in rows)
    theirs = np.hstack([np.array([i.split(","), q.split(",")], float) for i, q, _ in rows if i])
    subprocess.run([*command, "-Fpcapng", "-w", tmp_path / "b"], capture_output=True, check=True)
    [grid] = megastation.OranCapture(tmp_path / "b", {"scs": 30}).slots()
    ours = grid.values().reshape(-1, 2).T
    assert ours.max() > 2**13
    assert np.allclose(theirs * abs(ours).max() / abs(theirs).max(), ours, rtol=2e-5, atol=0)


def downlink(path, packed, first):
    """[slot][symbol][stream][PRB][byte] as a capture with no times."""
    prbs = packed.shape[3]
    head = fields((0, 24), (prbs * (prbs < 256), 8))
    frames = [
        message(0, head + packed[slot, symbol, eaxc].tobytes(), first + slot, symbol, eaxc, True)
        for slot, symbol, eaxc in np.ndindex(packed.shape[:3])
    ]
    return save(path, frames)


def test_cellsearch_finds_aerials_cell(cli, shared, tmp_path):
    packed = np.load(shared / "oran" / "payloads" / "ssb.npz")["prbs"]
    found = json.loads(
        cli("cellsearch", downlink(tmp_path / "a.pcap", packed[None], 40), "--json")[1]
    )
    [cell] = found["cells"]
    assert (cell["pci"], cell["mib"]["hex"], cell["mib"]["sfn"]) == (41, "014184", 2)
    assert [cell["ssb"][key] for key in ("index", "symbol", "subcarrier")] == [1, 8, 38]


def test_cellsearch_finds_an_ssb_among_data_on_any_stream(cli, tmp_path):
    rng = np.random.default_rng(0)
    grid = rng.choice([-1.0, 1.0], (6, 14, 2, 51 * 12, 2)).view(complex)[..., 0] / 2**0.5
    beam = np.exp(0.05j * np.arange(240))
    grid[2, 2:6, 1, 100:340] = ssb.ssb_grid(Ssb(777, Mib(sfn=512), 4, l_max=8)) * beam
    packed = Compression(True, 9).pack(9e4 * grid[..., None].view(float))
    path = downlink(tmp_path / "a.pcap", packed, 0)
    found = json.loads(cli("cellsearch", path, "--json")[1])
    [cell] = found["cells"]
    assert (cell["pci"], cell["spacing_khz"], cell["mib"]["sfn"]) == (777, 30, 512)
    assert (cell["ssb"]["eaxc"], cell["ssb"]["offset_hz"]) == (1, -86 * 30e3)
    assert "No cells" in cli("cellsearch", path, "--antenna", 0)[1]
    # One slot without times: 51 PRBs are a carrier at 30 or 60 kHz, and the second has no SSB.
    assert "777   30" in cli("cellsearch", downlink(tmp_path / "b.pcap", packed[2:3], 2))[1]
    empty = downlink(tmp_path / "c.pcap", packed[:1, :, :, :47], 2)
    status, _, error = cli("cellsearch", empty)
    assert status == 2 and "--spacing" in error
    assert "No cells" in cli("cellsearch", empty, "--spacing", 30)[1]


def test_a_pss_that_fits_another_sectors_in_part_is_no_second_cell(cli, tmp_path):
    grid = np.zeros((4, 14, 1, 51 * 12), complex)
    for slot, pci in enumerate([445, 562, 118, 967]):
        grid[slot, 2:6, 0, 180:420] = ssb.ssb_grid(Ssb(pci, Mib(sfn=pci, scs_common=1), l_max=8))
    grid[3, [3, 5]] = 0  # this cell lacks its PBCH
    packed = Compression(True, 9).pack(9e3 * grid[..., None].view(float))
    path = downlink(tmp_path / "a.pcap", packed, 0)
    found = json.loads(cli("cellsearch", path, "--spacing", 30, "--json")[1])
    assert sorted(cell["pci"] for cell in found["cells"]) == [118, 445, 562]
    assert [cell["pci"] for cell in found["undecoded"]] == [967]


@pytest.mark.parametrize("numerology", [0, 3])
def test_a_generated_downlink_has_its_cell_and_its_data(cli, tmp_path, numerology):
    keys = {"prbs": 21, "n_id": 321, "direction": "both", "numerology": numerology}
    path = generated(cli, tmp_path / "a.pcap", 2, **keys)
    [cell] = json.loads(cli("cellsearch", path, "--json")[1])["cells"]
    assert (cell["pci"], cell["spacing_khz"]) == (321, 15 << numerology)
    assert report_of(cli, "--input", path, "--out", tmp_path / "out")["bit_errors"] == 0
    formed = np.load(tmp_path / "out" / "downlink.npy")[1]
    sent = list(megastation.OranCapture(path).slots("down"))[1].values()
    assert np.linalg.norm(sent - formed) < 0.01 * np.linalg.norm(formed)


def live(cli, listener, sender, cell=CELL):
    command = [sys.executable, "-m", "megastation", "run", *cell, "--input", "udp://127.0.0.1:0"]
    command += [*map(str, listener), "--devices", "cpu", "--no-realtime", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as run:
        try:
            address = next(line for line in run.stderr if "listening" in line).split()[-1]
            status, sent, error = cli("send", *cell, "--to", address, *sender, "--json")
            assert status == 0, error
            return json.loads(run.communicate(timeout=60)[0]), json.loads(sent)
        finally:
            run.kill()


def test_a_live_cell_decodes_and_answers(cli):
    both = "--direction", "both", "--frames", 25
    wire = settings(compression="bfp12", compression_header=True, eaxc=[1, 2, 5, 6], mtu=300)
    report, sent = live(cli, [*both, "--truth", "generated"], [*both, *wire, "--frame-time", 5])
    assert (report["frames"]["completed"], report["blocks"], report["bit_errors"]) == (25, 50, 0)
    packets = report["packets"]
    assert packets["received"] + packets["control"] == sent["packets"] and not packets["missing"]
    assert packets["downlink_sent"] == 25 * 15 * 4 >= sent["downlink_packets"] > 0


@pytest.mark.parametrize("name", ["a.pcap", "samples"])
def test_send_repeats_a_recording(cli, tmp_path, name):
    source = generated(cli, tmp_path / name, first_slot=19)
    truth = tmp_path / name.replace("pcap", "truth")
    flags = "--frames", 7, "--set", "first_slot=19"
    report, _ = live(
        cli, [*flags, "--set", "compression=bfp9", "--truth", truth], [*flags, "--input", source]
    )
    assert (report["blocks"], report["bit_errors"]) == (14, 0)


@pytest.mark.parametrize("keys", [{}, {"direction": "down"}, {"mac": True, "users": 2}])
def test_send_replays_a_capture_without_its_grants(cli, tmp_path, keys):
    path, config = generated(cli, tmp_path / "a.pcap", 1), tmp_path / "cell.json"
    shutil.rmtree(tmp_path / "a.truth")
    config.write_text(json.dumps({"standard": "nr", "antennas": 4} | keys))
    with socket.socket(type=socket.SOCK_DGRAM) as baseband:
        baseband.bind(("127.0.0.1", 0))
        baseband.settimeout(5)
        to = f"127.0.0.1:{baseband.getsockname()[1]}"
        status, _, error = cli("send", config, "--input", path, "--to", to)
        assert status == 0, error
        heard = [baseband.recv(9000) for _ in range(15 * 4)]
    assert all(packet in path.read_bytes() for packet in heard) and len(set(heard)) == 15 * 4
