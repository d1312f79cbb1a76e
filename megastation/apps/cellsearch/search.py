"""The search through a recording: the scheduler runs the scan, and the host follows its peaks."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from megastation.apps.cellsearch.blocks import PEAKS, FoundSsb, find_blocks, peaks_of, same_block
from megastation.apps.cellsearch.cells import FoundCell, cells_of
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
_USUAL_SAMPLES = 1 << 23  # this many are searched by default, even if they outlast that period
_SHORT = 1 << 19  # samples; a search this short that finds nothing is repeated more thoroughly
_PIECE, _PIECES = 14, 64  # a piece's length in the longest symbols, and the pieces held at once
_MOST_RATE = 4e9


@dataclass(frozen=True)
class Found:
    cells: list[FoundCell]
    undecoded: list[tuple[FoundSsb, float | None]]  # each with its capture's centre
    captures: Sequence[Recording]
    spacings: tuple[float, ...]
    samples: int  # that were searched
    pool: str
    is_swapped: bool = False  # I and Q

    def to_dict(self) -> dict[str, Any]:
        rate, centres = self.captures[0].sample_rate, {each.centre for each in self.captures}
        cells = [cell.to_dict() for cell in self.cells]
        for place in (cell["ssb"] for cell in cells):
            place["global_sample"] = self._global(place["pss_sample"])
        return {
            "format": FORMAT,
            "cells": cells,
            "undecoded": [undecoded_entry(*each) for each in self.undecoded],
            "sample_rate_hz": rate,
            "frequency_hz": centres.pop() if len(centres) == 1 else None,
            "iq_swapped": self.is_swapped,
            "length_ms": 1e3 * sum(each.length for each in self.captures) / rate,
            "searched_ms": 1e3 * self.samples / rate,
            "searched_spacings_khz": [round(spacing / 1e3) for spacing in self.spacings],
            "pool": self.pool,
        }

    def _global(self, sample: int) -> int:
        begun = [each for each in self.captures if each.start <= sample] or self.captures[:1]
        return sample - begun[-1].start + begun[-1].global_start


def undecoded_entry(block: FoundSsb, centre: float | None) -> dict[str, Any]:
    return {
        "pci": block.reception.cell_id,
        "spacing_khz": round(block.spacing / 1e3),
        "offset_hz": round(block.hertz),
        "frequency_hz": None if centre is None else round(centre + block.hertz),
        "pss_sample": round(block.sample),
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
    recording: Recording | Sequence[Recording],
    spacing: float | None = None,
    seconds: float | None = None,
    progress: Callable[[float], None] = lambda share: None,
    insist: bool = True,
    **pool: Any,
) -> Found:
    """The cells in the first `seconds` at each centre, of a recording or of a file's captures.

    With `insist`, a search that finds nothing is repeated with I and Q swapped, and then, if it is
    short, with a lower threshold (`bar`).
    """
    captures = [recording] if isinstance(recording, Recording) else recording
    if seconds is not None and not seconds > 0:
        raise ValueError(f"the duration is {1e3 * seconds:g} ms; it must be positive")
    rate = captures[0].sample_rate
    spacings = {each.centre: _spacings(each, spacing) for each in captures}
    scanned = tuple(sorted({each for some in spacings.values() for each in some}))
    most = max(LONGEST_PERIOD * rate, _USUAL_SAMPLES) if seconds is None else seconds * rate
    left, counts = dict.fromkeys(spacings, most), []
    for capture in captures:
        counts.append(math.ceil(min(capture.length, max(left[capture.centre], 0))))
        left[capture.centre] -= counts[-1]
    total, symbol = sum(counts), math.ceil(rate / scanned[0])
    step, margin = _PIECE * symbol, 10 * symbol
    length = step + symbol

    def blocks_of(capture: Recording, count: int, done: int, bar: float) -> Iterator[FoundSsb]:
        starts = range(-symbol // 4, count, step) if count else range(0)
        for group in (starts[i : i + _PIECES] for i in range(0, len(starts), _PIECES)):
            first = group[0] - margin
            samples = capture.padded(first, group[-1] + length + margin)
            scale = max(float(np.abs(samples.view(np.float32)).max()), 1e-30)
            samples /= scale  # or the fourth powers of some samples would overflow float32
            pieces = ({"piece": {"iq": samples[s - first :][:length], "bar": bar}} for s in group)
            peaks = []
            for start, output in zip(group, engine.stream(pieces), strict=True):
                for each in spacings[capture.centre]:
                    peaks += peaks_of(output[str(each)]["peaks"], each, start - first)
                progress((done + min(start + step, count)) / total)
            for block in find_blocks(samples, rate, peaks):
                yield block.placed(capture.start + first, scale)

    def look(bar: float, is_swapped: bool) -> Found:
        heard: dict[float | None, list[FoundSsb]] = {centre: [] for centre in spacings}
        for capture, count, done in zip(captures, counts, accumulate([0, *counts]), strict=False):
            blocks = heard[capture.centre]
            for block in blocks_of(capture.swapped() if is_swapped else capture, count, done, bar):
                if not any(b.reception.ssb and same_block(b, block, rate) for b in blocks[-256:]):
                    blocks.append(block)
        found = {centre: cells_of(blocks, centre) for centre, blocks in heard.items()}
        ranked = sorted((c for cells, _ in found.values() for c in cells), key=lambda c: -c.power)
        cells = [cell for i, cell in enumerate(ranked) if not any(map(cell.is_same, ranked[:i]))]
        undecoded = [(block, centre) for centre, (_, rest) in found.items() for block in rest]
        return Found(cells, undecoded, captures, scanned, total, engine.pool_name, is_swapped)

    with Engine(_program(rate, scanned, length), **pool) as engine:
        found = look(QUICK, False)
        if insist and not found.cells and (other := look(QUICK, True)).cells:
            return other
        if insist and total <= _SHORT and not (found.cells or found.undecoded):
            return look(THOROUGH, False)
    return found
