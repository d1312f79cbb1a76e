"""What one direction of a fronthaul carries, worked out from its messages."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from megastation.kernels.nr.compression import UNCOMPRESSED, Compression
from megastation.kernels.nr.grant import MOST_PRBS
from megastation.traffic.oran.inference import (
    CARRIERS,
    Beat,
    SectionLayout,
    find_layout,
    find_numerologies,
)
from megastation.traffic.oran.options import Options, address_name
from megastation.traffic.oran.sections import MIXED, control_of, user_sections
from megastation.traffic.oran.transport import Message

Key = TypeVar("Key")

SUBFRAMES = 2560  # after which the frame numbers repeat
_SAMPLED, _MOST_BEATS, _MOST_REMEMBERED = 64, 2000, 4096


class PrachFilter:
    """Some radios leave the U-plane's filter at 0 for PRACH, and then only the C-plane tells."""

    def __init__(self) -> None:
        self._sections: dict[tuple[int, ...], bool] = {}  # whether each that was announced is PRACH
        self._prach_streams: set[int] = set()
        self._data_streams: set[int] = set()

    def announce(self, message: Message, kind: int, ids: Iterable[int]) -> bool:
        """Note a C-plane message, and return whether it is PRACH's."""
        is_prach = kind == MIXED and message.filter > 0
        (self._prach_streams if is_prach else self._data_streams).add(message.eaxc)
        for id in ids if message.eaxc in self._prach_streams else ():
            self._sections[message.eaxc, message.frame, message.subframe, message.slot, id] = (
                is_prach
            )
        while len(self._sections) > _MOST_REMEMBERED:
            del self._sections[next(iter(self._sections))]
        return is_prach

    def is_prach(self, message: Message) -> bool:
        if message.filter or message.eaxc not in self._prach_streams:
            return bool(message.filter)
        id = message.body[0] << 4 | message.body[1] >> 4
        key = message.eaxc, message.frame, message.subframe, message.slot, id
        return self._sections.get(key, message.eaxc not in self._data_streams)

    def may_be_in(self, eaxc: int) -> bool:
        return eaxc in self._prach_streams

    @property
    def own_streams(self) -> set[int]:
        return self._prach_streams - self._data_streams


class SurveyedDirection(NamedTuple):
    """One direction's data. `prbs` is the highest that is used, if the packets say no more."""

    is_downlink: bool
    radio: bytes | None
    streams: tuple[int, ...]
    layout: SectionLayout
    compression: Compression  # one that holds every section's values exactly
    prbs: int
    numerology: int | None
    candidates: tuple[int, ...] = ()  # the numerologies that fit, if that is None


class _Radio:
    def __init__(self) -> None:
        self.prach = PrachFilter()
        self.streams = Counter[int]()
        self.samples: dict[tuple[int, int, bytes], Message] = {}  # one of each shape
        self.shapes = Counter[tuple[int, int, bytes]]()
        self.beats: dict[tuple[int, int, int], Beat] = {}
        self.announced = Counter[int]()  # C-plane messages, by the end of their PRBs
        self.latest = 0


class CaptureSurvey:
    def __init__(self, is_downlink: bool, options: Options) -> None:
        self._is_downlink, self._options = is_downlink, options
        self._radios: dict[bytes, _Radio] = {}
        self.others = Counter[str]()  # messages that are not this direction's data, by kind

    def add(self, message: Message) -> None:
        if self._options.radio not in (None, message.radio):
            self.others["another radio's"] += 1
            return
        if not (radio := self._radios.get(message.radio)):
            radio = self._radios[message.radio] = _Radio()
        if message.is_control:
            self.others["C-plane"] += 1
            if (control := control_of(message)) and message.is_downlink == self._is_downlink:
                ids = (section.id for section in control.sections)
                if control.sections and not radio.prach.announce(message, control.type, ids):
                    ends = (s.first_prb + s.step * (s.prbs - 1) + 1 for s in control.sections)
                    radio.announced[max(ends)] += 1
        elif message.is_downlink != self._is_downlink:
            self.others["downlink U-plane" if message.is_downlink else "uplink U-plane"] += 1
        elif radio.prach.is_prach(message):
            self.others["PRACH"] += 1
        else:
            radio.streams[message.eaxc] += 1
            shape = message.eaxc, len(message.body), bytes(message.body[1:4])
            if shape not in radio.samples and len(radio.samples) < _MOST_REMEMBERED:
                radio.samples[shape] = message._replace(body=memoryview(bytes(message.body)))
            if shape in radio.samples:
                radio.shapes[shape] += 1
            if len(radio.beats) < _MOST_BEATS:
                subframe = 10 * message.frame + message.subframe
                radio.latest += (subframe - radio.latest + 1280) % SUBFRAMES - 1280
                place = radio.latest, message.slot, message.symbol
                radio.beats.setdefault(place, Beat(message.time, *place))

    @property
    def radios(self) -> list[bytes]:
        """The addresses of the radios that have data in this direction."""
        return _common({address: radio.streams.total() for address, radio in self._radios.items()})

    def link(self, address: bytes | None = None) -> SurveyedDirection:
        """A radio's link. A `ValueError` has a clause about "it": the capture or the traffic."""
        options, side = self._options, "downlink" if self._is_downlink else "uplink"
        if not self.radios:
            held = ", ".join(f"{count:,} {kind}" for kind, count in self.others.items())
            raise ValueError(
                f"it has no {side} U-plane data" + f", only {held} messages" * bool(held)
            )
        if address is None and len(self.radios) > 1:
            names = ", ".join(map(address_name, self.radios))
            raise ValueError(f"it has the radios {names}; choose one with --set ru_address=...")
        radio = self._radios[address := self.radios[0] if address is None else address]
        # In the downlink, a stream may carry only the SSB.
        known = sorted(radio.streams if self._is_downlink else _common(radio.streams))
        seen = [eaxc for eaxc in known if eaxc not in radio.prach.own_streams] or known
        streams = options.eaxc or tuple(seen)
        shapes = [message for message in radio.samples.values() if message.eaxc in streams]
        if not shapes:
            raise ValueError(f"its {side} streams are {seen}, and eaxc is {list(streams)}")
        # Shapes are sampled by their counts, so that a damaged packet has no effect.
        totals = np.cumsum([radio.shapes[key] for key in radio.samples if key[0] in streams])
        picks = np.searchsorted(totals, (np.arange(_SAMPLED) + 0.5) * totals[-1] / _SAMPLED)
        sampled = [shapes[pick] for pick in picks]
        layout = find_layout(sampled, options.compression, options.has_header, options.prbs)
        ends, used = Counter[int](), set[Compression]()
        for key, message in radio.samples.items():
            if key[0] in streams and (sections := user_sections(message, layout.static)):
                ends[max(section.prbs.stop for section in sections)] += radio.shapes[key]
                used.update(section.compression for section in sections)
        highest = _highest(ends)
        if highest > (options.prbs or highest):
            raise ValueError(f"its {side} has PRB {highest - 1}, and prbs is {options.prbs}")
        prbs = options.prbs or max(highest, _highest(radio.announced))
        beats = list(radio.beats.values())
        candidates: tuple[int, ...] = ()
        if (numerology := options.numerology) is None:
            candidates = tuple(find_numerologies(beats, prbs))
            if len(candidates) == 1:
                (numerology,), candidates = candidates, ()
        elif sum(beat.slot >> numerology > 0 for beat in beats) > len(beats) / 8:
            slot = max(beat.slot for beat in beats)
            raise ValueError(
                f"it has slot {slot} in a subframe, and at {15 << numerology} kHz a subframe has "
                f"{1 << numerology}; set numerology"
            )
        compression = _holding(used)
        carrier = prbs, numerology, candidates
        return SurveyedDirection(self._is_downlink, address, streams, layout, compression, *carrier)


def _common(counts: Mapping[Key, int]) -> list[Key]:
    """The keys, less any that only one or two packets among hundreds show, which may be damaged."""
    least = min(sum(counts.values()) // 100, 2)
    return [key for key, count in counts.items() if count > least]


def _highest(ends: Mapping[int, int]) -> int:
    """The highest end of the PRBs. A rare one counts too, unless the usual ones fill a carrier."""
    ends = {end: count for end, count in ends.items() if end <= MOST_PRBS}
    usual = max(_common(ends), default=0)
    return usual if any(usual in sizes for sizes in CARRIERS.values()) else max(ends, default=0)


def _holding(used: set[Compression]) -> Compression:
    has_exponent = any(each.has_exponent for each in used)
    if len(used) > 1 and not has_exponent:
        return UNCOMPRESSED
    return Compression(has_exponent, max(each.width for each in used))
