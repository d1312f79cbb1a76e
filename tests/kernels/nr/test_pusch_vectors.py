"""UCI, transform precoding's tables and its DM-RS, against vectors from MATLAB's 5G Toolbox."""

import zipfile

import numpy as np
import pytest
from scipy.io import loadmat

from megastation.kernels.nr import multiplex, spreading, uci_coding
from megastation.kernels.nr.cell import Carrier, Dmrs, Grant, SharedChannel
from megastation.kernels.nr.coding import encode_transport
from megastation.kernels.nr.modulation import modulate
from megastation.kernels.nr.transmit import data_points
from megastation.kernels.nr.transport import mcs_row
from megastation.kernels.nr.uci import Uci

NAMES = "ACK", "CSI1", "CSI2"


def cases(shared, name):
    with zipfile.ZipFile(shared / "vectors" / "pusch_matlab" / f"{name}.zip") as archive:
        names = [each for each in archive.namelist() if each.endswith(".mat")]
        assert names
        return {each: loadmat(archive.open(each), squeeze_me=True) for each in names}


def channel_of(case):
    bits = [int(case[f"Num{name}Bits"]) * int(case[f"Enable{name}"]) for name in NAMES]
    betas = (float(case[f"BetaOffset{name}"]) for name in NAMES)
    alone = not case.get("EnableULSCH", 1)
    first, count = map(int, case["SymbolAllocation"])
    grant = Grant(
        np.size(case["PRBSet"]),
        ports=range(int(case["NumLayers"])),
        modulation={1: "pi/2-BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}[case["Qm"]],
        rate=float(case["TargetCodeRateby1024"]) / 1024,
        first_symbol=first,
        symbols=count,
        dmrs=Dmrs(
            additional=int(case["DMRSAdditionalPosition"]),
            groups_without_data=int(case["NumCDMGroupsWithoutData"]),
        ),
        transform_precoding=bool(case["TransformPrecoding"]),
        uci=Uci(*bits, *betas, float(case["UCIScaling"]), alone) if any(bits) else None,
        n_id=1,
    )
    return SharedChannel(Carrier(), grant)


@pytest.mark.parametrize(
    "name",
    ["ulsch_transform_precoding", "ulsch_with_uci_cp_ofdm", "ulsch_with_uci_transform_precoding"],
)
def test_code_words_are_matlabs_and_their_uci_decodes(shared, name):
    for file, case in cases(shared, name).items():
        channel, rvs = channel_of(case), np.ravel(case["rv_out"]).tolist()
        block = case["trblk_out"].astype(np.uint8)[: channel.transport.size]
        assert len(block) == case["trblk_out"].size or channel.grant.uci.alone, file
        for index, rv in enumerate(rvs):
            word = coded = encode_transport(channel.transport, block, rv)
            if channel.grant.uci:
                keys = "effACK_out", "csi1_out", "csi2_out"
                fields = (np.ravel(case[key]).astype(np.uint8) for key in keys)
                sent = multiplex.UciBits(*(np.split(bits, len(rvs))[index] for bits in fields))
                word = multiplex.code_word(channel, coded, sent)
            wanted = case["codeword_out"].reshape(len(rvs), -1)[index]
            assert np.array_equal(word, wanted), file
            if channel.grant.uci:
                llr = 4 - 8.0 * (multiplex.scramble(channel, wanted) ^ channel.scrambler)
                llr = multiplex.separate(channel, llr)[len(coded) :]
                assert all(map(np.array_equal, multiplex.decode_uci(channel, llr), sent)), file
                points = data_points(channel, coded, sent)
                if channel.grant.transform_precoding:
                    points = spreading.spread(channel.grant, points)
                ports = case["layermap_out"][2 * index :][: len(points)]  # of two, by TPMI 0
                assert np.allclose(points, 2**0.5 * ports, atol=1e-4), file


def test_low_papr_sequences_are_matlabs(shared):
    for file, case in cases(shared, "lowpapr").items():
        length = int(case["Msc"])
        words = spreading.sequence_words(length, int(case["u"]), int(case["v"]))
        shifted = spreading.low_papr(length, words) * np.exp(1j * case["alpha"] * np.arange(length))
        assert np.allclose(shifted, case["seq"], atol=1e-4), file


def test_pi2_bpsk_is_matlabs(shared):
    (case,) = (case for file, case in cases(shared, "modulation").items() if "pi_2" in file)
    grant = Grant(1, modulation="pi/2-BPSK", rate=0.5, transform_precoding=True)
    sent = spreading.spread(grant, modulate(np.tile(case["b"], 3), 1))
    assert np.allclose(np.fft.ifft(sent, norm="ortho"), np.tile(case["mod_data"], 3), atol=1e-6)


def test_the_transform_precoding_mcs_tables_are_matlabs(shared):
    """Its indices have a row for each of pi/2-BPSK and QPSK where the standard has one."""
    for file, case in cases(shared, "ulsch_transform_precoding").items():
        table = {2: 2, 4: 1, 5: 3}[int(case["mcstableidx"])]
        rows = {mcs_row(mcs, table, True, flag) for mcs in range(32) for flag in (False, True)}
        assert (case["Qm"], case["TargetCodeRateby1024"] / 1024) in rows, file


@pytest.mark.parametrize("bits", [1, 2, 3, 11, 12, 19, 20, 359, 361, 1013])
def test_a_field_decodes_in_noise_and_not_from_silence(bits):
    rng = np.random.default_rng(bits)
    for sent in 2 * bits + 30, 6 * bits + 240:
        message = rng.integers(0, 2, bits, np.uint8)
        levels = 1 - 2.0 * uci_coding.encode(message, sent, 1) + rng.normal(0, 0.5, sent)
        assert np.array_equal(uci_coding.decode(8 * levels, bits, 1), message)
        assert uci_coding.decode(np.zeros(sent), bits, 1) is None
