import gzip
import json
import os
import tarfile
import wave

import numpy as np
import pytest

from megastation.traffic.radio.iq_files import open_iq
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


def test_a_raw_files_type_is_asked_for(tmp_path, samples):
    samples.tofile(tmp_path / "a.bin")
    with pytest.raises(ValueError, match="--datatype"):
        open_iq(tmp_path / "a.bin")
    (tmp_path / "a.bin.gz").write_bytes(gzip.compress(samples.T.tobytes()))
    assert np.array_equal(open_iq(tmp_path / "a.bin.gz", "cf32", channels=2).read(), samples)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: x.T.astype(">c16"),
        lambda x: np.asfortranarray(x),
        lambda x: np.stack([x.real, x.imag], -1),
        lambda x: np.rint(32768 * np.stack([x.real.T, x.imag.T], -1)).astype(np.int16),
    ],
)
def test_arrays_have_their_antennas_on_either_axis(tmp_path, samples, form):
    np.save(tmp_path / "a.npy", form(samples))
    np.savez_compressed(tmp_path / "a.npz", rx=form(samples), sample_rate=2e6)
    for name in ("a.npy", "a.npz"):
        np.testing.assert_allclose(
            open_iq(tmp_path / name).read(3, 90), samples[:, 3:93], atol=2**-15
        )
    assert open_iq(tmp_path / "a.npz").sample_rate == 2e6


def test_matlabs_files_are_read(tmp_path, samples):
    scipy_io, h5py = pytest.importorskip("scipy.io"), pytest.importorskip("h5py")
    saved = {"waveform": samples.T, "Fs": 2e6, "fc": 3e9, "note": "mine", "time": np.arange(500.0)}
    scipy_io.savemat(tmp_path / "flat.mat", saved)
    scipy_io.savemat(tmp_path / "struct.mat", {"waveStruct": saved}, do_compression=True)
    with h5py.File(tmp_path / "large.mat", "w", userblock_size=512) as file:
        file["waveform"] = samples.view([("real", "<f4"), ("imag", "<f4")])
        file["Fs"], file["fc"] = [[2e6]], [[3e9]]
    with (tmp_path / "large.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name in ("flat.mat", "struct.mat", "large.mat"):
        file = open_iq(tmp_path / name)
        assert (file.sample_rate, file.frequency) == (2e6, 3e9)
        assert np.array_equal(file.read(), samples)
    scipy_io.savemat(tmp_path / "two.mat", {"tx": samples[0], "rx": samples[1]})
    with pytest.raises(ValueError, match="holds tx, rx; name the samples"):
        open_iq(tmp_path / "two.mat")
    assert np.array_equal(open_iq(f"{tmp_path}/two.mat:rx").read(), samples[1:])


def test_a_wav_file_has_two_channels_for_each_antenna(tmp_path):
    pytest.importorskip("scipy")
    with wave.open(str(tmp_path / "a.WAV"), "w") as file:
        file.setparams((4, 2, 48000, 0, "NONE", ""))
        file.writeframes(np.array([16384, -32768, 0, 8192] * 3, "<i2").tobytes())
    file = open_iq(tmp_path / "a.WAV")
    assert (file.sample_rate, file.read().tolist()) == (48000, [[0.5 - 1j] * 3, [0.25j] * 3])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0.5,-1\n2,0.25\n3e-1,0\n", "utf-8"),
        ("My capture\r\n\r\nI;Q\r\n0,5;-1\r\n2;0,25\r\n0,3;0\r\n;\r\n", "utf-8-sig"),
        ("Time (s)\tQ\tI\n0\t-1\t0.5\n1\t0.25\t2\n2\t0\t.3", "utf-16"),
        (',real,imag\n0,"0.5","-1"\n1,2,0.25\n2,0.3,0\n', "utf-8"),
        ("0.5-1i,2+0.25i,0.3+0i\n", "utf-8"),
        ("# numpy\n (0.5-1j)\n (2+0.25j)\n (0.3+0j)\n", "utf-8"),
        ("0.5 2  0.3\n-1 0.25 0\n", "utf-8"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_allclose(
        open_iq(tmp_path / "a.csv").read(), [[0.5 - 1j, 2 + 0.25j, 0.3]], 1e-6
    )


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.csv", b"0,1,2\n" * 4, "3 column"),
        ("a.csv", b"I,Q\n1,2\n3,\n4,5\n", "line 3 has ''"),
        ("a.csv", b"I;Q\n188;-1.055\n3;4\n", "line 2 has -1.055 among whole"),
        ("a.csv", b"I,Q\n#N/A,2\n3,4\n4,5\n", "line 2 has '#N/A'"),
        ("a.csv", b"I,Q\n1,(2)\n3,4\n", "like -0.25"),
        ("a.csv", b"", "no row"),
        ("a.npz", b"junk", "cannot be read as .npz"),
        ("a.cf32.gz", b"junk", "not a whole gzip"),
        ("a.sigmf.gz", gzip.compress(b"junk", mtime=0), "not a whole archive"),
    ],
)
def test_a_bad_file_names_its_fault(tmp_path, name, data, cause):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        open_iq(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "q1,i1,q0,i0,time\n4,3,-2,1,0\n4,3,-2,1,1\n4,3,-2,1,2",
        "a,b,c,d\nre_a,re_b,im_a,im_b\nV,V,V,V\n" + "1,3,\N{MINUS SIGN}2,4\n" * 3,
        "sep=,\nExported,,,\n" + "1,-2,3,4\n" * 5,
    ],
)
def test_columns_go_by_their_names(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, "utf-8")
    assert open_iq(tmp_path / "a.csv").read(0, 1).tolist() == [[1 - 2j], [3 + 4j]]


@pytest.mark.parametrize(
    ("header", "order", "options"),
    [
        ("i0,i1,q0,q1", [1, 3, 2, 4], {"delimiter": ","}),
        ("i0,i1,q0,q1", [1, 3, 2, 4], {}),
        ("Q0,I0,Q1,I1", [2, 1, 4, 3], {"delimiter": ",", "comments": "#"}),
        ("rig 4\ntime (s) I0 Q0 I1 Q1\nfs = 1e6", range(5), {"comments": "% "}),
        ("time,I,Q", range(3), {"delimiter": ","}),
        ("sample data", [1, 2], {}),
        ("sample rate, 1e6", [1, 2], {"delimiter": ","}),
    ],
)
def test_names_may_be_in_a_comment_but_a_remark_is_none(tmp_path, samples, header, order, options):
    table = np.c_[np.arange(500) / 1e6, np.ascontiguousarray(samples.T).view(np.float32)]
    np.savetxt(tmp_path / "a.csv", table[:, order], header=header, **options)
    assert np.array_equal(open_iq(tmp_path / "a.csv").read(), samples[: len(order) // 2])


def test_an_archive_of_several_recordings_is_refused(tmp_path, samples):
    with tarfile.open(tmp_path / "both.sigmf.gz", "w:gz") as archive:
        for name in "ab":
            write_iq(tmp_path / name, samples, 1e6)
            for part in tmp_path.glob(f"{name}.sigmf-*"):
                archive.add(part, part.name)
    with pytest.raises(ValueError, match="name one of them"):
        open_iq(tmp_path / "both.sigmf.gz")


def test_samples_that_were_not_recorded_keep_their_time(tmp_path):
    np.arange(1, 5, dtype=np.complex64).tofile(tmp_path / "a.sigmf-data")
    captures = [
        {"core:sample_start": s, "core:global_index": g} for s, g in ((0, 50), (1, 51), (3, 55))
    ]
    describe(tmp_path / "a.sigmf-meta", captures, datatype="cf32_le")
    file = open_iq(tmp_path / "a")
    assert file.read().tolist() == [[1, 2, 3, 0, 0, 4]]
    assert [each.read().tolist() for each in file.captures()] == [[[1, 2, 3]], [[4]]]


def test_samples_before_the_first_capture_end_in_no_gap(tmp_path):
    np.arange(1, 5, dtype=np.complex64).tofile(tmp_path / "a.sigmf-data")
    captures = [{"core:sample_start": 1, "core:global_index": 50}]
    describe(tmp_path / "a.sigmf-meta", captures, datatype="cf32_le")
    assert open_iq(tmp_path / "a").read().tolist() == [[1, 2, 3, 4]]


def test_a_file_that_shrinks_is_an_error(tmp_path):
    values = np.arange(4 * 10**5).reshape(4, -1).astype(np.complex64)
    np.save(tmp_path / "a.npy", values)
    file = open_iq(tmp_path / "a.npy")
    assert np.array_equal(file.read(70_000, 50), values[:, 70_000:70_050])
    os.truncate(tmp_path / "a.npy", 5000)
    with pytest.raises(ValueError, match=r"a\.npy became shorter"):
        file.read(70_000, 50)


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
        ({"datatype": "ci8", "sample_rate": "fast"}, bytes(8), "sample_rate is 'fast'"),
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
