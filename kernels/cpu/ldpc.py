"""The encoder and the decoder by themselves, with NumPy arrays in and out."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.code import LdpcCode
from megastation.kernels.cpu.call_table import CallTable, Step
from megastation.kernels.cpu.decoder import Decoder, SoftBits
from megastation.kernels.cpu.encoder import Encoder
from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.interface import Bytes, Place, aligned_bytes
from megastation.kernels.verdict import LLR_SCALE


class Decoded(NamedTuple):
    bits: Bytes  # [block][information bit]
    decoded: NDArray[np.bool_]  # each block's verdict
    iterations: Bytes


def _check_shape(name: str, array: NDArray[Any], bits: int) -> None:
    if array.ndim != 2 or array.shape[1] != bits or not len(array):
        raise ValueError(f"{name} has the shape {array.shape}; it must be (1 or more, {bits})")


def _places(spaces: tuple[Bytes, ...]) -> list[Place]:
    return [Place(index, 0, space.size) for index, space in enumerate(spaces)]


def _run(step: Step, spaces: tuple[Bytes, ...], workspace_bytes: int) -> None:
    chain = CallTable([[step]], _places(spaces), workspace_bytes)
    chain(aligned_bytes(workspace_bytes), spaces, np.zeros(1))


class LdpcEncoder:
    def __init__(self, code: LdpcCode, width: int | None = None) -> None:
        self.code = code
        width, size = Machine.host(width).width, -(-code.info_bits // 8)
        self._encoder = Encoder(width, code, size, code.sent_bits, scrambled=False)

    def encode(self, bits: NDArray[np.integer]) -> Bytes:
        """[block][information bit] to [block][sent bit]."""
        _check_shape("bits", bits, self.code.info_bits)
        encoder, blocks = self._encoder, len(bits)
        sliced = aligned_bytes(encoder.result_bytes(blocks))
        spaces = np.packbits(bits, axis=1, bitorder="little").ravel(), sliced
        _run(encoder.step(blocks, *_places(spaces)), spaces, encoder.workspace_bytes)
        slices = sliced.reshape(-1, 1, encoder.slice_bytes)[..., : self.code.sent_bits]
        words = np.unpackbits(slices, axis=1, bitorder="little")
        return words.reshape(-1, self.code.sent_bits)[:blocks]


class LdpcDecoder:
    """`blocks` is the count of blocks in a call that the decoder is tuned for.

    `soft` may give the input's layout instead. Results depend on neither.
    """

    def __init__(
        self,
        code: LdpcCode,
        iterations: int = 5,
        early_stop: bool = True,
        width: int | None = None,
        blocks: int = 16,
        soft: SoftBits | None = None,
    ) -> None:
        self.code = code
        machine = Machine.host(width)
        self._soft = soft or SoftBits.plan(machine, code, blocks, code.sent_bits)
        self._bytes = -(-code.info_bits // 8)
        self._decoder = Decoder(
            machine,
            code,
            self._soft,
            self._bytes,
            iterations=iterations,
            early_stop=early_stop,
            scrambled=False,
        )
        self._prepared = lru_cache(maxsize=4)(self._prepare)

    def decode(self, llr: NDArray[np.floating]) -> Decoded:
        """`llr` is ln(P(0) / P(1)) as [block][sent bit]. A NaN counts as an erasure."""
        _check_shape("llr", llr, self.code.sent_bits)
        largest = LLR_CLIP / LLR_SCALE
        counts = np.rint(np.nan_to_num(np.clip(llr, -largest, largest)) * LLR_SCALE)
        packed, decoded, used = self.decode_packed(self._soft.pack(counts), len(llr))
        bits = np.unpackbits(packed, axis=1, bitorder="little")
        return Decoded(bits[:, : self.code.info_bits], decoded, used)

    def decode_packed(self, soft: Bytes, blocks: int) -> tuple[Bytes, NDArray[np.bool_], Bytes]:
        """From soft bits in the decoder's layout to [block][byte], verdicts and iterations.

        They are read in place, and a cache line after the last must be readable.
        """
        packed = np.empty((blocks, self._bytes), np.uint8)
        used, decoded = np.empty((2, blocks), np.uint8)
        chain, heard = self._prepared(blocks)
        spaces = soft, heard, packed.reshape(-1), used, decoded
        chain(aligned_bytes(self._decoder.workspace_bytes), spaces, np.zeros(1))
        return packed, decoded.view(np.bool_), used

    def _prepare(self, blocks: int) -> tuple[CallTable, Bytes]:
        """The chain for so many blocks, and its `heard` input, which marks none as silent."""
        batch, batch_bytes = self._soft.batch, self._soft.batch_bytes
        reach = (blocks - 1) // batch * batch_bytes + batch * self.code.sent_bits + LINE
        sizes = dict.fromkeys(("soft", "heard", "payload", "used", "decoded"), blocks)
        sizes |= {"soft": reach, "payload": blocks * self._bytes}
        places = {name: Place(space, 0, size) for space, (name, size) in enumerate(sizes.items())}
        step = self._decoder.step(blocks=blocks, **places)
        chain = CallTable([[step]], list(places.values()), self._decoder.workspace_bytes)
        return chain, np.ones(blocks, np.uint8)
