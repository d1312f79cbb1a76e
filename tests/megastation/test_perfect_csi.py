"""With the true channel, zero forcing on Rayleigh fading does what the textbooks say."""

import math

import numpy as np
import pytest

import megastation
from megastation.kernels.reference import blocks
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator

WIDE = {"fft_size": 1024, "ofdm_data_num": 960, "symbol_num_perframe": 3}
QPSK = WIDE | {"ul_mcs.modulation": "QPSK"}


@pytest.mark.parametrize(
    ("size", "snr", "options"),
    [("16x4", -10, {}), ("16x4", 25, {"kernels": "reference"}), ("16x8", 5, {})],
)
def test_the_sinr_is_the_spare_antennas_times_the_snr(tmp_path, size, snr, options):
    """The mean of the inverse of a Wishart matrix. Saving the symbols makes the EVM exact."""
    keywords = {"set": WIDE, "snr": snr, "frames": 17, "csi": "perfect", **options}
    users = megastation.run(size, **keywords, save="symbols", out=tmp_path).per_ru[0].users
    antennas, count = map(int, size.split("x"))
    textbook = snr + 10 * math.log10(antennas - count)
    assert [user.sinr_db for user in users] == pytest.approx([textbook] * count, abs=0.3)
    assert [-user.evm_db for user in users] == pytest.approx([textbook] * count, abs=0.3)


@pytest.mark.parametrize(("size", "snr"), [("4x4", 10), ("4x2", 2), ("16x8", -3)])
def test_uncoded_qpsk_has_the_error_rate_of_its_diversity(tmp_path, size, snr):
    """Proakis's formula for combining M - K + 1 Rayleigh branches."""
    megastation.run(size, set=QPSK, snr=snr, frames=17, csi="perfect", save="llr", out=tmp_path)
    cell = load_cell(size, QPSK).cell
    payloads = np.array([Generator(cell, snr).frame(n).uplink_payload for n in range(17)])
    llr, sent = np.load(tmp_path / "llr.npy"), blocks.encode_payload(cell.uplink, payloads, True)
    measured = np.mean(((llr < 0) == (sent == 0)) * (llr != 0) + 0.5 * (llr == 0))
    branches, per_bit = cell.antennas - cell.users + 1, 10 ** (snr / 10) / 2
    p = (1 - math.sqrt(per_bit / (1 + per_bit))) / 2
    terms = (math.comb(branches - 1 + k, k) * (1 - p) ** k for k in range(branches))
    assert measured == pytest.approx(p**branches * sum(terms), rel=0.08)


def test_it_gains_what_the_estimates_cost_and_follows_impairments(small):
    options = {"snr": 8, "frames": 3, "impair": {"cfo": 30, "power_spread": 3}}
    estimated, perfect = (
        megastation.run(**small, **options, csi=csi) for csi in ("estimated", "perfect")
    )
    pairs = zip(estimated.per_ru[0].users, perfect.per_ru[0].users, strict=True)
    assert [b.sinr_db - a.sinr_db for a, b in pairs] == pytest.approx([7] * 4, abs=1.2)
    assert (perfect.csi, perfect.block_errors) == ("perfect", 0) and estimated.block_errors


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"input": "samples.npy"}, "known only for generated traffic"),
        ({"devices": "sim:h100"}, "add --compute"),
        ({"stages": {"PilotFFT": print}}, "PilotFFT stage"),
        ({"csi": "ideal"}, "estimated, perfect"),
    ],
)
def test_it_is_refused_where_no_channel_is_known(options, cause):
    with pytest.raises(ValueError, match=cause):
        megastation.run("4x2", **{"csi": "perfect", **options})


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_a_users_own_estimator_takes_the_place_of_ours(small, tmp_path, kernels):
    def average(channel, noise):
        return np.broadcast_to(channel.mean(axis=0), channel.shape)

    options = {**small, "channel": "flat", "snr": 7, "frames": 3, "kernels": kernels}
    ours = megastation.run(**options)
    theirs = megastation.run(
        **options, stages={"PilotFFT": average}, save="channel,symbols", out=tmp_path
    )
    assert ours.block_errors > 5 and theirs.block_errors == 0
    assert not np.diff(np.load(tmp_path / "channel.npy")).any()
    for user in theirs.per_ru[0].users:
        assert user.sinr_db == pytest.approx(-user.evm_db, abs=1)
