"""Whole frames through the real host code, worker processes included."""

import json
import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import megastation
from megastation.devices.cuda import cuda_spec, device
from megastation.devices.cuda import frames as host_frames
from megastation.devices.cuda.arena import Arena
from megastation.devices.cuda.frames import HostFrames
from megastation.devices.cuda.pool import CudaPool
from megastation.scheduler.batch_choice import BatchChoice
from megastation.scheduler.policies import BUILT_IN
from megastation.traffic.frames import Frame
from megastation.traffic.generator import Generator
from tests.stand_ins.machine import IN_TURN, LAST_STREAM_FIRST, PAUSED

UPLINK = [
    "ul_8x8_time_64qam",
    "ul_16x4_freq_qpsk_bg2",
    "ul_16x4_freq_256qam_pad",
    "ul_32x8_freq_64qam",
    "ul_64x16_time_16qam",
    "ul_64x16_freq_64qam_g16",
    "ul_8x2_udp",
]
DOWNLINK_DB = {"uldl_8x4_time_cp": -55, "dl_16x4_freq_64qam": -30}
MOST_CALLS, MOST_NODES = 24, 40
WITHOUT_GRAPH_WAITS = """
from megastation.devices.cuda.slots import GpuSlot
GpuSlot._await = lambda *_: None
"""
UNCOMPILED = """
import os
os.environ["MEGASTATION_UNCOMPILED"] = "1"
from megastation.devices.cuda import calls
"""
WITHOUT_STREAM_WAITS = UNCOMPILED + "calls.await_sources = lambda *_: None\n"
STEP_BY_STEP = """
from megastation.devices.cuda.slots import GpuSlot
GpuSlot.graphable = lambda slot: []
"""
COUNTING_PYTHON = """
import sys
def count(frame, event, argument):
    if event == "call":
        print("Python ran", frame.f_code.co_name, flush=True)
from megastation.devices.cuda import background_load
from megastation.devices import clock
clock.wake_punctually = lambda: sys.setprofile(count)
"""
LOGGING_RANGES = """
import os, nvtx
os.environ["NVTX_INJECTION64_PATH"], push = "/no/profiler.so", nvtx.push_range
def logged(name, **keywords):
    print(name, keywords["payload"], flush=True)
    push(name, **keywords)
nvtx.push_range = logged
"""


@pytest.mark.parametrize("name", [*UPLINK, *DOWNLINK_DB])
def test_agoras_cases_give_its_bytes_and_samples(two_gpus, shared, tmp_path, monkeypatch, name):
    monkeypatch.setattr(device, "STREAMS", 1)
    case = shared / "agora" / "cases" / name
    megastation.run(
        case / "config.json", input=case, out=tmp_path, devices=two_gpus, policy="symbol"
    )
    if name.startswith("ul"):
        sent = next(case.glob("LDPC_orig_ul_data_*")).read_bytes()
        assert np.load(tmp_path / "decoded.npy").tobytes() == sent
    if name in DOWNLINK_DB:
        theirs = np.fromfile(next(case.glob("LDPC_dl_tx_data_*")), "<i2").astype(float)
        error = np.load(tmp_path / "downlink.npy").ravel() - theirs
        assert 10 * np.log10(np.sum(error**2) / np.sum(theirs**2)) < DOWNLINK_DB[name]


@pytest.mark.parametrize("policy", BUILT_IN)
def test_every_policy_gives_the_right_bits_both_ways(two_gpus, small, policy):
    """Downlink outputs are swapped as frames end, for ones that were made after the graphs."""
    report = megastation.run(
        **small, direction="both", devices=two_gpus, policy=policy, frames=9, rus=2, snr=30
    )
    assert (report.frames.completed, report.bit_errors) == (18, 0)
    assert {user.direction for user in report.per_ru[0].users if user.bits} == {"up", "down"}


@pytest.mark.parametrize(("iq_bits", "shared"), [(8, False), (8, True), (12, True)])
def test_samples_may_be_plain_arrays_or_narrow(two_gpus, open_rig, make_cell, iq_bits, shared):
    rig = open_rig(two_gpus, "symbol", make_cell(iq_bits=iq_bits), shared=shared)
    assert rig.play(7) == []
    assert {getattr(frame, "bits", None) for frame in rig.ring} == {iq_bits if shared else None}
    rig.ring[1::2] = [Frame(f.iq, f.downlink_payload, f.uplink_payload) for f in rig.ring[1::2]]
    assert rig.play(7) == []  # each slot's format now changes from frame to frame


@pytest.mark.parametrize("name", ["sender.pcap", "sender_12bit.pcap"])
def test_agoras_packets_are_loaded_where_and_as_they_arrived(
    machine, shared, tmp_path, monkeypatch, name
):
    """One of them is lost, and the receiver puts a stand-in in its place."""
    case, loads = shared / "agora" / "cases" / "ul_8x2_udp", set()
    data = (case / name).read_bytes()
    size = (len(data) - 24) // 72
    (tmp_path / name).write_bytes(data[: 24 + 10 * size] + data[24 + 11 * size :])
    stage = HostFrames.stage

    def watched(host, slot, symbols):
        stage(host, slot, symbols)
        loads.add((host._mailbox.sample_bits[slot], len(host._staged[slot])))

    monkeypatch.setattr(device, "STREAMS", 1)
    monkeypatch.setattr(
        CudaPool, "start", lambda pool, start=CudaPool.start: (loads.clear(), start(pool))
    )
    monkeypatch.setattr(HostFrames, "stage", watched)
    report = megastation.run(
        case / "config.json", input=tmp_path / name, truth=case, devices="cuda:0"
    )
    assert (report.frames.completed, report.bit_errors, report.packets["missing"]) == (3, 0, 1)
    assert loads == {(12 if "12" in name else 16, 0)}


def test_a_long_recording_is_pinned_as_it_is_read(machine, small, tmp_path, monkeypatch, cli):
    keys = [f"--set={key}={value}" for key, value in small["set"].items()]
    assert cli("generate", small["cell"], *keys, "--frames=24", "--out", tmp_path / "made")[0] == 0
    copied = []
    monkeypatch.setattr("megastation.inputs.timetabled.RING_BYTES", 0)
    monkeypatch.setattr(
        CudaPool, "start", lambda pool, start=CudaPool.start: (copied.clear(), start(pool))
    )
    monkeypatch.setattr(
        host_frames,
        "loaded_bytes",
        lambda *a, read=host_frames.loaded_bytes: (copied.append(1), read(*a))[1],
    )
    report = megastation.run(**small, input=tmp_path / "made", devices="cuda:0", slots=2)
    assert (report.distinct_frames, report.bit_errors, len(copied)) == (24, 0, 0)


@pytest.mark.parametrize("policy", ["task", "megastation"])
def test_no_memory_is_taken_for_a_frame(machine, open_rig, monkeypatch, policy):
    rig = open_rig("cuda:0,1", policy)
    monkeypatch.setattr(Arena, "allocate", None)
    assert rig.play(4) == []


def test_samples_that_a_narrow_format_would_cut_are_loaded_whole(machine, make_cell):
    spec, cell = cuda_spec("0", 1), make_cell(iq_bits=8)
    spec.kernels("tuned", {})(cell, 1, False)
    frame = Generator(replace(cell, iq_bits=16)).frame(0)
    assert type(spec.share(frame)) is Frame


def test_memory_made_during_a_run_is_pinned_and_read_where_it_lies(two_gpus, open_rig):
    rig = open_rig(two_gpus, "frame")
    rig.spec.host_bytes(2**23)  # so that what follows is in a new segment
    rig.host_ru.outputs[:] = [rig.host_ru.new_output() for _ in rig.host_ru.outputs]
    frames, iq = list(rig.ring), rig.ring[0].iq
    live = rig.spec.host_bytes(iq.nbytes).view(np.int16).reshape(iq.shape)
    for number, frame in enumerate(frames):
        live[...] = frame.iq
        rig.ring[number] = replace(frame, iq=live)
        assert rig.play(1) == []


def test_saved_operands_are_the_references(two_gpus, small, tmp_path):
    keywords = small | {"direction": "both", "frames": 3, "save": "channel,symbols"}
    megastation.run(**keywords, devices=two_gpus, out=tmp_path / "gpu")
    megastation.run(**keywords, devices="cpu", kernels="reference", out=tmp_path / "cpu")
    for file in ("channel.npy", "symbols.npy"):
        ours, theirs = (np.load(tmp_path / name / file) for name in ("gpu", "cpu"))
        assert np.linalg.norm(ours - theirs) < 2e-3 * np.linalg.norm(theirs)


@pytest.mark.parametrize("in_graph", [True, False])
@pytest.mark.parametrize("mutated", [False, True])
def test_taking_out_a_cross_stream_wait_spoils_a_symbol(machine, open_rig, in_graph, mutated):
    """The control loses the waits of the other way to launch, which it does not need."""
    without = WITHOUT_GRAPH_WAITS if in_graph == mutated else WITHOUT_STREAM_WAITS
    machine.patch_workers(without + STEP_BY_STEP * (not in_graph))
    rig, board = open_rig("cuda:0", "frame"), machine.boards[0]
    rig.played, board.order = 1, PAUSED  # profiling has left frame 0's weights in the slot
    enqueued = board.graph_launches + board.value_writes + 2 * len(rig.workload.program.strands) - 1

    def go_on():
        while board.graph_launches + board.value_writes < enqueued:
            time.sleep(0.005)
        board.order = LAST_STREAM_FIRST

    threading.Thread(target=go_on, daemon=True).start()
    assert rig.play(1) == [1] * mutated


@pytest.mark.parametrize("policy", ["auto", "megastation"])
def test_no_python_runs_in_a_worker_for_a_frame(machine, open_rig, capfd, policy):
    machine.patch_workers(COUNTING_PYTHON)
    rig = open_rig("cuda:0,1", policy)
    rig.spec.host_bytes(2**23)  # the message about this takes Python, which shows the count works
    assert rig.play(6) == [] and "Python ran pin" in capfd.readouterr().err
    assert rig.play(70) == [] and "Python ran" not in capfd.readouterr().err


def test_a_policys_own_dispatch_launches_on_gpus(two_gpus, open_rig):
    class Backwards(BUILT_IN["symbol"]):
        def dispatch(self, queue, board):
            for chain in reversed([*queue]):
                queue.launch(chain, 2, priority=chain.symbol % 3)

    assert open_rig(two_gpus, Backwards()).play(6) == []


def test_a_profiler_is_told_each_chains_frame_and_opcodes(machine, open_rig, capfd):
    pytest.importorskip("nvtx")
    machine.patch_workers(LOGGING_RANGES)
    assert open_rig("cuda:0").play(2) == []
    assert "RU 0 symbol 0: Load PilotFFT ZF 1\n" in capfd.readouterr().err


@pytest.mark.parametrize("policy", ["auto", "symbol"])
def test_weights_may_come_in_parts(two_gpus, open_rig, monkeypatch, policy):
    monkeypatch.setattr("megastation.workloads.cell.USERS_PER_ZF_PART", 1)
    rig = open_rig(two_gpus, policy)
    assert rig.workload.zf_parts == 4 and rig.play(8) == []


def test_sharing_a_work_area_is_caught(machine, open_rig):
    machine.boards[0].order = IN_TURN
    machine.patch_workers(
        "from megastation.devices.cuda.resources import WorkerResources as E\n"
        "areas = E._work_areas\n"
        "E._work_areas = lambda self, sizes: areas(self, [max(sizes)]) * len(sizes)"
    )
    with pytest.raises(ValueError, match=r"LAUNCH_FAILED|cuFFT"):
        open_rig("cuda:0")
    assert machine.take_misuse() == ["two running transforms share a work area"]


def test_a_driver_that_refuses_graphs_still_runs_frames(machine, open_rig):
    machine.patch_workers(
        "from megastation.devices.cuda.pinned import Flags\n"
        "Flags.raise_in_graph = lambda self, stream, flag: self._driver.cuStreamQuery(stream)"
    )
    rig = open_rig("cuda:0")
    launches = machine.boards[0].graph_launches
    assert rig.play(3) == [] and machine.boards[0].graph_launches == launches
    assert "graphs could not be built" in rig.pool.describe()["notes"][0]
    assert "cuStreamQuery: the stream is capturing" in machine.take_misuse()


def test_flags_follow_graphs_that_cannot_hold_them(machine, open_rig):
    machine.patch_workers(
        "from megastation.devices.cuda.pinned import Flags\n"
        "real = Flags._raise\n"
        "Flags._raise = lambda f, s, n: real(f, s, n) if n else f._driver.cuStreamQuery(s)"
    )
    rig, board = open_rig("cuda:0"), machine.boards[0]
    launches = board.graph_launches
    assert rig.play(3) == [] and board.graph_launches > launches
    assert "cuStreamQuery: the stream is capturing" in machine.take_misuse()


@pytest.fixture
def counted(machine, monkeypatch):
    """Gives the calls and graph nodes of each frame of the last run, by the stand-in's count."""
    board, counts = machine.boards[0], []
    monkeypatch.setattr(device, "STREAMS", 1)

    def counting(method):
        return lambda pool: (counts.append((board.calls, board.graph_nodes)), method(pool))[1]

    for name in ("start", "describe"):
        monkeypatch.setattr(CudaPool, name, counting(getattr(CudaPool, name)))
    return lambda frames: np.subtract(counts[-1], counts[0]) / frames


@pytest.fixture
def most_batches(monkeypatch):
    monkeypatch.setattr(BatchChoice, "best", lambda choice, *_, **__: choice._batchings[-1])


def in_real_time(cell, frames, **keys):
    """Frames are 40 ms long, so that symbols are loaded one by one unless the machine is busy."""
    pace = {"realtime": True, "deadline": 60_000, "slots": frames, "frames": frames}
    keys |= {"fft_size": 128, "ofdm_data_num": 128, "sample_rate": 14 * 128 * 25}
    report = megastation.run(cell, set=keys, devices="cuda:0", snr=35, **pace)
    assert (report.frames.completed, report.bit_errors) == (frames, 0)
    return report


@pytest.mark.slow
def test_a_256x128_uplink_frame_takes_few_calls_and_nodes(counted):
    """The band is narrow, to be quick, and the program is the same."""
    report = in_real_time("256x128", 6)
    calls, nodes = counted(6)
    assert 4 < calls <= MOST_CALLS and 14 < nodes <= MOST_NODES
    assert report.pool["driver_calls_per_frame"] == pytest.approx(calls, abs=1)


def test_so_does_that_program_in_the_most_batches_with_some_timed(
    counted, most_batches, monkeypatch
):
    monkeypatch.setattr("megastation.workloads.cell.USERS_PER_ZF_PART", 1)
    in_real_time("16x4", 31, freq_orthogonal_pilot=False, symbol_num_perframe=14)
    calls, nodes = counted(31)
    assert 4 < calls <= MOST_CALLS and 30 < nodes <= MOST_NODES


def test_batches_give_the_results_of_single_symbols(machine, most_batches, tmp_path, monkeypatch):
    """With pilots of users, saved operands, swapped outputs and packed samples."""
    monkeypatch.setattr(device, "STREAMS", 1)
    machine.patch_workers("from megastation.devices.cuda import calls; calls.TIMED_ONE_IN = 3")
    keys = {"frame_schedule": ["PPUUUUUUDDDDDUU"], "client_ul_pilot_syms": 2, "iq_bits": 12}
    keys |= {"fft_size": 128, "ofdm_data_num": 96, "client_dl_pilot_syms": 1}
    keywords = {"set": keys, "direction": "both", "frames": 6, "save": "channel,llr"}
    for policy in ("auto", "frame"):
        megastation.run("24x20", **keywords, devices="cuda:0", policy=policy, out=tmp_path / policy)
    for file in ("channel.npy", "llr.npy", "decoded.npy", "downlink.npy"):
        np.testing.assert_array_equal(*(np.load(tmp_path / p / file) for p in ("auto", "frame")))


def test_the_command_finds_the_gpus_and_says_what_they_are(machine, small):
    keys = [f"--set={key}={value}" for key, value in small["set"].items()]
    command = [
        sys.executable,
        "-m",
        "megastation",
        "run",
        small["cell"],
        *keys,
        "--frames=3",
        "--json",
    ]
    machine.boards[1].present = False
    report = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert report["pool"]["name"] == "cuda:0 (stand-in, not a GPU)"
    assert (report["frames"]["completed"], report["bit_errors"]) == (3, 0)
