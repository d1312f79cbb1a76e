"""One slot's grants, fitted into a `SlotPlan`.

An `Assignment` writes the control input that gives the grants to the kernels, and knows where each
user's bytes lie in the slot's input and output.
"""

import struct
from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.checks import check_count
from megastation.kernels.interface import Bytes
from megastation.kernels.nr import samples, spreading
from megastation.kernels.nr.bands import (
    SUBBAND,
    Band,
    Layer,
    PortPair,
    cut_bands,
    pair_ports,
    widened,
)
from megastation.kernels.nr.capacity import DirectionCapacity, even_runs, weight_of
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.grant import (
    MOST_LAYERS,
    MOST_PORTS,
    Grant,
    as_slice,
    overlap,
    prb_edges,
)
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import (
    BAND,
    PAIR,
    USER,
    Sizes,
    padded,
    sizes_of,
    soft_bytes,
    user_record,
    user_row,
)
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.slot import Op, SlotPlan, plan_of
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS

Versions = int | Sequence[int] | None
_NO_SIZES = Sizes()
_NEW_DATA = (USER.names or ()).index("new_data")  # all words before it are single
_FLOATS = [name for name in USER.names or () if USER[name] == np.float32]
_FIRST_FLOAT = (USER.names or ()).index(_FLOATS[0])
_USER_WORDS = struct.Struct(
    f"{_FIRST_FLOAT}i{len(_FLOATS)}f{USER.itemsize // 4 - _FIRST_FLOAT - len(_FLOATS)}i"
)


class SlotResults(NamedTuple):
    """Views of one slot's output."""

    uplink: list[NDArray[np.void]]  # each user's `user_record`, with no axes
    soft: list[NDArray[np.int8]]  # with HARQ, each user's buffer
    downlink: NDArray[np.int16] | None  # [symbol][antenna][sample][I, Q]


class Placed(NamedTuple):
    """One user of one direction."""

    channel: SharedChannel
    part: int  # the part of Demap or TbEncode that has this user
    at: Sizes  # its offsets in that part's operands
    rows: list[int]  # the row of each of its layers


def rows_of(grants: Sequence[Grant]) -> list[list[int]]:
    """The row of each layer of each grant. Layers that share no PRB may share a row.

    Grants are taken by rising first PRB, so they need only as many rows as the fullest PRB has
    layers.
    """
    rows: list[list[int]] = [[] for _ in grants]
    free_from = [0] * MOST_PORTS
    for user in sorted(range(len(grants)), key=lambda user: grants[user].first_prb):
        first, count, layers = grants[user].first_prb, grants[user].prbs, grants[user].layers
        rows[user] = [row for row, prb in enumerate(free_from) if prb <= first][:layers]
        for row in rows[user]:
            free_from[row] = first + count
    return rows


def _place(
    channels: Sequence[SharedChannel], side: DirectionCapacity, name: str
) -> tuple[list[Placed], list[Sizes], list[int]]:
    """Share the users among the parts. Also returns each user's end, and each part's first user."""
    if not channels:
        return [], [], [0] * (len(side.parts) + 1)
    check_count(f"the count of {name} grants in a slot", len(channels), 0, side.users)
    runs = side.runs or [range(len(channels))]
    if len(runs) < len(side.parts):
        runs = even_runs(list(map(weight_of, channels)), len(side.parts))
    placed, ends, rows = [], [], rows_of([channel.grant for channel in channels])
    if max(map(max, rows), default=-1) >= side.rows:
        raise ValueError(f"the {name} has more layers on a PRB than most_layers, {side.rows}")
    for part, (run, most) in enumerate(zip(runs, side.parts, strict=True)):
        at = _NO_SIZES
        for user in run:
            placed.append(Placed(channels[user], part, at, rows[user]))
            ends.append(at := at.plus(sizes_of(channels[user])))
        if any(map(int.__gt__, at, most)):
            raise ValueError(
                f"the {name}'s blocks and UCI are together larger than the carrier could carry "
                f"on {side.rows} layer(s); send some in another slot, or raise most_layers"
            )
    return placed, ends, [*(run.start for run in runs), len(channels)]


def _band_words(band: Band, symbols: Sequence[int]) -> tuple[Sequence[int], Sequence[int]]:
    """The `user`, `layers` and `symbols` fields of a `BAND`, and its `feeds`.

    `symbols` has a bit mask for each user, of the symbols in which it has data.
    """
    used = 0
    for user, _ in band.layers if symbols else ():
        used |= symbols[user]
    feeds = [MOST_LAYERS * user + number for user, number in band.layers]
    return (band.layers[0].user, len(band.layers), used), padded(feeds, MOST_PORTS)


class Assignment:
    """`pusch` and `pdsch` come from the cell's `channels`."""

    def __init__(
        self, plan: SlotPlan, pusch: Sequence[SharedChannel], pdsch: Sequence[SharedChannel]
    ) -> None:
        cell, most = plan.cell, plan.capacity
        cell.check_sounding(pusch, pdsch)
        if any(channel.grant.reserved for channel in (*pusch, *pdsch)):
            raise ValueError("a cell's grants cannot have reserved areas")
        self.plan, self.pusch, self.pdsch = plan, tuple(pusch), tuple(pdsch)
        self.up, self.up_ends, up_starts = _place(pusch if most.sounds else (), most.up, "uplink")
        self.down, self.down_ends, down_starts = _place(pdsch, most.down, "downlink")
        grants = enumerate(user.channel.grant for user in self.up)
        self._spread = [(number, grant) for number, grant in grants if grant.transform_precoding]
        self._control = bytearray(plan.control.itemsize)
        self._write("up_starts", up_starts)
        self._write("down_starts", down_starts)
        for name, users in ("up", self.up), ("down", self.down):
            for index, user in enumerate(users):
                offset = self._offset(name) + index * USER.itemsize
                _USER_WORDS.pack_into(self._control, offset, *user_row(*user))
        if pdsch:
            self._write(
                "measured_symbols", [sum(1 << s for s in samples.measured_symbols(cell, pdsch))]
            )
            gain = samples.downlink_gain(cell, pdsch)
            struct.pack_into("f", self._control, self._offset("downlink_gain"), gain)
        self._write_lists()

    def _offset(self, name: str) -> int:
        return self.plan.control_places[name][0]

    def _write(self, name: str, words: Sequence[int]) -> None:
        offset, size = self.plan.control_places[name]
        assert 4 * len(words) <= size
        self._control[offset : offset + 4 * len(words)] = array("i", words)

    def _write_lists(self) -> None:
        """Each part of the carrier gets its own pairs, bands and beams."""
        up, down = ([user.channel.grant for user in side] for side in (self.up, self.down))
        is_given = self.plan.cell.beams_from == "channel"
        all_pairs = [(pair, self._pair_words(pair)) for pair in pair_ports(up)]
        all_beams = cut_bands(down, () if is_given else prb_edges(up)) if down else []
        symbols = [
            sum([1 << s for s, mask in enumerate(u.channel.data_masks) if mask]) for u in self.up
        ]
        bands = [("band", band, *_band_words(band, symbols)) for band in cut_bands(up)]
        bands += [("beam", band, *_band_words(band, ())) for band in all_beams]
        lists: dict[str, list[int]] = {"pair": [], "band": [], "beam": []}
        starts = {name: [0] for name in lists}
        for part in self.plan.parts:
            reach, pieces, port = widened(part), 0, 0
            sources: dict[Layer | None, list[tuple[int, int]]] = {}  # each pair's stop, and port
            low, high = part.start, part.stop
            for (span, group, cover, ports), words in all_pairs:
                if span.start < high and low < span.stop:
                    first, stop = max(span.start, low), min(span.stop, high)
                    wide = max(span.start, reach.start), min(span.stop, reach.stop)
                    lists["pair"] += (
                        *wide,
                        first,
                        stop,
                        group,
                        cover,
                        max(words[:2]),
                        pieces,
                        *words,
                    )
                    pieces += (stop - 1) // SUBBAND - first // SUBBAND + 1
                    for layer in ports:
                        sources.setdefault(layer, []).append((stop, port))
                        port += 1
            for name, (span, layers), head, feeds in bands:
                within = reach if name == "band" else part
                if span.start >= within.stop or span.stop <= within.start:
                    continue
                first, stop = max(span.start, within.start), min(span.stop, within.stop)
                if stop <= low or first >= high:  # only in a margin
                    lists[name] += first, stop, head[0], 0, 0, *padded((), 2 * MOST_PORTS)
                    continue
                if name == "beam" and is_given:
                    found = [self.down[user].rows[number] for user, number in layers]
                else:
                    found, inside = [], max(first, low)
                    for layer in layers:
                        for end, source in sources[layer]:
                            if end > inside:
                                found.append(source)
                                break
                lists[name] += first, stop, *head, *padded(found, MOST_PORTS), *feeds
            for name, entries in lists.items():
                starts[name].append(4 * len(entries) // (PAIR if name == "pair" else BAND).itemsize)
        for name, entries in lists.items():
            self._write(f"{name}_starts", starts[name])
            self._write(f"{name}s", entries)

    def _pair_words(self, pair: PortPair) -> list[int]:
        """A `PAIR`'s users and rows."""
        users = [layer.user if layer else -1 for layer in pair.layers]
        return users + [self.up[each.user].rows[each.number] if each else 0 for each in pair.layers]

    def control(
        self,
        slot: int = 0,
        rv: Versions = None,
        new_data: bool | Sequence[bool] = True,
        downlink_rv: Versions = None,
    ) -> Bytes:
        """The slot's control input. `slot` wraps at the radio frame.

        Each of the other arguments is one value for all users, or one for each.

        The grants give the redundancy versions that are left out.
        """
        words, slot = self._control.copy(), slot % self.plan.cell.carrier.slots
        struct.pack_into("i", words, self._offset("slot"), slot)
        control = np.frombuffer(words, np.uint8)
        for number, grant in self._spread:
            rows = [spreading.dmrs_words(grant, slot, symbol) for symbol in grant.dmrs_symbols]
            control.view(self.plan.control)[0]["up"]["dmrs_words"][number, : 2 * len(rows)] = (
                np.ravel(rows)
            )
        if new_data is not True and not (self.plan.cell.harq or np.all(new_data)):
            raise ValueError("a retransmission can be combined only in a cell with harq")
        for name, values, side, field, count in (
            ("rv", rv, "up", "rv", len(self.pusch)),
            ("new_data", None if new_data is True else new_data, "up", "new_data", len(self.pusch)),
            ("downlink_rv", downlink_rv, "down", "rv", len(self.pdsch)),
        ):
            if values is None or not count:
                continue
            if np.shape(values) not in ((), (count,)):
                raise ValueError(f"{name} has {np.size(values)} values for {count} user(s)")
            for value in np.ravel(values).tolist():
                check_count(name, int(value), 0, REDUNDANCY_VERSIONS - 1)
            if side == "down" or self.up:
                control.view(self.plan.control)[0][side][field][:count] = values
        return control

    def combines(self, control: Bytes) -> list[bool]:
        """Whether that control input adds each uplink user's LLRs to its part of `soft`."""
        first, pitch = self._offset("up") // 4 + _NEW_DATA, USER.itemsize // 4
        return [not new for new in control.data.cast("i")[first::pitch][: len(self.up)]]

    def payload_input(self, blocks: Bytes) -> Bytes:
        """The `payload` input, from the downlink's transport blocks end to end."""
        if len(blocks) == self.plan.input_bytes["payload"]:
            return blocks
        payload, done = np.zeros(self.plan.input_bytes["payload"], np.uint8), 0
        for user in self.down:
            first, size = (
                self.plan.payload_starts[user.part] + user.at.payload,
                user.channel.payload_bytes,
            )
            payload[first : first + size], done = blocks[done : done + size], done + size
        return payload

    def _soft_places(self) -> list[slice]:
        firsts = (self.plan.soft_starts[user.part] + user.at.soft for user in self.up)
        return [slice(n, n + soft_bytes(c)) for n, c in zip(firsts, self.pusch, strict=True)]

    def soft_input(
        self, earlier: Sequence[NDArray[np.int8] | None] = (), out: Bytes | None = None
    ) -> NDArray[np.int8] | None:
        """The `soft` input, from each user's HARQ buffer. None unless the cell decodes with HARQ.

        `out` may hold anything, since kernels read only the buffers of users who retransmit.
        """
        if not self.plan.input_bytes["soft"]:
            return None
        size = self.plan.input_bytes["soft"]
        soft = np.zeros(size, np.int8) if out is None else out.view(np.int8)
        if all(buffer is None for buffer in earlier):
            return soft
        for place, buffer in zip(self._soft_places(), earlier, strict=False):
            if buffer is not None:
                soft[place] = buffer
        return soft

    def _pieces(self, user: Placed) -> list[tuple[int, slice, slice]]:
        """Each part that the user is in: its number, and the user's slice of it and the carrier."""
        return [
            (number, as_slice(own, part.start), as_slice(own))
            for number, part in enumerate(self.plan.parts)
            if (own := overlap(part, user.channel.grant.subcarrier_range))
        ]

    def channel_input(
        self, channels: Sequence[NDArray[np.complex64]], out: Bytes | None = None
    ) -> NDArray[np.complex64]:
        """The `channel` input, from each downlink user's [antenna][layer][carrier subcarrier].

        `out` may still hold an earlier slot's channel.
        """
        plan = self.plan
        shape = len(plan.parts), plan.capacity.down.rows, plan.cell.antennas, plan.capacity.width
        given = (
            np.zeros(shape, np.complex64)
            if out is None
            else np.ndarray(shape, np.complex64, out.data)
        )
        for user, channel in zip(self.down, channels, strict=True):
            for part, there, own in self._pieces(user):
                given[part, user.rows, :, there] = channel[:, : len(user.rows), own].swapaxes(0, 1)
        return given

    def csi_input(self, symbols: Sequence[NDArray[np.complex64]]) -> NDArray[np.complex64]:
        """The `csi` input, from [antenna][layer of the slot][subcarrier], per symbol or for all.

        It is [part][symbol][row][antenna][subcarrier]. If only the first symbol is not zero, its
        channel holds for the whole slot.
        """
        plan, most, first = self.plan, self.plan.capacity, 0
        known = np.zeros(
            (len(plan.parts), SYMBOLS, most.up.rows, plan.cell.antennas, most.width), np.complex64
        )
        for user in self.up:
            layers, first = slice(first, first + len(user.rows)), first + len(user.rows)
            for part, there, own in self._pieces(user):
                for symbol, channel in enumerate(symbols):
                    known[part, symbol, user.rows, :, there] = channel[:, layers, own].swapaxes(
                        0, 1
                    )
        return known

    def channels(self, estimates: Sequence[Bytes]) -> list[NDArray[np.complex64]]:
        """From the parts of Estimate: each user's [antenna][layer][subcarrier of the carrier]."""
        cell, most, channels = self.plan.cell, self.plan.capacity, []
        size, shape = self.plan.channel_bytes(most.up.rows), (-1, cell.antennas, most.width)
        parts = [estimate[:size].view(np.complex64).reshape(shape) for estimate in estimates]
        for user in self.up:
            channel = np.zeros(
                (cell.antennas, len(user.rows), cell.carrier.subcarriers), np.complex64
            )
            for part, there, own in self._pieces(user):
                channel[..., own] = parts[part][user.rows, :, there].swapaxes(0, 1)
            channels.append(channel)
        return channels

    def results(self, output: Bytes) -> SlotResults:
        plan, cell, soft, downlink = self.plan, self.plan.cell, [], None
        uplink: list[NDArray[np.void]] = [
            np.ndarray((), user_record(own.payload_bytes, own.uci_llrs), output.data, start)
            for user in (self.up if cell.decodes else ())
            for own, start in [(user.channel, plan.record_starts[user.part] + user.at.record)]
        ]
        if first := plan.stores.get((Op.COMBINE, 0)):
            soft = [output[first.offset :][place].view(np.int8) for place in self._soft_places()]
        if first := plan.stores.get((Op.IFFT, 0)):
            pairs = output[first.offset :][: SYMBOLS * plan.symbol_bytes].view(np.int16)
            downlink = pairs.reshape(SYMBOLS, cell.antennas, cell.samples, 2)
            if not self.pdsch:  # SlotIFFT is then skipped
                downlink = np.zeros(downlink.shape, np.int16)
        return SlotResults(uplink, soft, downlink)


@lru_cache(maxsize=64)
def assignment_of(cell: NrCell, grain: float = 1) -> Assignment:
    """The assignment of the grants that the cell itself lists."""
    return Assignment(plan_of(cell, grain), cell.pusch, cell.pdsch)
