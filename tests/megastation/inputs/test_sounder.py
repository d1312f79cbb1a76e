"""Recordings are laid out here from the recorder's description, without the product's writer."""

import csv
import json
import os

import numpy as np
import pytest

import megastation
from megastation.kernels.reference import blocks, pilots
from megastation.traffic.cells import load_cell

h5py = pytest.importorskip("h5py")

FFT, USED, FIRST, RATE = 256, 192, 32, 7.68e6
SPACING = RATE / FFT
NUMBERS = (3, 4, 9, 2100)
DELAYS = (0, 5.4, -21, 33.7)  # farther apart than the prefix is long
OFFSETS = (0.02 * SPACING, -0.31 * SPACING, 0.45 * SPACING, 2.2 * SPACING)


def record(
    path,
    schedule="BPPPPGGUUUG",
    delays=DELAYS,
    offsets=OFFSETS,
    numbers=NUMBERS,
    *,
    prefix=16,
    padding=48,
    repeats=1,
    sounders_own=False,
    config=(),
    snr_db=25,
):
    """A 32x4 recording of three paths for each user. Returns the payload of every frame."""
    rng = np.random.default_rng(1)
    mcs = {"modulation": "64QAM", "code_rate": 0.666}
    config = {"fft_size": FFT, "ofdm_data_num": USED, "ue_radio_num": 4, **dict(config)}
    cell = load_cell(config | {"bs_radio_num": 32, "frame_schedule": schedule, "ul_mcs": mcs}).cell
    shape = (len(cell.uplink_data_symbols), 4, cell.uplink.payload_bytes)
    payload = rng.integers(0, 256, shape, np.uint8)
    sent = blocks.fill_points(cell.uplink, blocks.encode_payload(cell.uplink, payload, True), USED)
    sent = np.concatenate(
        [[pilots.user_pilots(4, USED)] * cell.uplink_user_pilots or sent[:0], sent]
    )
    pilot = np.zeros(FFT, complex)  # not Agora's sequence: a reader must take the file's
    pilot[FIRST : FIRST + USED] = np.exp(-1j * np.pi * 7 * np.arange(USED) ** 2 / USED)

    size = 2 * padding + repeats * (prefix + FFT)
    where = {letter: [i for i, s in enumerate(schedule) if s == letter] for letter in "PU"}
    air = np.zeros((4, len(schedule), size), complex)
    for user in range(4):
        row, tooth = divmod(user, cell.group_size)
        comb = pilot * ((np.arange(FFT) - FIRST) % cell.group_size == tooth)
        data = np.pad(sent[:, user], [(0, 0), (FIRST, FFT - FIRST - USED)])
        for slot, bins in [(where["P"][row], comb), *zip(where["U"], data, strict=True)]:
            body = np.fft.ifft(np.fft.ifftshift(bins))
            symbols = np.tile(np.r_[body[FFT - prefix :], body], repeats if bins is comb else 1)
            air[user, slot, padding : padding + len(symbols)] = symbols
    spectra = np.fft.fft(air.reshape(4, -1), 2 * air[0].size)
    frequencies, time = np.fft.fftfreq(spectra.shape[1]), np.arange(air[0].size)
    profile = np.array([1, 0.5, 0.25] if prefix and cell.group_size == 1 else [1, 0, 0])

    with h5py.File(path, "w") as file:
        group = file.create_group("Data")
        for name, letter in (("Pilot_Samples", "P"), ("UplinkData", "U")):
            shape = (4000, 1, len(where[letter]), 32, 2 * size)
            group.create_dataset(name, shape, ">i2", chunks=(1, 1, 1, 1, 2 * size))
        for number in numbers:
            lags = np.add.outer(delays, [0, 1, 3])[..., None]
            paths = np.fft.ifft(spectra[:, None] * np.exp(-2j * np.pi * lags * frequencies))
            turning = np.exp(2j * np.pi * np.outer(offsets, time + number * len(time)) / RATE)
            gains = (rng.normal(size=(32, 4, 3, 2)) @ [1, 1j]) * profile / 2
            heard = gains.reshape(32, 12) @ (paths[..., : len(time)] * turning[:, None]).reshape(
                12, -1
            )
            noise = rng.normal(size=(*heard.shape, 2)) * np.sqrt(10 ** (-snr_db / 10) / FFT / 2)
            values = np.rint(32768 * (np.stack([heard.real, heard.imag], -1) + noise))
            slots = values.reshape(32, len(schedule), -1).swapaxes(0, 1)
            group["Pilot_Samples"][number, 0] = slots[where["P"]]
            group["UplinkData"][number, 0] = slots[where["U"]]
        group["TxUplink"] = sent.astype("<c8").view("<f4")[None, None]

        counts = {"SLOT_SAMP_LEN": size, "CP_LEN": prefix, "FFT_SIZE": FFT, "CL_NUM": 4}
        counts |= {"PREFIX_LEN": padding, "POSTFIX_LEN": padding, "DATA_SUBCARRIER_NUM": USED}
        texts = {"BS_FRAME_SCHED": schedule, "CL_MODULATION": "64QAM", "UL_MCS": json.dumps(mcs)}
        if sounders_own:
            counts["UL_SYMS"] = len(sent)
            group.attrs["OFDM_PILOT"] = (3 * np.fft.ifft(np.fft.ifftshift(pilot))).view(float)
        else:
            counts |= {"UL_SLOTS": len(sent), "UL_PILOT_SLOTS": cell.uplink_user_pilots}
            counts |= {"OFDM_DATA_NUM": USED, "OFDM_DATA_START": FIRST, "ANT_NUM": 32}
            texts["CONFIG"] = json.dumps(config | {"serial_file": "files/topology/topology.json"})
            group.attrs["OFDM_PILOT_F"] = pilot.view(float)
        group.attrs["RATE"] = np.array([RATE])
        for name, count in counts.items():
            group.attrs[name] = np.array([count], ">u4")
        for name, text in texts.items():
            group.attrs[name] = np.array([text], h5py.string_dtype())
    return payload


def run(path, **keywords):
    return megastation.run(input=path, devices="cpu", kernels="reference", **keywords)


@pytest.fixture(scope="module")
def trace(tmp_path_factory):
    path = tmp_path_factory.mktemp("sounder") / "trace.hdf5"
    return path, record(path)


def test_a_recording_with_gaps_and_each_users_own_offsets_decodes(trace, cli, tmp_path):
    path, payload = trace
    status, out, _ = cli("run", "--input", path, "--devices", "cpu", "--out", tmp_path, "--json")
    report = json.loads(out)
    assert (status, report["mimo"], report["frames"]["offered"]) == (0, "32x4", len(NUMBERS))
    assert (report["bits"], report["bit_errors"]) == (8 * payload.size * len(NUMBERS), 0)
    assert max(user["evm_db"] for user in report["per_ru"][0]["users"]) < -27
    found = [
        (user["delay_us"] * 1e-6 * RATE, user["cfo_hz"]) for user in report["per_ru"][0]["users"]
    ]
    np.testing.assert_allclose(np.array(found)[:, 0], DELAYS, atol=0.6)
    np.testing.assert_allclose(np.array(found)[:, 1], OFFSETS, atol=0.005 * SPACING)
    assert (np.load(tmp_path / "decoded.npy") == payload).all()
    with (tmp_path / "frames.csv").open() as file:
        assert tuple(int(row["frame"]) for row in csv.DictReader(file)) == NUMBERS


def test_the_offsets_that_are_found_are_those_applied(trace):
    from megastation.traffic.radio.sounder import SounderFile
    from megastation.traffic.radio.sounder_cell import config_of
    from megastation.traffic.radio.sounder_frames import SounderFrames

    with SounderFile(trace[0]) as file:
        frames = SounderFrames(file, load_cell(config_of(file)).cell, 1)
        assert frames[0].uplink_payload is not None
        delays, hertz = frames.offsets()
    np.testing.assert_allclose(delays, DELAYS, atol=0.6)
    np.testing.assert_allclose(hertz, OFFSETS, atol=0.005 * SPACING)


@pytest.mark.parametrize(
    "layout",
    [
        {"sounders_own": True, "repeats": 2},
        {"config": {"client_ul_pilot_syms": 2}},
        {"prefix": 0, "delays": (0, 7, -20, 30)},
        {"padding": 0, "delays": (0, 3, 7.5, 11)},
        {"schedule": "PPPP" + "G" * 40 + "UU", "prefix": 0, "delays": (0, 0, 0, 0)},
        {
            "schedule": "PGUUUU",
            "config": {"freq_orthogonal_pilot": True},
            "delays": (-3, 0, 2.5, 6),
            "offsets": (-500, 100, 300, 600),
        },
    ],
    ids=["sounder", "user pilots", "no prefix", "no padding", "long wait", "shared pilot"],
)
def test_other_layouts_decode(tmp_path, layout):
    record(tmp_path / "a.h5", numbers=[1], **layout)
    report = run(tmp_path / "a.h5")
    assert (report.frames.completed, report.bit_errors, report.failed_blocks) == (1, 0, 0)


@pytest.mark.parametrize(
    "name", ["ul_8x8_time_64qam", "uldl_8x4_time_cp", "ul_16x4_freq_256qam_pad"]
)
def test_agoras_own_samples_decode_from_a_recording(shared, tmp_path, name):
    """Its generator writes noise in place of the cyclic prefix."""
    case = shared / "agora" / "cases" / name
    cell = load_cell(case / "config.json").cell
    [data] = case.glob("LDPC_rx_data_*")
    samples = np.fromfile(data, "<f4").reshape(-1, cell.antennas, 2 * cell.samples)
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        for dataset, letter in (("Pilot_Samples", "P"), ("UplinkData", "U")):
            values = np.rint(32768 * samples[list(cell.symbols(letter))]).astype(">i2")
            file[f"Data/{dataset}"] = np.stack([0 * values, values])[:, None]
        file["Data"].attrs.update(
            FFT_SIZE=[cell.fft_size],
            CP_LEN=[cell.cyclic_prefix],
            PREFIX_LEN=[cell.zero_prefix],
            OFDM_DATA_NUM=[cell.subcarriers],
            BS_FRAME_SCHED=[cell.schedule],
            RATE=[5e6],
        )
    report = run(tmp_path / "a.hdf5", cell=case / "config.json", truth=case)
    assert (report.frames.offered, report.bit_errors) == (1, 0)


def test_jumps_of_phase_and_each_antennas_dc_are_taken_off(tmp_path):
    record(tmp_path / "a.h5", numbers=[0])
    dc = np.random.default_rng(0).normal(size=(32, 2)) @ [4000, 4000j]
    with h5py.File(tmp_path / "a.h5", "a") as file:
        for name, turns in (("Pilot_Samples", [0] * 4), ("UplinkData", [0.1, 0.4, 0.85])):
            samples = file["Data"][name][0, 0].astype(float).view(complex)
            samples *= np.exp(2j * np.pi * np.array(turns))[:, None, None]
            file["Data"][name][0, 0] = np.rint((samples + dc[:, None]).view(float))
    assert run(tmp_path / "a.h5").bit_errors == 0


def test_lost_packets_cost_an_antenna_and_lost_symbols_a_frame(tmp_path):
    record(tmp_path / "a.h5", numbers=[0, 1, 2])
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["Data/UplinkData"][1, 0, 1, 0] = 0
        file["Data/UplinkData"][2, 0, 2] = 0
    report = run(tmp_path / "a.h5")
    assert (report.frames.offered, report.damaged_frames, report.bit_errors) == (2, 1, 0)
    assert any("1 frame(s) that lack whole symbols" in note for note in report.notes)


def test_a_long_recording_is_read_as_the_run_goes(trace, monkeypatch):
    monkeypatch.setattr("megastation.inputs.timetabled.RING_BYTES", 0)
    report = run(trace[0], frames=4, slots=1, rus=2)
    assert (report.frames.completed, report.distinct_frames, report.bit_errors) == (8, 4, 0)


def test_a_wrong_code_or_cell_is_named(trace):
    report = run(trace[0], frames=1, set={"ul_mcs.code_rate": 0.5})
    assert report.bit_errors is None
    assert any("check ul_mcs" in note for note in report.notes)
    with pytest.raises(ValueError, match="has 32 antennas and the cell has 64"):
        run(trace[0], cell="64x4")


def test_files_that_are_no_recordings_are_refused(trace, tmp_path, cli):
    (tmp_path / "text.hdf5").write_text("hello")
    h5py.File(tmp_path / "bare.hdf5", "w").close()
    record(tmp_path / "empty.hdf5", numbers=[])
    whole = trace[0].read_bytes()
    (tmp_path / "cut.hdf5").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "damaged.hdf5").write_bytes(whole.replace(b"TREE\1", b"\0" * 5))
    with h5py.File(tmp_path / "newer.hdf5", "w") as file:
        file["Data/Pilot_Samples"] = 0
        file["Data"].attrs["MEGASTATION_FORMAT"] = [2]
    for name, message in (
        ("cut", "not a whole HDF5 file"),
        ("damaged", "is damaged"),
        ("newer", "has format 2"),
        ("missing", "does not exist"),
        ("text", "not a whole HDF5 file"),
        ("bare", "has no /Data/Pilot_Samples"),
        ("empty", "holds no frame"),
    ):
        status, _, error = cli("run", "--input", tmp_path / f"{name}.hdf5")
        assert status == 2
        assert message in error


@pytest.mark.parametrize("domain", ["time", "spectra"])
def test_agoras_own_recordings_count_only_the_users_who_sent(shared, cli, domain):
    path = shared / "cases" / "sounder" / f"agora_32x4_{domain}.hdf5"
    report = run(path)
    users = report.per_ru[0].users
    assert (report.blocks, report.failed_blocks, report.bit_errors) == (10, 0, 0)
    assert [user.blocks for user in users] == [3, 3, 2, 2]
    assert max(user.evm_db for user in users) < -18
    assert [u.evm_db is None for u in run(path, frames=1).per_ru[0].users] == [0, 0, 1, 1]
    for frames, sent in (5, 10), (1, 2):
        link = json.loads(cli("link", "--input", path, "--frames", frames, "--json")[1])
        assert (link["blocks"], link["bit_errors"]) == (sent, 0)


def test_users_who_were_not_scheduled_do_not_count(tmp_path):
    record(tmp_path / "a.h5", numbers=[2, 3], config={"spatial_streams": 4})
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["Data"].attrs["CONFIG"] = json.dumps({"spatial_streams": 2})
    assert [user.blocks for user in run(tmp_path / "a.h5").per_ru[0].users] == [3, 0, 3, 6]


@pytest.mark.parametrize("numbering", ["through the array", "within cells", "without spare room"])
def test_several_cells_are_one_array(trace, tmp_path, numbering):
    path = tmp_path / "a.h5"
    path.write_bytes(trace[0].read_bytes())
    with h5py.File(path, "a") as file:
        for name in ("Data/Pilot_Samples", "Data/UplinkData"):
            one = file.pop(name)[NUMBERS[0], 0]
            two = np.zeros((1, 2, *one.shape), ">i2")
            first = 16 if numbering == "through the array" else 0
            two[0, 0, :, :16], two[0, 1, :, first : first + 16] = one[:, :16], one[:, 16:]
            file[name] = two[:, :, :, :16] if numbering == "without spare room" else two
    report, whole = run(path), run(trace[0], frames=1)
    assert (report.mimo, report.bit_errors) == ("32x4", 0)
    assert report.per_ru[0].users == whole.per_ru[0].users


def test_a_pilot_in_the_ffts_order_is_centred(tmp_path):
    from megastation.traffic.radio.sounder import SounderFile

    def pilot(**attributes):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["Data/Pilot_Samples"] = np.ones((1, 1, 1, 1, 128), np.int16)
            file["Data"].attrs.update(
                {k: v.view(float) for k, v in attributes.items()}, FFT_SIZE=64
            )
        with SounderFile(tmp_path / "a.h5") as file:
            return file.pilot()

    band = np.pad(np.exp(1j * np.arange(53) ** 2), (6, 5))
    unshifted = np.fft.ifftshift(band)
    assert np.allclose(pilot(OFDM_PILOT_F=band), band)
    assert np.allclose(pilot(OFDM_PILOT_F=unshifted), band)
    assert np.allclose(pilot(OFDM_PILOT_F=band, OFDM_PILOT=np.fft.ifft(unshifted)), band)
    # The older Zadoff-Chu pilot looks centred, but was sent as it stands.
    assert np.allclose(pilot(OFDM_PILOT_F=band, OFDM_PILOT=np.fft.ifft(band)), unshifted)


def test_what_a_recording_does_not_tell_is_refused_by_name(tmp_path):
    path = tmp_path / "a.h5"
    record(path, numbers=[0], sounders_own=True)
    for config, cause in (
        ({"spatial_streams": 2, "scheduler_type": "custom"}, "scheduler_type, custom"),
        ({"adapt_ues": True}, "adapt_ues"),
        ({"fft_in_rru": True}, "fft_in_rru"),
        (None, "uncoded"),
    ):
        with h5py.File(path, "a") as file:
            file["Data"].attrs.update(CONFIG=json.dumps(config) if config else "", UL_MCS="")
        with pytest.raises(ValueError, match=cause):
            run(path)


def test_a_recording_that_shrinks_is_an_error(trace, tmp_path):
    from megastation.traffic.radio.sounder import UPLINK, SounderFile

    (path := tmp_path / "a.h5").write_bytes(trace[0].read_bytes())
    with SounderFile(path) as file, pytest.raises(ValueError, match="became shorter"):
        os.truncate(path, path.stat().st_size - 5000)
        file.read(UPLINK, NUMBERS[-1])
