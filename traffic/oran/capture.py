"""A pcap or pcapng file of O-RAN's fronthaul."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from megastation.kernels.checks import check_choice
from megastation.traffic.json_text import flag_value
from megastation.traffic.nr import schema
from megastation.traffic.oran.assembler import COUNTS, Assembler
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.prach import PrachSymbol, prach_symbols
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.traffic.oran.survey import CaptureSurvey, SurveyedDirection
from megastation.traffic.oran.transport import Message, Transport
from megastation.traffic.validation import validated

_KEYS = schema.record(
    {**schema.FRONTHAUL, **{k: schema.CELL[k] for k in ("prbs", "numerology", "scs")}}
)


class OranCapture:
    """A capture. `set` has an NR cell's fronthaul keys, for what the packets leave in doubt.

    Each method reads the file again, so it may be of any size.
    """

    def __init__(
        self, path: str | os.PathLike[str], set: Mapping[str, object] | Options | None = None
    ) -> None:
        if not isinstance(set, Options):
            keys = {key: flag_value(value) for key, value in (set or {}).items()}
            set = Options.of(validated(_KEYS, keys, "a fronthaul"))
        self.path, self._options = Path(path), set
        self._surveys: dict[str, CaptureSurvey] = {}
        self._counts = Counter[str]()
        self.notes: list[str] = []  # on the file, once it has been read to its end

    @property
    def counts(self) -> dict[str, int]:
        """The packet counts of the latest reading, so far."""
        return {name: self._counts[name] for name in COUNTS}

    def messages(self) -> Iterator[Message]:
        from megastation.traffic.fronthaul.capture import CaptureFile  # it loads Numba

        file, self._counts = CaptureFile(self.path), Counter()
        yield from Transport(self._counts).of_capture(file.packets())
        self.notes = file.notes()

    def links(self, direction: str = "up") -> list[SurveyedDirection]:
        """The `link` of each radio unit."""
        radios = self._survey(direction).radios
        return [self.link(direction, radio) for radio in radios] or [self.link(direction)]

    def link(self, direction: str = "up", radio: bytes | None = None) -> SurveyedDirection:
        """The streams, compression, carrier and spacing of that direction's data."""
        survey = self._survey(direction)
        try:
            if not (survey.radios or survey.others):
                counts = self._counts
                snapped = "; capture whole packets" * bool(counts["truncated"])
                raise ValueError(
                    f"it has no whole eCPRI message, but {counts['foreign']:,} other packets and "
                    f"{counts['truncated']:,} that are cut short{snapped}"
                )
            return survey.link(radio)
        except ValueError as error:
            if self._counts["truncated"] and survey.others and not survey.radios:
                self.notes.append(f"{self._counts['truncated']:,} packets are cut short")
            causes = "; ".join([str(error), *self.notes])
            raise ValueError(f"{self.path} cannot be read as O-RAN's fronthaul: {causes}") from None

    def _survey(self, direction: str) -> CaptureSurvey:
        check_choice("direction", direction, ("up", "down"))
        if direction not in self._surveys:
            survey = CaptureSurvey(direction == "down", self._options)
            for message in self.messages():
                survey.add(message)
            self._surveys[direction] = survey
        return self._surveys[direction]

    def slots(
        self, link: str | SurveyedDirection = "up", needed: Sequence[int] = ()
    ) -> Iterator[SlotGrid]:
        """The slots that have any data, in order. `needed` is that of `Assembler`."""
        link = self.link(link) if isinstance(link, str) else link
        if link.numerology is None:
            raise ValueError(
                f"the packets in {self.path} do not show the subcarrier spacing; give it in kHz, "
                "as in --set scs=30"
            )
        assembler = None
        for message in self.messages():
            assembler = assembler or Assembler(link, self._counts, needed)
            assembler.add(message)
            while assembler.closed:
                yield assembler.closed.popleft()
        if assembler:
            assembler.flush(is_end=True)
            yield from assembler.closed

    def prach(self) -> Iterator[PrachSymbol]:
        return prach_symbols(self.messages(), self._options)
