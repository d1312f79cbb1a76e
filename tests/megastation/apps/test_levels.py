"""No transmitter or emulated receiver clips in silence."""

import numpy as np
import pytest

from megastation.apps.common.engine import Engine
from megastation.apps.link.waveform import LEVEL, Waveform, link_cell
from megastation.apps.relay import runs
from megastation.apps.relay.formats import ACCESS
from megastation.apps.sense import scene
from megastation.apps.split.phy_blocks import PhyBlocks, Point
from megastation.apps.split.setup import Setup
from megastation.kernels.reference import ofdm
from megastation.traffic.agora.files import transmitted_name, write_frames
from megastation.traffic.cells import load_cell
from megastation.traffic.channels import complex_normal
from megastation.traffic.generator import Generator
from megastation.traffic.radio.emulated import Channel, EmulatedAir
from megastation.traffic.radio.iq_files import open_iq
from megastation.traffic.standards import generator_of, load_any_cell


def saturated(iq):
    return np.count_nonzero(np.abs(iq.astype(int)) >= 32767)


def error_db(values, wanted):
    gain = np.vdot(wanted, values) / np.vdot(wanted, wanted)
    return 10 * np.log10(np.mean(abs(values / gain - wanted) ** 2) / np.mean(abs(wanted) ** 2))


def test_the_links_spare_points_make_no_peak():
    keys = {"fft_size": 4096, "ofdm_data_num": 3296, "ul_mcs.modulation": "256QAM"}
    assert abs(Waveform(link_cell("1x1", keys), 0).burst(1)).max() < 5 * LEVEL


def test_an_emulated_radio_makes_room_for_strong_noise():
    air = EmulatedAir(Channel(snr=0.1), 1e6, 1, 1, LEVEL, 0)
    assert not saturated(air.station.receive(10_000, 0).iq)


def test_so_does_the_sensed_room(monkeypatch):
    heard, estimates = [], scene.link_estimates
    monkeypatch.setattr(scene, "link_estimates", lambda *a: heard.append(a[1]) or estimates(*a))
    list(scene.Room(1.0, -20, 1e-3, 60e9)._slots(8, np.random.default_rng(0)))
    assert heard[0].std() > 1000 and not saturated(heard[0])


@pytest.mark.parametrize("point", [Point.ALIGNED, Point.SPECTRUM])
def test_and_the_splits_fronthaul(point):
    setup = Setup(spacing_khz=30, prbs=24, fft_size=512, code_rate=0.5, snr_db=-15)
    with Engine(slots=1, devices="cpu", threads=1) as engine:
        chain = PhyBlocks(setup, engine)
        ((name, like),) = chain.silence(point).items()
    noise = 10**1.5 / (512 if point == Point.ALIGNED else 1)
    values = complex_normal(np.random.default_rng(0), *like.shape) * noise**0.5
    assert error_db(chain.unpack(point, chain.pack(point, {name: values}))[name], values) < -70


@pytest.mark.parametrize(("name", "limit_db"), [("a.cu8", -33), ("a.sc16", -80)])
def test_the_relays_recording_fills_its_integers(tmp_path, name, limit_db):
    grid = complex_normal(np.random.default_rng(0), 14, ACCESS.carrier.subcarriers)
    samples = ofdm.to_bodies(grid, ACCESS.carrier.fft_size).ravel()
    with runs.recorder(tmp_path / name) as write:
        write(samples)
    assert error_db(open_iq(tmp_path / name).read()[0], samples) < limit_db


def test_a_crowded_cells_downlink_file_does_not_clip(tmp_path):
    keys = {"fft_size": 64, "ofdm_data_num": 64, "symbol_num_perframe": 8}
    np.save(channel := tmp_path / "h.npy", np.fft.fft(np.eye(16))[None, :, :, None] * np.ones(64))
    config = load_cell("16x16", keys, "down")
    write_frames(tmp_path, config, [Generator(config.cell, 60, channel).frame(0)])
    written = np.fromfile(tmp_path / transmitted_name(config.cell), np.int16)
    assert (
        saturated(written) < 2 and 0.05 < written.std() / 32768 * 2**0.5 < 1.05 * ofdm.LOUDEST_RMS
    )


@pytest.mark.parametrize("cell", ["4x2", "nr:4x2"])
@pytest.mark.parametrize("impair", [{"leak": 30}, {"interferer": 40}, {"power_spread": 60}])
def test_impaired_frames_do_not_clip(cell, impair):
    keys = {"prbs": 6} if "nr" in cell else {"fft_size": 64, "ofdm_data_num": 48}
    users = generator_of(load_any_cell(cell, keys).cell, 20, "flat", 0, impair=impair)
    assert saturated(iq := users.frame(0).iq) < 3 and abs(iq).max() > 3000
