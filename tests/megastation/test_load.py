from itertools import groupby, islice
from statistics import correlation, fmean

import pytest

import megastation
from megastation.settings.load import LoadPattern
from megastation.settings.load_trace import read_trace


def drawn(share, burst=None, ru=0):
    return list(islice(LoadPattern(((0, share),), "1", burst).in_use(ru, 0, 1e-3), 40_000))


@pytest.mark.parametrize(
    ("share", "burst", "length"), [(0.4, 8e-3, 8), (0.4, None, 1 / 0.6), (0.9, 2e-3, 9)]
)
def test_random_load_has_its_share_and_bursts_and_rus_are_independent(share, burst, length):
    frames = drawn(share, burst)
    assert fmean(frames) == pytest.approx(share, abs=0.02)
    bursts = [len(list(run)) for is_used, run in groupby(frames) if is_used]
    assert fmean(bursts) == pytest.approx(length, rel=0.06)
    assert abs(correlation(frames, drawn(share, burst, ru=1))) < 0.04


def offered(load, **options):
    scenario = {"rus": [{"cell": "8x2", "count": 3, "load": load}]}
    report = megastation.run(scenario=scenario, devices="sim:a100", frames=40, **options)
    return [ru.frames.offered for ru in report.per_ru]


def test_the_seed_alone_sets_each_rus_frames():
    load = {"share": 0.4, "burst_ms": 4}
    first = offered(load)
    assert first == offered(load, policy="frame") != offered(load, seed=1)
    assert len(set(first)) > 1


def test_a_trace_sets_the_frames(tmp_path):
    (tmp_path / "load.csv").write_text("time_ms,a,b\n0,1,0\n10,0.5,0\n20,0,1\n")
    load = {"trace": tmp_path / "load.csv"}
    assert offered(load | {"column": "a"}) == [15] * 3
    assert offered(load | {"column": "B"}) == [20] * 3
    with pytest.raises(ValueError, match="its columns are time_ms, a, b"):
        offered(load)


@pytest.mark.parametrize(
    "data",
    [
        b"0,0.25\n1500,1\n",
        b"\xef\xbb\xbfMonday\r\n\r\nLoad;Time (s)\r\n0,25;0\r\n1;1,5\r\n;\r\n",
        '"time_us"\t"share"\n0\t25%\n1500000\t100%'.encode("utf-16"),
        b"# time_s,share\n0,0.25\n1.5,1\n",
        b"# site 4\n# share,time_s\n0.25,0\n1,1.5\n",
        b"# cell five, started Monday\n0,0.25\n1500,1\n",
        b"time_min,share\n0,0.25\n0.025,1\n",
        b"time,share\nns,\n0,0.25\n1.5e9,1\n",
        b"time_s,share\n1700000000.1,0.25\n1700000001.6,1\n",
        b"timestamp,share\n1700000000,0.25\n1700000001.5,1\n",
        b"1700000000000,0.25\n1700000001500,1\n",
    ],
)
def test_a_trace_reads_alike_however_it_was_saved(data, tmp_path):
    (tmp_path / "load.csv").write_bytes(data)
    assert read_trace(tmp_path / "load.csv") == ((0, 0.25), (1.5, 1))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs rows"),
        ("time_slots,share\n0,1\n", "its times are in 'slots'"),
        ("0,1\n5,40\n", "line 2 has the share '40'"),
        ("0,1\n5,\n", "line 2 has the share ''"),
        ("5,1\n5,0\n", "must be rising"),
        ("0,1\n5,0,5\n", "more columns"),
        ("0;1\n1.500;0\n", "among whole numbers"),
    ],
)
def test_a_bad_trace_names_its_fault(text, cause, tmp_path):
    (tmp_path / "load.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_trace(tmp_path / "load.csv")


@pytest.mark.parametrize(
    ("load", "cause"),
    [
        ({}, "either a share"),
        ({"share": 0.5, "burst_ms": 0}, "burst_ms is 0"),
        ({"share": 0.5, "burst": 3}, "did you mean burst_ms"),
        ({"trace": "nowhere.csv"}, "nowhere.csv does not exist"),
    ],
)
def test_a_bad_load_names_its_fault(load, cause):
    with pytest.raises(ValueError, match=cause):
        offered(load)
