"""The PRACH in a fronthaul's uplink. It is read, and not searched for preambles."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.oran.inference import SectionLayout, find_layout
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.sections import ControlMessage, control_of, user_sections
from megastation.traffic.oran.survey import PrachFilter
from megastation.traffic.oran.transport import Message

SHORT = slice(2, 2 + 139)  # a short preamble's subcarriers, among those of its 12 PRBs


class PrachSymbol(NamedTuple):
    """One PRACH section. The last four fields are the C-plane's, or None if it was not captured."""

    eaxc: int
    frame: int
    subframe: int
    slot: int  # within the subframe
    symbol: int
    first_prb: int
    values: NDArray[np.int32]  # [subcarrier][I, Q]
    spacing_hz: float | None = None
    fft_size: int | None = None
    time_offset: int | None = None  # in periods of 30.72 MHz
    frequency_offset: int | None = None  # from the carrier's centre, in half subcarriers

    @property
    def preamble(self) -> NDArray[np.int32] | None:
        """The 139 values of a short format."""
        return self.values[SHORT] if len(self.values) == 144 else None


def prach_symbols(messages: Iterable[Message], options: Options) -> Iterator[PrachSymbol]:
    """The PRACH's sections. Each stream's compression is inferred, as it may not be the data's."""
    prach, layouts = PrachFilter(), dict[int, SectionLayout]()
    controls: dict[int, ControlMessage] = {}  # each stream's latest
    for message in messages:
        if message.is_downlink or options.radio not in (None, message.radio):
            continue
        if message.is_control:
            control = control_of(message)
            ids = [section.id for section in control.sections] if control else []
            if control and ids and prach.announce(message, control.type, ids):
                controls[message.eaxc] = control
        elif prach.is_prach(message):
            if message.eaxc not in layouts:
                layouts[message.eaxc] = find_layout([message], None, options.has_header)
            for each in user_sections(message, layouts[message.eaxc].static) or ():
                rows = np.frombuffer(each.data, np.uint8).reshape(len(each.prbs), -1)
                place = message.eaxc, message.frame, message.subframe, message.slot, each.symbol
                symbol = PrachSymbol(*place, each.prbs.start, each.compression.unpack(rows))
                if control := controls.get(message.eaxc):
                    offsets = {section.id: section.frequency_offset for section in control.sections}
                    symbol = symbol._replace(
                        spacing_hz=control.spacing_hz,
                        fft_size=control.fft_size,
                        time_offset=control.time_offset,
                        frequency_offset=offsets.get(each.id),
                    )
                yield symbol
