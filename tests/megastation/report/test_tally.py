import itertools
import threading

import numpy as np
import pytest

import megastation
from megastation.kernels.reference import mimo
from megastation.report import checks, outputs, tally
from megastation.report.batches import BatchThread
from megastation.traffic.generator import Generator

COUNTS = "bits", "bit_errors", "blocks", "block_errors", "failed_blocks"


def counts(report):
    return [getattr(report, name) for name in COUNTS]


@pytest.mark.parametrize("direction", ["up", "down"])
def test_repeated_frames_are_no_new_evidence(small, direction):
    once, often = (
        megastation.run(**small, direction=direction, snr=2, rus=2, frames=frames)
        for frames in (17, 60)
    )
    assert counts(once) == counts(often) and once.block_errors > 0
    for ours, again in zip(once.per_ru[1].users, often.per_ru[1].users, strict=True):
        assert vars(again) == pytest.approx(vars(ours))  # frames are summed as they end
    assert (often.distinct_frames, often.frames.completed) == (34, 120)
    assert "34 distinct" in often.notes[-1] and "distinct" not in str(once.notes)


def test_a_recording_counts_once_however_many_rus_cycle_it(cli, tmp_path):
    assert cli("generate", "8x2", "--frames", 3, "--snr", 3, "--out", tmp_path)[0] == 0
    once = megastation.run(input=tmp_path)
    often = megastation.run(input=tmp_path, rus=2, frames=10)
    assert counts(once) == counts(often) and often.distinct_frames == 3
    for ru in often.per_ru:  # frames may end in another order, which rounds their sums otherwise
        for user, alone in zip(ru.users, once.per_ru[0].users, strict=True):
            assert vars(user) == pytest.approx(vars(alone))


@pytest.mark.parametrize(("direction", "has_truth"), [("up", True), ("up", False), ("down", True)])
def test_a_repeat_that_differs_is_an_error(small, monkeypatch, direction, has_truth):
    calls, frame = itertools.count(), Generator.frame

    def leaking_once(channel, noise):
        weights = mimo.beamform(channel, noise, "ZF").matrix
        if next(calls) == 30:
            weights[:, 0] += weights[:, 1]
        return weights

    if not has_truth:
        monkeypatch.setattr(Generator, "frame", lambda *a: type(f := frame(*a))(f.iq))
    report = megastation.run(
        **small, direction=direction, frames=40, devices="cpu", stages={"ZF": leaking_once}
    )
    users = report.per_ru[0].users
    wrong = [user.block_errors if has_truth else user.failed_blocks for user in users]
    assert [count > 0 for count in wrong] == [direction == "up", direction == "down", False, False]
    assert report.blocks == 18 * 16 and "1 repeat(s)" in report.notes[-1]


def test_results_do_not_depend_on_batches_or_on_how_outputs_are_kept(small, tmp_path, monkeypatch):
    def results(folder):
        options = {"devices": "sim:a100", "compute": True, "direction": "both", "snr": 5}
        report = megastation.run(**small, **options, rus=2, frames=24, out=folder).to_dict()
        files = {path.name: path.read_bytes() for path in folder.glob("*.[nc][ps][yv]")}
        return report | {"scheduler_us_per_instruction": None, "host_us_per_frame": None}, files

    monkeypatch.setattr(outputs, "LARGEST_COPIED", 2**30)
    monkeypatch.setattr(tally, "LARGEST_BATCH", 2**30)
    copied = results(tmp_path / "copied")
    monkeypatch.setattr(outputs, "LARGEST_COPIED", 0)
    monkeypatch.setattr(outputs, "SPARE_OUTPUTS", 1)
    assert results(tmp_path / "swapped") == copied and len(copied[1]) == 4


def test_checking_and_drawing_stay_off_the_scheduling_thread(monkeypatch):
    threads = {}

    def noting(owner, name):
        method = getattr(owner, name)

        def noted(self, *arguments):
            if name != "frame" or arguments[0]:  # frame 0 also warms the devices
                threads.setdefault(name, set()).add(threading.current_thread())
            return method(self, *arguments)

        monkeypatch.setattr(owner, name, noted)

    noting(checks.UplinkCheck, "add")
    noting(megastation.traffic.nr.generator.SlotGenerator, "frame")
    megastation.run("nr:2x1", set={"prbs": 6, "harq": True}, frames=6)
    assert len(threads) == 2 and threading.main_thread() not in set.union(*threads.values())
    assert not any(thread.is_alive() for each in threads.values() for thread in each)


@pytest.mark.parametrize("frames", [1, 50])
def test_a_failure_in_checking_reaches_the_caller(small, monkeypatch, frames):
    monkeypatch.setattr(outputs, "LARGEST_COPIED", 0)
    monkeypatch.setattr(checks.UplinkCheck, "add", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        megastation.run(**small, frames=frames)


def test_a_batch_thread_loses_nothing_and_holds_little():
    batches = []
    thread = BatchThread(batches.append, "test", most=10)
    for item in range(1000):
        thread.put(item)
    thread.close()
    assert np.concatenate(batches).tolist() == list(range(1000)) and max(map(len, batches)) <= 11
