"""Between a user's grid and its coded bits, as in `nr/receive.py` and `nr/transmit.py`.

Bits lie in planes, [bit of the point][point]. Rate matching interleaves a code block by writing
just such rows, so nothing has to be interleaved. Between the two, a symbol passes through rows of
bytes that go by subcarrier, where layers and pilots are cheap to sort out.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    I64,
    Code,
    Floats,
    Ints,
    Octets,
    Pointer,
    Value,
    Variable,
    join,
)
from megastation.kernels.nr.cpu.arithmetic import load_apart, store_apart
from megastation.kernels.nr.cpu.gold import Gold, group_pilots, pilot_number
from megastation.kernels.nr.cpu.rows import Row, Rows
from megastation.kernels.nr.cpu.tracking import WIDE, Heard, Tracker, data_symbols, has_ptrs
from megastation.kernels.nr.grant import MOST_LAYERS, PRB
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import ERROR_MARGIN
from megastation.kernels.nr.records import MEASURED, USER
from megastation.kernels.nr.shared_channel import WHOLE_PRB
from megastation.kernels.nr.slot import LLR_CLIP
from megastation.kernels.verdict import LLR_SCALE

RUN = 16  # subcarriers whose layers are sorted at a time


class Users(NamedTuple):
    """The users of one part, in the control input."""

    slot: Ints
    starts: Ints
    table: Octets

    def each(self, code: Code, bits: int = 0) -> Iterator[tuple[Value, Row]]:
        """A loop over the users that have `bits` in a point, or with 0 over all."""
        for number, user in Rows(self.table, USER).run(code, self.starts):
            with code.when(user.bits.equals(bits) if bits else user.bits > 0):
                yield number, user


class Staging(NamedTuple):
    gold: Gold
    words: Ints  # the user's scrambling sequence
    labels: Octets  # the same by point
    rows: Octets  # one symbol's
    pitch: Value


def data_runs(code: Code, user: Row, symbol: Value) -> Iterator[tuple[Value, Value, Value]]:
    """A loop over a symbol's unbroken runs of data: each one's first subcarrier in the grant, its
    length and its first point."""
    mask, width, pitch, layers = user.data_masks[symbol], user.width, user.ptrs_pitch, user.layers
    first, point = Variable(code.index(0)), Variable(user.data_starts[symbol] * layers)
    pilot = Variable(has_ptrs(user, symbol).select(user.ptrs_first - user.first, width))
    holes = (mask ^ WHOLE_PRB) * (1 + (1 << PRB))
    for _ in code.until(lambda: first.value > width - 1):
        ahead = holes >> first.value % PRB
        to_hole = ((ahead & -ahead) - 1).intrinsic("ctpop")
        stop = (holes > 0).select(first.value + to_hole, width).min(pilot.value).min(width)
        with code.when(stop > first.value):
            yield first.value, stop - first.value, point.value
        point.value += (stop - first.value) * layers
        pilot.value += stop.equals(pilot.value).select(pitch, 0)
        first.value = stop + 1


def _by_layers(code: Code, user: Row) -> Iterator[int]:
    for layers in range(1, MOST_LAYERS + 1):
        with code.when(user.layers.equals(layers)):
            yield layers


def _max_log(margin: Value, levels: int) -> Value:
    """A margin grows faster with each level that it passes, of the `levels` on its side."""
    size = most = abs(margin)
    for passed in range(1, levels):
        most = most.max(size.like(-passed * (passed + 1)).plus_product(size, passed + 1))
    return most.intrinsic("copysign", margin) if levels > 1 else margin


class Demapped(NamedTuple):
    measured: Octets  # by user
    planes: Octets
    kept: Floats  # complex points, or null


@dataclass(frozen=True)
class Demap:
    """`receive.track` and `receive.soft_bits`, for the users of one constellation."""

    bits: int
    width: int

    @property
    def qam(self) -> Qam:
        """BPSK's points are two of QPSK's."""
        return Qam(max(self.bits, 2))

    def emit(
        self,
        code: Code,
        users: Users,
        staging: Staging,
        sample: Floats,
        follow: Value,
        out: Demapped,
        heard: Heard,
    ) -> None:
        for number, user in users.each(code, self.bits):
            measured = Rows(out.measured, MEASURED)[number]
            tracker = Tracker(code, user, heard, sample, self.qam, self.width // 4)
            tracker.run(number, staging.gold, users.slot[0].to(I64), follow, measured)
            share = (measured.decision_error * ERROR_MARGIN / measured.expected_error).min(1)
            staging.gold.labels(code, user, self.bits, staging.words, staging.labels)
            for symbol in data_symbols(code, user):
                back = load_apart(tracker.turns + symbol, WIDE, 0).conjugate()
                for first, stop, rows, _ in heard.pieces(code, user):
                    for layer in code.loop(user.layers):
                        target = (
                            staging.rows + layer * self.bits * staging.pitch + (first - user.first)
                        )
                        source = rows.at(user.rows[layer], symbol, first)
                        self._soften(
                            code,
                            source,
                            rows.pitch,
                            stop - first,
                            back,
                            share,
                            user.least_variance,
                            target,
                            staging.pitch,
                        )
                self._order(code, user, symbol, staging, out.planes + user.at.llrs)
                with code.when(out.kept.address().differs(0)):
                    self._keep(code, user, symbol, heard, back, out.kept + user.at.points * 2)

    def _soften(
        self,
        code: Code,
        source: Pointer,
        gap: Value,
        count: Value,
        back: Complex,
        share: Value,
        least: Value,
        target: Pointer,
        pitch: Value,
    ) -> None:
        """One layer's run of subcarriers to a row of LLRs for each bit."""
        qam, width, lanes = self.qam, self.width, self.width // 4
        slopes, offsets = code.local(F32, width), range(0, width, lanes)
        turn, shares, floor = back * (1 / qam.step), share.spread(lanes), least.spread(lanes)
        for first in (v * width for v in code.loop((count + (width - 1)) // width)):
            for offset in offsets:
                variance = (source + gap * 2 + first + offset).load(lanes)
                (slopes + offset).store(
                    LLR_SCALE * 4 * qam.step**2 / (variance * shares).max(floor)
                )
            for axis in code.loop(min(self.bits, 2)):
                of_re, of_im = (
                    (a + b if self.bits == 1 else (axis > 0).select(b, a)).spread(lanes)
                    for a, b in ((turn.re, turn.im), (-turn.im, turn.re))
                )
                counts = []
                for offset in offsets:
                    x, slope = (
                        load_apart(source + first + offset, gap, lanes),
                        (slopes + offset).load(lanes),
                    )
                    margins = qam.margins((x.re * of_re).plus_product(x.im, of_im))[0]
                    llr = (_max_log(m, 2 ** (len(margins) - d)) for d, m in enumerate(margins, 1))
                    counts.append([each.scaled_to_integer(slope) for each in llr])
                for depth, pieces in enumerate(zip(*counts, strict=True)):
                    small = join(pieces).clip(-128, 127).to(I8).clip(-LLR_CLIP, LLR_CLIP)
                    (target + (axis + 2 * depth) * pitch + first).store(small)

    def _order(
        self, code: Code, user: Row, symbol: Value, staging: Staging, planes: Pointer
    ) -> None:
        """Layer demapping and descrambling. Each run overwrites what the last one spilled."""
        bits, plane_pitch = self.bits, user.plane_pitch
        for layers in _by_layers(code, user):
            run = self.width if layers == 1 else RUN
            order = [n % layers * run + n // layers for n in range(layers * run)]
            for first, count, point in data_runs(code, user, symbol):
                for bit in code.loop(bits):
                    own = (code.index(1) << bit).to(I8).spread(len(order))
                    for along in (v * run for v in code.loop((count + (run - 1)) // run)):
                        rows = [
                            (
                                staging.rows + (bit + layer * bits) * staging.pitch + first + along
                            ).load(run)
                            for layer in range(layers)
                        ]
                        llr = join(rows + rows[: layers == 3]).shuffle(order)
                        place = point + along * layers
                        flips = ((staging.labels + place).load(len(order)) & own).differs(0)
                        (planes + bit * plane_pitch + place).store(flips.select(-llr, llr))

    def _keep(
        self, code: Code, user: Row, symbol: Value, heard: Heard, back: Complex, kept: Pointer
    ) -> None:
        for start, count, point in data_runs(code, user, symbol):
            for first, stop, rows, _ in heard.pieces(code, user):
                own = user.first + start
                for subcarrier in code.loop(stop.min(own + count), first.max(own)):
                    for layer in code.loop(user.layers):
                        x = load_apart(rows.at(user.rows[layer], symbol, subcarrier), rows.pitch, 0)
                        store_apart(
                            x * back,
                            kept + (point + (subcarrier - own) * user.layers + layer) * 2,
                            1,
                        )


def _grid_row(grids: Pointer, user: Row, layer: Value | int, symbol: Value) -> Pointer:
    """Where one layer's symbol lies in the users' grids, as [re, im][subcarrier of the grant]."""
    return grids + (user.at.elements + (symbol + layer * SYMBOLS) * user.grid_pitch) * 2  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Modulate:
    """Scrambles and maps the users of one constellation. A plane's byte is a 1 unless zero."""

    qam: Qam
    width: int

    def emit(
        self, code: Code, users: Users, staging: Staging, planes: Octets, grids: Floats
    ) -> None:
        qam, width, has_data = self.qam, self.width, staging.rows + staging.pitch * MOST_LAYERS
        for _, user in users.each(code, qam.bits):
            staging.gold.labels(code, user, qam.bits, staging.words, staging.labels)
            own, plane_pitch, pitch = planes + user.at.llrs, user.plane_pitch, user.grid_pitch
            for first in (v * width for v in code.loop((user.points + (width - 1)) // width)):
                labels = (staging.labels + first).load(width)
                for bit in range(qam.bits):
                    is_one = (own + plane_pitch * bit + first).load(width).differs(0)
                    labels ^= is_one.select(labels.like(1 << bit), 0)
                (staging.labels + first).store(labels)
            for symbol in code.loop(SYMBOLS):
                has_data.clear_bytes(staging.pitch)
                with code.when(user.data_masks[symbol] > 0):
                    self._order(code, user, symbol, staging, has_data)
                for layer in code.loop(user.layers):
                    row = _grid_row(grids, user, layer, symbol)
                    for first in (
                        v * width for v in code.loop((user.width + (width - 1)) // width)
                    ):
                        labels = (staging.rows + layer * staging.pitch + first).load(width)
                        ones = [(labels & 1 << bit).differs(0) for bit in range(qam.bits)]
                        size = (has_data + first).load(width)
                        levels = (qam.level(ones[axis::2], size) for axis in (0, 1))
                        store_apart(
                            Complex(*(level.to(F32) * qam.step for level in levels)),
                            row + first,
                            pitch,
                        )

    def _order(
        self, code: Code, user: Row, symbol: Value, staging: Staging, has_data: Pointer
    ) -> None:
        """Layer mapping: each layer's labels by subcarrier, and a 1 where they count."""
        for layers in _by_layers(code, user):
            for first, count, point in data_runs(code, user, symbol):
                for along in (v * RUN for v in code.loop((count + (RUN - 1)) // RUN)):
                    labels = (staging.labels + point + along * layers).load(RUN * layers)
                    for layer in range(layers):
                        own = labels.shuffle(range(layer, RUN * layers, layers))
                        (staging.rows + staging.pitch * layer + first + along).store(own)
                    (has_data + first + along).store(code.constant(1, I8, RUN))
                (has_data + first + count).store(code.constant(0, I8, RUN))


class CsiRs(NamedTuple):
    symbol: Value  # negative for none
    subcarrier: Value
    density: Value
    n_id: Value


@dataclass(frozen=True)
class PlacePilots:
    def emit(self, code: Code, users: Users, gold: Gold, csi_rs: CsiRs, grids: Floats) -> None:
        slot = users.slot[0].to(I64)
        for _, user in users.each(code):
            first, stop, pitch, groups = (
                user.first,
                user.first + user.width,
                user.grid_pitch,
                user.dmrs_type + 1,
            )
            for row in code.loop(user.occasions * user.dmrs_length):
                second = row % user.dmrs_length
                symbol = user.dmrs_symbols[row // user.dmrs_length] + second
                sent = gold.dmrs(code, user, slot, symbol, stop)
                for layer in code.loop(user.layers):
                    port, grid = user.ports[layer], _grid_row(grids, user, layer, symbol) + -first
                    size = user.pilot_size * (1 - (port // (groups * 2) & second) * 2).to(F32)
                    sizes = size, size * (1 - (port & 1) * 2).to(F32)
                    for subcarrier, number, odd in group_pilots(
                        code, user, (port >> 1) % groups, first, stop
                    ):
                        store_apart(sent(number) * sizes[odd], grid + subcarrier, pitch)
                with code.when(row.equals(0)):
                    boost = user.layers.to(F32).intrinsic("sqrt")
                    for other in code.loop(SYMBOLS):
                        grid = _grid_row(grids, user, 0, other) + -first
                        for n in code.loop(has_ptrs(user, other).select(user.ptrs_count, 0)):
                            subcarrier = user.ptrs_first + n * user.ptrs_pitch
                            store_apart(
                                sent(pilot_number(user, subcarrier)) * boost,
                                grid + subcarrier,
                                pitch,
                            )
            with code.when(csi_rs.symbol > -1):
                seed = (
                    (slot * SYMBOLS + csi_rs.symbol + 1) * (csi_rs.n_id * 2 + 1) << 10
                ) + csi_rs.n_id
                step, grid = (
                    code.index(PRB) // csi_rs.density,
                    _grid_row(grids, user, 0, csi_rs.symbol) + -first,
                )
                known = gold.pilots(code, seed, stop // step)
                for n in code.loop(stop // step, first // step):
                    store_apart(known(n), grid + n * step + csi_rs.subcarrier, pitch)
