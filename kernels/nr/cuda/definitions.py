"""What the source files take as given: a cell's constants, its tables and the control's structs."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np

from megastation.kernels import verdict
from megastation.kernels.code import MOST_ROWS, LdpcCode
from megastation.kernels.cuda import plan as copies
from megastation.kernels.cuda.graph import CodeGraph
from megastation.kernels.cuda.layouts import SECTOR
from megastation.kernels.cuda.uplink import LLR_CLIP as DECODER_CLIP
from megastation.kernels.interface import round_up
from megastation.kernels.nr import (
    bands,
    doppler,
    estimation,
    grant,
    interference,
    interpolation,
    receive,
    records,
    samples,
    slot,
    spreading,
    tables,
    tracking,
)
from megastation.kernels.nr.capacity import MOST_BITS, DirectionCapacity
from megastation.kernels.nr.crc import powers
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.slot import SlotPlan
from megastation.kernels.nr.tables import MOST_Z
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE

Constants = dict[str, bool | int | float]
CHUNK = 8  # antennas that pass through shared memory together
THREADS = {"DESPREAD": 128, "DELAY": 256, "FILTER": 288, "NOISE": 192, "MOTION": 64, "TRACK": 448}
GOLD_WORDS = 1024  # that one table of a seed's sequence has
WORD_BYTES = 1056  # of the longest code block
GRAPHS = {
    graph: CodeGraph(LdpcCode(graph, MOST_Z, rows), True) for graph, rows in MOST_ROWS.items()
}
LIFTING = """struct Lifting {
  int z, rows, total_may_decide;
  float most_doubt;
  short shifts[384];
};
__shared__ Lifting lifting;"""

# The reference's own constants, under their own names.
_SHARED: dict[ModuleType, str] = {
    bands: "SUBBAND MARGIN WINDOW",
    copies: "COPY_THREADS COPY_EACH COPY_STRETCH",
    doppler: "ALIAS_MARGIN LEAST_CORRELATION LEAST_RATIO MOST_RATIO SPAN_ERROR",
    estimation: "SNR_TOLERANCE HIDDEN_ABOVE LEAST_SAMPLES LEAST_UNEXPLAINED",
    grant: "PRB MOST_DMRS MOST_LAYERS",
    interference: "MOST_INTERFERERS ROUNDS POWER_STEPS LEAST_LEFT DEEPEST_NULL PROJECTED "
    "ALIKE_FROM",
    interpolation: "DELAY_STEP DELAY_BINS ZERO_BIN LONGEST_LOOK MOST_LOOKS QUIET_RUN NOISE_BELOW "
    "LEAST_UNLIKE PATH_ABOVE UNSEEN_PATHS LEAST_SNR MOST_SNR ASSUMED_SNR ASSUMED_DECAY FEW_PILOTS "
    "DECAY_IF_FEW EARLY_FALL IGNORED_POWER NODE_STEP MOST_NODES",
    receive: "LEAST_NOISE LEAST_LOADING ERROR_MARGIN",
    samples: "WINDOW_ROWS PREFIX_PIECES",
    slot: "LLR_CLIP SOFT_CLIP",
    spreading: "PHASES_IN_A_WORD",
    tracking: "TURN_STEP TURN_STEPS USUAL_TURN LEAST_EVIDENCE LARGEST_POWER LEAST_DOUBT "
    "HEARD_BELOW",
    verdict: "LLR_SCALE EVIDENCE_BITS LEAST_DOUBT_BITS",
}


def structs(plan: SlotPlan) -> list[str]:
    names: dict[Any, str] = {
        records.SIZES: "Sizes",
        records.USER: "User",
        records.PAIR: "Pair",
        records.BAND: "Band",
        records.MEASURED: "Measured",
        plan.control: "Control",
    }
    types = {np.dtype(np.int32): "int", np.dtype(np.float32): "float", **names}

    def member(name: str, kind: np.dtype[Any]) -> str:
        return f"  {types[kind.base]} {name}{''.join(f'[{n}]' for n in kind.shape)};"

    return [
        "\n".join([f"struct {name} {{", *(member(n, kind[n]) for n in kind.names), "};"])
        for kind, name in names.items()
    ]


def most_of(side: DirectionCapacity, name: str) -> int:
    """The largest value of a field of `Sizes`, over the parts."""
    return max((getattr(sizes, name) for sizes in side.parts), default=records.SLACK)


@cache
def _shifts(codes: Sequence[LdpcCode]) -> Any:
    shifts = ([n for row in CodeGraph(code, True).all_rows() for _, n in row] for code in codes)
    entries = [
        [verdict.total_may_decide(code), *own] for code, own in zip(codes, shifts, strict=True)
    ]
    return tables.by_code(codes, entries)


def cell_tables(plan: SlotPlan) -> tuple[bytes, Constants]:
    """The cell's read-only tables as one block of bytes, and each one's offset in it."""
    most, sides = plan.capacity, (plan.capacity.up, plan.capacity.down)
    points = min(max(most_of(side, "points") for side in sides), most.most_points)
    stretches = points * MOST_BITS // (tables.WORD * GOLD_WORDS) + 1
    payload = min(max(most_of(side, "payload") for side in sides), most.most_points)
    arrays = {
        "TURNS": tables.turns_by_slot(plan.cell),
        "EDGES": np.array([0, *(part.stop for part in plan.parts)], np.int32),
        "DELAYS": interpolation.delay_turns(),
        "NODES": tables.bases()[0],
        "BASES": tables.bases()[1],
        "FIXED": tables.fixed_words(stretches * GOLD_WORDS + 2),
        "SEEDED": tables.seeded_words(GOLD_WORDS),
        "JUMPS": tables.jumps(stretches + 1, GOLD_WORDS),
        "CODES": _shifts(tuple(dict.fromkeys(most.up.codes + most.down.codes))),
        "SHORT_CRC": powers("16", 8 * WORD_BYTES),
        "BLOCK_CRC": powers("24B", 8 * WORD_BYTES),
        "LONG_CRC": powers("24A", 8 * payload + 24),
    }
    content, offsets = bytearray(), Constants()
    for name, array in arrays.items():
        offsets[f"{name}_TABLE"] = len(content)
        content += array.tobytes().ljust(round_up(array.nbytes, SECTOR), b"\0")
    return bytes(content), offsets


def transform_size(plan: SlotPlan) -> int:
    carrier = plan.cell.carrier
    return carrier.subcarriers if plan.cell.input == "grid" else carrier.fft_size


def far_words() -> int:
    return max(graph.words.far for graph in GRAPHS.values()) * MOST_Z


def cell_constants(plan: SlotPlan, keep_symbols: bool) -> Constants:
    cell, most, size, csi_rs = plan.cell, plan.capacity, transform_size(plan), plan.cell.csi_rs
    is_grid, subcarriers = cell.input == "grid", cell.carrier.subcarriers
    scale = size if is_grid else 1  # which `quantise` divides out
    return {
        **{
            name: getattr(module, name)
            for module, names in _SHARED.items()
            for name in names.split()
        },
        **{f"{name}_THREADS": count for name, count in THREADS.items()},
        **dict(zip(("BINS_FOR_FOUR", "BINS_FOR_EIGHT"), interpolation.BINS_FOR_NODES, strict=True)),
        **{
            f"{name}_{field.upper()}": most_of(side, field)
            for name, side in (("UP", most.up), ("DOWN", most.down))
            for field in ("llrs", "blocks", "code_bits")
        },
        "ANTENNAS": cell.antennas,
        "SYMBOLS": SYMBOLS,
        "SUBCARRIERS": subcarriers,
        "DC": subcarriers // 2,
        "FFT_SIZE": size,
        "SAMPLES": cell.samples,
        "FIRST_BIN": 0 if is_grid else size - subcarriers // 2,
        "CYCLIC_PREFIX": cell.samples - size,
        "ZERO_PREFIX": 0,
        "IS_GRID": is_grid,
        "IS_GIVEN": cell.beams_from == "channel",
        "PARTS": len(plan.parts),
        "WIDTH": most.width,
        "PAIRS": most.lists.pairs,
        "PIECES": most.lists.pieces,
        "OCCASIONS": most.occasions,
        "PILOT_ROWS": most.pilot_rows,
        "UP_USERS": max(most.up.users, 1),
        "UP_ROWS": max(most.up.rows, 1),
        "LAYERS": max(most.up.rows, most.down.rows),
        "CHUNK": CHUNK,
        "GOLD_WORDS": GOLD_WORDS,
        "WORD_BYTES": WORD_BYTES,
        "FAR_WORDS": far_words(),
        "CSI_RS_SYMBOL": csi_rs.symbol if csi_rs else -1,
        "CSI_RS_SUBCARRIER": csi_rs.subcarrier if csi_rs else 0,
        "CSI_RS_STEP": grant.PRB // csi_rs.density if csi_rs else 1,
        "CSI_RS_ID": csi_rs.n_id if csi_rs else 0,
        "ROUNDING_NOISE": samples.rounding_noise(cell),
        "UNEQUAL_ABOVE": interference.unequal_above(cell.antennas),
        "UNHEARD_VARIANCE": UNHEARD_VARIANCE,
        "GAIN_SCALE": float(scale),
        "LOUDEST_LEVEL": samples.loudest_level(cell) * scale**2,
        "FOLLOWS": bool(cell.interpolate_time),
        "KEEP_SYMBOLS": bool(keep_symbols),
        "MAY_SPREAD": most.may_spread,
        "MAY_HAVE_UCI": most.may_have_uci,
        "HARQ": bool(cell.harq),
        "ITERATIONS": cell.iterations,
        "EARLY_STOP": bool(cell.early_stop),
        "DECODER_CLIP": DECODER_CLIP,
    }
