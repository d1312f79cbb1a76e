"""The control channels against other implementations' answers."""

import json

import numpy as np

from megastation.kernels.nr.control import dci, pbch, polar, ssb, sync


def cases(shared, name):
    data = np.load(shared / "vectors" / f"{name}.npz")
    for i, case in enumerate(json.loads(str(data["cases"]))):
        yield case | {key.split("_", 1)[1]: data[key] for key in data if key.startswith(f"{i}_")}


def test_pss_and_sss(shared):
    for case in cases(shared, "sync"):
        assert np.array_equal(sync.pss(case["cell_id"]), case["pss"])
        assert np.array_equal(sync.sss(case["cell_id"]), case["sss"])


def test_pbch_from_mib_to_grid_and_back(shared):
    for case in cases(shared, "pbch"):
        mib = pbch.Mib(
            case["sfn"],
            case["scs_common"],
            case["k_ssb"],
            case["dmrs_type_a_position"],
            *divmod(case["pdcch_config_sib1"], 16),
            barred=not case["cell_barred_bit"],
            reselection_allowed=not case["intra_freq_reselection_bit"],
        )
        block = pbch.Ssb(case["cell_id"], mib, case["ssb_index"], case["half_frame"], case["l_max"])
        assert np.array_equal(pbch.payload(block)[:24], case["mib"])
        assert np.array_equal(pbch.coded_bits(block), case["coded"])
        assert np.allclose(pbch.symbols(block), case["symbols"], atol=1e-6)
        assert np.allclose(ssb.pbch_dmrs(block.cell_id, block.dmrs_index), case["dmrs"], atol=1e-6)
        assert np.allclose(ssb.ssb_grid(block), case["grid"], atol=1e-6)
        llr = case["symbols"].view(np.float32)
        assert pbch.decode(llr, block.cell_id, block.dmrs_index, block.l_max) == block


def test_dci_coding_and_decoding(shared):
    for case in cases(shared, "dci"):
        payload, rnti = case["payload"], case["rnti"]
        message = dci.with_crc(payload, rnti)
        code = polar.PolarCode(len(message), case["e"])
        assert (code.length, code.mode) == (case["n"], case["mode"])
        assert np.array_equal(message, case["with_crc"])
        assert np.array_equal(polar.mother_word(code, message), case["polar"])
        assert np.array_equal(dci.encode(payload, rnti, case["e"]), case["coded"])
        llr = 1 - 2.0 * case["coded"][None]
        decoded, found = dci.decode(llr, len(payload), rnti)
        assert found[0] and np.array_equal(decoded[0], payload)
        assert not dci.decode(llr, len(payload), rnti ^ 1)[1][0]
