"""Finds the likely cause when every block of an input fails, by decoding under each guess."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import MODULATIONS, Cell
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.pilot_match import pilot_mismatch
from megastation.kernels.reference import ReferenceKernels
from megastation.kernels.reference.bits import scramble
from megastation.kernels.reference.frame import first_symbol_cell, process_frame
from megastation.report.report import UserReport
from megastation.traffic.cells import CellConfig, load_cell
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot, with_swap
from megastation.traffic.standards import AnyCell, AnyConfig

Samples = NDArray[np.int16]
SWAPPED = "I and Q are swapped in the input"
SHANNON_GAP_DB = 3  # what these codes and decoders need beyond the limit, roughly


def excerpt(cell: AnyCell, frame: Frame) -> Frame:
    """What `likely_cause` needs of a frame whose samples are about to be overwritten."""
    if not isinstance(cell, Cell):
        return frame
    symbols = *cell.pilot_symbols, *cell.symbols("U")[: cell.uplink_user_pilots + 1]
    return replace(frame, iq=frame.iq_of([cell.received_symbols.index(s) for s in symbols]))


def likely_cause(config: AnyConfig, frame: Frame, users: Sequence[UserReport]) -> str | None:
    """A note on why the uplink's `users` lost every block, or None if they did not.

    `frame` is an `excerpt`.
    """
    if users and all(
        user.failed_blocks == 0 and user.block_errors == user.blocks for user in users
    ):
        return f"every block decodes, but none is the true payload: {_wrong_truth(config, frame)}"
    lost = [u.block_errors if u.failed_blocks is None else u.failed_blocks for u in users]
    if not users or lost != [user.blocks for user in users]:
        return None
    if not frame.iq.any():
        cause: str | None = "the samples are all zero"
    elif isinstance(config, CellConfig):
        cause = next(
            (why for why, cell, iq in _guesses(config, frame.iq) if _decodes(cell, iq)), None
        )
    else:
        assert isinstance(frame, Slot)
        cause = _wrong_pilots(config.cell, frame)
    return f"every block failed: {cause or _from_sinr(config.cell, frame, users)}"


def _first_blocks(cell: Cell, iq: Samples) -> NDArray[np.void]:
    short = first_symbol_cell(replace(cell, spatial_streams=None))
    records: NDArray[np.void] = process_frame(ReferenceKernels(short), short, iq).uplink
    return records


def _decodes(cell: Cell, iq: Samples) -> bool:
    """Whether any user's first block decodes. All zeros do not count, as silence gives those."""
    record = _first_blocks(cell, iq)[0]
    words = scramble(record["payload"]) if cell.scrambled else record["payload"]
    return bool((record["decoded"] & words.any(axis=-1)).any())


def _guesses(config: CellConfig, iq: Samples) -> Iterator[tuple[str, Cell, Samples]]:
    """Each possible cause, with the cell and samples that would decode if it were the true one."""
    cell = config.cell
    unshifted = np.maximum(iq, -32767)
    unshifted[:, :, 1::2] *= -1
    yield (
        "the input has no FFT shift, like Agora's files from before August 2022; make it again "
        "with a later Agora, or negate every second sample",
        cell,
        unshifted,
    )
    yield SWAPPED, cell, np.ascontiguousarray(iq[..., ::-1])
    yield "the samples' bytes are in the other order", cell, iq.byteswap()
    changes: list[tuple[str, object]] = [("ul_mcs.modulation", name) for name in MODULATIONS]
    changes += [("ul_mcs.base_graph", graph) for graph in (1, 2)]
    changes += [("agora_branch", name) for name in ("master", "develop")]
    changes += [("ofdm_rx_zero_prefix_bs", offset) for offset in (cell.zero_prefix, 0)]
    tried = {cell}
    for key, value in changes:
        with suppress(ValueError):
            other = load_cell(config.config, {key: value}).cell
            if other not in tried:
                tried.add(other)
                yield f"the input decodes with --set {key}={value}", other, iq


def _wrong_pilots(cell: NrCell, slot: Slot) -> str | None:
    grants = [channel.grant for channel in slot.assignment.pusch]
    mismatch = pilot_mismatch(cell, slot.iq, slot.number, grants)
    if mismatch and not pilot_mismatch(cell, with_swap(cell, slot.iq), slot.number, grants):
        return SWAPPED
    return mismatch


def _wrong_truth(config: AnyConfig, frame: Frame) -> str:
    cell, truth = config.cell, frame.uplink_payload
    if isinstance(cell, Cell) and truth is not None:
        payload = _first_blocks(cell, frame.iq)[0]["payload"]
        if (scramble(payload) == truth[0]).all(axis=-1).any():
            return f"it is with --set wlan_scrambler={str(not cell.scrambled).lower()}"
    return "the truth belongs to another input, or to another of its frames"


def _from_sinr(cell: AnyCell, frame: Frame, users: Sequence[UserReport]) -> str:
    if not (levels := [user.sinr_db for user in users if user.sinr_db is not None]):
        return "no user's signal shows; check that this is the input's cell, and its timing"
    if isinstance(frame, Slot):
        efficiency = min(c.transport.size / c.points for c in frame.assignment.pusch)
    else:
        assert isinstance(cell, Cell) and cell.uplink is not None
        code = cell.uplink.code
        efficiency = cell.uplink.bits_per_point * code.info_bits / code.sent_bits
    needed = 10 * math.log10(2**efficiency - 1) + SHANNON_GAP_DB
    if max(levels) < needed:
        return (
            f"the SINR is {max(levels):z.1f} dB at best, and this modulation and code rate need "
            f"about {needed:z.0f}; a cell or timing that is not the input's lowers it too"
        )
    keys = "mcs, rnti and n_id" if isinstance(cell, NrCell) else "modulation and code rate"
    return f"the SINR of {max(levels):.1f} dB should do, so check the {keys}"
