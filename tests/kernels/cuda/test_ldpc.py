"""The encoder and the decoder by themselves."""

import json

import numpy as np
import pytest

from megastation.kernels.code import INFO_COLUMNS, MOST_ROWS, LdpcCode
from megastation.kernels.cpu import LdpcDecoder
from megastation.kernels.cuda.graph import CodeGraph
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.cuda.module import assemble
from megastation.kernels.interface import uplink_record
from megastation.kernels.reference.bits import to_bytes
from megastation.kernels.reference.ldpc import ldpc_encode
from tests.kernels.cuda.cells import code_cell
from tests.stand_ins.shim import ShimKernels, allocate, build, launch

pytestmark = pytest.mark.usefixtures("shim")

USERS = 25
ENCODE_BITS = """
extern "C" __global__ void __launch_bounds__({0}::Z)
    encode_{0}(const unsigned char* message, unsigned char* sent) {{
  __shared__ unsigned char word[{0}::CORE_COLUMNS * {0}::Z];
  encode<{0}>(word, [&](int bit) {{ return message[bit]; }}, sent);
}}"""


def transmit(code, snr_db, blocks):
    """Random bits, and their LLRs after QPSK in white noise."""
    rng, variance = np.random.default_rng(code.z), 10 ** (-snr_db / 10)
    bits = rng.integers(0, 2, (blocks, code.info_bits), np.uint8)
    sent = 1 - 2 * ldpc_encode(code, bits).astype(np.float32)
    return bits, (sent + rng.standard_normal(sent.shape, np.float32) * variance**0.5) * 2 / variance


def decode(code, llr, iterations=10, early_stop=True):
    """The payloads, verdicts and iterations of a multiple of `USERS` blocks."""
    kernels, records = ShimKernels(CudaKernels(code_cell(code, USERS, iterations, early_stop))), []
    soft = allocate(kernels.result_bytes("EqDemodul", USERS, 0))
    for symbol in llr.reshape(-1, USERS, code.sent_bits):
        fields = {"llr": symbol, "decision_error": 0, "noise": 0, "power": 0, "singular_groups": 0}
        kernels.write("EqDemodul", USERS, 0, soft, fields)
        records.append(kernels.run("Decode", USERS, 0, soft).view(uplink_record(kernels.cell))[0])
    return [np.concatenate([r[f] for r in records]) for f in ("payload", "decoded", "iterations")]


def lost(payload, bits):
    return (payload != to_bytes(bits)).any(axis=1)


def test_the_encoder_gives_the_known_answers(shared):
    data, cases = np.load(shared / "vectors/ldpc_encode.npz"), {}
    for i, _ in enumerate(json.loads(str(data["cases"]))):
        message, word = data[f"{i}_message"], data[f"{i}_codeword"]
        graph = 1 if word.size == 3 * message.size else 2
        code = LdpcCode(graph, message.size // INFO_COLUMNS[graph], MOST_ROWS[graph])
        cases[f"Code{i}"] = code, message.astype(np.uint8), word
    graphs = [CodeGraph(code).declare(name) for name, (code, _, _) in cases.items()]
    library = build(assemble(graphs, ["encoder.cuh"], map(ENCODE_BITS.format, cases)), quick=True)
    assert len(cases) == 32
    for name, (code, message, word) in cases.items():
        sent = allocate(code.sent_bits)
        launch(library, f"encode_{name}", (1, 1, 1), (code.z, 1, 1), [message, sent])
        np.testing.assert_array_equal(sent, word)


@pytest.mark.parametrize(
    ("code", "snr_db", "iterations", "blocks"),
    [
        (LdpcCode(1, 104, 46), 0.05, 5, 400),
        (LdpcCode(1, 60, 4), 7.0, 10, 500),
        (LdpcCode(2, 52, 22), -0.7, 10, 300),
        (LdpcCode(1, 10, 46), -0.3, 10, 500),
    ],
)
def test_error_rates_match_the_cpu_decoders(code, snr_db, iterations, blocks):
    bits, llr = transmit(code, snr_db, blocks)
    payload, decoded, _ = decode(code, llr, iterations)
    theirs = (~LdpcDecoder(code, iterations).decode(llr).decoded).sum()
    assert 10 <= theirs <= blocks / 2 and (~decoded).sum() <= 1.15 * theirs + 2
    assert not (lost(payload, bits) & decoded).any()


@pytest.mark.parametrize(
    ("code", "snr_db", "iterations"), [(LdpcCode(1, 104, 46), 3.5, 5), (LdpcCode(1, 60, 4), 11, 10)]
)
def test_nothing_is_lost_far_above_the_waterfall(code, snr_db, iterations):
    for extra_db, overconfidence in ((0, 1), (0, 4), (6, 4)):
        bits, llr = transmit(code, snr_db + extra_db, 50)
        payload, decoded, _ = decode(code, llr * overconfidence, iterations)
        assert decoded.all() and not lost(payload, bits).any()


def test_without_early_stop_every_iteration_runs_and_beliefs_hold():
    code = LdpcCode(2, 2, 42)
    bits, llr = transmit(code, 12, USERS)
    payload, decoded, used = decode(code, llr, 255, early_stop=False)
    assert (used == 255).all() and decoded.all() and not lost(payload, bits).any()


def test_a_block_is_independent_of_its_partner():
    code = LdpcCode(1, 60, 4)
    _, llr = transmit(code, 7, 2 * USERS)
    order = np.random.default_rng(0).permutation(len(llr))
    first = decode(code, llr)
    assert len(set(first[2])) > 3
    for shuffled, straight in zip(decode(code, llr[order]), first, strict=True):
        np.testing.assert_array_equal(shuffled, straight[order])


@pytest.mark.parametrize(
    "code", [LdpcCode(1, 3, 4), LdpcCode(2, 7, 4), LdpcCode(1, 10, 46), LdpcCode(1, 60, 4)]
)
def test_noise_and_erasures_are_never_decoded(code):
    scales = np.repeat([0, 0.1, 1, 3, np.nan], USERS * (1 + 40 // code.z))[:, None]
    noise = np.random.default_rng(5).standard_normal((len(scales), code.sent_bits)) * scales
    assert not decode(code, noise)[1].any()
