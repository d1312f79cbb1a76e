import json
from dataclasses import replace

import numpy as np
import pytest

from megastation.kernels.nr.control import dci, pdcch
from megastation.kernels.nr.ofdm import ofdm_demodulate


@pytest.mark.parametrize("name", ["n3_sib1", "n3_pdsch"])
def test_another_makers_pdcch_decodes_and_is_reproduced(shared, name):
    expected = json.loads((shared / "recordings/expected.json").read_text())[name]
    samples = np.fromfile(shared / f"recordings/{name}.sigmf-data", np.complex64)
    slot, rnti = expected["slot"], expected["rnti"]
    grid = ofdm_demodulate(samples, 624, 0, 1024, slot, 1842.5e6)
    coreset, below = pdcch.coreset0(500, 0, index=6)
    coreset = replace(coreset, first_prb=13 - below)  # the SSB starts in PRB 13
    bits, level, cce = pdcch.find_dci(grid, coreset, slot, rnti, dci.dci_size(coreset.prbs))
    assert expected["pdcch"] == {
        "coreset_first_prb": coreset.first_prb,
        "coreset_prbs": coreset.prbs,
        "aggregation_level": level,
        "first_cce": cce,
        "dci_bits": "".join(map(str, bits)),
    }
    assert np.array_equal(dci.to_bits(dci.from_bits(bits, rnti, 48), rnti, 48), bits)
    ours = pdcch.pdcch_grid(bits, rnti, coreset, level, slot, 624)[0]
    gains = grid[0, ours != 0] / ours[ours != 0]
    assert np.allclose(gains, gains[0], rtol=1e-4)


@pytest.mark.parametrize(("symbols", "level", "cce"), [(1, 1, 5), (2, 4, 8), (3, 16, 0)])
def test_blind_decoding_finds_only_this_rnti(symbols, level, cce):
    rng, coreset = np.random.default_rng(level), pdcch.Coreset(77, 2, 48, symbols)
    bits = dci.to_bits(dci.Dci(3, 40, 17), 900, 48)
    grid = pdcch.pdcch_grid(bits, 900, coreset, level, 6, 624, cce)
    grid = grid * np.exp(0.03j * np.arange(624)) + 0.1 * rng.standard_normal(grid.shape)
    found = pdcch.find_dci(grid, coreset, 6, 900, len(bits))
    assert np.array_equal(found[0], bits) and found[1:] == (level, cce)
    assert pdcch.find_dci(grid, coreset, 6, 901, len(bits)) is None
