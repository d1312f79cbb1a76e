import json
from dataclasses import replace

import numpy as np
import pytest

from megastation.apps.common.engine import Engine
from megastation.apps.relay import network, packets, paper
from megastation.apps.relay.formats import ACCESS, BACKHAUL
from megastation.apps.relay.link import LinkCounts, RelayHop
from megastation.apps.relay.network import Network, Site, random_blocks
from megastation.apps.relay.receiver import Options
from megastation.kernels.reference.signals import resample
from megastation.traffic.radio import impairments
from megastation.traffic.radio.hop import Conditions
from megastation.traffic.radio.iq_files import open_iq
from tests.traffic.radio.recordings import write_iq

POOL = "--devices", "cpu", "--threads", "1"


@pytest.fixture(scope="module")
def engine():
    with Engine(slots=1, devices="cpu", threads=1) as opened:
        opened.plan(Site().programs() + Site(use_csi_rs=True, track_phase=False).programs())
        yield opened


def carry(engine, site, frames=1):
    blocks, run = list(random_blocks(frames, 0)), Network(site, engine, 0)
    return run, blocks, b"".join(run.carry(blocks))


def one_hop(engine, format, conditions, options, slots):
    rng = np.random.default_rng(0)
    link = RelayHop(format, conditions, options, engine, rng)
    for _ in range(slots):
        link.step((rng.bytes(format.channel.payload_bytes), None) if link.has_room else None)
    return link.tally.to_dict(format)


def test_the_papers_formats_end_to_end_and_the_fr2_signal(cli, tmp_path):
    flags = "--frames", 1, "--record", tmp_path / "fr2", *POOL
    status, output, _ = cli("relay", *flags, "--json")
    document = json.loads(output)
    backhaul, access, whole = (document[name] for name in ("backhaul", "access", "end_to_end"))
    assert (status, backhaul["block_bits"], access["block_bits"]) == (0, 30728, 5760)
    assert (whole["blocks"], whole["bits"], whole["block_errors"]) == (9, 9 * 30728, 0)
    assert (
        document["direct"]["payload_mbit_per_s"]
        < whole["payload_mbit_per_s"]
        <= access["peak_mbit_per_s"]
    )
    assert (document["site"]["pilots"], document["site"]["access_snr_db"]) == ("dmrs", 6)
    assert "cpu" in document["pool"].lower()
    found = cli("cellsearch", tmp_path / "fr2", "--duration", 1, "--json")[1]
    (cell,) = json.loads(found)["cells"]
    assert (cell["pci"], cell["spacing_khz"], cell["ssb"]["pss_sample"]) == (0, 120, 2260)


@pytest.mark.parametrize("name", ["a.sc16", "a.cu8"])
def test_a_raw_recording_has_the_type_of_its_suffix(cli, tmp_path, name):
    assert cli("relay", "--frames", 1, "--record", tmp_path / name, *POOL)[0] == 0
    found = cli("cellsearch", tmp_path / name, "--rate", 61.44e6, "--duration", 1, "--json")[1]
    assert [cell["ssb"]["pss_sample"] for cell in json.loads(found)["cells"]] == [2260]


def test_a_link_that_carried_nothing_has_no_rate():
    unused, lost = (LinkCounts(blocks=n, block_errors=n).to_dict(ACCESS) for n in (0, 9))
    assert (unused["payload_mbit_per_s"], unused["loss_percent"]) == (None, None)
    assert (lost["payload_mbit_per_s"], lost["loss_percent"]) == (0, 100)


def test_dm_rs_serves_the_relay_better_than_csi_rs(engine):
    conditions = Site(backhaul_snr=18.7).backhaul
    dmrs, csi_rs = (one_hop(engine, BACKHAUL, conditions, Options(c), 11) for c in (False, True))
    assert dmrs["evm_percent"] < 0.9 * csi_rs["evm_percent"]
    assert dmrs["block_errors"] + 3 <= csi_rs["block_errors"]


def test_phase_correction_helps_only_against_phase_noise(engine):
    noisy, clean = Site(access_snr=3).access, Site(access_snr=3, phase_noise=0).access
    on, off = (one_hop(engine, ACCESS, noisy, Options(track_phase=t), 25) for t in (True, False))
    assert on["block_errors"] + 4 <= off["block_errors"] and on["ber"] < off["ber"] / 4
    assert one_hop(engine, ACCESS, clean, Options(track_phase=False), 25)["block_errors"] == 0


def test_the_error_vector_is_what_the_noise_and_the_estimate_predict(engine):
    """Linear interpolation keeps 3/4 of the pilots' noise twice, and they have twice the power."""
    evm = one_hop(engine, BACKHAUL, Conditions(30), Options(), 6)["evm_percent"]
    assert evm == pytest.approx(100 * (1e-3 * (1 + 0.75 * 0.8 / 2)) ** 0.5, rel=0.05)


@pytest.mark.parametrize("forward_failed", [False, True])
def test_failed_blocks_go_on_only_when_asked(engine, forward_failed):
    site = Site(backhaul_snr=17.57, access_snr=12, phase_noise=0, forward_failed=forward_failed)
    run, blocks, delivered = carry(engine, site)
    failed, whole = run.backhaul.tally.block_errors, run.forwarder.end_to_end
    assert 0 < failed < 9 and run.forwarder.access.tally.block_errors == 0
    assert run.forwarder.fates["forwarded_failed" if forward_failed else "dropped_failed"] == failed
    assert whole.bit_errors == forward_failed * run.backhaul.tally.bit_errors
    assert sum(block in delivered for block in blocks) == 9 - failed
    assert whole.block_errors >= failed if forward_failed else whole.block_errors == failed


@pytest.mark.parametrize("throttle", [True, False])
def test_the_queue_is_bounded(engine, throttle):
    run, blocks, delivered = carry(engine, Site(queue=2, throttle=throttle, access_snr=12))
    lost = run.forwarder.fates["dropped_overflow"]
    assert run.forwarder.most_queued <= 2 * len(blocks[0])
    assert (bool(lost), bool(run.paused_slots)) == (not throttle, throttle)
    assert sum(block in delivered for block in blocks) == 9 - lost


def test_a_file_arrives_intact_although_both_hops_lose_blocks(cli, tmp_path):
    content = np.random.default_rng(0).bytes(20_000)
    (tmp_path / "in").write_bytes(content)
    flags = "--backhaul-snr", 17.57, "--access-snr", 2, "--frames", 1, "--forward-failed", *POOL
    files = "--send", tmp_path / "in", "--out", tmp_path / "out"
    status, output, _ = cli("relay", *flags, *files, "--json")
    document = json.loads(output)
    assert status == 0 and (tmp_path / "out").read_bytes() == content
    assert document["backhaul"]["block_errors"] and document["access"]["block_errors"]
    assert "--overwrite" in cli("relay", *files)[2]


def test_a_file_that_cannot_arrive_is_not_written(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(network, "HOPELESS_MS", 5)
    (tmp_path / "in").write_bytes(b"text")
    files = "--send", tmp_path / "in", "--out", tmp_path / "out"
    status, output, errors = cli("relay", "--backhaul-snr=-20", "--frames", 1, *files, *POOL)
    assert status == 1 and "did not arrive" in errors and "never found its cell" in output
    assert not (tmp_path / "out").exists()


def test_packets_are_found_in_a_stream_with_holes_and_damage():
    content = b"MS" * 400
    sent, collector = [packets.packet(content, n) for n in range(4)], packets.Collector(800)
    stream = sent[0][:100] + sent[1] + sent[2][:-9] + b"\0" + sent[2][-8:] + bytes(7) + sent[3]
    for start in range(0, len(stream), 90):
        collector.add(stream[start : start + 90])
    assert collector.missing == {0, 2} and collector.content is None
    collector.add(sent[2] + sent[0])
    assert collector.content == content


@pytest.mark.parametrize("impaired", [False, True])
def test_another_makers_slots_decode_from_pdcch_to_payload(cli, shared, tmp_path, impaired):
    names, folder = ("n3_sib1", "n3_pdsch"), shared / "recordings"
    inputs = [f"--input={folder / name}" for name in names]
    if impaired:
        samples = np.pad(np.concatenate([open_iq(folder / n).read()[0] for n in names]), (0, 7680))
        samples = impairments.multipath(samples, [5000.3, 5004], [1, 0.3j])
        samples = impairments.frequency_offset(resample(samples, 50_000), 1e6 + 23_000, 20e6)
        samples = impairments.at_snr(samples, 14, np.random.default_rng(0))
        write_iq(tmp_path / "both", samples, 20e6, 1841.5e6)
        inputs = [f"--input={tmp_path / 'both'}"]
    status, output, _ = cli("relay", *inputs, "--rnti=0x100", "--out", tmp_path / "out", "--json")
    listed = [json.loads((folder / "expected.json").read_text())[name] for name in names]
    for ours, theirs in zip(json.loads(output)["decoded"], listed, strict=True):
        assert (ours["sfn"], ours["slot"], ours["rnti"]) == (784, theirs["slot"], theirs["rnti"])
        assert ours["dci_bits"] == theirs["pdcch"]["dci_bits"]
        assert ours["payload_hex"] == theirs["pdsch"]["payload_hex"]
    payloads = "".join(theirs["pdsch"]["payload_hex"] for theirs in listed)
    assert status == 0 and (tmp_path / "out").read_bytes().hex() == payloads


def test_a_recording_with_a_gap_and_i_and_q_swapped_keeps_its_frame_numbers(cli, shared, tmp_path):
    first, second = (open_iq(shared / "recordings" / n).read()[0] for n in ("n3_sib1", "n3_pdsch"))
    write_iq(tmp_path / "a", 1j * np.r_[first, second].conj(), 15.36e6, 1842.5e6)
    meta = json.loads((tmp_path / "a.sigmf-meta").read_text())
    later = len(first) + 2 * 153_600  # two frames were not recorded
    meta["captures"].append({"core:sample_start": len(first), "core:global_index": later})
    (tmp_path / "a.sigmf-meta").write_text(json.dumps(meta))
    _, output, notes = cli("relay", "--input", tmp_path / "a", "--rnti=0x100", "--json")
    blocks = [(block["sfn"], block["crc_ok"]) for block in json.loads(output)["decoded"]]
    assert blocks == [(784, True), (786, True)] and "I and Q swapped" in notes


def test_a_recording_without_a_way_to_its_data_is_named(cli, shared):
    status, _, errors = cli("relay", "--input", shared / "recordings/n3_pdsch")
    assert status == 2 and "no SSB" in errors


def test_a_recording_replaces_no_input_and_no_file_when_the_run_fails(cli, tmp_path):
    for name in ("quiet", "earlier"):
        write_iq(tmp_path / name, np.zeros(99, np.complex64), 3.84e6, 2e9)
    flags = "--input", tmp_path / "quiet.sigmf-meta", "--overwrite", *POOL
    assert "would replace" in cli("relay", *flags, "--record", tmp_path / "quiet")[2]
    assert "would replace" in cli("relay", *flags, "--out", tmp_path / "quiet.sigmf-data")[2]
    assert "no SSB" in cli("relay", *flags, "--record", tmp_path / "earlier")[2]
    assert "--overwrite" in cli("relay", "--record", tmp_path / "earlier")[2]
    assert len(open_iq(tmp_path / "quiet")) == len(open_iq(tmp_path / "earlier")) == 99


def test_the_papers_figures_stand_beside_ours(cli, monkeypatch):
    case = "far", False, True
    monkeypatch.setattr(paper, "_FIGURES", {case: paper._FIGURES[case]})
    monkeypatch.setattr(paper, "SHADOWING_DB", (0,))
    monkeypatch.setitem(paper.SITES, "far", replace(paper.SITES["far"], access_snr=12))
    status, output, _ = cli("relay", "--paper", *POOL)
    far, direct = (line.split() for line in output.splitlines()[3:5])
    assert status == 0 and "emulated" in output
    assert (far[6], direct[6]) == ("18.89", "5.73")
    assert float(far[3]) < float(direct[3]) / 10 and float(far[5]) > 15 > float(direct[5])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--pilots", "ptrs"], "csi-rs"),
        (["--queue", "1"], "queue is 1"),
        (["--frames", "0"], "frames is 0"),
        (["--access-snr", "nan"], "--access-snr"),
        (["--phase-noise", "-1"], "phase noise"),
        (["--rnti", "5"], "without --input"),
        (["--input", "a", "--rnti", "0x10000"], "65535"),
        (["--paper", "--no-phase-correction"], "--paper"),
        (["--out", "x"], "--send"),
        *((["--record", f"a.{end}"], "must end in") for end in ("npy", "hdf5", "sigmf.gz", "rf32")),
        (["--send", "/no/such/file"], "No such file"),
    ],
)
def test_bad_input_is_named(cli, flags, cause):
    status, output, errors = cli("relay", *flags)
    assert (status, output) == (2, "") and cause in errors
