"""A file of grants: JSON Lines, with one slot's number and grants on each line."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.slot import plan_of
from megastation.traffic import json_text, validation
from megastation.traffic.nr.config import Keys, NrConfig
from megastation.traffic.nr.granted import Largest
from megastation.traffic.nr.grants import GrantReader, Scheduled, SlotGrants, for_any_grants
from megastation.traffic.nr.schema import record

FORMAT = 1
NAME = "grants.jsonl"  # in a folder of slots
FRAMES = 1024  # after which the SFN wraps round
_GAP = re.compile(r"(?:[\s,\x00\x1a\ufeff]|(?:#|//)[^\r\n]*)*")
_SYNONYMS = {"sfn": "frame", "pusch": "uplink", "pdsch": "downlink"}
_LISTS = "grants", "uplink", "downlink"
_LINE = record(
    {
        **dict.fromkeys(("format", "slot", "frame"), validation.whole(0, 2**31)),
        **dict.fromkeys(_LISTS, validation.list_of(validation.ANYTHING)),
        "description": validation.TEXT,
    }
)


def _unique(pairs: list[tuple[str, Any]]) -> Keys:
    if len(keys := dict(pairs)) < len(pairs):
        raise ValueError("it has a key twice")
    return keys


def _objects(path: Path) -> Iterator[tuple[int, object]]:
    """The file's objects with their line numbers.

    A line may be JSON5, and a list gives its items.
    """
    data = path.read_bytes()
    text = re.sub(r"\r\n?", "\n", data.decode(json.detect_encoding(data), errors="replace"))
    decoder, line, done = json.JSONDecoder(object_pairs_hook=_unique), 1, 0
    stop = 0
    while (gap := _GAP.match(text, stop)) and (start := gap.end()) < len(text):
        line, done = line + text.count("\n", done, start), start
        try:
            value, stop = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as strict:
            stop = text.find("\n", start) % (len(text) + 1)
            try:  # JSON5 is hundreds of times slower, so it gets only these lines
                value = json_text.parse(text[start:stop].rstrip(", \t"))
            except ValueError:
                raise ValueError(f"line {line} of {path} is not JSON: {strict}") from None
        yield from ((line, each) for each in (value if isinstance(value, list) else [value]))


def _checked(value: object) -> Keys:
    if isinstance(value, dict):
        if value.get("format") not in (None, FORMAT, str(FORMAT)):
            raise ValueError(f"format is {value['format']!r}; this version reads format {FORMAT}")
        value = _unique([(_SYNONYMS.get(k.lower(), k.lower()), v) for k, v in value.items()])
    keys: Keys = validation.validated(_LINE, value, "it")
    if "grants" in keys and (keys.get("uplink") or keys.get("downlink")):
        raise ValueError("it has grants beside uplink or downlink; give one or the other")
    if "slot" not in keys and keys.keys() - {"format", "description"}:
        raise ValueError("it lacks slot")
    return keys


class GrantFile:
    """A file of grants, all checked when it is opened. A slot that it leaves out is empty."""

    def __init__(self, path: Path, config: NrConfig, given: Iterable[Keys] | None = None) -> None:
        """If the lines are `given`, nothing is read, and the path only names them in messages."""
        self.path, self._config = path, config
        if given is None and not path.exists():
            raise FileNotFoundError(f"the file of grants {path} does not exist")
        lines: dict[int, tuple[int, Keys]] = {}
        self.has_frames = False
        for line, value in _objects(path) if given is None else enumerate(given, 1):
            try:
                if "slot" in (keys := _checked(value)):
                    lines[self._number(keys, next(reversed(lines), None))] = line, keys
            except ValueError as error:
                raise ValueError(f"line {line} of {path}: {error}") from None
        if not lines:
            raise ValueError(f'{path} has no slot; a line is like {{"slot": 3, "grants": [{{}}]}}')
        self.first, self.count = min(lines), max(lines) - min(lines) + 1
        pattern = len(config.config.get("tdd", "U"))
        self._period = -(-self.count // pattern) * pattern
        self.cell = self._cell_for([keys for _, keys in lines.values()])
        self.slots: dict[int, SlotGrants] = {}
        self.up_room = self.down_room = Largest()  # each direction's largest sizes in any slot
        reader = GrantReader(config)
        for number, (line, keys) in lines.items():
            try:
                self._read(reader, number, keys)
            except ValueError as error:
                raise ValueError(f"line {line} of {path}: {error}") from None
        again = (user for slot in self.slots.values() for user in slot.up if user.age)
        self._retransmitting = {(user.grant.rnti, user.process) for user in again}
        if self._retransmitting and "harq" not in config.config:
            self.cell = for_any_grants(config, **self._keys, harq=self.cell.decodes)

    def _number(self, keys: Keys, last: int | None) -> int:
        slots, number = self._config.cell.carrier.slots, int(keys["slot"])
        if last is None:
            self.has_frames = "frame" in keys
        if self.has_frames != ("frame" in keys):
            raise ValueError("either every line or none must have frame")
        if self.has_frames:
            if number >= slots:
                raise ValueError(f"slot is {number}, but a frame has only slots 0 to {slots - 1}")
            number += slots * keys["frame"]
            # Captures count frames modulo 256, and FAPI modulo 1024.
            for cycle in (slots * FRAMES // 4, slots * FRAMES) if last and number <= last else ():
                if number < cycle and 0 < (ahead := (number - (last or 0)) % cycle) < cycle // 4:
                    return int((last or 0) + ahead)
        if last is not None and number <= last:
            raise ValueError(
                f"its slot is not later than that of the line before; slots must rise, so count "
                f"on past {slots - 1}, or give each line its frame"
            )
        return number

    def _cell_for(self, lines: Sequence[Keys]) -> NrCell:
        """The cell for these lines.

        `grants` serve both directions in one slot, as a cell's users do.
        """
        has = {name for keys in lines for name in _LISTS if keys.get(name)}
        direction = self._config.config.get("direction", "both" if "downlink" in has else "up")
        is_apart = direction != "up" and bool(has - {"grants"})
        if is_apart and "grants" in has:
            raise ValueError(
                f"{self.path} has lines with grants and others with uplink or downlink; a cell "
                "that sends takes one or the other"
            )
        if is_apart and (direction == "down" or "uplink" not in has):
            raise ValueError(
                f"the downlink in {self.path} is precoded from earlier uplinks, so the file needs "
                "some, and direction must be both"
            )
        self._keys: Keys = {"direction": direction, "beams_from": "channel" if is_apart else "dmrs"}
        return for_any_grants(self._config, **self._keys)

    def _read(self, reader: GrantReader, number: int, keys: Keys) -> None:
        up, pusch = reader.read(keys.get("grants") or keys.get("uplink", []), "up", number)
        sent = keys.get("grants") or keys.get("downlink", [])
        down, pdsch = reader.read(sent if self.cell.sends else [], "down", number)
        Assignment(plan_of(self.cell), pusch, pdsch)
        self.slots[number] = SlotGrants(number, up, down, {n: keys[n] for n in _LISTS if n in keys})
        self.up_room = self.up_room.and_for(Largest.of(pusch))
        self.down_room = self.down_room.and_for(Largest.of(pdsch))

    def slot(self, number: int) -> SlotGrants:
        return self.slots.get(number) or SlotGrants(number)

    def repeating(self, number: int) -> SlotGrants:
        """A slot's grants, with the file repeated after its end in whole TDD patterns."""
        own = number if number < self.first else self.first + (number - self.first) % self._period
        return self.slot(own)._replace(number=number)

    def layers(self) -> dict[int, int]:
        """The most layers that each user has in either direction, by rising RNTI."""
        users = (user for slot in self.slots.values() for user in (*slot.up, *slot.down))
        return dict(sorted((user.grant.rnti, user.grant.layers) for user in users))

    def may_come_again(self, user: Scheduled, has_failed: bool) -> bool:
        return (user.grant.rnti, user.process) in self._retransmitting

    def best_offset(self, numbers: Sequence[int], choices: Iterable[int]) -> int:
        """The first of the choices that, added to an input's numbers, meets the most lines.

        Lines with an uplink count for more, since a capture holds only such slots.
        """
        worth = {number: 1 + bool(slot.up) for number, slot in self.slots.items()}
        return max(choices, key=lambda offset: sum(worth.get(n + offset, 0) for n in numbers))

    def offset(self, numbers: Sequence[int], choices: Iterable[int], hint: str) -> int:
        """`best_offset`, but it raises `ValueError` if no slot of the input then has a line."""
        best = self.best_offset(numbers, choices)
        if not any(number + best in self.slots for number in numbers):
            raise ValueError(
                f"{self.path} has grants for slots {self.first} to {max(self.slots)}, and none for "
                f"the input's {len(numbers)} slot(s); {hint}"
            )
        return best


def line_of(grants: SlotGrants, is_first: bool) -> bytes:
    keys = {
        **({"format": FORMAT} if is_first else {}),
        "slot": grants.number,
        **(grants.keys or {}),
    }
    return (json.dumps(keys) + "\n").encode()
