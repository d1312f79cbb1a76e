import json

import numpy as np
import pytest

from megastation.traffic.radio.iq_files import IqWriter, open_iq
from tests.traffic.radio.recordings import write_iq

TYPES = ["cf64_le", "cf32_be", "ci32_le", "ci16_le", "ci16_be", "cu16_be", "cu32_le", "ci8", "cu8"]


@pytest.fixture
def samples():
    pairs = np.random.default_rng(0).uniform(-0.9, 0.9, (2, 500, 2))
    return pairs.astype(np.float32).view(np.complex64)[..., 0]


def describe(path, captures=(), **settings):
    settings = {f"core:{key}": value for key, value in settings.items()}
    path.write_text(json.dumps({"global": settings, "captures": list(captures)}))


@pytest.mark.parametrize("datatype", TYPES)
def test_the_sigmf_library_reads_what_we_write(tmp_path, samples, datatype):
    sigmf = pytest.importorskip("sigmf")
    write_iq(tmp_path / "a", samples, 1e6, 28e9, datatype)
    theirs = sigmf.fromfile(tmp_path / "a.sigmf-meta")
    theirs.validate()
    ours = open_iq(tmp_path / "a")
    assert (ours.sample_rate, ours.frequency, ours.channels, len(ours)) == (1e6, 28e9, 2, 500)
    np.testing.assert_allclose(ours.read(), samples, atol=2**-7 if "8" in datatype else 2**-15)
    np.testing.assert_allclose(ours.read(), theirs.read_samples().T, atol=1e-6)
    np.testing.assert_array_equal(ours.read(490, 20), ours.read()[:, 490:])


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_the_librarys_archives_are_read(tmp_path, samples, suffix):
    sigmf = pytest.importorskip("sigmf")
    write_iq(tmp_path / "a", samples[0], 1e6)
    sigmf.fromfile(tmp_path / "a.sigmf-meta").tofile(tmp_path / f"b{suffix}")
    recording = open_iq(tmp_path / f"b{suffix}")
    assert recording.frequency is None
    np.testing.assert_array_equal(recording.read(7, 9), samples[:1, 7:16])


@pytest.mark.parametrize("suffix", ["", ".sigmf-meta", ".sigmf-data"])
def test_another_makers_recording_opens_by_any_name(shared, suffix):
    recording = open_iq(shared / "recordings" / f"n3_sib1{suffix}")
    assert (recording.sample_rate, recording.frequency) == (15.36e6, 1842.5e6)
    stored = np.fromfile(shared / "recordings" / "n3_sib1.sigmf-data", np.complex64)
    np.testing.assert_array_equal(recording.read()[0], stored)


def test_a_raw_file_has_the_type_of_its_suffix_unless_told(tmp_path):
    np.array([16384, -32768, 0, 8192], "<i2").tofile(tmp_path / "a.sc16")
    assert open_iq(tmp_path / "a.sc16").read().tolist() == [[0.5 - 1j, 0.25j]]
    assert len(open_iq(tmp_path / "a.sc16", "ci8", 1e6)) == 4


@pytest.mark.parametrize("rms", [0.02, 0.3])
@pytest.mark.parametrize("datatype", ["cf32_le", "cf64_le", "ci16_le", "ci16_be", "ci8", "cu8"])
def test_a_raw_files_type_is_told_from_its_bytes(tmp_path, datatype, rms):
    noise = rms * np.random.default_rng(0).standard_normal(8000).view(complex) / 2**0.5
    write_iq(tmp_path / "a.bin", np.pad(noise, (500, 0)), 1e6, datatype=datatype)
    if datatype == "cf64_le":  # with all the digits, which our writer does not keep
        noise.tofile(tmp_path / "a.bin")
    recording = open_iq(tmp_path / "a.bin")
    assert recording.is_guessed and recording.datatype.name == datatype


@pytest.mark.parametrize("kind", ["<c8", ">c16"])
def test_numpys_files_are_read(tmp_path, samples, kind):
    np.save(tmp_path / "a.npy", samples[:1].astype(kind))
    np.testing.assert_array_equal(open_iq(tmp_path / "a.npy").read(), samples[:1])
    np.save(tmp_path / "a.npy", samples.astype(kind))
    with pytest.raises(ValueError, match="complex vector"):
        open_iq(tmp_path / "a.npy")


def test_headers_and_trailers_of_another_dataset_are_passed_over(tmp_path):
    (tmp_path / "a.bin").write_bytes(b"HEAD\x40\0\x20\0..\x10\0END")
    captures = [{"core:sample_start": s, "core:header_bytes": h} for s, h in ((0, 4), (2, 2))]
    describe(tmp_path / "a.sigmf-meta", captures, datatype="ci8", dataset="a.bin", trailing_bytes=3)
    assert open_iq(tmp_path / "a.sigmf-meta").read().tolist() == [[0.5, 0.25, 0.125]]


@pytest.mark.parametrize(
    ("settings", "data", "message"),
    [
        ({}, bytes(8), "lacks core:datatype"),
        ({"datatype": "ci12"}, bytes(8), "sample type is 'ci12'"),
        ({"datatype": "ci8", "sample_rate": "fast"}, bytes(8), "malformed"),
        ({"datatype": "ci8", "sample_rate": 0}, bytes(8), "must be positive"),
        ({"datatype": "cf32_le"}, bytes(7), "holds no samples"),
        ({"datatype": "cf32_le"}, b"\xff" * 8, "NaN"),
    ],
)
def test_a_bad_recording_names_its_fault(tmp_path, settings, data, message):
    describe(tmp_path / "a.sigmf-meta", **settings)
    (tmp_path / "a.sigmf-data").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        open_iq(tmp_path / "a").read()


def test_nothing_is_overwritten_unasked(tmp_path, samples):
    write_iq(tmp_path / "a", samples, 1e6)
    with pytest.raises(FileExistsError, match="--overwrite"):
        IqWriter(tmp_path / "a.sigmf-meta", 2e6)
    assert len(open_iq(tmp_path / "a")) == 500
