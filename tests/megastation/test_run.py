import csv
import gc
import inspect
import json
import os
import threading

import numpy as np
import pytest

import megastation
from megastation.api.experiment import Experiment
from megastation.devices import cpu
from megastation.devices.host_memory import HostMemory
from megastation.report.tally import Tally
from megastation.scheduler.policies import BUILT_IN
from megastation.settings.run import Settings
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator
from megastation.workloads.base import HostRu


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


@pytest.fixture
def poison(monkeypatch):
    """Fill each freed slot with NaN bytes, on the host and on every device."""
    memories, build, release = [], HostMemory.__init__, HostRu.release

    def remember(self, host_rus, layouts):
        build(self, host_rus, layouts)
        memories.append((self, host_rus))

    def spoil(self, slot):
        self.outputs[slot][:] = 0xFF
        for memory, host_rus in memories:
            if self in host_rus:
                memory.slots[host_rus.index(self)][slot][:] = 0xFF
        release(self, slot)

    monkeypatch.setattr(HostMemory, "__init__", remember)
    monkeypatch.setattr(HostRu, "release", spoil)


@pytest.mark.parametrize("size", ["32x8", "64x16", "128x64", "256x128"])
def test_the_papers_sizes_are_clean_at_the_default_snr(size):
    report = megastation.run(size, direction="both", frames=1)
    assert (report.bit_errors, report.failed_blocks) == (0, 0)
    users = report.per_ru[0].users
    assert (
        [user.direction for user in users].count("down")
        == len(users) / 2
        == int(size.split("x")[1])
    )


@pytest.mark.parametrize(
    ("size", "modulation"), [("8x2", "256QAM"), ("70x17", "QPSK"), ("48x33", "16QAM")]
)
def test_odd_sizes_are_clean_at_60_db(size, modulation):
    overrides = {f"{side}_mcs.modulation": modulation for side in ("ul", "dl")}
    report = megastation.run(size, set=overrides, direction="both", snr=60, frames=2)
    assert report.bits > 0 and report.bit_errors == 0


def test_errors_are_counted_where_there_are_some(small, tmp_path):
    report = megastation.run(**small, snr=1, frames=4, seed=3, out=tmp_path)
    generator = Generator(load_cell(small["cell"], small["set"]).cell, 1, seed=3)
    wrong = np.load(tmp_path / "decoded.npy") ^ [
        generator.frame(i).uplink_payload for i in range(4)
    ]
    assert report.bit_errors == np.unpackbits(wrong).sum() > 0
    assert report.block_errors == wrong.any(axis=3).sum()
    assert report.bit_errors == sum(int(row["bit_errors"]) for row in rows(tmp_path / "users.csv"))
    failed = sum(int(row["failed_blocks"]) for row in rows(tmp_path / "frames.csv"))
    assert failed == report.failed_blocks > 0
    assert megastation.run(**small, direction="down", snr=-3, frames=2).bit_errors > 0


def test_evm_follows_the_law_for_zero_forcing_with_noisy_pilots():
    snr = 10**2.5
    sinr = (64 - 16) * snr**2 / (17 * snr + 1)
    for user in megastation.run("64x16", frames=3).per_ru[0].users:
        assert user.evm_db == pytest.approx(-10 * np.log10(sinr), abs=0.5)
        assert user.sinr_db == pytest.approx(10 * np.log10(sinr), abs=0.5)


@pytest.mark.parametrize(("snr", "limit_db"), [(0, 1), (6, 0.7), (12, 0.7), (30, 0.3)])
def test_the_estimated_evm_is_near_the_true_one_at_any_snr(small, tmp_path, snr, limit_db):
    estimated, true = (
        megastation.run(**small, snr=snr, frames=5, **more).per_ru[0].users[0].evm_db
        for more in ({}, {"save": "symbols", "out": tmp_path})
    )
    assert 0 < abs(estimated - true) < limit_db


def outputs(folder, **options):
    report = megastation.run(**options, direction="both", rus=2, frames=8, out=folder)
    assert (report.frames.completed, report.bit_errors) == (16, 0)
    return [np.load(folder / name) for name in ("decoded.npy", "downlink.npy")]


@pytest.mark.parametrize("policy", BUILT_IN)
def test_every_policy_gives_the_same_output_on_a_pool(small, tmp_path, poison, policy):
    alone = outputs(tmp_path / "alone", **small, threads=1)
    pooled = outputs(tmp_path / "pool", **small, devices="cpu:3", threads=2, policy=policy)
    assert all(map(np.array_equal, alone, pooled))


@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.parametrize("rate", [12, 0.12])
def test_every_policy_computes_the_same_in_modelled_order(small, tmp_path, poison, policy, rate):
    overrides = small["set"] | {"iq_bits": 16, "ul_mcs.decoderIter": 5}
    expected = outputs(tmp_path / "cpu", **small)
    for gpus in (1, 2, 3):
        scenario = {
            "format": 1,
            "rus": [{"cell": small["cell"], "set": overrides, "direction": "both", "count": 2}],
            "pool": {"devices": f"sim:a100x{gpus}", "links": {"gpu_gb_per_s": rate}},
        }
        out = tmp_path / str(gpus)
        megastation.run(
            scenario=scenario, policy=policy, compute=True, realtime=False, frames=8, out=out
        )
        assert np.array_equal(np.load(out / "decoded.npy"), expected[0])
        assert np.array_equal(np.load(out / "downlink.npy"), expected[1])


@pytest.mark.parametrize("kernels", ["reference", "tuned:16", "tuned:32", "tuned:64"])
def test_every_set_of_kernels_gives_the_same_bytes(small, tmp_path, kernels):
    decoded, downlink = outputs(tmp_path / "a", **small)
    other = outputs(tmp_path / "b", **small, kernels=kernels)
    assert np.array_equal(decoded, other[0])
    assert np.abs(downlink - other[1]).max() <= 1


def test_rows_are_ordered_by_frame_and_then_ru(small, tmp_path):
    report = megastation.run(**small, rus=3, frames=20, devices="cpu:2", out=tmp_path)
    table = rows(tmp_path / "frames.csv")
    assert [(int(r["frame"]), int(r["ru"])) for r in table] == [
        (f, r) for f in range(20) for r in range(3)
    ]
    cell, decoded = load_cell(small["cell"], small["set"]).cell, np.load(tmp_path / "decoded.npy")
    for row, (frame, ru) in ((0, (0, 0)), (5, (1, 2)), (55, (18 % 17, 1))):
        assert np.array_equal(decoded[row], Generator(cell, ru=ru).frame(frame).uplink_payload)
    assert json.loads((tmp_path / "report.json").read_text()) == report.to_dict()


def test_a_dropped_frame_has_a_reason_and_a_row_of_zeros(small, tmp_path):
    class Even(megastation.Policy):
        def admit(self, frame, board):
            return frame.frame % 2 == 0

        def place(self, instruction, board):
            return board.devices[0]

    report = megastation.run(**small, policy=Even, frames=5, out=tmp_path)
    assert (report.frames.offered, report.frames.dropped) == (5, 2)
    assert [r["reason"] for r in rows(tmp_path / "frames.csv")][:2] == ["", "refused by the policy"]
    assert list(np.load(tmp_path / "decoded.npy").any(axis=(1, 2, 3))) == [1, 0, 1, 0, 1]


def test_real_time_paces_the_symbols(small):
    slow = small["set"] | {"sample_rate": 256 * 5 / 0.02}  # 20 ms frames
    report = megastation.run(small["cell"], set=slow, realtime=True, deadline=60_000, frames=4)
    assert report.frames.completed == 4 and report.bit_errors == 0
    assert report.latency_ms.p50 >= 16  # the last symbol's air time


def test_saved_operands_agree_with_each_other_and_the_truth(small, tmp_path):
    megastation.run(**small, snr=50, frames=2, save="channel,symbols,llr", out=tmp_path)
    channel, symbols, llr = (np.load(tmp_path / f"{n}.npy") for n in ("channel", "symbols", "llr"))
    cell = load_cell(small["cell"], small["set"]).cell
    truth = Generator(cell, 50).frame(1).channel
    assert np.abs(channel[1] - truth).max() < 0.02 * np.abs(truth).max()
    assert symbols.shape == (2, 4, 4, 192) and llr.shape == (2, 4, 4, cell.uplink.code.sent_bits)
    in_phase_signs = symbols.real[..., : llr.shape[-1] // 6] > 0
    assert np.array_equal(llr[..., ::6] > 0, in_phase_signs)


def test_what_is_not_known_is_null(small):
    report = megastation.run(**small, devices="sim:a100", frames=99).to_dict()
    assert report["clock"] == "modelled" and report["lower_bound"]["latency_ms"] > 0
    assert [report[key] for key in ("bits", "bit_errors", "blocks", "block_errors")] == [None] * 4
    assert report["latency_ms"]["p99"] is None and report["latency_ms"]["p9999"] is None


@pytest.mark.parametrize(("cell", "bits", "iterations"), [("8x2", 16, 5), ("paper:8x2", 8, 1)])
def test_a_cell_is_the_same_on_every_device(cell, bits, iterations):
    [modelled], [real] = (Experiment(Settings(cell, devices=d)).cells for d in ("sim", "cpu"))
    assert modelled == real and (real.iq_bits, real.uplink.iterations) == (bits, iterations)


def test_one_seed_gives_the_same_modelled_figures():
    def figures(seed):
        report = megastation.run("64x32", devices="sim:a100x2", rus=2, frames=40, seed=seed)
        return report.to_dict() | dict.fromkeys(
            ["host_us_per_frame", "scheduler_us_per_instruction", "seed"]
        )

    assert figures(1) == figures(1) != figures(2)


def test_results_are_not_overwritten_unless_asked(small, tmp_path):
    megastation.run(**small, frames=2, save=["llr"], out=tmp_path)
    with pytest.raises(FileExistsError, match="--overwrite"):
        megastation.run(**small, frames=1, out=tmp_path)
    with pytest.raises(ValueError, match="nowhere"):
        megastation.run(**small, frames=1, out=tmp_path, overwrite=True, channel="nowhere")
    assert len(np.load(tmp_path / "llr.npy")) == 2
    megastation.run(**small, frames=1, out=tmp_path, overwrite=True)
    assert len(np.load(tmp_path / "decoded.npy")) == 1 and not (tmp_path / "llr.npy").exists()


def test_an_interrupted_run_leaves_readable_files_and_no_threads(small, tmp_path):
    class Impatient(megastation.Policy):
        def place(self, instruction, board):
            if instruction.frame == 20:
                raise KeyboardInterrupt
            return board.devices[0]

    with pytest.raises(KeyboardInterrupt):
        megastation.run(**small, policy=Impatient, frames=50, out=tmp_path)
    assert len(np.load(tmp_path / "decoded.npy")) == len(rows(tmp_path / "frames.csv")) > 10
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("cpu")]


def test_a_failure_in_a_worker_reaches_the_caller(small, monkeypatch):
    monkeypatch.setattr(cpu.CpuDevice, "_run", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        megastation.run(**small, kernels="reference", frames=1)


@pytest.mark.parametrize("devices", ["cpu:2", "sim:a100x2"])
@pytest.mark.parametrize("policy", BUILT_IN)
def test_a_run_needs_no_garbage_collection_and_has_none(small, devices, policy, monkeypatch):
    uncollected, collections, complete = [], [], Tally.complete

    def watch(tally, done):
        complete(tally, done)
        tally.finish()
        uncollected.append(len(gc.get_objects(0)))  # `get_count` also sees free lists fill
        collections.append(sum(generation["collections"] for generation in gc.get_stats()))

    monkeypatch.setattr(Tally, "complete", watch)
    megastation.run(**small, devices=devices, policy=policy, frames=900)
    assert len(set(collections)) == 1 and gc.isenabled()
    assert min(uncollected[-100:]) - max(uncollected[300:400]) < 400  # a leak would be 500 or more


def test_pinned_workers_stay_on_one_core_each(small):
    seen = set()

    def zero_force(channel, noise):
        seen.add(tuple(os.sched_getaffinity(0)))
        return np.linalg.pinv(channel)

    before = os.sched_getaffinity(0)
    megastation.run(**small, devices="cpu", pin=True, frames=20, stages={"ZF": zero_force})
    assert {len(cores) for cores in seen} == {1} and os.sched_getaffinity(0) == before


def test_run_shows_its_keywords():
    assert {"cell", "devices", "policy", "rus"} <= set(
        inspect.signature(megastation.run).parameters
    )
    with pytest.raises(TypeError, match="framez"):
        megastation.run("64x16", framez=1)
