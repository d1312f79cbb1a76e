"""Channels and impairments against theory, and against a sum of waves in continuous time."""

import csv

import numpy as np
import pytest

import megastation
from megastation.kernels.nr.samples import iq_to_grid
from megastation.kernels.nr.transmit import slot_grid
from megastation.kernels.reference import ofdm
from megastation.traffic.air import Air
from megastation.traffic.channels import complex_normal, open_channel
from megastation.traffic.fading import Aperture
from megastation.traffic.generator import _pilot_points
from megastation.traffic.standards import generator_of, load_any_cell
from megastation.traffic.timing import Timing

NR = {"prbs": 8, "fft_size": 256}
AGORA = {"fft_size": 256, "ofdm_data_num": 96, "cp_size": 16, "symbol_num_perframe": 4}


def cell_of(name, **keys):
    return load_any_cell(name, (NR if "nr" in name else AGORA) | keys).cell


def timing_of(cell):
    return Timing.of_slot(cell, 0) if hasattr(cell, "carrier") else Timing.of_frame(cell)


def cross(cell, channel, snr=np.inf, index=0, **impair):
    aperture, timing = Aperture.of(cell), timing_of(cell)
    shape = len(timing.sent), aperture.senders, aperture.subcarriers
    points = np.exp(2j * np.pi * np.random.default_rng(0).random(shape)).astype(np.complex64)
    return points, Air(aperture, timing.fft_size, snr, channel, impair), timing


def db(error, signal):
    return 10 * np.log10(np.mean(abs(error) ** 2) / np.mean(abs(signal) ** 2))


def bessel_j0(x):
    return np.cos(np.multiply.outer(x, np.sin(np.linspace(0, np.pi, 4000, False)))).mean(axis=-1)


@pytest.mark.parametrize(("name", "hertz"), [("tdl-c:300ns:100hz", 100), ("TDLB100-400", 400)])
def test_doppler_has_jakes_autocorrelation_within_frames_and_across_them(name, hertz):
    aperture = Aperture.of(cell_of("nr:512x4"))
    channel, seconds = open_channel(aperture, name), np.arange(60) * 0.3e-3
    places = [divmod(time, aperture.frame_seconds) for time in seconds]
    values = np.array([channel(int(n), None).response(0, rest)[40].ravel() for n, rest in places])
    correlation = (values * values[0].conj()).mean(axis=1)
    assert abs(correlation - bessel_j0(2 * np.pi * hertz * seconds)).max() < 0.07
    assert np.mean(abs(values) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), abs=0.01)  # Rayleigh


def test_the_frames_of_an_error_rate_curve_are_unrelated():
    generator = generator_of(cell_of("nr:256x1"), 30, "tdla30-10", 0, continuous=False)
    values = [generator.frame(index).true_channel.at(0)[:, 0, 0] for index in range(3)]
    assert abs(np.corrcoef(values) - np.eye(3)).max() < 0.4


@pytest.mark.parametrize("name", ["tdla30-10", "tdlb100-400", "tdlc300-100"])
def test_the_standards_channels_have_their_delay_spread(name):
    aperture = Aperture.of(cell_of("nr:1024x4"))
    response = open_channel(aperture, name)(0, None).response(0, 0).astype(complex)
    strength = np.mean(abs(response[1:]) ** 2 + abs(response[:-1]) ** 2) / 2
    correlation = abs(np.mean(response[1:] * response[:-1].conj())) / strength
    spread = np.sqrt(2 * (1 - correlation)) / (2 * np.pi * aperture.spacing_hz)
    assert strength == pytest.approx(1, abs=0.04)
    assert spread == pytest.approx(int(name[4:].split("-")[0]) * 1e-9, rel=0.03)


def test_the_standards_taps_are_those_of_other_implementations(shared):
    rows = list(csv.DictReader((shared / "standards/tdl_38104.csv").read_text().splitlines()))
    for model in "TDLA30", "TDLB100", "TDLC300":
        paths = open_channel(Aperture.of(cell_of("nr:1x1")), f"{model}-5")(0, None)
        taps = np.array(
            [[r["delay_ns"], r["power_db"]] for r in rows if r["model"] == model], float
        )
        powers = 10 * np.log10((abs(paths.waves) ** 2).sum(axis=0).ravel())
        np.testing.assert_allclose(paths.delays * 1e9, taps[:, 0])
        np.testing.assert_allclose(powers - powers.max(), taps[:, 1], atol=1e-3)


@pytest.mark.parametrize(
    ("level", "station", "user"), [("low", 0, 0), ("medium", 0.9, 0.3), ("high", 0.9, 0.9)]
)
def test_antennas_are_correlated_as_the_standard_says(level, station, user):
    channel = open_channel(Aperture.of(cell_of("nr:4x2", layers=2)), f"tdla30:{level}")
    rng = np.random.default_rng(0)
    values = np.array([channel(0, rng).response(0, 0)[0].ravel() for _ in range(2000)])
    exponents = np.array([[0, 1, 4, 9], [1, 0, 1, 4], [4, 1, 0, 1], [9, 4, 1, 0]]) / 9
    wanted = np.kron(station**exponents, np.kron(np.eye(2), [[1, user], [user, 1]]))
    assert abs(values.T @ values.conj() / len(values) - wanted).max() < 0.08


@pytest.mark.parametrize("channel", ["flat", "tdl-c:600ns", "tdl-d:300ns:2khz"])
@pytest.mark.parametrize("impair", [{}, {"cfo": "2400,-700", "delay": "-1.3us,3.4samples"}])
def test_samples_are_the_sum_of_delayed_and_shifted_subcarriers(channel, impair):
    points, air, timing = cross(cell_of("nr:2x2"), channel, **impair)
    stream, truth = air.samples(points, timing, 3, [])
    times, fading = np.arange(timing.length), truth.fading
    places = timing.lowest + np.arange(points.shape[-1])
    if channel == "flat":
        delays, gains = [0], fading.values[0][None]
    else:
        delays, gains = fading.delays, fading.gains(times / timing.rate)
    wanted = np.zeros(stream.shape, complex)
    starts, bodies = np.subtract(timing.bodies, timing.prefixes), np.array(timing.bodies)
    for user, (hertz, late) in enumerate(zip(air.impairments.cfo_hz, truth.delays, strict=True)):
        turn = np.exp(2j * np.pi * hertz * (times / timing.rate + 3 * 0.5e-3))
        for tap, delay in enumerate(delays):
            sent_at = times - (delay + late) * timing.rate
            symbol = np.searchsorted(starts, sent_at + 1e-6) - 1
            waves = np.exp(2j * np.pi * np.outer(sent_at - bodies[symbol], places) / 256) / 256
            sent = (waves * points[symbol, user]).sum(axis=1) * (symbol >= 0)
            wanted += gains[:, tap, :, user].T * sent * (sent_at < timing.length - 1e-6) * turn
    assert db(stream - wanted, wanted) < -60


@pytest.mark.parametrize(
    ("channel", "impair", "share"),
    [
        ("flat", {"cfo": 1500}, 1 / np.sinc(0.05) ** 2 - 1),
        ("tdl-a:10ns:1500hz", {}, (np.pi * 0.05) ** 2 / 6),
        ("flat", {"phase_noise": 100}, np.pi * 100 / 30e3 / 3),
    ],
)
def test_a_grid_has_the_textbooks_interference_between_carriers(channel, impair, share):
    points, air, timing = cross(cell_of("nr:32x1", input="grid"), channel, **impair)
    errors, signals = [], []
    for index in range(8):
        grids, truth = air.grids(points, timing, 50 * index)
        signals += [truth.at(symbol)[:, 0] * points[symbol] for symbol in range(14)]
        errors += [grid - signal for grid, signal in zip(grids, signals[-14:], strict=True)]
    assert db(np.array(errors), np.array(signals)) == pytest.approx(10 * np.log10(share), abs=0.7)


IMPAIRED = {"cfo": 30, "delay": "0.4us,0.2us", "power_spread": 6}


@pytest.mark.parametrize("keys", [{"carrier_hz": 3.48942e9}, {"input": "grid"}, {"layers": 2}])
@pytest.mark.parametrize(("channel", "impair"), [("tdl-a", {}), ("tdlb100-40", IMPAIRED)])
def test_a_slot_is_its_true_channel_times_its_points_plus_its_noise(keys, channel, impair):
    cell = cell_of("nr:4x2", **keys)
    slot = generator_of(cell, 30, channel, 1, impair=impair).frame(5)
    blocks, truth = np.split(np.unpackbits(slot.uplink_payload), 2), slot.true_channel
    sent = np.concatenate(
        [slot_grid(c, bits, 5) for c, bits in zip(cell.pusch, blocks, strict=True)]
    )
    wanted = np.einsum("salk,lsk->ask", [truth.at(symbol) for symbol in range(14)], sent)
    error = iq_to_grid(cell, slot.iq, 5) - wanted
    assert np.mean(abs(error) ** 2) == pytest.approx(truth.noise_power, rel=0.08)
    assert truth.varies == bool(impair)


@pytest.mark.parametrize("channel", ["rayleigh", "tdlc300-40"])
def test_so_is_a_frame_of_agoras(channel):
    cell = cell_of("32x2")
    frame = generator_of(cell, 25, channel, 1, impair=IMPAIRED).frame(2)
    truth = frame.true_channel
    wanted = (truth.at(cell.pilot_symbols[0]) * _pilot_points(cell)[0]).sum(axis=1)
    error = ofdm.ofdm_demodulate(cell, frame.iq[0]) - wanted
    assert np.mean(abs(error) ** 2) == pytest.approx(truth.noise_power, rel=0.08)


def test_one_value_spreads_the_users():
    _, air, _ = cross(cell_of("nr:4x3"), "flat", cfo="0.3kHz", delay="2samples", power_spread=10)
    np.testing.assert_allclose(air.impairments.cfo_hz, [300, 0, -300])
    np.testing.assert_allclose(air.impairments.delay * 7.68e6, [2, 0, -2])
    np.testing.assert_allclose(np.diff(10 * np.log10(air.impairments.power)), -5)
    assert air.impairments.power.mean() == pytest.approx(1)


@pytest.mark.parametrize(("key", "antennas"), [("leak", 1), ("dc", 1), ("interferer", 512)])
def test_what_is_added_has_the_asked_power(key, antennas):
    cell, grids = cell_of(f"nr:{antennas}x1"), []
    for impair in {}, {key: "-7dB"}:
        points, air, timing = cross(cell, "flat", **impair)
        grids.append(np.array(air.grids(points, timing, 0)[0]))
    added = grids[1] - grids[0]
    assert db(added, points if key == "dc" else grids[0]) == pytest.approx(-7, abs=0.6)
    if key == "interferer":  # it comes from one direction
        strengths = np.linalg.svd(added[0], compute_uv=False)
        assert strengths[1] < 1e-3 * strengths[0]
    else:
        assert abs(np.delete(added, 48, axis=-1)).max() < 1e-4 * abs(added).max()


def test_a_channel_file_may_have_a_symbol_axis(tmp_path):
    responses = complex_normal(np.random.default_rng(0), 2, 14, 2, 1, 96)
    np.save(tmp_path / "h.npy", responses)
    points, air, timing = cross(cell_of("nr:2x1"), tmp_path / "h.npy")
    wanted = responses[1, :, :, 0] * points / np.sqrt(np.mean(abs(responses[1]) ** 2))
    assert db(np.array(air.grids(points, timing, 3)[0]) - wanted, wanted) < -100
    np.save(tmp_path / "h.npy", responses[:, :13])
    with pytest.raises(ValueError, match=r"symbol axis \(frames, 14, 2, 1, 96\)"):
        cross(cell_of("nr:2x1"), tmp_path / "h.npy")


@pytest.mark.parametrize(
    ("channel", "impair", "cause"),
    [
        ("tdla30-10:5hz", {}, "Doppler twice"),
        ("tdla30-10:50ns", {}, "delay spread twice"),
        ("tdl-a:20khz", {}, "15000 Hz"),
        ("tdla31-10", {}, "tdla30, tdlb100"),
        ("flat", {"cfo": "nan"}, "like 300hz"),
        ("flat", {"cfo": [1, 2, 3]}, "each of 2"),
        ("flat", {"delay": 2}, "like 0.5us"),
        ("flat", {"delay": "40us"}, "to 33.3333 us"),
        ("flat", {"phase_noise": -1}, "from 0"),
        ("flat", {"doppler": 3}, "there are cfo, delay"),
    ],
)
def test_bad_channels_and_impairments(channel, impair, cause):
    with pytest.raises(ValueError, match=cause):
        cross(cell_of("nr:2x2"), channel, **impair)


def test_a_run_is_impaired_and_says_so():
    options = {"set": AGORA, "frames": 2, "kernels": "reference", "direction": "both", "snr": 35}
    slow = megastation.run("8x2", channel="tdla30-10", impair={"power_spread": 3}, **options)
    fast = megastation.run("8x2", channel="tdla30-3000", **options)
    jammed = megastation.run("8x2", impair={"interferer": ["20dB"] * 7}, **options)
    assert (slow.block_errors, slow.impair, fast.impair) == (0, {"power_spread": "3"}, None)
    assert all(user.bit_errors for user in fast.per_ru[0].users) and jammed.block_errors
