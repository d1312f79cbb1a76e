"""Files of samples through `run`."""

import csv
import json

import numpy as np
import pytest

from megastation.kernels.nr.samples import join_slot
from megastation.kernels.reference import ofdm
from megastation.traffic.agora.files import write_frames
from megastation.traffic.nr.files import write_slots
from megastation.traffic.standards import generator_of, load_any_cell
from tests.traffic.radio.recordings import write_iq, write_with_gaps

CELLS = {
    "nr": ("nr:4x2", {"prbs": 12, "mcs": 10}),
    "agora": ("4x2", {"fft_size": 256, "ofdm_data_num": 160, "frame_schedule": "PGUU"}),
}


@pytest.fixture(scope="module", params=CELLS)
def case(request, tmp_path_factory):
    """A folder with the config and the truth of two frames, their stream, and its sample rate."""
    folder, config = tmp_path_factory.mktemp("case"), load_any_cell(*CELLS[request.param])
    cell = config.cell
    frames = [*map(generator_of(cell, 35, "flat", 1).frame, range(2))]
    symbols = [ofdm.from_iq(frame.iq) for frame in frames]
    if request.param == "nr":
        write_slots(folder, config, frames)
        return folder, np.hstack([join_slot(cell, s, n) for n, s in enumerate(symbols)]), 7.68e6
    write_frames(folder, config, frames)
    return folder, np.hstack([np.hstack(np.insert(s, 1, 0, axis=0)) for s in symbols]), 1e6


def save(path, stream, rate):
    if path.suffix == ".mat":
        pytest.importorskip("scipy.io").savemat(path, {"rx": 1e-6 * stream.T, "Fs": rate})
    elif path.suffix == ".csv":
        np.savetxt(path, np.ascontiguousarray(stream.T).view(np.float32), delimiter=",")
    elif path.name == "swapped.npy":
        np.save(path, np.stack([stream.imag, stream.real], axis=-1))
    else:
        write_iq(path, stream, rate, datatype="ci16_le")


@pytest.mark.parametrize(
    "name", ["a.sigmf-meta", "a.mat", "a.csv", "a.sc16", "a.bin", "swapped.npy"]
)
def test_a_stream_decodes_from_any_file(cli, case, tmp_path, name):
    folder, stream, rate = case
    save(tmp_path / name, stream, rate)
    flags = folder / "config.json", "--input", tmp_path / name, "--truth", folder, "--devices=cpu"
    if name == "a.bin":
        assert "--datatype" in cli("run", *flags)[2]
        flags += "--datatype", "ci16"
    report = json.loads(cli("run", *flags, "--json")[1])
    assert (report["frames"]["completed"], report["bit_errors"]) == (2, 0)
    assert any("I and Q swapped" in note for note in report["notes"]) == (name == "swapped.npy")


@pytest.mark.parametrize("kind", CELLS)
def test_frames_that_were_not_recorded_are_left_out_or_damaged(cli, tmp_path, kind):
    config = load_any_cell(*CELLS[kind])
    frames = [*map(generator_of(config.cell, 35, "flat", 1).frame, range(8))]
    symbols = [ofdm.from_iq(frame.iq) for frame in frames]
    if kind == "nr":
        write_slots(tmp_path, config, frames)
        stream = np.hstack([join_slot(config.cell, s, n) for n, s in enumerate(symbols)])
    else:
        write_frames(tmp_path, config, frames)
        stream = np.hstack([np.hstack(np.insert(s, 1, 0, axis=0)) for s in symbols])
    size, path = stream.shape[1] // 8, tmp_path / "a.sigmf-meta"
    kept = range(3 * size), range(5 * size, 7 * size - 300), range(7 * size, 8 * size)
    write_with_gaps(path, stream, 7.68e6, *kept)
    flags = "--input", path, "--truth", tmp_path, "--devices=cpu", "--out", tmp_path / "out"
    report = json.loads(cli("run", tmp_path / "config.json", *flags, "--frames=10", "--json")[1])
    rows = list(csv.DictReader((tmp_path / "out/frames.csv").read_text().splitlines()))
    assert [int(row["frame"]) for row in rows] == [0, 1, 2, 5, 6, 7, 8, 9, 10, 13]
    assert [row["frame"] for row in rows if row["damage"]] == ["6"]
    assert report["damaged_frames"] == 1 and any("(s) are missing" in n for n in report["notes"])
    users = csv.DictReader((tmp_path / "out/users.csv").read_text().splitlines())
    assert {row["frame"] for row in users if row["bit_errors"] != "0"} <= {"6"}


def test_a_stream_of_another_cell_is_refused(cli, tmp_path):
    write_iq(tmp_path / "a", np.ones((4, 9000), np.complex64), 1e6)
    for cell, cause in (
        ("nr:2x1", "has 4 antenna(s)"),
        ("nr:4x1", "1 MS/s"),
        ("4x1", "9,000 samples"),
    ):
        status, _, error = cli("run", cell, "--input", tmp_path / "a.sigmf-meta", "--devices=cpu")
        assert status == 2 and cause in error
