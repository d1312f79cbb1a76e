"""What packets do not state: how their samples are compressed, and the subcarrier spacing."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr.compression import WIDTHS, Compression
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.oran.sections import Section, method_name, user_sections
from megastation.traffic.oran.transport import Message

CARRIERS = {  # the PRBs of each bandwidth, by numerology: TS 38.104 5.3.2
    0: (15, 25, 52, 79, 106, 133, 160, 188, 216, 242, 270),
    1: (11, 24, 38, 51, 65, 78, 92, 106, 119, 133, 162, 189, 217, 245, 273),
    2: (11, 18, 24, 31, 38, 44, 51, 58, 65, 79, 93, 107, 121, 135, 66, 132, 264),
    3: (32, 66, 132, 264),
    4: (),
}
_USUAL_WIDTHS = 8, 9, 12, 14, 16
_STATIC = [Compression(has_exponent, width) for has_exponent in (True, False) for width in WIDTHS]


class SectionLayout(NamedTuple):
    """How U-plane sections are read."""

    static: Compression | None  # None where each has a header that names its own

    @property
    def name(self) -> str:
        return self.static.name if self.static else "compression_header=true"


def _has_exponents(section: Section) -> bool:
    """Whether the exponents look valid.

    The upper half of their bytes is reserved, but other compression methods use it.
    """
    size = section.compression.prb_bytes
    return not section.compression.has_exponent or max(section.data[::size]) < 16


def find_layout(
    messages: Sequence[Message],
    compression: Compression | None = None,
    has_header: bool | None = None,
    prbs: int | None = None,
) -> SectionLayout:
    """The layout under which these U-plane messages parse, within what the arguments say."""
    statics = [] if has_header else [compression] if compression else _STATIC
    layouts = [*map(SectionLayout, statics), *[SectionLayout(None)] * (has_header is not False)]
    parsed = {
        layout: [(m, found) for m in messages if (found := user_sections(m, layout.static))]
        for layout in layouts
    }

    def keep_best(score: Callable[[SectionLayout], float]) -> None:
        best = max(map(score, layouts))
        layouts[:] = [layout for layout in layouts if score(layout) == best]

    def filled(layout: SectionLayout, spare: int) -> int:
        header = 4 if layout.static else 6
        rests = (len(m.body) - sum(header + len(s.data) for s in f) for m, f in parsed[layout])
        return sum(rest <= spare for rest in rests)

    def share(test: Callable[[Section], bool]) -> Callable[[SectionLayout], float]:
        return lambda layout: float(np.mean([test(s) for _, f in parsed[layout] for s in f])) > 0.9

    sizes = {prbs} if prbs else {size for each in CARRIERS.values() for size in each}
    keep_best(lambda layout: max(filled(layout, 0), filled(layout, 3) - 0.5))
    if filled(layouts[0], 0) <= len(messages) / 2:
        _check_method(messages)
    if filled(layouts[0], 3) <= len(messages) / 2:
        raise ValueError(_why_none(messages, compression, has_header))
    keep_best(share(_has_exponents))
    keep_best(share(lambda s: not s.is_whole or s.prbs.stop in sizes))
    keep_best(share(lambda s: s.compression.width in _USUAL_WIDTHS))
    if len(layouts) > 1:
        names = " or ".join(layout.name for layout in layouts)
        raise ValueError(f"its U-plane could be {names}; say which, as in --set compression=bfp9")
    if not (compression or share(_has_exponents)(layouts[0])):
        raise ValueError(
            f"its U-plane has the size of {layouts[0].name}, but not its exponents. Block scaling "
            "and mu-law are not read; if it is neither, say so with --set compression=..."
        )
    return layouts[0]


def _check_method(messages: Sequence[Message]) -> None:
    """Refuse messages whose compression header, if they have one, names an unsupported method."""
    header, count = Counter(bytes(message.body[4:6]) for message in messages).most_common(1)[0]
    if header[1:] == b"\0" and 2 <= header[0] & 15 <= 6 and count > len(messages) / 2:
        raise ValueError(f"its U-plane uses {method_name(header[0])}, which is not read")


def _why_none(
    messages: Sequence[Message], compression: Compression | None, has_header: bool | None
) -> str:
    if compression or has_header is not None:
        try:
            return f"its U-plane does not parse as was set, but as {find_layout(messages).name}"
        except ValueError:
            pass
    return "its U-plane parses neither as block floating point nor as uncompressed, at any width"


class Beat(NamedTuple):
    """When a symbol's first packet came."""

    time: float
    subframe: int  # counted on through the frames
    slot: int
    symbol: int


def find_numerologies(beats: Sequence[Beat], prbs: int | None) -> Sequence[int]:
    """The numerologies that fit the slots' numbers, their pace and the carrier's size."""
    highest = sorted(beat.slot for beat in beats)[-1 - len(beats) // 50]  # but for damaged ones
    possible = [each for each in CARRIERS if highest < 1 << each]
    by_subframe: dict[int, set[int]] = {}
    for beat in beats:
        by_subframe.setdefault(beat.subframe, set()).add(beat.slot)
    if not possible:
        return ()
    lowest = min(possible)
    if len(by_subframe) > 2 and (paced := _by_pace(beats, possible)) is not None:
        return [paced]
    # A sender that used only the first slots of three subframes in a row would be strange.
    full = {subframe for subframe, slots in by_subframe.items() if len(slots) == 1 << lowest}
    if any({subframe + 1, subframe + 2} <= full for subframe in full):
        return [lowest]
    sized = [each for each in possible if prbs in CARRIERS[each]] or possible
    return sized if (paced := _by_pace(beats, sized)) is None else [paced]


def _by_pace(beats: Sequence[Beat], possible: Collection[int]) -> int | None:
    """The numerology whose pace the packets keep; None for bursts or made-up times."""
    times, subframes, slots, symbols = np.array(beats).T
    errors = {}
    for numerology in possible:
        nominal = 1e-3 * (subframes + (slots + symbols / SYMBOLS) / (1 << numerology))
        late = times - times[0] - nominal
        errors[numerology] = float(np.quantile(abs(late - np.median(late)), 0.75))
    best, *others = sorted(errors, key=lambda numerology: errors[numerology])
    is_close = errors[best] < 1e-3 / (1 << best) / SYMBOLS and len(beats) > 3
    return best if is_close and all(errors[n] > 3 * errors[best] + 1e-6 for n in others) else None
