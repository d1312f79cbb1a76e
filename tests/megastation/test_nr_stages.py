"""An NR cell with the true channel, and with a researcher's own stages."""

import math

import numpy as np
import pytest

import megastation
from megastation.kernels.nr.coding import encode_transport, unpack
from megastation.kernels.nr.modulation import demap
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.nr.slots import split_blocks

SMALL = {"set": {"prbs": 6}, "frames": 2, "channel": "rayleigh", "snr": 30}


def test_with_the_true_channel_the_sinr_and_error_rate_are_the_textbooks(tmp_path):
    keys, frames, snr = {"prbs": 4, "mcs": 4}, 17, 15
    options = {"set": keys, "frames": frames, "channel": "rayleigh", "csi": "perfect"}
    report = megastation.run("nr:16x4", **options, snr=snr, save="symbols", out=tmp_path / "a")
    levels = [-user.evm_db for user in report.per_ru[0].users]
    assert np.mean(levels) == pytest.approx(snr + 10 * math.log10(16 - 4), abs=0.3)

    megastation.run("nr:8x1", **options, snr=-5, save="llr", out=tmp_path / "b")
    cell = load_nr_cell("nr:8x1", keys).cell
    generator, (channel,) = SlotGenerator(cell, -5, "rayleigh"), cell.pusch
    blocks = (split_blocks(cell.pusch, generator.frame(n).uplink_payload) for n in range(frames))
    sent = np.array([encode_transport(channel.transport, unpack(block)) for (block,) in blocks])
    per_bit = 10**-0.5 / 2
    p = (1 - math.sqrt(per_bit / (1 + per_bit))) / 2
    textbook = p**8 * sum(math.comb(7 + k, k) * (1 - p) ** k for k in range(8))
    llr = np.load(tmp_path / "b" / "llr.npy").reshape(sent.shape)
    assert np.mean((llr < 0) != sent) == pytest.approx(textbook, rel=0.15)


def test_the_true_channel_follows_what_one_dmrs_symbol_cannot():
    options = SMALL | {"channel": "tdl-a:30ns:600hz", "impair": {"delay": "0.3us"}}
    assert megastation.run("nr:4x2", **options).block_errors
    assert not megastation.run("nr:4x2", **options, csi="perfect").block_errors
    assert not megastation.run("nr:4x2", **SMALL, csi="perfect", direction="down").block_errors


def least_squares(grid, pilots, channel, noise):
    """One value for the whole band."""
    own = np.einsum("ask,lsk->al", grid, pilots.conj()) / (abs(pilots) ** 2).sum(axis=(1, 2))
    return np.broadcast_to(own[..., None], channel.shape)


def zero_forcing(grid, channel, noise):
    return np.einsum("skla,ask->lsk", np.linalg.pinv(channel.transpose(0, 3, 1, 2)), grid)


def unit_beams(channel):
    beams = np.linalg.pinv(channel).swapaxes(1, 2)
    return beams / np.linalg.norm(beams, axis=1, keepdims=True)


@pytest.mark.parametrize(
    ("opcode", "stage"),
    [
        ("Estimate", least_squares),
        ("Estimate", lambda *known: np.stack([least_squares(*known)] * 14)),
        ("Equalise", zero_forcing),
        ("Demap", demap),
        ("ZfPrecode", unit_beams),
    ],
)
def test_a_stage_takes_the_place_of_ours(opcode, stage):
    def spoilt(*arguments):
        return np.roll(stage(*arguments), 1, axis=-2 if opcode != "Demap" else 0)

    options = SMALL | {"direction": "down" if opcode == "ZfPrecode" else "up"}
    assert not megastation.run("nr:4x2", **options, stages={opcode: stage}).block_errors
    assert megastation.run("nr:4x2", **options, stages={opcode: spoilt}).block_errors == 4


def test_the_other_kind_of_cells_stages_are_refused():
    with pytest.raises(ValueError, match="stages are Estimate, Equalise"):
        megastation.run("nr:4x2", **SMALL, stages={"ZF": print})
