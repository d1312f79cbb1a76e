"""The search through a recording: the scheduler runs the scan, and the host follows its peaks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from megastation.apps.cellsearch.blocks import PEAKS, Block, find_blocks, peaks_of, same_block
from megastation.apps.cellsearch.cells import Cell, cells_of
from megastation.apps.cellsearch.offset import FR2_START
from megastation.apps.common.engine import Engine
from megastation.kernels.interface import Fields
from megastation.kernels.nr.control import ssb
from megastation.kernels.nr.control.scan import QUICK, THOROUGH, scan
from megastation.traffic.radio.recording import Recording
from megastation.workloads.pipeline import Pipeline

FORMAT = 1
SPACINGS = tuple(15e3 * 2**numerology for numerology in ssb.NUMEROLOGIES)
LONGEST_PERIOD = 0.165  # seconds; a cell's bursts, of 5 ms, are at most 160 ms apart
_USUAL_SAMPLES = 1 << 23  # so many are searched by default, even if they last longer than that
_SHORT = 1 << 19  # samples; a search of so few that finds nothing is repeated more thoroughly
_PIECE, _PIECES = 14, 64  # the longest symbols in a piece, and pieces that are held at once
_MOST_RATE = 4e9


@dataclass(frozen=True)
class Found:
    cells: list[Cell]
    undecoded: list[Block]
    recording: Recording
    spacings: tuple[float, ...]
    samples: int  # that were searched
    pool: str

    def to_dict(self) -> dict[str, Any]:
        rate = self.recording.sample_rate
        return {
            "format": FORMAT,
            "cells": [cell.to_dict() for cell in self.cells],
            "undecoded": [
                {
                    "pci": block.reception.cell_id,
                    "spacing_khz": round(block.spacing / 1e3),
                    "offset_hz": round(block.hertz),
                    "pss_sample": round(block.sample),
                }
                for block in self.undecoded
            ],
            "sample_rate_hz": rate,
            "frequency_hz": self.recording.centre,
            "length_ms": 1e3 * self.recording.length / rate,
            "searched_ms": 1e3 * self.samples / rate,
            "searched_spacings_khz": [round(spacing / 1e3) for spacing in self.spacings],
            "pool": self.pool,
        }


def _spacings(recording: Recording, wanted: float | None) -> tuple[float, ...]:
    rate, centre = recording.sample_rate, recording.centre
    if wanted is not None and wanted not in SPACINGS:
        raise ValueError(f"an SSB's spacing is 15, 30, 120 or 240 kHz, not {wanted / 1e3:g}")
    if centre is not None and not 0 < centre < math.inf:
        raise ValueError(f"the centre frequency is {centre:g} Hz; it must be positive")
    # Below FR2 all are tried, since a millimetre-wave cell may be recorded after a mixer.
    allowed = (wanted,) if wanted else SPACINGS[2 if centre and centre >= FR2_START else 0 :]
    if not ssb.SUBCARRIERS * allowed[0] <= rate <= _MOST_RATE:
        raise ValueError(
            f"the sample rate is {rate:g} Hz; for an SSB at {allowed[0] / 1e3:g} kHz it must be "
            f"from {ssb.SUBCARRIERS * allowed[0]:g} to {_MOST_RATE:g}"
        )
    return tuple(spacing for spacing in allowed if ssb.SUBCARRIERS * spacing <= rate)


def _scan(piece: Fields, sample_rate: float, spacing: float) -> Fields:
    return {"peaks": scan(piece["iq"], sample_rate, spacing, PEAKS, piece["bar"])}


def _program(sample_rate: float, spacings: tuple[float, ...], length: int) -> Pipeline:
    pipeline = Pipeline(seconds=length / sample_rate)
    piece = pipeline.load("piece", iq=(np.complex64, (length,)), bar=(np.float32, ()))
    for spacing in spacings:
        pipeline.strand()
        function = partial(_scan, sample_rate=sample_rate, spacing=spacing)
        peaks = pipeline.step("PssScan", function, piece, peaks=(np.float64, (PEAKS, 4)))
        pipeline.store(str(spacing), peaks)
    return pipeline


def search(
    recording: Recording,
    spacing: float | None = None,
    seconds: float | None = None,
    progress: Callable[[float], None] = lambda share: None,
    insist: bool = True,
    **pool: Any,
) -> Found:
    """The cells in the first `seconds`. Without `insist`, it never looks twice."""
    rate, spacings = recording.sample_rate, _spacings(recording, spacing)
    if seconds is not None and not seconds > 0:
        raise ValueError(f"the duration is {1e3 * seconds:g} ms; it must be positive")
    most = max(LONGEST_PERIOD * rate, _USUAL_SAMPLES) if seconds is None else seconds * rate
    total, symbol = math.ceil(min(recording.length, most)), math.ceil(rate / spacings[0])
    step, margin = _PIECE * symbol, 10 * symbol
    length, starts = step + symbol, range(-symbol // 4, total, step)

    def blocks_of(engine: Engine, bar: float) -> Iterator[Block]:
        for group in (starts[i : i + _PIECES] for i in range(0, len(starts), _PIECES)):
            first = group[0] - margin
            samples = recording.padded(first, group[-1] + length + margin)
            scale = max(float(np.abs(samples.view(np.float32)).max()), 1e-30)
            samples /= scale  # or float32 could not hold the fourth power of some
            pieces = ({"piece": {"iq": samples[s - first :][:length], "bar": bar}} for s in group)
            peaks = []
            for start, output in zip(group, engine.stream(pieces), strict=True):
                for each in spacings:
                    peaks += peaks_of(output[str(each)]["peaks"], each, start - first)
                progress(min((start + step) / total, 1))
            yield from (block.placed(first, scale) for block in find_blocks(samples, rate, peaks))

    blocks: list[Block] = []
    with Engine(_program(rate, spacings, length), **pool) as engine:
        for bar in (QUICK, THOROUGH) if insist and total <= _SHORT else (QUICK,):
            for block in blocks_of(engine, bar):
                if not any(b.reception.ssb and same_block(b, block, rate) for b in blocks[-256:]):
                    blocks.append(block)
            if blocks:
                break
        name = engine.pool_name
    return Found(*cells_of(blocks, recording.centre), recording, spacings, total, name)
