"""Continuous recordings whose grants change, and which start anywhere."""

import csv
import json
import random

import numpy as np
import pytest

import megastation
from tests.traffic.nr.streams import noise
from tests.traffic.radio.recordings import write_with_gaps

CELL = {"standard": "nr", "antennas": 4, "prbs": 11, "most_layers": 2, "direction": "up"}
SLOT = 3840  # samples


def changing(rng):
    cut = rng.randint(3, 8)
    places = [{"prbs": cut}, {"first_prb": cut}, {"prbs": cut, "ports": [2]}]
    users = zip(rng.sample(range(1, 9), 3), rng.sample(places, rng.randint(1, 3)), strict=False)
    return [place | {"rnti": rnti, "mcs": rng.randint(4, 14)} for rnti, place in users]


def only_the_mcs_changes(rng):
    return [{"rnti": 5, "mcs": rng.randint(4, 20)}]


def recorded(tmp_path, grants_of, slots, first=0, pattern="U", hertz=0.0):
    """[antenna][sample] of all the file's slots, and their payloads by slot and RNTI."""
    rng, sent, pieces, lines = random.Random(slots), {}, [], []
    users = megastation.Transmitter(CELL | {"carrier_hz": hertz}, channel="flat", snr=25)
    for slot in range(first, first + slots):
        grants = grants_of(rng) if pattern[slot % len(pattern)] == "U" else []
        payload = users.random_payload(slot, grants=grants)
        pieces.append(users.uplink(payload, slot=slot, grants=grants))
        sent |= {(slot, g["rnti"]): bytes(p) for g, p in zip(grants, payload, strict=True)}
        lines.append(json.dumps({"slot": slot, "uplink": grants}))
    (tmp_path / "grants.jsonl").write_text("\n".join(lines))
    return np.hstack(pieces), sent


def decoded(tmp_path, samples):
    np.save(tmp_path / "air.npy", samples.astype(np.complex64))
    files = {"input": tmp_path / "air.npy", "grants": tmp_path / "grants.jsonl"}
    report = megastation.run(CELL, devices="cpu", out=tmp_path / "out", **files)
    with (tmp_path / "out" / "frames.csv").open() as file:
        slots = sorted(int(row["frame"]) for row in csv.DictReader(file))
    names = "rnti", "block_bytes", "decoded", "crc_ok"
    arrays = [np.load(tmp_path / "out" / f"{name}.npy") for name in names]
    blocks = {
        (slot, int(rnti)): bytes(block[:size])
        for slot, rntis, sizes, [row], oks in zip(slots, *arrays, strict=True)
        for rnti, size, block, ok in zip(rntis, sizes, row, oks, strict=True)
        if ok
    }
    return blocks, report.notes


@pytest.mark.parametrize(
    ("grants_of", "air", "lead", "kept"),
    [
        (changing, {}, 0, range(6)),
        (changing, {"first": 47}, 100_001, range(12)),
        (changing, {"pattern": "DDDUU"}, -1234, range(47, 66)),
        (changing, {"hertz": 3489.42e6}, -77, range(23, 33)),
        (only_the_mcs_changes, {}, 0, range(40, 48)),
        (only_the_mcs_changes, {"pattern": "DDDDU"}, -2000, range(22, 50)),
    ],
)
def test_the_slots_are_found_by_their_grants(tmp_path, grants_of, air, lead, kept):
    """The recording has the `kept` slots of the file, after noise or the end of the slot before."""
    samples, sent = recorded(tmp_path, grants_of, kept.stop + 30 * (kept.start > 0), **air)
    samples = samples[:, kept.start * SLOT + min(lead, 0) : kept.stop * SLOT]
    quiet = 0.05 * samples.std() * noise(np.random.default_rng(0), 4, max(lead, 0))
    blocks, notes = decoded(tmp_path, np.hstack([quiet, samples]))
    first = air.get("first", 0)
    assert blocks == {key: block for key, block in sent.items() if key[0] - first in kept}
    is_as_said = not (lead or kept.start)
    assert any(f"first is slot {first + kept.start}" in note for note in notes) != is_as_said


@pytest.mark.parametrize(
    ("grants_of", "air", "lost"),
    [
        (changing, {}, 50),
        (changing, {"pattern": "DDDUU", "hertz": 3489.42e6}, 22 * SLOT + 1000),
        (only_the_mcs_changes, {"hertz": 3489.42e6}, 20 * SLOT + 1000),  # the DM-RS shows only 1000
    ],
)
def test_slots_keep_their_grants_after_dropped_samples(tmp_path, grants_of, air, lost):
    (samples, sent), at = recorded(tmp_path, grants_of, 45, **air), 9 * SLOT + 2000
    blocks, notes = decoded(tmp_path, np.delete(samples, slice(at, at + lost), axis=1))
    damaged = range(9, (at + lost) // SLOT + 1)
    assert blocks.items() >= {(key, b) for key, b in sent.items() if key[0] not in damaged}
    assert blocks.items() <= sent.items()
    assert any(f"{lost:,} missing" in note for note in notes)


def test_a_step_soon_after_the_first_grants_does_not_hide_their_frame(tmp_path):
    samples, sent = recorded(tmp_path, changing, 45, pattern="DDDUU")
    samples = np.delete(samples, slice(6 * SLOT, 6 * SLOT + 300), axis=1)
    assert decoded(tmp_path, samples[:, 777:])[0] == sent


def test_a_recording_of_noise_is_read_as_the_file_says(tmp_path):
    recorded(tmp_path, changing, 3)
    blocks, notes = decoded(tmp_path, noise(np.random.default_rng(0), 4, 3 * SLOT))
    assert not blocks and any("no timing or slot number fits" in note for note in notes)


def test_slots_that_were_not_recorded_are_left_out_or_damaged(tmp_path):
    path, samples = tmp_path / "a.sigmf-meta", recorded(tmp_path, changing, 10)[0]
    write_with_gaps(path, samples, 7.68e6, range(4 * SLOT), range(6 * SLOT + 900, 10 * SLOT))
    files = {"input": path, "grants": tmp_path / "grants.jsonl", "out": tmp_path / "out"}
    report = megastation.run(CELL, devices="cpu", **files)
    rows = list(csv.DictReader((tmp_path / "out/frames.csv").read_text().splitlines()))
    whole = [
        int(row["frame"]) for row in rows if (row["damage"], row["failed_blocks"]) == ("", "0")
    ]
    assert whole == [0, 1, 2, 3, 7, 8, 9] and (len(rows), report.damaged_frames) == (8, 1)
